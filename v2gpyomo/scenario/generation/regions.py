"""Synthetic feeders and substations."""

import numpy as np
import pandas as pd

from v2gpyomo.scenario.generation.fleet import numbered_ids

_REGIONS_A_SUBSTATION = 5  # itself and four feeders
_LEAST_KW = 11.0
_SUN_AT_NOON = 0.8  # kW per kWp
_AMPLE_SHARE, _MANY_CARS = 0.8, 20  # so many cars never use more than this share of their connections at once


def make_regions(
    stations: pd.DataFrame, sizes: np.ndarray, count: int, rng: np.random.Generator
) -> tuple[pd.DataFrame, np.ndarray]:
    """`count` regions, of which a third are weak feeders; and each station's feeder."""
    feeders = feeders_among(count)
    substations = count - feeders
    feeder = rng.permutation(len(stations)) % feeders
    parent = np.arange(feeders) % max(substations, 1)

    def by_region(values: np.ndarray | pd.Series) -> np.ndarray:
        sums = np.bincount(feeder, values, feeders)
        return np.r_[sums, np.bincount(parent, sums)[:substations]]

    connection, cars = stations["max_import_kw"], by_region(sizes)
    limit = by_region(connection) * np.where(cars < _MANY_CARS, 1, _AMPLE_SHARE)
    # Cars on the dynamic tariff all trade in the same hours. 40% of their connections is too little for
    # that, and 1 kW a car is still enough for the trips.
    trading = by_region(connection * (stations["tariff"] == "dynamic"))
    weak = np.argsort(-(trading / cars)[:feeders], kind="stable")[: max(1, round(count / 3))]
    limit[weak] = np.maximum(np.maximum(0.4 * trading, cars), _LEAST_KW)[weak]

    feeder_ids, substation_ids = numbered_ids("F", feeders), numbered_ids("U", substations)
    table = {
        "region": feeder_ids + substation_ids,
        "parent": [*np.array(substation_ids or [""])[parent], *[""] * substations],
        "max_import_kw": np.ceil(limit),
        "max_export_kw": np.ceil(np.maximum(limit, _SUN_AT_NOON * by_region(stations["pv_kwp"]))),
    }
    return pd.DataFrame(table), np.array(feeder_ids, dtype=object)[feeder]


def feeders_among(regions: int) -> int:
    return regions - regions // _REGIONS_A_SUBSTATION
