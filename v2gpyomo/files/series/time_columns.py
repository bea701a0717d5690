"""Find a series' time stamps: one column, an interval in one cell, start and end, or date and time apart."""

import re
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from v2gpyomo.errors import InputError, Problem
from v2gpyomo.files.series.grid import HOUR, MINUTE
from v2gpyomo.files.tables.headers import find_column, header_key
from v2gpyomo.files.tables.layout import is_value
from v2gpyomo.files.tables.spellings import split_fields
from v2gpyomo.files.tables.table import Table, is_missing
from v2gpyomo.files.tables.times import (
    CENTRAL_EUROPE,
    ClockTimes,
    parse_clock_times,
    zone_column,
    zones_named,
    zones_stated,
)

_TIME_WORDS = re.compile(
    r"time|date|datum|zeit|stamp|start|end|from|von|bis|unix|epoch|mtu|period|^to$|^ts?$"
)
_END_WORDS = re.compile(r"end|bis|until|till|(?<![a-z])to(?![a-z])|fin", re.IGNORECASE)
_COUNT = re.compile(
    r"\d{10}(?:\d{3})?(?:\.\d+)?|[3-6]\d{4}(?:[.,]\d+)?"
)  # since 1970, or a spreadsheet's days
_TIME_OF_DAY = re.compile(r"\d\d?:\d\d(?::\d\d)?(?: ?[ap]m| Uhr)?", re.IGNORECASE)
_INTERVAL = re.compile(r" +(?:[-\N{EN DASH}]|to|bis) +|(?<=:\d\d)/(?=\d{4}-)|(?<=Z)/")
_HOURS_INTERVAL = re.compile(r"(?<=\d:\d\d) ?[-\N{EN DASH}] ?(?=\d\d?:\d\d)")
_MIDNIGHT = re.compile(r"[T ]00:00(?::00)?$")
_PVGIS_STAMP = re.compile(r"\d{8}:\d{4}")
_SMARD_HEADER = re.compile(r"(original|berechnete|calculated) ?(auflösungen|resolutions)", re.IGNORECASE)
_SAMPLE = 30


@dataclass(frozen=True)
class Stamps:
    """The stamps as written, of a table from which closing remarks were cut."""

    table: Table
    header: str
    used: list[str]  # the columns that hold them
    starts: ClockTimes
    ends: ClockTimes | None
    zones: list[str]  # what the settings or the file say, the likeliest first
    pvgis: bool


