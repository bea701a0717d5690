"""A synthetic fleet as a scenario folder."""

from numbers import Integral
from pathlib import Path

import numpy as np
import pandas as pd

from v2gpyomo.errors import InputError, Problem
from v2gpyomo.files import limits
from v2gpyomo.files.folder import whole_folder
from v2gpyomo.files.tables.writer import iso_times
from v2gpyomo.scenario.generation.bookings import cancellation_times, make_bookings, return_times
from v2gpyomo.scenario.generation.fleet import (
    REGIMES,
    make_stations,
    make_vehicles,
    shared_charger_counts,
    station_sizes,
    with_minimum_power,
)
from v2gpyomo.scenario.generation.regions import feeders_among, make_regions
from v2gpyomo.scenario.generation.series import make_series

START = pd.Timestamp("2024-06-04", tz="Europe/Zurich")
_STEPS_A_DAY = 96
_MOST_CAR_DAYS = 10_000_000  # their bookings stay within the rows and bytes that a table may have

_SCENARIO = """\
# A synthetic fleet: cars, bookings, prices and sunshine are all drawn at random.
# v2gpyomo generate {arguments} --regime {regime}{extras}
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
    regions: int = 0,
    minimum_power: bool = False,
    shared_chargers: bool = False,
    cancellations: bool = False,
    late_returns: bool = False,
) -> Path:
    """Write a synthetic scenario with exactly `vehicles` cars to the folder `out`, and return its path.

    `history_days` adds bookings before the horizon. `regime` is "cost" (energy cost alone), "tracking"
    (and a flat fleet profile) or "surplus" (the same with more solar power than the fleet can take).
    `regions` adds that many feeders and substations, a third of them weak. `minimum_power` makes chargers
    stop below 6 A, and `shared_chargers` gives larger stations fewer than they have cars. `cancellations`
    cancels 15% of the bookings, and `late_returns` brings half of the cars back late and the rest early.
    """
    _check_arguments(vehicles, seed, days, history_days, regime, regions)
    # A stream each, so that one option does not reshuffle what it has nothing to do with.
    streams = np.random.default_rng(seed).spawn(7)
    for_stations, for_cars, for_bookings, for_series, for_regions, for_returns, for_cancellations = streams
    flags = {
        f"--regions {regions}": regions,
        "--minimum-power": minimum_power,
        "--shared-chargers": shared_chargers,
        "--cancellations": cancellations,
        "--late-returns": late_returns,
    }
    with whole_folder(out, kind="synthetic scenario") as folder:
        sizes = station_sizes(vehicles, for_stations)
        homes = np.repeat(np.arange(len(sizes)), sizes)
        stations = make_stations(sizes, REGIMES[regime], for_stations)
        station_ids = stations["station"].to_numpy(object)
        cars = make_vehicles(station_ids[homes], REGIMES[regime], for_cars)
        bookings = make_bookings(homes, START, days, history_days, for_bookings)
        cars["initial_kwh"] = _enough_for_early_trips(cars, bookings)
        if regions:
            _check_feeders(regions, len(stations))
            table, stations["region"] = make_regions(stations, sizes, regions, for_regions)
            _write_table(folder / "regions.csv", table)
        if minimum_power:
            cars = with_minimum_power(cars)
        if shared_chargers:
            stations["chargers"] = shared_charger_counts(sizes)
        if late_returns:
            bookings["returned_at"] = return_times(bookings, for_returns)
        if cancellations:
            bookings["cancelled_at"] = cancellation_times(bookings, for_cancellations)
        if late_returns and cancellations:
            bookings["returned_at"] = bookings["returned_at"].where(bookings["cancelled_at"].isna())
        bookings["vehicle"] = cars["vehicle"].to_numpy(object)[bookings["vehicle"]]
        bookings["to_station"] = np.append(station_ids, "")[bookings["to_station"]]

        _write_table(folder / "stations.csv", stations)
        _write_table(folder / "vehicles.csv", cars)
        _write_table(folder / "bookings.csv", bookings)
        _write_table(folder / "series.csv", make_series(START, days, for_series))
        arguments = f"--vehicles {vehicles} --seed {seed} --days {days} --history-days {history_days}"
        extras = "".join(f" {flag}" for flag, given in flags.items() if given)
        text = _SCENARIO.format(arguments=arguments, extras=extras, regime=regime, start=START, days=days)
        if REGIMES[regime].tracking:
            # The square of fleet power grows with cars squared; this keeps the term in step with the bill.
            text += _TRACKING.format(weight=0.1 / vehicles)
        (folder / "scenario.toml").write_text(text, encoding="utf-8")
    return Path(out)


def _check_arguments(
    vehicles: int, seed: int, days: int, history_days: int, regime: str, regions: int
) -> None:
    counts = [
        ("vehicles", vehicles, 1),
        ("seed", seed, 0),
        ("days", days, 1),
        ("history_days", history_days, 0),
        ("regions", regions, 0),
    ]
    problems = [
        Problem(f"{name} must be a whole number of at least {least}, not {value!r}.")
        for name, value, least in counts
        if not isinstance(value, Integral) or value < least
    ]
    if not problems and (excess := _beyond_limits(int(vehicles), int(days), int(history_days))):
        problems.append(Problem(excess))
    if regime not in REGIMES:
        problems.append(Problem(f'regime must be one of {", ".join(REGIMES)}, not "{regime}".'))
    if problems:
        raise InputError(problems)


def _beyond_limits(vehicles: int, days: int, history_days: int) -> str | None:
    """What is written must load again."""
    if days + history_days > limits.MAX_DAYS:
        return f"days and history_days may add up to {limits.MAX_DAYS} at most."
    steps = (START + pd.DateOffset(days=days) - START) // pd.Timedelta(minutes=15)
    if vehicles > limits.MAX_VEHICLES:
        return f"vehicles may be {limits.MAX_VEHICLES:,} at most, the limit of a scenario."
    if steps > limits.MAX_STEPS:
        return f"days may be {limits.MAX_STEPS // _STEPS_A_DAY:,} at most, the limit of a scenario."
    if vehicles * steps > limits.MAX_VEHICLE_STEPS:
        most = limits.MAX_VEHICLE_STEPS // _STEPS_A_DAY
        return f"vehicles times days may be {most:,} at most, the limit of a scenario."
    if vehicles * (days + history_days) > _MOST_CAR_DAYS:
        return f"vehicles times days, with history_days, may be {_MOST_CAR_DAYS:,} at most."
    return None


def _check_feeders(regions: int, stations: int) -> None:
    if feeders_among(regions) > stations:
        raise InputError(
            f"{regions:,} regions have more feeders than this fleet has stations ({stations:,}). "
            "Ask for fewer regions, or more vehicles."
        )


def _enough_for_early_trips(cars: pd.DataFrame, bookings: pd.DataFrame) -> pd.Series:
    """A car that is out at the start, or leaves soon after, was charged for that the day before."""
    early = bookings[(bookings["end"] > START) & (bookings["start"] < START + pd.Timedelta(hours=4))]
    km = np.bincount(early["vehicle"], early["km"], len(cars))
    need = np.ceil(cars["min_kwh"] + km * cars["kwh_per_km"])
    return cars["initial_kwh"].clip(lower=need.clip(upper=cars["capacity_kwh"]))


def _write_table(path: Path, table: pd.DataFrame) -> None:
    times = {name: iso_times(table[name]) for name in table.select_dtypes("datetimetz")}
    table.assign(**times).to_csv(path, index=False, lineterminator="\n")
