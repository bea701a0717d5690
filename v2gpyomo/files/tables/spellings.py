"""The usual spellings of a date and time, taken apart into their fields.

General date parsers work cell by cell and guess at 03/04/2024. Here cells are grouped by their shape
(every digit as 0), so that a pattern is matched once for each group, and day and month stay undecided.
"""

import re
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from v2gpyomo.files.tables.headers import header_key

ZONE_HOURS = {
    **dict.fromkeys(["Z", "UTC", "GMT", "WET"], 0),
    **dict.fromkeys(["CET", "MEZ", "WEST", "BST"], 1),
    **dict.fromkeys(["CEST", "MESZ", "EET"], 2),
    **{"EEST": 3, "EDT": -4, "EST": -5, "CDT": -5, "MDT": -6, "MST": -7, "PDT": -7, "PST": -8},
}
_MONTH_NAMES = [
    "january januar janner janvier gennaio",
    "february februar fevrier febbraio",
    "march marz mrz mars marzo",
    "april avril aprile",
    "may mai maggio",
    "june juni juin giugno",
    "july juli juillet luglio",
    "august aout agosto",
    "september septembre settembre",
    "october oktober octobre ottobre",
    "november novembre",
    "december dezember decembre dicembre",
]
_WORD = r"[^\W\d_]"
_DATES = [
    r"(?P<year>0000)[-/.] ?(?P<month>00?)[-/.] ?(?P<day>00?)",
    r"(?P<year>0000)(?P<month>00)(?P<day>00)",
    r"(?P<day>00?)(?P<mark>[-/.]) ?(?P<month>00?)(?P=mark) ?(?P<year>0000|00)(?!0)",
    rf"(?P<day>00?)(?:st|nd|rd|th|\.)?[- ]?(?P<name>{_WORD}{{3,}})\.?,?[- ]?(?P<year>0000|00)(?!0)",
    rf"(?P<name>{_WORD}{{3,}})\.? (?P<day>00?)(?:st|nd|rd|th)?,? (?P<year>0000)",
]
_CLOCK = (
    r"(?:(?:[T:_]|,? +(?:at |um )?)?(?P<hour>00?)(?:[:.h]?(?P<minute>00)(?:[:.]?(?P<second>00)"
    r"(?:[.,](?P<fraction>0{1,6})0*)?)?)?(?: ?(?P<half>[ap])\.?m\.?| Uhr)?"
    rf" ?\(?(?P<zone>{'|'.join(ZONE_HOURS)})?"
    r"(?: ?(?P<sign>[-+])(?P<offset_hour>00?)(?::?(?P<offset_minute>00))?)?\)?)?"
)
_PATTERNS = [rf"(?i)(?:{_WORD}{{2,10}}[.,]* )??{date}{_CLOCK}" for date in _DATES]  # compiled when needed
_SHAPE = str.maketrans("123456789\N{MINUS SIGN}", "000000000-")
_LONGEST = 64
_AT_ONCE = 5000


@dataclass(frozen=True)
class Fields:
    """Cells taken apart. Where `mark` is set the year came last, and `day` and `month` are as written."""

    year: np.ndarray  # -1 where the cell has no known spelling
    month: np.ndarray
    day: np.ndarray
    micros: np.ndarray  # since midnight
    offset: np.ndarray  # minutes east of UTC; NaN if the cell does not say
    mark: np.ndarray


def split_fields(texts: np.ndarray) -> Fields:
    size = len(texts)
    year, month, day = np.full((3, size), -1, dtype=np.int32)
    fields = Fields(year, month, day, np.zeros(size, np.int64), np.full(size, np.nan), np.full(size, ""))
    known: dict[str, int] = {}
    codes = np.fromiter((known.setdefault(shape, len(known)) for shape in _shapes(texts)), np.int64, size)
    order = np.argsort(codes, kind="stable")
    for shape, rows in zip(known, np.split(order, np.cumsum(np.bincount(codes))), strict=False):
        if len(shape) <= _LONGEST:
            for pattern in _PATTERNS:
                if match := re.fullmatch(pattern, shape):
                    _fill(fields, rows, texts[rows], match)
                    break
    return fields


def _shapes(texts: np.ndarray) -> Iterator[str]:
    """Many texts are translated as one, which is several times faster."""
    for first in range(0, len(texts), _AT_ONCE):
        some = texts[first : first + _AT_ONCE]
        shapes = "\n".join(some).translate(_SHAPE).split("\n")
        yield from shapes if len(shapes) == len(some) else (text.translate(_SHAPE) for text in some)


def _fill(fields: Fields, rows: np.ndarray, texts: np.ndarray, match: re.Match[str]) -> None:
    letters = texts.astype(f"U{len(match.string)}").view(np.uint32).reshape(len(rows), -1)
    found = match.groupdict()

    def number(group: str) -> np.ndarray:
        if not found.get(group):
            return np.zeros(len(rows), np.int64)
        start, end = match.span(group)
        return (letters[:, start:end].astype(np.int64) - ord("0")) @ 10 ** np.arange(end - start)[::-1]

    hour, minute, second = number("hour"), number("minute"), number("second")
    valid = (minute < 60) & (second < 60) & ((hour < 24) | ((hour == 24) & (minute + second == 0)))
    valid &= (number("offset_hour") < 15) & (number("offset_minute") < 60)
    year = number("year")
    if len(found["year"]) == 4:  # 0014 is a padded 14, but 0001-01-01 is a placeholder
        year = np.where((year >= 10) & (year < 70), year + 2000, year)
        valid &= year >= 100
    if found["half"]:
        valid &= hour <= 12
        hour = hour % 12 + 12 * (found["half"].lower() == "p")
    fraction = number("fraction") * 10 ** (6 - len(found["fraction"] or ""))
    fields.micros[rows] = ((hour * 60 + minute) * 60 + second) * 10**6 + fraction
    fields.year[rows] = np.where(valid, year, -1)
    fields.month[rows] = _month(found["name"]) if found.get("name") else number("month")
    fields.day[rows] = number("day")
    fields.mark[rows] = found.get("mark") or ""
    if found["sign"]:
        minutes = number("offset_hour") * 60 + number("offset_minute")
        fields.offset[rows] = minutes if found["sign"] == "+" else -minutes
    elif found["zone"]:
        fields.offset[rows] = 60 * ZONE_HOURS[found["zone"].upper()]


def _month(word: str) -> int:
    """The month of a name or its start, in English, German, French or Italian; else 0."""
    key = header_key(word)
    months = [n for n, names in enumerate(_MONTH_NAMES, 1) if any(x.startswith(key) for x in names.split())]
    return months[0] if len(months) == 1 else 0


def calendar_days(year: np.ndarray, month: np.ndarray, day: np.ndarray) -> np.ndarray:
    """Dates from their fields; NaT where the calendar has no such day. The year 24 is 2024."""
    year = np.where((year >= 0) & (year < 100), year + np.where(year < 70, 2000, 1900), year)
    months = ((year - 1970) * 12 + month - 1).astype("datetime64[M]")
    dates = months.astype("datetime64[D]") + (day - 1)
    valid = (
        (year >= 1900)
        & (year < 2200)
        & (month >= 1)
        & (month <= 12)
        & (dates.astype("datetime64[M]") == months)
    )
    return np.where(valid, dates, np.datetime64("NaT", "D"))
