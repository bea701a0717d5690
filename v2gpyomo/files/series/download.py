"""A series from a downloaded file: its rows, its column and its unit."""

import json
import re
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from v2gpyomo.errors import InputError, Problem, did_you_mean
from v2gpyomo.files.series.columns import Column, Series, columns_on_grid
from v2gpyomo.files.series.grid import Grid
from v2gpyomo.files.series.readings import read_at_end
from v2gpyomo.files.series.reserve import capacity_column, in_direction, is_capacity_result
from v2gpyomo.files.series.sources import FileSeries
from v2gpyomo.files.series.stamps import find_intervals
from v2gpyomo.files.series.time_columns import Stamps, read_stamps
from v2gpyomo.files.series.units import Unit, find_unit, parse_unit, timeless_capacity_unit
from v2gpyomo.files.tables.headers import find_column, header_key, listing
from v2gpyomo.files.tables.numbers import is_number
from v2gpyomo.files.tables.table import Table

_UNIT_HEADERS = ("unit", "units", "einheit", "masseinheit")
# As PVGIS, Renewables.ninja and PVWatts state it, or a header such as `PV 10 kWp`.
_PLANT_SIZE = re.compile(
    r"(?:\(kWp\)|DC System Size \(kW\)|\bcapacity\"?(?=:[ \"]*[\d.]+\"?[,}]))[:,\s\"]+(\d+(?:[.,]\d+)?)"
    r"|(\d+(?:[.,]\d+)?) ?kWp",
    re.IGNORECASE,
)
_CONVERTING_SCALE = 0.01  # up to it, a scale is no exchange rate


def downloaded_series(name: str, source: FileSeries, tables: Sequence[Table], grid: Grid) -> Series:
    """The series of one or more files before `scale` and `offset`, or InputError."""
    columns = [_column(source, table, grid) for table in tables]
    first, settings = columns[0], tables[0].settings
    for column in columns:
        _check_unit(column, first, source)
    at_end, warnings = False, list[str]()
    if source.cumulative:
        at_end, warnings = read_at_end(first.stamps, first.header, source.label)
    series = columns_on_grid(
        name,
        columns,
        grid,
        any_year=source.any_year,
        cumulative=source.cumulative,
        read_at_end=at_end,
        share_of_kw=source.share_of_mw and 1000 * source.share_of_mw,
        if_short="Extend it, or move the horizon"
        + ("." if source.any_year else f", or set any_year = true {settings}."),
        if_clash=lambda table, *lines: _clash_remedy(
            next(column for column in columns if column.stamps.table is table), lines
        ),
    )
    if first.unit is None and source.scale == 1:
        warnings.append(
            f'{tables[0].name} names no unit for "{first.header}", so it is taken as kW or per kWh. '
            f"Set unit {settings}."
        )
    return replace(series, warnings=series.warnings + warnings, kwp=_plant_size(first))


def _column(source: FileSeries, table: Table, grid: Grid) -> Column:
    if is_capacity_result(table):
        return capacity_column(source, table, _chosen_rows)
    stamps = read_stamps(_chosen_rows(table, source.where), source.time_column)
    header = _value_column(stamps, source.column, source.direction)
    unit = parse_unit(source.unit) if source.unit else unit_of(stamps.table, header, stamps.pvgis)
    if unit and unit.capacity and not source.unit and abs(source.scale) <= _CONVERTING_SCALE:
        unit = None  # the scale does the converting
    return Column(
        stamps, find_intervals(stamps, grid, "start" if source.cumulative else source.label), header, unit
    )


def _check_unit(column: Column, first: Column, source: FileSeries) -> None:
    table, unit, message = column.stamps.table, column.unit, None
    stated = [column.header, *_unit_texts(table, column.header)]
    timeless = next(filter(None, map(timeless_capacity_unit, stated)), None)
    if unit is None and timeless and abs(source.scale) > _CONVERTING_SCALE:
        message = (
            f'"{column.header}" is in {timeless}, which does not say for how long. Set unit = "{timeless}/h" '
            f'if it is for an hour, or unit = "{timeless}/block" if for the whole interval of its row,'
        )
    elif source.share_of_mw and (unit is None or unit.kind == "price"):
        message = f'share_of_mw needs a power, and "{column.header}" names none. Set column, or unit = "MW",'
    elif _measure(unit) != _measure(first.unit):
        ours, theirs = (each.text if each else "no known unit" for each in (unit, first.unit))
        message = f"is in {ours}, but {first.stamps.table.name} in {theirs}. Leave out one file, or set unit"
    if message:
        raise InputError(table.problem(f"{message} {table.settings}.", table.header_line))


