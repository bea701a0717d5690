"""The small fleet with regions, curtailment and reserve, and a result for it that is made by hand."""

from dataclasses import replace

import numpy as np
import pandas as pd
from small_fleet import hand_plan, load_fleet, result_of

PRODUCTS = """
[objective.energy_cost]
[objective.reserve_market]
[products.fcr]
block_hours = 2
min_mw = 0
step_mw = 0
margin = 0
symmetric = true
sustain_minutes = 15
price = "price"
[products.afrr]
block_hours = 4
min_mw = 0
step_mw = 0
margin = 0
inject_price = 0.02
"""
STATIONS = (
    "station,max_import_kw,chargers,buy_price,sell_price,load_kw,pv_kwp,pv_profile,curtail,region\n"
    "north,30,,price,0.05,2,0,0,false,town\nsouth,16,,0.2,0.1,0,2,1,true,lane\n"
)
REGIONS = "region,parent,max_import_kw,max_export_kw\ntown,,40,40\nlane,town,3,4\n"


def grid_and_reserve(folder, products=PRODUCTS, regions=REGIONS):
    """South curtails all of its 2 kW. Car b holds 1 kW of aFRR, and 2 kW of FCR in the second block."""
    scenario = load_fleet(folder, products, stations=STATIONS, regions=regions)

    def car_b(*values):
        return np.array([[0, 0, 0, 0], values, [0, 0, 0, 0]], float)

    plan = replace(
        hand_plan(),
        curtailed=np.array([[0.0, 0, 0, 0], [2, 2, 2, 2]]),
        volumes={("fcr", "both"): np.array([0.0, 0, 2, 2]), ("afrr", "inject"): np.ones(4)},
        holds={
            ("fcr", "inject"): car_b(0, 0, 2, 2),
            ("fcr", "absorb"): car_b(0, 0, 2, 2),
            ("afrr", "inject"): car_b(1, 1, 1, 1),
            ("", "spare"): car_b(3, 3, 3, 3),
        },
    )
    prices = {"station_price": np.arange(8).reshape(2, 4) / 8, "region_price": np.eye(2, 4, 2) / 4}
    return result_of(scenario, plan, **prices)


def settled(result):
    """With what a simulation attaches: half of the aFRR is missing in the third step."""
    delivery = pd.DataFrame(
        {
            "time": result.scenario.times,
            "product": "afrr",
            "direction": "inject",
            "sold_kw": 1.0,
            "available_kw": [1, 1, 0.5, 1],
            "called_kw": [0, 0.25, 1, 0],
            "delivered_kw": [0, 0.25, 0.5, 0],
        }
    )
    settlement = pd.DataFrame(
        {
            "product": ["afrr", "afrr", "fcr"],
            "direction": ["inject", "inject", "both"],
            "capacity_revenue": [0.04, 0.03, 1.4],
            "energy_revenue": [0.05, 0.1, 0],
            "penalty": [0, 0.03, 0],
        }
    )
    return replace(result, extra_tables={"delivery": delivery, "settlement": settlement})
