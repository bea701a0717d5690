"""A table's text as typed columns: headers matched, cells parsed and bounded, defaults filled in."""

import math
import re
from collections.abc import Collection, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from v2gpyomo.errors import Problem
from v2gpyomo.files.tables.headers import header_key, listing, match_headers, near_misses
from v2gpyomo.files.tables.numbers import is_number, parse_numbers
from v2gpyomo.files.tables.table import Table, is_missing, quoted
from v2gpyomo.files.tables.times import parse_times
from v2gpyomo.scenario.columns import Column

_MISSPELT, _SIMILAR = 0.85, 0.7  # how like a missing column a header is, for an error and for a warning
_UNIT_SUFFIX = re.compile(r"_(kw|kwh|kwp|hours)$")
_FLAGS = dict.fromkeys(
    ["true", "yes", "y", "1", "1.0", "wahr", "ja", "vrai", "oui", "vero"], True
) | dict.fromkeys(["false", "no", "n", "0", "0.0", "falsch", "nein", "faux", "non", "falso"], False)
_UNLIMITED = ("inf", "infinity", "\N{INFINITY}")


@dataclass
class TypedTable:
    """`values` has the known columns, NaN where a cell is at fault, and the unknown ones as text.

    A column that yields is there only if the table has it.
    """

    table: Table
    values: dict[str, Any] = field(default_factory=dict)
    headers: dict[str, str] = field(default_factory=dict)  # of the known columns that the file has
    problems: list[Problem] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)  # warnings about how the file was saved
    queried: list[str] = field(default_factory=list)  # unknown headers that have had their message
    set_by: dict[str, tuple[str, ...]] = field(default_factory=dict)  # for a column, the key that set it

    def blank(self, name: str) -> np.ndarray:
        """A mask of the rows that give no value for a column. A spreadsheet's error is not blank."""
        if name not in self.headers:
            return np.ones(len(self.table), dtype=bool)
        codes, texts = pd.factorize(self.table.text(self.headers[name]))
        return np.array([is_missing(text) and not text.startswith("#") for text in texts], dtype=bool)[codes]


def type_table(
    table: Table, schema: Sequence[Column], timezone: str, own: Collection[str] = ()
) -> TypedTable:
    """`own` names the columns that users' blocks read."""
    typed = TypedTable(table, notes=list(table.warnings))
    unknown = _match(typed, [column for column in schema if not column.yields], own, schema)
    for column in schema:
        if not column.yields:
            typed.values[column.name] = _parsed(typed, column, timezone)
    for name, header in unknown.items():
        typed.values[name] = _with_plain_numbers(typed, header) if name in own else table.text(header)
    footer = [line for line in table.notes if line > table.header_line]
    if footer:
        message = f"{quoted(table.notes[footer[0]])} starts a footer, which is left out."
        typed.notes.append(str(table.problem(message, footer[0])))
    return typed


def tried(typed: TypedTable, column: Column, timezone: str) -> TypedTable | None:
    """The table with a column that yields read as the built-in one, and with its problems alone."""
    headers = match_headers(typed.table.headers, [column.name]).get(column.name, [])
    if not headers:
        return None
    values = {name: cells for name, cells in typed.values.items() if name not in (*headers, column.name)}
    trial = replace(typed, values=values, headers=typed.headers | {column.name: headers[0]}, problems=[])
    if len(headers) > 1:
        message = f'{len(headers)} columns are called "{column.name}". Keep one.'
        trial.problems.append(typed.table.problem(message, typed.table.header_line))
    values[column.name] = _parsed(trial, column, timezone)
    return trial


def _parsed(typed: TypedTable, column: Column, timezone: str) -> Any:
    if column.kind == "time":
        return _times(typed, column, timezone)
    return {"id": _ids, "flag": _flags}.get(column.kind, _numbers)(typed, column)


def _match(
    typed: TypedTable, schema: Sequence[Column], own: Collection[str], every: Sequence[Column]
) -> dict[str, str]:
    """Fill in the known headers, and return the others by the name under which they are kept."""
    table = typed.table
    known = [column.name for column in schema]

    def at_header(message: str) -> Problem:
        return table.problem(message, table.header_line)

    matches = match_headers(table.headers, [*own, *known])
    for name, headers in matches.items():
        if len(headers) > 1:
            typed.problems.append(at_header(f'{len(headers)} columns are called "{name}". Keep one.'))
    typed.headers = {name: headers[0] for name, headers in matches.items() if name in known}
    unknown = [header for header in table.headers if not any(header in found for found in matches.values())]
    absent = [name for name in known if name not in matches]

    names = [*own, *(column.name for column in every)]
    odd = [header for header in unknown if header_key(header) not in map(header_key, names)]
    misspelt = _other_units(odd, absent) | near_misses(odd, absent, _MISSPELT)
    similar = near_misses(odd, absent, _SIMILAR) | near_misses(odd, names, _MISSPELT) | misspelt
    required = [column.name for column in schema if column.required and column.name in absent]
    typed.queried = list(similar)
    for header, name in similar.items():
        question = f'the column {quoted(header)} is not known. Did you mean "{name}"?'
        if header in misspelt or name in required:
            typed.problems.append(at_header(f"{question} If it is your own, give it a less similar name."))
        else:
            typed.warnings.append(
                str(
                    at_header(
                        f"{question} It is kept as your own, and has no effect unless a block reads it."
                    )
                )
            )
    if missing := [name for name in required if name not in similar.values()]:
        message = (
            f"has no column {listing(missing)}. Add it to the header, which has {listing(table.headers)}."
        )
        typed.problems.append(at_header(message))
    return {h: h for h in unknown} | {name: found[0] for name, found in matches.items() if name not in known}


