"""Keys such as `vehicles.max_charge_kw` and `stations.north.chargers`, which set a table's cells."""

from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from v2gpyomo.errors import InputError, Problem, did_you_mean
from v2gpyomo.files.tables.headers import header_key, match_headers
from v2gpyomo.files.tables.numbers import is_number
from v2gpyomo.files.tables.table import Table, quoted
from v2gpyomo.scenario.columns import TABLES
from v2gpyomo.scenario.frames import text


@dataclass(frozen=True)
class Setting:
    key: tuple[str, ...]
    column: str
    row: str | None  # an id, or every row
    value: Any


def settings_of(kind: str, keys: Any, table: Table, own: Collection[str]) -> list[Setting]:
    """The settings under one table's name: whole columns first, so that single rows can differ from them."""
    names = [*table.headers, *own, *(column.name for column in TABLES[kind])]
    columns = {header_key(name): name for name in names}
    ids = set(_ids(kind, table))
    settings, problems = [], []
    for path, value in _leaves(keys, ()):
        key, dotted = (kind, *path), ".".join((kind, *path))
        if len(path) not in (1, 2) or isinstance(value, list | tuple | np.ndarray | pd.DataFrame):
            message = f"{dotted} sets no cell. Give one value to {kind}.COLUMN, or to {kind}.ID.COLUMN."
            problems.append(Problem(message, key=key))
            continue
        column_first = header_key(path[0]) in columns and header_key(path[-1]) not in columns
        column, *row = path if column_first else path[::-1]
        if header_key(column) not in columns:
            hint = did_you_mean(column, names) or " Name a known one, or one that a block reads."
            if column in ("file", "path"):
                hint = f' To name their file, write {kind} = "..." under [files].'
            problems.append(Problem(f"{dotted}: the {kind} have no column {quoted(column)}.{hint}", key=key))
        elif row and row[0] not in ids:
            hint = did_you_mean(row[0], ids)
            problems.append(Problem(f"{dotted}: {quoted(row[0])} is not in {table.name}.{hint}", key=key))
        else:
            settings.append(Setting(key, columns[header_key(column)], row[0] if row else None, value))
    if problems:
        raise InputError(problems)
    return sorted(settings, key=lambda setting: setting.row is not None)


def with_settings(kind: str, table: Table, settings: list[Setting]) -> Table:
    """The table as if the values had been written into it."""
    cells, ids = {header: table.text(header) for header in table.headers}, _ids(kind, table)
    numeric = [column.name for column in TABLES[kind] if column.kind not in ("id", "time", "flag")]
    words = {column.name for column in TABLES[kind]} - set(numeric)
    commas = table.format.decimal == "," or any("," in "".join(column) for column in cells.values())
    units = dict(table.units)
    for setting in settings:
        header = match_headers(cells, [setting.column]).get(setting.column, [setting.column])[0]
        written = text(setting.value)
        if setting.column not in words:
            written = _unambiguous(written, commas and table.format.decimal != ".")
        if setting.row is None:
            units.pop(header, None)
        rows = np.full(len(table), True) if setting.row is None else ids == setting.row
        cells[header] = np.where(rows, written, cells.get(header, np.full(len(table), "", dtype=object)))
    return replace(table, cells=pd.DataFrame(cells, index=table.cells.index, dtype=object), units=units)


def _leaves(keys: Any, path: tuple[str, ...]) -> Iterator[tuple[tuple[str, ...], Any]]:
    if not isinstance(keys, Mapping | pd.Series):
        yield path, keys
        return
    for name, value in keys.items():
        yield from _leaves(value, (*path, str(name)))


def _ids(kind: str, table: Table) -> np.ndarray:
    key = TABLES[kind][0].name
    found = match_headers(table.headers, [key])
    return table.text(found[key][0]) if found else np.full(len(table), "", dtype=object)


def _unambiguous(written: str, commas: bool) -> str:
    """A number that any decimal mark reads right, and that is no evidence for the mark of other cells."""
    whole, point, fraction = written.partition(".")
    if not (point and is_number(written) and fraction.isdigit()):
        return written
    return f"{whole}{fraction}e-{len(fraction)}" if commas else written + "0" * (len(fraction) == 3)
