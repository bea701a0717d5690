"""Two lossless cars, each alone at a station, with 20 of 50 kWh and 10 kW both ways, for two hours.

The price is 0.1 and then 0.5, so each kWh that is bought and sold again earns 0.4: the optimum is -8. A kWh
that is missing at the end costs 1.
"""

import v2gpyomo


def two_cars(cars=("a", "b"), stations=("A", "B"), bookings=None, **keys):
    car = {"capacity_kwh": 50, "initial_kwh": 20, "max_charge_kw": 10, "max_discharge_kw": 10}
    car |= {"charge_efficiency": 1, "discharge_efficiency": 1}
    return v2gpyomo.make_scenario(
        stations=[{"station": each, "buy_price": "price", "sell_price": "price"} for each in stations],
        vehicles=[{"vehicle": v, "station": s, **car} for v, s in zip(cars, stations, strict=True)],
        bookings=bookings,
        series={"price": [0.1, 0.5]},
        horizon={"start": "2024-06-04T00:00:00", "steps": 2, "step_minutes": 60},
        **keys,
    )
