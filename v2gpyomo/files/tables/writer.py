"""Write CSV that is safe to open in a spreadsheet, and that `read_table` reads back unchanged."""

import csv
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from v2gpyomo.files.tables.formulas import guard


def write_table(frame: pd.DataFrame, path: str | Path, decimals: int = 6) -> None:
    """Write the columns, not the index: text guarded, numbers rounded, times in ISO 8601, no value as ""."""
    columns = {guard(str(name)): _cells(frame[name], decimals) for name in frame.columns}
    with open(path, "w", encoding="utf-8", newline="") as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(columns)
        writer.writerows(zip(*columns.values(), strict=True))


def _cells(column: pd.Series, decimals: int) -> np.ndarray:
    if pd.api.types.is_datetime64_any_dtype(column):
        return iso_times(column)
    codes, values = pd.factorize(column)
    texts = [_text(value, decimals) for value in values.tolist()]
    return np.array([*texts, ""], dtype=object)[codes]  # the code of a missing value is -1


def _text(value: Any, decimals: int) -> str:
    if isinstance(value, str):
        return guard(value)
    if isinstance(value, float):
        return np.format_float_positional(round(value, decimals) + 0.0, trim="-")
    return value.isoformat() if hasattr(value, "isoformat") else str(value)


def iso_times(column: pd.Series | pd.DatetimeIndex) -> np.ndarray:
    """ISO 8601 to the second, with the offset if there is a zone; empty for NaT. Faster than `isoformat`."""
    codes, times = pd.factorize(pd.DatetimeIndex(column))
    clock = times.tz_localize(None)
    texts = np.datetime_as_string(clock.to_numpy("datetime64[s]")).astype(object)
    if times.tz is not None:
        kinds, minutes = pd.factorize((clock - times.tz_convert(None)) // pd.Timedelta(minutes=1))
        offsets = [f"{'-' if m < 0 else '+'}{abs(m) // 60:02}:{abs(m) % 60:02}" for m in minutes]
        texts = texts + np.array(offsets, dtype=object)[kinds]
    return np.append(texts, "")[codes]
