"""A series from a downloaded file: its rows, its column and its unit."""

import re
from dataclasses import replace

import numpy as np
import pandas as pd

from v2gpyomo.errors import InputError, Problem, did_you_mean
from v2gpyomo.files.series.columns import Series, column_on_grid
from v2gpyomo.files.series.grid import Grid
from v2gpyomo.files.series.sources import FileSeries
from v2gpyomo.files.series.stamps import find_intervals
from v2gpyomo.files.series.time_columns import Stamps, read_stamps
from v2gpyomo.files.series.units import Unit, find_unit, parse_unit
from v2gpyomo.files.tables.headers import find_column, header_key, listing
from v2gpyomo.files.tables.numbers import is_number
from v2gpyomo.files.tables.table import Table

_UNIT_HEADERS = ("unit", "units", "einheit", "masseinheit")


def downloaded_series(name: str, source: FileSeries, table: Table, grid: Grid) -> Series:
    """The series before `scale` and `offset`, or InputError."""
    stamps = read_stamps(_chosen_rows(table, source.where), source.time_column)
    header = _value_column(stamps, source.column)
    unit = parse_unit(source.unit) if source.unit else unit_of(stamps.table, header, stamps.pvgis)
    intervals = find_intervals(stamps, grid, "start" if source.cumulative else source.label)
    remedies = (
        "Extend it, or move the horizon"
        + ("." if source.any_year else f", or set any_year = true {table.settings}."),
        _clash_remedy(stamps),
    )
    series = column_on_grid(
        name,
        stamps,
        intervals,
        header,
        unit,
        grid,
        any_year=source.any_year,
        cumulative=source.cumulative,
        remedies=remedies,
    )
    if unit is None and source.scale == 1:
        warning = (
            f'{table.name} names no unit for "{header}", so it is taken as kW or per kWh. '
            f"Set unit {table.settings}."
        )
        return replace(series, warnings=[*series.warnings, warning])
    return series


def unit_of(table: Table, header: str, pvgis: bool = False) -> Unit | None:
    """The unit in the header, the row of units, the legend, a column of units, or a title line."""
    legend = [note for note in table.notes.values() if note.startswith(f"{header}:")]
    if unit := next(filter(None, map(find_unit, [header, table.units.get(header, ""), *legend])), None):
        return unit
    if pvgis:
        return parse_unit("W") if header == "P" else None
    texts = [note for note in table.notes.values() if re.match(r"(units?|einheit)\b", note, re.IGNORECASE)]
    for other in table.headers:
        if header_key(other) in _UNIT_HEADERS:
            texts = list(filter(None, pd.unique(table.text(other))))
    units = {unit.factor: unit for unit in map(find_unit, texts) if unit}
    if len(units) > 1:
        message = f"mixes units ({listing(texts)}). Keep the rows of one with `where` {table.settings}."
        raise InputError(Problem(message, table.name, table.header_line))
    return next(iter(units.values()), None)


def _chosen_rows(table: Table, where: dict[str, str]) -> Table:
    for column, wanted in where.items():
        header = find_column(table, column)
        cells = table.text(header)
        chosen = np.array([text.casefold() == wanted.strip().casefold() for text in cells], dtype=bool)
        if not chosen.any():
            hint = did_you_mean(wanted, set(cells)) or f" It has {listing(pd.unique(cells))}."
            raise InputError(Problem(f'no row has "{wanted}" as its {header}.{hint}', table.name))
        table = replace(table, cells=table.cells[chosen])
    return table


def _value_column(stamps: Stamps, wanted: str | None) -> str:
    table = stamps.table
    others = [header for header in table.headers if header not in stamps.used]
    numeric = [h for h in others if any(is_number(text, "currency") for text in pd.unique(table.text(h)))]
    if wanted is not None:
        return find_column(table, wanted, prefer=numeric)
    measured = [header for header in numeric if unit_of(table, header, stamps.pvgis)]
    # Of PVGIS's columns only one is a power. In other files, a column with no unit may be the one meant.
    for fitting in (
        numeric or others,
        measured if stamps.pvgis else [],
        [h for h in numeric if _varies(table, h)],
    ):
        if len(fitting) == 1:
            return fitting[0]
    message = (
        f"has several columns of numbers: {listing(numeric)}. Choose one with `column` {table.settings}."
        if numeric
        else "has no column of numbers beside its times."
    )
    raise InputError(Problem(message, table.name, table.header_line))


def _varies(table: Table, header: str) -> bool:
    """Not a meter's number or a flag: it has a unit, or it is more than one constant whole number."""
    texts = pd.unique(table.text(header))
    return bool(find_unit(header)) or len(texts) > 1 or not texts[0].isdigit()


def _clash_remedy(stamps: Stamps) -> str:
    table = stamps.table
    for header in table.headers:
        kinds = [text for text in pd.unique(table.text(header)) if text]
        if (
            header not in stamps.used
            and 1 < len(kinds) <= 50
            and all(re.search(r"[^\W\d]", k) for k in kinds)
        ):
            return (
                f'Remove one, or choose rows with where = {{ "{header}" = "{kinds[0]}" }} {table.settings}.'
            )
    return f"Remove one; or, if the clocks went back, set the file's timezone {table.settings}."
