"""Large tables as CSV, many times faster than pandas writes them.

A column becomes pieces: a few distinct texts, and for each row the position of its text. Numpy then puts
the rows together, so Python formats each distinct text once and never touches a single row.
"""

import re
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from v2gpyomo.files.tables.formulas import guard
from v2gpyomo.files.tables.writer import iso_times

_Piece = tuple[np.ndarray, np.ndarray]  # texts as bytes, padded with zeros; a position for each row
_NEEDS_QUOTES = re.compile(r'[",;\t\r\n]')  # some spreadsheets split at semicolons and tabs too
_THREE_DIGITS = np.array([b"%03d" % number for number in range(1000)])
_LARGEST_FIXED = 1e9  # beyond it, a float has no six decimals to give
_BYTES_AT_ONCE = 4_000_000


def write_csv(path: Path, table: pd.DataFrame, *, exact: bool = False) -> None:
    """Write a table: numbers with six decimals (or `exact`), times with their offset, text guarded."""
    pieces: list[_Piece] = []
    for name in table:
        separator = b"\n" if name == table.columns[-1] else b","
        pieces += [*_pieces(table[name], exact), (np.array([separator]), np.broadcast_to(0, len(table)))]
    rows_at_once = max(1, _BYTES_AT_ONCE // sum(texts.itemsize for texts, _ in pieces))
    with path.open("wb") as file:
        file.write((",".join(map(_text, table.columns)) + "\n").encode())
        for first in range(0, len(table), rows_at_once):
            padded = np.rec.fromarrays(
                [texts[codes[first : first + rows_at_once]] for texts, codes in pieces]
            )
            file.write(padded.tobytes().translate(None, b"\0"))


def _pieces(column: pd.Series, exact: bool) -> list[_Piece]:
    if pd.api.types.is_float_dtype(column):
        if not exact and (column.abs() < _LARGEST_FIXED).all():
            return _six_decimals(column.to_numpy(float))
        column = (column if exact else column.round(6)) + 0.0  # which turns -0.0 into 0.0
    codes, distinct = pd.factorize(column)
    if isinstance(column.dtype, pd.DatetimeTZDtype):
        return [(_encode(iso_times(distinct)), codes)]
    to_text = "{:.6f}".format if pd.api.types.is_float_dtype(column) and not exact else _text
    return [(_encode(map(to_text, distinct.tolist())), codes)]


def _six_decimals(values: np.ndarray) -> list[_Piece]:
    millionths = np.rint(values * 1e6).astype(np.int64)
    whole, fraction = np.divmod(np.abs(millionths), 1_000_000)
    codes, distinct = pd.factorize(whole)
    return [
        (np.array([b"", b"-"]), (millionths < 0).astype(np.int8)),
        (_encode(f"{number}." for number in distinct.tolist()), codes),
        (_THREE_DIGITS, fraction // 1000),
        (_THREE_DIGITS, fraction % 1000),
    ]


def _encode(texts: Iterable[str]) -> np.ndarray:
    """A missing value has the position -1, and so gets the empty text at the end."""
    return np.array([*(text.encode() for text in texts), b""])


def _text(value: Any) -> str:
    text = guard(value) if isinstance(value, str) else str(value)
    return '"' + text.replace('"', '""') + '"' if _NEEDS_QUOTES.search(text) else text
