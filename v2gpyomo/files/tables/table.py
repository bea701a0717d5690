"""A table as text, with the place of every cell."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from v2gpyomo.errors import Problem
from v2gpyomo.files.tables.format import TableFormat
from v2gpyomo.files.tables.formulas import unguard

MOST_OF_A_KIND = 8
_LONGEST_QUOTE = 60
_INVISIBLE = dict.fromkeys([0x00, 0x1A, 0x200B, 0x200E, 0x200F, 0x2060, 0xFEFF]) | {0xA0: " ", 0x202F: " "}
_NO_VALUE = frozenset(
    {"", "-", "--", "\N{EN DASH}", "\N{EM DASH}", "na", "n/a", "#n/a", "#nv", "n/e", "null", "none", "\\n"}
)


def clean(text: str) -> str:
    """A cell without stray spaces, invisible marks and the guard against formulas."""
    if not (text.isascii() and text.isprintable()):
        text = unicodedata.normalize("NFC", text.translate(_INVISIBLE))
    text = text.strip()
    if text.startswith('="') and text.endswith('"') and text.count('"') == 2:
        return text[2:-1]  # how exports keep the zeros of ="007" in a spreadsheet
    return unguard(text)


def is_missing(text: str) -> bool:
    """Whether a cell that should hold a number or a time says that there is none."""
    return text.lower() in _NO_VALUE


def quoted(text: str) -> str:
    """A cell as a message shows it: short, and with no control characters."""
    shown = "".join(c if c.isprintable() else repr(c)[1:-1] for c in text[:_LONGEST_QUOTE])
    return f'"{shown}..."' if len(text) > _LONGEST_QUOTE else f'"{shown}"'


@dataclass(frozen=True, eq=False)
class Table:
    """Text cells with no stray spaces. The index of `cells` is the line on which each row starts."""

    name: str  # the file, as messages call it
    cells: pd.DataFrame
    header_line: int = 1
    separator: str | None = None  # None for a workbook or JSON
    format: TableFormat = field(default_factory=TableFormat)
    settings: str = "under [format]"  # where the user can put the keys of `format`
    units: Mapping[str, str] = field(default_factory=dict)  # by header, from a row of units
    notes: Mapping[int, str] = field(default_factory=dict)  # title and footer lines, by line
    warnings: tuple[str, ...] = ()
    numbered: str = "line"  # what the index counts: "record" in JSON

    def __len__(self) -> int:
        return len(self.cells)

    @property
    def headers(self) -> list[str]:
        return list(self.cells.columns)

    @property
    def lines(self) -> np.ndarray:
        return self.cells.index.to_numpy()

    def text(self, header: str) -> np.ndarray:
        return self.cells[header].to_numpy(object)

    def remark_on(self, header: str) -> str:
        """What a title line says of a column, as in `Units: time in UTC, electricity in kW`."""
        pattern = re.compile(rf"(?:^|[#:,;]) *{re.escape(header)} (?:is )?in ([^,;]+)", re.IGNORECASE)
        return next((found[1] for note in self.notes.values() if (found := pattern.search(note))), "")

    def problem(self, message: str, line: int) -> Problem:
        if self.numbered == "line":
            return Problem(message, self.name, int(line))
        return Problem(message, f"{self.name}, {self.numbered} {line}")

    def problems(self, faulty: np.ndarray, message: Callable[[int], str]) -> list[Problem]:
        """A problem for each row of a mask, worded from its position. A flood is cut short."""
        rows, lines = np.flatnonzero(faulty), self.lines
        found = [self.problem(message(row), lines[row]) for row in rows[:MOST_OF_A_KIND]]
        if len(rows) > MOST_OF_A_KIND:
            last = f"{self.numbered} {lines[rows[-1]]}"
            more = f"and {len(rows) - MOST_OF_A_KIND:,} more of this kind, up to {last}."
            found.append(self.problem(more, lines[rows[MOST_OF_A_KIND]]))
        return found
