"""A meter's running total, and the energy that it shows for each interval."""

import re

import numpy as np
import pandas as pd

from v2gpyomo.errors import InputError
from v2gpyomo.files.series.time_columns import Stamps
from v2gpyomo.files.tables.headers import header_key
from v2gpyomo.files.tables.numbers import parse_numbers
from v2gpyomo.files.tables.table import Table

_RISES_OF_A_READING = 12
_READING_WORDS = re.compile("za[e]?hlerstand|meterreading|meterstand|cumul|kumul|runningtotal")
_SIDES = {
    True: re.compile(r"(?<![a-z])(end|ende|endstand|closing|neu)(?![a-z])", re.IGNORECASE),
    False: re.compile(r"(?<![a-z])(start|begin|beginn|anfang\w*|opening|alt)(?![a-z])", re.IGNORECASE),
}


def refuse_unasked_readings(table: Table, header: str, values: np.ndarray, start: np.ndarray) -> None:
    """InputError if a column of energy looks like a running total."""
    in_order = values[np.argsort(start, kind="stable")]
    changes = np.diff(in_order[~np.isnan(in_order)])
    enough = 1 if _READING_WORDS.search(header_key(header)) else _RISES_OF_A_READING
    if (changes > 0).sum() >= enough and (changes >= 0).all():
        message = f"{header} only rises, as a meter's reading does. Set cumulative = true or false"
        raise InputError(table.problem(f"{message} {table.settings}.", table.header_line))


def increases(readings: np.ndarray, start: np.ndarray, end: np.ndarray, at_end: bool) -> np.ndarray:
    """From the reading at each row's start to that at its end; NaN if none, or after a reset."""
    by_time = pd.Series(readings, index=end if at_end else start).dropna().groupby(level=0).first()
    other = by_time.reindex(start if at_end else end).to_numpy()
    rise = readings - other if at_end else other - readings
    return np.where(rise >= 0, rise, np.nan)


def read_at_end(stamps: Stamps, header: str, label: str | None) -> tuple[bool, list[str]]:
    """Whether a row's reading was taken at its end, and a warning if nothing shows it."""
    if stamps.ends is None:
        return False, []  # at its one stamp
    if label is not None:
        return label == "end", []
    table = stamps.table
    shown = _shown_by_consumption(stamps, header) or {
        side for side, words in _SIDES.items() if words.search(header)
    }
    if len(shown) == 1:
        return shown.pop(), []
    return True, [
        f'{table.name}: "{header}" was taken to be read at the end of its row\'s interval. '
        f'Set label = "end" or "start" {table.settings} to say so yourself.'
    ]


def _shown_by_consumption(stamps: Stamps, header: str) -> set[bool]:
    """The sides at which the readings rise by what another column gives for the row."""
    table, order = stamps.table, np.argsort(stamps.starts.clock, kind="stable")
    rises = np.diff(parse_numbers(table, header)[0][order])
    sides = set()
    for other in table.headers:
        if other != header and other not in stamps.used:
            used = parse_numbers(table, other)[0][order]
            # Many rows are alike at night, so the better fit counts, not any good one.
            at_end, at_start = (np.isclose(rises, part, atol=2e-3).sum() for part in (used[1:], used[:-1]))
            if at_end != at_start and max(at_end, at_start) >= 0.8 * len(rises):
                sides.add(bool(at_end > at_start))
    return sides
