"""A synthetic fleet as a scenario folder."""

from numbers import Integral
from pathlib import Path

import numpy as np
import pandas as pd

from v2gpyomo.errors import InputError, Problem
from v2gpyomo.files.folder import whole_folder
from v2gpyomo.files.tables.writer import iso_times
from v2gpyomo.scenario.generation.bookings import make_bookings
from v2gpyomo.scenario.generation.fleet import REGIMES, make_stations, make_vehicles, station_sizes
from v2gpyomo.scenario.generation.series import make_series

START = pd.Timestamp("2024-06-04", tz="Europe/Zurich")
_MOST_DAYS = 3660
_MOST_CAR_DAYS = 20_000_000  # about as many bookings, which take several GB

_SCENARIO = """\
# A synthetic fleet: cars, bookings, prices and sunshine are all drawn at random.
# v2gpyomo generate {arguments} --regime {regime}
currency = "CHF"

[horizon]
start = {start:%Y-%m-%dT%H:%M:%S}
timezone = "{start.tz}"
days = {days}

[objective.energy_cost]
"""
_TRACKING = """
[objective.tracking]
reference_kw = 0
weight = {weight:.4g}
"""


def generate(
    vehicles: int,
    out: str | Path,
    seed: int = 0,
    days: int = 1,
    *,
    history_days: int = 0,
    regime: str = "cost",
) -> Path:
    """Write a synthetic scenario with exactly `vehicles` cars to the folder `out`, and return its path.

    `history_days` adds bookings before the horizon. `regime` is "cost" (energy cost alone), "tracking"
    (and a flat fleet profile) or "surplus" (the same with more solar power than the fleet can take).
    """
    _check_arguments(vehicles, seed, days, history_days, regime)
    # A stream each, so that one option does not reshuffle what it has nothing to do with.
    for_stations, for_cars, for_bookings, for_series = np.random.default_rng(seed).spawn(4)
    with whole_folder(out, kind="synthetic scenario") as folder:
        sizes = station_sizes(vehicles, for_stations)
        homes = np.repeat(np.arange(len(sizes)), sizes)
        stations = make_stations(sizes, REGIMES[regime], for_stations)
        station_ids = stations["station"].to_numpy(object)
        cars = make_vehicles(station_ids[homes], REGIMES[regime], for_cars)
        bookings = make_bookings(homes, START, days, history_days, for_bookings)
        cars["initial_kwh"] = _enough_for_early_trips(cars, bookings)
        bookings["vehicle"] = cars["vehicle"].to_numpy(object)[bookings["vehicle"]]
        bookings["to_station"] = np.append(station_ids, "")[bookings["to_station"]]

        _write_table(folder / "stations.csv", stations)
        _write_table(folder / "vehicles.csv", cars)
        _write_table(folder / "bookings.csv", bookings)
        _write_table(folder / "series.csv", make_series(START, days, for_series))
        arguments = f"--vehicles {vehicles} --seed {seed} --days {days} --history-days {history_days}"
        text = _SCENARIO.format(arguments=arguments, regime=regime, start=START, days=days)
        if REGIMES[regime].tracking:
            # The square of fleet power grows with cars squared; this keeps the term in step with the bill.
            text += _TRACKING.format(weight=0.1 / vehicles)
        (folder / "scenario.toml").write_text(text, encoding="utf-8")
    return Path(out)


def _check_arguments(vehicles: int, seed: int, days: int, history_days: int, regime: str) -> None:
    counts = [
        ("vehicles", vehicles, 1),
        ("seed", seed, 0),
        ("days", days, 1),
        ("history_days", history_days, 0),
    ]
    problems = [
        Problem(f"{name} must be a whole number of at least {least}, not {value!r}.")
        for name, value, least in counts
        if not isinstance(value, Integral) or value < least
    ]
    if not problems and days + history_days > _MOST_DAYS:
        problems.append(Problem(f"days and history_days may add up to {_MOST_DAYS} at most."))
    if not problems and vehicles * (days + history_days) > _MOST_CAR_DAYS:
        problems.append(Problem(f"vehicles times days may be {_MOST_CAR_DAYS:,} at most."))
    if regime not in REGIMES:
        problems.append(Problem(f'regime must be one of {", ".join(REGIMES)}, not "{regime}".'))
    if problems:
        raise InputError(problems)


def _enough_for_early_trips(cars: pd.DataFrame, bookings: pd.DataFrame) -> pd.Series:
    """A car that is out at the start, or leaves soon after, was charged for that the day before."""
    early = bookings[(bookings["end"] > START) & (bookings["start"] < START + pd.Timedelta(hours=4))]
    km = np.bincount(early["vehicle"], early["km"], len(cars))
    need = np.ceil(cars["min_kwh"] + km * cars["kwh_per_km"])
    return cars["initial_kwh"].clip(lower=need.clip(upper=cars["capacity_kwh"]))


def _write_table(path: Path, table: pd.DataFrame) -> None:
    times = {name: iso_times(table[name]) for name in table.select_dtypes("datetimetz")}
    table.assign(**times).to_csv(path, index=False, lineterminator="\n")
