"""Columns of dates and times, and the clock changes that make some of them impossible or ambiguous."""

import re
from contextlib import suppress
from dataclasses import dataclass
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd

from v2gpyomo.errors import Problem
from v2gpyomo.files.tables.headers import header_key
from v2gpyomo.files.tables.spellings import Fields, calendar_days, split_fields
from v2gpyomo.files.tables.table import Table, is_missing, quoted

NO_TIME = np.datetime64("NaT", "us")
CENTRAL_EUROPE = "Europe/Berlin"
_REGIONS = {"CES?T|MES?Z": CENTRAL_EUROPE, "EES?T": "Europe/Helsinki", "WES?T|BST": "Europe/Lisbon"}
_EPOCH = re.compile(r"\d{10}(?:\d{3})?(?:\.\d+)?")  # seconds or milliseconds since 1970
_SERIAL = re.compile(r"[3-6]\d{4}(?:[.,]\d+)?")  # a spreadsheet's days since 1900
_EVIDENCE_ROWS = 2000
_TIME_WORD = "time|date|stamp|start|stop|end|zeit|datum"
# Where a zone is joined to other words: UTCTransactionStart, startUtc, timeutc.
_JOINTS = re.compile(
    rf"(?<=UTC|GMT|CET|Utc|Gmt|utc|gmt)(?=[A-Z][a-z])|(?<=[a-z])(?=UTC|GMT|CET|Utc|Gmt)"
    rf"|(?i:(?<=utc|gmt)(?={_TIME_WORD})|(?<=time|date|stop|tamp|tart|zeit)(?=utc|gmt)|(?<=end)(?=utc|gmt))"
)
_ABOUT_TIMES = re.compile(
    r"time ?zone|zeitzone|fuseau|fuso|times (are )?in"
    r"|(\btimes|stamps?|\bdates|zeiten|zeitangaben|zeitstempel|heures)\b\D*$"
    r"|\b(times?|zeit) (is |are )?(given )?in\b",
    re.IGNORECASE,
)
_ZONE_HEADERS = ("timezone", "tz", "zeitzone", "zeitzonevon", "fuseauhoraire", "fusoorario")
_YEAR = re.compile(r"^(\d{4})[-/.]\d\d?[-/.]\d|^\d\d?[-/.]\d\d?[-/.](\d{4})(?!\d)")


@dataclass(frozen=True)
class ClockTimes:
    """Times as they are written: what the clock showed, and its offset from UTC if the cell gives one."""

    clock: np.ndarray  # datetime64[us]; NaT where a cell is empty or at fault
    offset: np.ndarray  # minutes; NaN if not given

    def instants(self, timezone: str) -> tuple[np.ndarray, np.ndarray]:
        """The earlier and the later reading in UTC: two in the repeated hour, NaT in the skipped hour."""
        zoned = ~np.isnan(self.offset)
        earlier = self.clock - np.where(zoned, self.offset, 0).astype("timedelta64[m]")
        later = earlier.copy()
        if not zoned.all():
            local = pd.DatetimeIndex(self.clock[~zoned])
            summer, winter = (
                local.tz_localize(timezone, ambiguous=np.full(len(local), dst), nonexistent="NaT")
                .tz_convert(None)
                .to_numpy()
                for dst in (True, False)
            )
            earlier[~zoned], later[~zoned] = np.minimum(summer, winter), np.maximum(summer, winter)
        return earlier, later


def zones_named(text: str) -> list[str]:
    """The time zones that a header such as `MTU (CET/CEST)` may mean, the likeliest first."""
    for name in re.findall(r"[A-Z][a-z]+/[A-Z][A-Za-z_]+", text):
        with suppress(KeyError, ValueError, OSError):
            return [ZoneInfo(name).key]
    text = _JOINTS.sub(" ", text)
    for names, zone in _REGIONS.items():
        if re.search(rf"(?<![A-Za-z])({names})(?![A-Za-z])", text):
            # "CET" alone is mostly the local clock, and sometimes winter time all year.
            return [zone, "Etc/GMT-1"] if zone == CENTRAL_EUROPE and "/" not in text else [zone]
    if found := re.search(
        r"(?<![a-z])(?:utc|gmt) ?(?:([-+])0?(1[0-2]|\d)(?::00)?)?(?![a-z\d:+-])", text, re.I
    ):
        hours = int(f"{found[1]}{found[2]}") if found[1] else 0
        return [f"Etc/GMT{-hours:+d}", *([CENTRAL_EUROPE] if hours in (1, 2) else [])] if hours else ["UTC"]
    return []


def zones_stated(table: Table, *headers: str) -> list[str]:
    """The zones of columns of times, by the settings, the headers, the row of units, or a title line."""
    if table.format.timezone:
        return [table.format.timezone]
    own = " ".join(f"{header} {table.units.get(header, '')}" for header in headers)
    general = [note for note in table.notes.values() if _ABOUT_TIMES.search(note)]
    if "local" in own.lower() or any(zones_named(table.remark_on(other)) for other in table.headers):
        general = []  # they are about other columns
    return next(filter(None, map(zones_named, [own, *map(table.remark_on, headers), *general])), [])


def zone_column(table: Table) -> str | None:
    """The header of a column that gives each row's time zone."""
    return next((header for header in table.headers if header_key(header) in _ZONE_HEADERS), None)