def read_stamps(table: Table, wanted: str | None = None) -> Stamps:
    """The stamps of the column that `wanted` names, else of the first that holds times; or InputError."""
    if not len(table):
        raise InputError(Problem("has no rows under its header.", table.name, table.header_line))
    headers = _time_headers(table, wanted)
    header = headers[0]
    dated = np.flatnonzero([text[:1].isdigit() or is_value(text) for text in table.text(header)])
    if len(dated) and len(table) - dated[-1] <= _SAMPLE:  # closing rows such as "Maximum"
        table = replace(table, cells=table.cells.iloc[: dated[-1] + 1])
    start, end, used = _stamp_texts(table, headers)

    # Start and end share a table, since either may show whether the day or the month comes first.
    texts = {header: start} if end is None else {header: start, f"the end of {header}": end}
    own = replace(table, cells=pd.DataFrame(texts, index=table.cells.index, dtype=object))
    own = _with_date_order(own, header)
    starts, problems = parse_clock_times(own, header)
    if np.isnat(starts.clock).any():
        empty = np.array([is_missing(text) for text in start])
        problems += table.problems(empty, lambda _: f"{header} is empty. Fill it in, or remove the row.")
    if problems:
        raise InputError(problems)
    ends = None if end is None else parse_clock_times(own, own.headers[1])[0]

    pvgis = bool(_PVGIS_STAMP.fullmatch(start[0]))
    micros = starts.clock.view(np.int64)
    if pvgis:  # stamped with the minute of the satellite image, each row stands for its whole hour
        micros = micros // HOUR * HOUR
    elif len(micros) > 1 and np.median(np.abs(np.diff(micros))) >= 4 * MINUTE:  # loggers are seconds late
        micros = (micros + MINUTE // 2) // MINUTE * MINUTE
    starts = replace(starts, clock=micros.view("datetime64[us]"))
    zones = ["UTC"] if pvgis and not table.format.timezone else zones_stated(table, *used)
    if not zones and (beside := zone_column(table)):
        starts, zones = _zoned_by_column(table, beside, starts)
        used = [*used, beside]
        if not zones and np.isnan(starts.offset).any():
            warning = f'{table.name}: the zones in "{beside}" are not known. Set timezone {table.settings}.'
            table = replace(table, warnings=(*table.warnings, warning))
    if not zones and any(map(_SMARD_HEADER.search, table.headers)):
        zones = [CENTRAL_EUROPE]
    return Stamps(table, header, used, starts, ends, zones, pvgis)


def _sample(table: Table, header: str) -> list[str]:
    return [text for text in table.text(header)[:_SAMPLE] if text]


def _mostly(fitting: list[bool]) -> bool:
    return 2 * sum(fitting) >= len(fitting) > 0


def _holds_times(table: Table, header: str) -> bool:
    texts = _sample(table, header)
    if _mostly([bool(_COUNT.fullmatch(text)) for text in texts]):
        return bool(_TIME_WORDS.search(header_key(header)))
    dated = [_INTERVAL.split(text)[0] for text in texts if is_value(text) and len(text) > 5]
    if not dated or (all(map(str.isdigit, dated)) and not _TIME_WORDS.search(header_key(header))):
        return False
    return 2 * (split_fields(np.array(dated, dtype=object)).year >= 0).sum() >= len(texts)


def _time_headers(table: Table, wanted: str | None) -> list[str]:
    """The column of the stamps, then that of the ends if there is one."""
    if wanted is not None:
        return [find_column(table, wanted)]
    dated = [header for header in table.headers if _holds_times(table, header)]
    plain = [header for header in table.headers if header_key(header) == "time"]
    if not dated and not plain:
        message = 'has no column of times. Call it "time", and write them like 2024-06-04 08:30.'
        raise InputError(Problem(message, table.name, table.header_line))
    starts = [header for header in dated if not _END_WORDS.search(header)]
    starts.sort(key=lambda header: header not in plain)
    ends = [header for header in dated if header not in starts]
    return (starts[:1] + ends[:1]) or plain[:1]


def _stamp_texts(table: Table, headers: list[str]) -> tuple[np.ndarray, np.ndarray | None, list[str]]:
    """The start of each row as text, its end if the file has one, and the columns that they came from."""
    start = table.text(headers[0])
    end = table.text(headers[1]) if len(headers) > 1 else None
    if any(map(_INTERVAL.search, start[:_SAMPLE])):
        start, end = _halves(start, _INTERVAL)
        return start, end, headers
    if any(":" in _MIDNIGHT.sub("", text) for text in start[:_SAMPLE]):
        return start, end, headers

    clocks = [
        header
        for header in table.headers
        if _mostly(
            [bool(_TIME_OF_DAY.fullmatch(_HOURS_INTERVAL.split(text)[0])) for text in _sample(table, header)]
        )
    ][:2]
    clocks.sort(key=lambda header: bool(_END_WORDS.search(header)))
    if not clocks:
        return start, end, headers
    dates = np.array([_MIDNIGHT.sub("", text) + " " for text in start], dtype=object)
    since, until = _halves(table.text(clocks[0]), _HOURS_INTERVAL)
    if len(clocks) > 1:
        until = table.text(clocks[1])
    return dates + since, dates + until if until.any() else None, headers + clocks


def _halves(texts: np.ndarray, divider: re.Pattern[str]) -> tuple[np.ndarray, np.ndarray]:
    pairs = np.array([[*divider.split(text, 1), ""][:2] for text in texts], dtype=object)
    return pairs[:, 0], pairs[:, 1]


def _with_date_order(table: Table, header: str) -> Table:
    """Settle 03/04/2024 by the publisher, or by the one order in which the days follow each other."""
    if table.format.date_order or not re.match(r"\d\d?[-/]", table.text(header)[0]):
        return table
    by_order = {
        order: replace(table, format=table.format.model_copy(update={"date_order": order}))
        for order in ("dmy", "mdy")
    }
    if header.upper().startswith("MTU"):  # ENTSO-E
        return by_order["dmy"]
    unbroken = []
    for candidate in by_order.values():
        clock = np.unique(parse_clock_times(candidate, header)[0].clock)
        longest = np.diff(clock).max() if len(clock) > 1 else np.timedelta64("NaT", "us")
        unbroken += [candidate] if longest <= np.timedelta64(12, "h") else []
    return unbroken[0] if len(unbroken) == 1 else table


def _zoned_by_column(table: Table, header: str, starts: ClockTimes) -> tuple[ClockTimes, list[str]]:
    """One name is the file's zone. Several, such as CET and CEST, give each row's offset."""
    codes, names = pd.factorize(table.text(header))
    zones = zones_named(" ".join(names))
    if len(names) == 1 and zones:
        return starts, zones
    offsets = split_fields(np.array([f"2000-01-01 00:00 {name}" for name in names], dtype=object)).offset[
        codes
    ]
    return replace(starts, offset=np.where(np.isnan(starts.offset), offsets, starts.offset)), zones
