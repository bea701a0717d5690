"""Synthetic stations and cars."""

from dataclasses import dataclass

import numpy as np
import pandas as pd


@dataclass(frozen=True)
class Regime:
    """What makes a fleet easy or hard to schedule."""

    tracking: bool
    solar_share: float  # of stations
    kwp_per_car: tuple[float, float]
    initial_share: tuple[float, float]  # of capacity


REGIMES = {
    "cost": Regime(False, 0.25, (1.5, 3.0), (0.5, 0.8)),
    "tracking": Regime(True, 0.25, (1.5, 3.0), (0.5, 0.8)),
    "surplus": Regime(True, 0.75, (5.0, 8.0), (0.88, 0.98)),
}

_MOST_KW_ON_ONE_PHASE, _LEAST_KW_A_PHASE = 7.4, 6 * 0.23
# The paper: 73% of stations have one car, 15% two, and 5% five or more.
_SHARE_BY_SIZE = [0.73, 0.15, 0.045, 0.025, 0.018, 0.012, 0.008, 0.005, 0.003, 0.002, 0.001, 0.001]
_TARIFFS = pd.DataFrame(
    [
        ("flat", "0.27", "0.09", 0.3),
        ("day_night", "day_night", "0.11", 0.35),
        ("dynamic", "dynamic", "spot", 0.35),
    ],
    columns=["tariff", "buy_price", "sell_price", "share"],
)
_CAR_MODELS = pd.DataFrame(
    [
        ("city", 32, 7.2, 0.14, 0.3),
        ("compact", 58, 11.0, 0.17, 0.4),
        ("estate", 77, 11.0, 0.19, 0.2),
        ("van", 60, 11.0, 0.27, 0.1),
    ],
    columns=["category", "capacity_kwh", "max_charge_kw", "kwh_per_km", "share"],
)


def station_sizes(vehicles: int, rng: np.random.Generator) -> np.ndarray:
    """Cars at each station; the last station is cut so that they add up to `vehicles`."""
    sizes = 1 + rng.choice(len(_SHARE_BY_SIZE), vehicles, p=_SHARE_BY_SIZE)
    totals = np.minimum(np.cumsum(sizes), vehicles)
    return np.diff(np.unique(totals), prepend=0)


def make_stations(sizes: np.ndarray, regime: Regime, rng: np.random.Generator) -> pd.DataFrame:
    count = len(sizes)
    tariffs = _draw_rows(_TARIFFS, count, rng)
    # An exact count, so that a small fleet is in its regime too.
    has_solar = rng.permutation(count) < np.ceil(regime.solar_share * count)
    return pd.DataFrame(
        {
            "station": numbered_ids("S", count),
            "max_import_kw": np.maximum(11.0, 7.7 * sizes).round(1),
            "buy_price": tariffs["buy_price"],
            "sell_price": tariffs["sell_price"],
            "pv_kwp": (has_solar * sizes * rng.uniform(*regime.kwp_per_car, count)).round(1),
            "pv_profile": "sun",
            "tariff": tariffs["tariff"],
        }
    )


def make_vehicles(homes: np.ndarray, regime: Regime, rng: np.random.Generator) -> pd.DataFrame:
    count = len(homes)
    models = _draw_rows(_CAR_MODELS, count, rng)
    capacity = models["capacity_kwh"]
    return pd.DataFrame(
        {
            "vehicle": numbered_ids("V", count),
            "station": homes,
            "capacity_kwh": capacity,
            "min_kwh": (0.1 * capacity).round(1),
            "initial_kwh": (capacity * rng.uniform(*regime.initial_share, count)).round(1),
            "max_charge_kw": models["max_charge_kw"],
            "max_discharge_kw": models["max_charge_kw"],
            "kwh_per_km": models["kwh_per_km"],
            "category": models["category"],
        }
    )


def with_minimum_power(cars: pd.DataFrame) -> pd.DataFrame:
    """An AC charger stops below 6 A: 1.4 kW on one phase, and 4.1 kW on three."""
    phases = np.where(cars["max_charge_kw"] <= _MOST_KW_ON_ONE_PHASE, 1, 3)
    least = (phases * _LEAST_KW_A_PHASE).round(1)
    return cars.assign(min_charge_kw=least, min_discharge_kw=least, phases=phases)


def shared_charger_counts(sizes: np.ndarray) -> pd.Series:
    """Chargers for two thirds of the cars where there are three or more, and no limit elsewhere."""
    return pd.Series(np.round(2 / 3 * sizes)).astype("Int64").where(sizes >= 3)


def _draw_rows(table: pd.DataFrame, count: int, rng: np.random.Generator) -> pd.DataFrame:
    return table.iloc[rng.choice(len(table), count, p=table["share"])].reset_index(drop=True)


def numbered_ids(prefix: str, count: int) -> list[str]:
    width = len(str(count))
    return [f"{prefix}{number:0{width}}" for number in range(1, count + 1)]