def _other_units(headers: list[str], absent: list[str]) -> dict[str, str]:
    """Headers such as `load` or `max_import_w`, which are a known one with no unit or another."""
    found = {}
    for name in absent:
        stem = header_key(_UNIT_SUFFIX.sub("", name))
        for header in headers:
            if re.fullmatch(
                rf"{stem}(?:[km]?w[hp]?|kva|(?:eur|chf|ct|rp)?(?:per)?[km]wh|utc|h)?", header_key(header)
            ):
                found[header] = name
    return found


def _with_plain_numbers(typed: TypedTable, header: str) -> np.ndarray:
    """A block's column stays text, but 1,5 becomes 1.5: the block cannot know how the file was saved."""
    cells = typed.table.text(header)
    marked = np.array([is_number(text) and not text.isdigit() for text in cells], dtype=bool)
    numbers, problems = parse_numbers(typed.table, header, rows=marked)
    typed.problems += problems
    differs = marked & (pd.to_numeric(cells, errors="coerce") != numbers)
    return np.where(differs, numbers.astype(str).astype(object), cells)


def _require(typed: TypedTable, column: Column, blank: np.ndarray) -> None:
    if column.required and column.name in typed.headers:
        typed.problems += typed.table.problems(blank, lambda _: f"{column.name} has no value. Fill it in.")


def _ids(typed: TypedTable, column: Column) -> np.ndarray:
    if column.name not in typed.headers:
        return np.full(len(typed.table), "", dtype=object)
    ids = typed.table.text(typed.headers[column.name])
    _require(typed, column, ids == "")
    return ids


def _flags(typed: TypedTable, column: Column) -> np.ndarray:
    cells = typed.table.text(typed.headers[column.name])
    flags = [_FLAGS.get(text.lower()) for text in cells]
    typed.problems += typed.table.problems(
        np.array([flag is None for flag in flags], dtype=bool) & ~typed.blank(column.name),
        lambda row: f"{column.name} is {quoted(cells[row])}, but must be true or false.",
    )
    return np.array(flags, dtype=bool)


def _times(typed: TypedTable, column: Column, timezone: str) -> pd.DatetimeIndex:
    if column.name not in typed.headers:
        return pd.DatetimeIndex(np.full(len(typed.table), "NaT", "datetime64[us]"), tz="UTC").tz_convert(
            timezone
        )
    header = typed.headers[column.name]
    times, problems = parse_times(typed.table, header, timezone)
    typed.problems += problems
    if times.hasnans:
        _require(typed, column, np.array([is_missing(text) for text in typed.table.text(header)]))
    return times


def _numbers(typed: TypedTable, column: Column) -> np.ndarray:
    default: Any = column.default
    if isinstance(default, str):  # a limit follows the other one once their series are checked
        default = None if column.kind == "limit" else typed.values[default]
    by_step = column.kind in ("profile", "limit")
    values = np.full(len(typed.table), np.nan if default is None else default, dtype=float)
    if column.name not in typed.headers:
        return values.astype(object) if by_step else values
    table, header = typed.table, typed.headers[column.name]
    cells, blank = table.text(header), typed.blank(column.name)
    unit = "currency" if column.unit == "per kWh" else column.unit
    codes, texts = pd.factorize(cells)

    named = unlimited = np.zeros(len(table), dtype=bool)
    if column.default in (math.inf, "max_import_kw"):
        unlimited = np.array([text.lower() in _UNLIMITED for text in texts], dtype=bool)[codes]
    if by_step:
        named = np.array([not (is_number(text, unit) or is_missing(text)) for text in texts], dtype=bool)[
            codes
        ] & ~(blank | unlimited)
    numbers, problems = parse_numbers(table, header, unit=unit, rows=~(named | unlimited))
    broken = np.array([is_missing(text) for text in texts], dtype=bool)[codes] & ~(blank | named)
    typed.problems += problems + table.problems(
        broken, lambda row: f"{header} is {cells[row]}, not a number."
    )
    _require(typed, column, blank)
    _check_unit_row(typed, column, header)

    values = np.where(blank, values, np.where(unlimited, math.inf, _within_range(typed, column, numbers)))
    return np.where(named, cells, values.astype(object)) if by_step else values


def _check_unit_row(typed: TypedTable, column: Column, header: str) -> None:
    stated = typed.table.units.get(header, "")
    scaled = re.search(r"(?<![a-z])(m?wh?|ct|rp|100 ?km|mi|miles)(?![a-z])|%", stated, re.IGNORECASE)
    if scaled and column.kind != "id" and scaled[0] != column.unit:
        message = (
            f"the row of units gives {quoted(stated)} for {header}. Convert it to {column.unit or 'a share'}."
        )
        typed.problems.append(typed.table.problem(message, typed.table.header_line + 1))


def _within_range(typed: TypedTable, column: Column, numbers: np.ndarray) -> np.ndarray:
    least = -column.most if column.kind == "profile" else 0.0
    share = " Write 95% as 0.95." if column.most == 1 else ""
    rules = [
        (numbers <= least, "above 0.") if column.positive else (numbers < least, f"at least {least:g}."),
        (numbers > column.most, f"at most {column.most:g}.{share}"),
        ((numbers % 1 > 0) & (column.kind == "count"), "a whole number."),
    ]
    for faulty, rule in rules:
        if faulty.any():
            typed.problems += _range_problems(typed.table, column.name, numbers, faulty, rule)
            numbers = np.where(faulty, np.nan, numbers)
    return numbers


def _range_problems(
    table: Table, name: str, numbers: np.ndarray, faulty: np.ndarray, rule: str
) -> list[Problem]:
    return table.problems(faulty, lambda row: f"{name} is {numbers[row]:g}, but must be {rule}")
