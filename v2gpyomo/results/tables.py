"""A plan's arrays as labelled tables, ordered by time and then by id as the scenario lists them."""

import numpy as np
import pandas as pd

from v2gpyomo.results.plan import Plan
from v2gpyomo.scenario.scenario import Scenario


def schedule(scenario: Scenario, plan: Plan) -> pd.DataFrame:
    cars = scenario.vehicles.index
    return pd.DataFrame(
        {
            "time": scenario.times.repeat(len(cars)),
            "vehicle": cars.take(np.tile(np.arange(len(cars)), scenario.steps)),
            "station": station_names(scenario).take(scenario.location.T.ravel()),
            "charge_kw": _by_time(plan.charge),
            "discharge_kw": _by_time(plan.discharge),
            "energy_kwh": _by_time(plan.energy[:, 1:]),
        }
    )


def station_power(scenario: Scenario, plan: Plan) -> pd.DataFrame:
    stations = scenario.stations.index
    return pd.DataFrame(
        {
            "time": scenario.times.repeat(len(stations)),
            "station": stations.take(np.tile(np.arange(len(stations)), scenario.steps)),
            "power_kw": _by_time(plan.station_power),
        }
    )


def trips(scenario: Scenario, plan: Plan) -> pd.DataFrame:
    table = scenario.trips.assign(shortfall_kwh=plan.shortfall)
    energies = ["need_kwh", "shortfall_kwh", "on_road_kwh"]
    return table[["vehicle", "start", "end", *energies]].astype(dict.fromkeys(energies, float))


def station_names(scenario: Scenario) -> pd.Index:
    """Ids by `scenario.location`: the last one is empty, for the -1 of a car that is away."""
    return pd.Index([*scenario.stations.index, ""])


def _by_time(values: np.ndarray) -> np.ndarray:
    return np.asarray(values, float).T.ravel()
