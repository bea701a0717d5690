"""A table's columns on the time grid."""

from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from v2gpyomo.errors import InputError
from v2gpyomo.files.series.grid import HOUR, Grid, Steps, touching
from v2gpyomo.files.series.stamps import Intervals, skipped_hour_problems
from v2gpyomo.files.series.time_columns import Stamps
from v2gpyomo.files.series.units import Unit
from v2gpyomo.files.tables.numbers import parse_numbers

_RISES_OF_A_READING = 12
_LARGEST = 1e12  # above it a value is a placeholder or a slip, and solvers fail


@dataclass(frozen=True)
class Series:
    """One value a step, in kW or per kWh."""

    values: np.ndarray
    origin: str  # where it came from, in words
    unit: Unit | None = None  # as the source had it
    warnings: list[str] = field(default_factory=list)


def column_on_grid(
    name: str,
    stamps: Stamps,
    intervals: Intervals,
    header: str,
    unit: Unit | None,
    grid: Grid,
    *,
    any_year: bool = False,
    cumulative: bool | None = False,
    remedies: tuple[str, str] = ("Extend it, or move the horizon.", "Remove one."),
) -> Series:
    """The column as a series, or InputError. `remedies` are for a file that is too short, and for a clash."""
    table = stamps.table
    cell_unit = "currency" if unit is None or unit.kind == "price" else unit.text
    numbers, faults = parse_numbers(table, header, unit=cell_unit)
    huge = np.abs(numbers) > _LARGEST
    values = np.where(intervals.placed & ~huge, numbers, np.nan)
    if cumulative:
        values = _increases(values, intervals)
    elif cumulative is None and unit is not None and unit.kind == "energy" and _only_rises(values):
        message = f"{header} only rises, as a meter's reading does. Set cumulative = true or false"
        raise InputError(table.problem(f"{message} {table.settings}.", table.header_line))
    if unit is not None:
        values *= unit.factor
        if unit.kind == "energy":
            values *= HOUR / np.maximum(intervals.end - intervals.start, 1)
    steps = Steps(intervals.start, intervals.end, values, table.lines)
    windows = _same_days(steps, intervals, grid) if any_year else grid.starts

    inside = intervals.placed & touching(intervals.start, intervals.end, windows, grid.step)
    problems = parse_numbers(table, header, unit=cell_unit, rows=inside)[1] if faults else []
    problems += table.problems(
        huge & inside, lambda row: f"{header} is {numbers[row]:g}, which is far too large."
    )
    explained = bool(problems)  # a cell at fault leaves a gap, which needs no message of its own
    problems += skipped_hour_problems(stamps, intervals, ~np.isnan(numbers), windows, grid)
    problems += steps.clashes(windows, grid, name, table, remedies[1])
    means = steps.mean(windows, grid.step)
    if np.isnan(means).any() and not explained:
        problems += steps.gaps(windows, grid, name, table, remedies[0])
    if problems:
        raise InputError(problems)
    return Series(means, f'{table.name}, column "{header}"', unit, [*table.warnings, *intervals.warnings])


def _only_rises(values: np.ndarray) -> bool:
    changes = np.diff(values[~np.isnan(values)])
    return bool((changes > 0).sum() >= _RISES_OF_A_READING and (changes >= 0).all())


def _increases(readings: np.ndarray, intervals: Intervals) -> np.ndarray:
    """From the reading at each row's start to that at its end; NaN if none, or after a reset."""
    by_time = pd.Series(readings, index=intervals.start).dropna().groupby(level=0).first()
    increases = by_time.reindex(intervals.end).to_numpy() - readings
    return np.where(increases >= 0, increases, np.nan)


def _same_days(steps: Steps, intervals: Intervals, grid: Grid) -> np.ndarray:
    """The steps moved by whole years to where the file has values: the fullest year first, then the nearest.

    They move in UTC, which keeps the sun in its place. 29 February becomes the 28th where there is none.
    """
    times = grid.times.tz_convert("UTC").as_unit("us")
    years = np.unique(pd.to_datetime(intervals.start[intervals.placed], unit="us").year)
    shifts = sorted({int(year - own) for year in years for own in np.unique(times.year)}, key=abs)
    moved = [(times + pd.DateOffset(years=shift)).as_unit("us").asi8 for shift in shifts]
    options = [(starts, ~np.isnan(steps.mean(starts, grid.step))) for starts in moved]
    options.sort(key=lambda option: -option[1].sum())
    windows = options[0][0] if options else grid.starts
    for starts, covered in reversed(options):
        windows = np.where(covered, starts, windows)
    return windows