def _measure(unit: Unit | None) -> tuple[bool, str | None] | None:
    return (unit.kind == "price", unit.currency) if unit else None


def _plant_size(column: Column) -> float | None:
    """In kWp. A column that is per kWp already has none."""
    if re.search(r"(/|per) ?kWp", column.header, re.IGNORECASE):
        return None
    texts = [column.header, *column.stamps.table.notes.values()]
    found = next(filter(None, map(_PLANT_SIZE.search, texts)), None)
    return float((found[1] or found[2]).replace(",", ".")) if found else None


def unit_of(table: Table, header: str, pvgis: bool = False) -> Unit | None:
    """The unit in the header, the row of units, the legend, a column of units, or a title line."""
    legend = [note for note in table.notes.values() if note.startswith(f"{header}:")]
    own = [header, table.units.get(header, ""), *legend, table.remark_on(header)]
    if unit := next(filter(None, map(find_unit, own)), None):
        return unit
    if pvgis:
        return parse_unit("W") if header == "P" else None
    texts = [] if timeless_capacity_unit(header) else _unit_texts(table, header)
    units = {(unit.factor, unit.kind, unit.per_row): unit for unit in map(find_unit, texts) if unit}
    if len(units) > 1:
        message = f"mixes units ({listing(texts)}). Keep the rows of one with `where` {table.settings}."
        raise InputError(Problem(message, table.name, table.header_line))
    return next(iter(units.values()), None)


def _unit_texts(table: Table, header: str) -> list[str]:
    """What a column of units, or else a title line or the row of units, says."""
    for other in table.headers:
        if header_key(other) in _UNIT_HEADERS:
            return list(filter(None, pd.unique(table.text(other))))
    titles = [
        note for note in table.notes.values() if re.match(r"(# ?)?(units?|einheit)\b", note, re.IGNORECASE)
    ]
    about_others = any(map(table.remark_on, table.headers))
    return list(filter(None, [*([] if about_others else titles), table.units.get(header, "")]))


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


def _value_column(stamps: Stamps, wanted: str | None, direction: str | None) -> str:
    table = in_direction(stamps.table, direction, wanted) if direction else stamps.table
    others = [header for header in table.headers if header not in stamps.used]
    numeric = [h for h in others if any(is_number(text, "currency") for text in pd.unique(table.text(h)))]
    if wanted is not None:
        return find_column(table, wanted, prefer=numeric)
    measured = [header for header in numeric if stamps.pvgis and unit_of(table, header, pvgis=True)]
    # Of PVGIS's columns only one is a power. In other files, a column with no unit may be the one meant.
    for fitting in (
        numeric or others,
        measured,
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


def _clash_remedy(column: Column, lines: Sequence[int]) -> str:
    """Advice to choose rows only by a cell that tells the two lines apart and leaves no time twice."""
    table, intervals = column.stamps.table, column.intervals
    first, second = (int(np.flatnonzero(table.lines == line)[0]) for line in lines)
    for header in table.headers:
        cells = table.text(header)
        if header in (*column.stamps.used, column.header) or cells[first] == cells[second]:
            continue
        kinds = pd.unique(cells)
        labels = len(kinds) <= 50 and all(re.search(r"[^\W\d]|^\d?$", kind) for kind in kinds)
        if labels and pd.Index(intervals.start[(cells == cells[first]) & intervals.placed]).is_unique:
            choice = (
                f"{json.dumps(header, ensure_ascii=False)} = {json.dumps(cells[first], ensure_ascii=False)}"
            )
            return f"Remove one, or choose rows with where = {{ {choice} }} {table.settings}."
    if intervals.start[first] != intervals.start[second]:
        return f"The end on {table.numbered} {lines[0]} passes the next start. Correct it, or remove one."
    if column.stamps.zones or not np.isnan(column.stamps.starts.offset[first]):
        return "Remove one."
    return f"Remove one; or, if the clocks went back, set the file's timezone {table.settings}."