def parse_times(
    table: Table, header: str, timezone: str, *, rows: np.ndarray | None = None
) -> tuple[pd.DatetimeIndex, list[Problem]]:
    """A column as times in `timezone`, NaT where a cell is empty or at fault, and the problems.

    Times with no offset are in the zone that the format or the file states, else in `timezone`.
    `rows` is a mask of the rows whose faults matter.
    """
    written, problems = parse_clock_times(table, header, rows=rows)
    zone, cells = [*zones_stated(table, header), timezone][0], table.text(header)
    earlier, later = written.instants(zone)
    matters = True if rows is None else rows
    problems += table.problems(
        np.isnat(earlier) & ~np.isnat(written.clock) & matters,
        lambda row: (
            f"{header} is {quoted(cells[row])}, which does not exist in {zone}: the clocks skip that hour. "
            f"Correct it, or set the file's timezone {table.settings}."
        ),
    )
    instants = later if table.format.repeated_hour == "second" else earlier
    if table.format.repeated_hour is None:
        twice = earlier < later
        instants[twice] = NO_TIME
        problems += table.problems(
            twice & matters,
            lambda row: (
                f"{header} is {quoted(cells[row])}, which occurs twice in {zone}: the clocks go back. "
                f'Add its offset from UTC, or set repeated_hour = "first" or "second" {table.settings}.'
            ),
        )
    return pd.DatetimeIndex(instants).tz_localize("UTC").tz_convert(timezone), problems


def parse_clock_times(
    table: Table, header: str, *, rows: np.ndarray | None = None
) -> tuple[ClockTimes, list[Problem]]:
    """A column as it is written, in no time zone yet, and the problems."""
    cells = table.text(header)
    codes, texts = pd.factorize(cells)
    fields = split_fields(texts)
    dates, unclear = _dates(fields, table)
    clock, offset = dates + fields.micros.astype("timedelta64[us]"), fields.offset

    faulty = np.zeros(len(texts), dtype=bool)
    for at in np.flatnonzero(np.isnat(clock) & ~unclear):
        text = texts[at]
        if _EPOCH.fullmatch(text):
            count = float(text)
            clock[at], offset[at] = np.datetime64(round(count * (1e3 if count > 1e11 else 1e6)), "us"), 0
        elif _SERIAL.fullmatch(text):
            clock[at] = np.datetime64("1899-12-30", "s") + round(float(text.replace(",", ".")) * 86400)
        else:
            faulty[at] = not is_missing(text)

    matters = True if rows is None else rows
    problems = table.problems(
        faulty[codes] & matters,
        lambda row: f"{header} is {quoted(cells[row])}, {_why_no_time(cells[row])}",
    )
    problems += table.problems(
        unclear[codes] & matters,
        lambda row: (
            f"{header} is {quoted(cells[row])}, which is ambiguous: nothing in the file tells the day from "
            f'the month. Set date_order = "dmy" (day first), "mdy" or "ymd" {table.settings}.'
        ),
    )[:1]
    return ClockTimes(clock[codes], offset[codes]), problems


def _why_no_time(text: str) -> str:
    found = _YEAR.match(text)
    if found and not 1900 <= (year := int(found[1] or found[2])) < 2200:
        return f"which is not a time: the year {year} is out of range. Write it like 2024-06-04 08:30."
    return "which is not a time. Write it like 2024-06-04 08:30."


def _dates(fields: Fields, table: Table) -> tuple[np.ndarray, np.ndarray]:
    """The dates, and a mask of those whose order of day and month is open."""
    year, month, day = fields.year, fields.month, fields.day
    as_written = calendar_days(year, month, day)
    open_order = (fields.mark != "") & (year >= 0)
    unclear = np.zeros(len(year), dtype=bool)
    if not open_order.any():
        return as_written, unclear
    readings = {
        "dmy": as_written,
        "mdy": calendar_days(year, day, month),
        "ymd": np.where(year < 100, calendar_days(day, month, year), as_written),
    }
    if order := table.format.date_order:
        return np.where(open_order, readings[order], as_written), unclear
    orders = _orders_shown(fields) or _orders_shown(_sample(table))
    dotted = fields.mark == "."  # day first wherever it is in use
    dates = np.where(open_order & ~dotted, readings["mdy" if orders == {"mdy"} else "dmy"], as_written)
    if len(orders) != 1:
        unclear = open_order & ~dotted & ~(np.isnat(readings["dmy"]) & np.isnat(readings["mdy"]))
        unclear &= (day != month) | (len(orders) > 1)
    unclear |= open_order & (fields.mark == "-") & (year < 100) & ~np.isnat(readings["ymd"])  # 24-06-04
    return np.where(unclear, NO_TIME, dates), unclear


def _orders_shown(fields: Fields) -> set[str]:
    """The orders that dates with a field above 12 prove."""
    telling = np.isin(fields.mark, ["/", "-"])
    day_first, month_first = (
        telling & ~np.isnat(calendar_days(fields.year, month, day))
        for month, day in ((fields.month, fields.day), (fields.day, fields.month))
    )
    shown = {"dmy": day_first & ~month_first, "mdy": month_first & ~day_first}
    return {order for order, rows in shown.items() if rows.any()}


def _sample(table: Table) -> Fields:
    spread = table.cells.iloc[:: len(table) // _EVIDENCE_ROWS + 1]
    return split_fields(pd.unique(spread.to_numpy().ravel()))
