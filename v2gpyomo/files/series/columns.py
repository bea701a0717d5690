"""A table's columns on the time grid."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from v2gpyomo.errors import InputError, Problem
from v2gpyomo.files.series.grid import HOUR, Grid, Steps, touching
from v2gpyomo.files.series.readings import increases, refuse_unasked_readings
from v2gpyomo.files.series.stamps import Intervals, skipped_hour
from v2gpyomo.files.series.time_columns import Stamps
from v2gpyomo.files.series.units import Unit
from v2gpyomo.files.tables.numbers import parse_numbers
from v2gpyomo.files.tables.table import Table

_LARGEST = 1e12  # above it a value is a placeholder or a slip, and solvers fail


@dataclass(frozen=True)
class Series:
    """One value a step, in kW or per kWh."""

    values: np.ndarray
    origin: str  # where it came from, in words
    unit: Unit | None = None  # as the source had it
    warnings: list[str] = field(default_factory=list)
    kwp: float | None = None  # the size of the solar plant that it is for, if its file says


@dataclass(frozen=True)
class Column:
    """A column of one file, with the interval that each of its rows stands for."""

    stamps: Stamps
    intervals: Intervals
    header: str
    unit: Unit | None

    def numbers(self, rows: np.ndarray | None = None) -> tuple[np.ndarray, list[Problem]]:
        cell_unit = "currency" if self.unit is None or self.unit.kind == "price" else self.unit.text
        return parse_numbers(self.stamps.table, self.header, unit=cell_unit, rows=rows)


def columns_on_grid(
    name: str,
    columns: Sequence[Column],
    grid: Grid,
    *,
    any_year: bool = False,
    cumulative: bool | None = False,
    read_at_end: bool = False,
    share_of_kw: float | None = None,
    if_short: str = "Extend it, or move the horizon.",
    if_clash: Callable[[Table, int, int], str] = lambda *_: "Remove one.",
) -> Series:
    """The columns, one for each file, as one series; or InputError, which ends in one of the remedies."""
    start, end, placed = (
        np.concatenate([getattr(column.intervals, part) for column in columns])
        for part in ("start", "end", "placed")
    )
    parsed = [column.numbers() for column in columns]
    parts = []
    for column, (numbers, _) in zip(columns, parsed, strict=True):
        usable = np.where(column.intervals.placed & (np.abs(numbers) <= _LARGEST), numbers, np.nan)
        if cumulative is None and column.unit and column.unit.kind == "energy":
            refuse_unasked_readings(column.stamps.table, column.header, usable, column.intervals.start)
        parts.append(usable * (column.unit.factor if column.unit else 1))
    values = np.concatenate(parts)
    if cumulative:
        values = increases(values, start, end, read_at_end)
    amounts = [bool(each.unit and (each.unit.kind == "energy" or each.unit.per_row)) for each in columns]
    values *= np.where(np.repeat(amounts, list(map(len, parts))), HOUR / np.maximum(end - start, 1), 1)
    unclipped = values
    if share_of_kw:
        unclipped = values / share_of_kw
        values = np.clip(unclipped, 0, 1) + 0.0
    tables = [column.stamps.table for column in columns]
    steps = Steps(start, end, values, tables)
    windows = _same_days(steps, start[placed], grid) if any_year else grid.starts

    problems, warnings, explained = [], [], False
    for column, (numbers, faults) in zip(columns, parsed, strict=True):
        in_cells = _cell_problems(column, numbers, bool(faults), windows, grid)
        explained |= bool(in_cells)  # a cell at fault leaves a gap, which needs no message of its own
        refused, left_out = skipped_hour(column.stamps, column.intervals, ~np.isnan(numbers), windows, grid)
        problems += in_cells + refused
        warnings += [*column.stamps.table.warnings, *column.intervals.warnings, *left_out]
        warnings += column.intervals.cut_ends(column.stamps.table, windows, grid)
    problems += steps.clashes(windows, grid, name, if_clash)
    means = steps.mean(windows, grid.step)
    if np.isnan(means).any() and not (explained or grid.with_gaps):
        problems += steps.gaps(windows, grid, name, if_short)
    if problems:
        raise InputError(problems)
    origin = f'{", ".join(table.name for table in tables)}, column "{columns[0].header}"'
    if not share_of_kw:
        return Series(means, origin, columns[0].unit, warnings)
    inside = unclipped[placed & touching(start, end, windows, grid.step)]
    warnings += _check_shares(name, unclipped, inside, share_of_kw / 1000)
    return Series(means.clip(0, 1), f"{origin}, as a share of {share_of_kw / 1000:g} MW", None, warnings)


def _cell_problems(
    column: Column, numbers: np.ndarray, faulty: bool, windows: np.ndarray, grid: Grid
) -> list[Problem]:
    intervals = column.intervals
    inside = intervals.placed & touching(intervals.start, intervals.end, windows, grid.step)
    return (column.numbers(inside)[1] if faulty else []) + column.stamps.table.problems(
        (np.abs(numbers) > _LARGEST) & inside,
        lambda row: f"{column.header} is {numbers[row]:g}, which is far too large.",
    )


def _check_shares(name: str, shares: np.ndarray, inside: np.ndarray, megawatts: float) -> list[str]:
    """Warnings about shares that are cut to 0 or 1; InputError if all have the wrong sign."""
    if (shares < 0).any() and not (shares > 0).any():
        message = f'series "{name}" has no power of that sign. Set share_of_mw = {-megawatts:g}.'
        raise InputError(Problem(message, key=("series", name, "share_of_mw")))
    warnings = []
    if (inside > 1).any():
        peak = np.nanmax(inside) * megawatts
        warnings.append(f'series "{name}" reaches {peak:g} MW, beyond its share_of_mw; that counts as 1.')
    if (inside < 0).any():
        warnings.append(
            f'series "{name}" has power of the other sign than its share_of_mw; that counts as 0.'
        )
    return warnings


def _same_days(steps: Steps, row_starts: np.ndarray, grid: Grid) -> np.ndarray:
    """The steps moved by whole years to where the file has values: the fullest year first, then the nearest.

    They move in UTC, which keeps the sun in its place. 29 February becomes the 28th where there is none.
    """
    times = grid.times.tz_convert("UTC").as_unit("us")
    years = np.unique(pd.to_datetime(row_starts, unit="us").year)
    shifts = sorted({int(year - own) for year in years for own in np.unique(times.year)}, key=abs)
    moved = [(times + pd.DateOffset(years=shift)).as_unit("us").asi8 for shift in shifts]
    options = [(starts, ~np.isnan(steps.mean(starts, grid.step))) for starts in moved]
    options.sort(key=lambda option: -option[1].sum())
    windows = options[0][0] if options else grid.starts
    for starts, covered in reversed(options):
        windows = np.where(covered, starts, windows)
    return windows
