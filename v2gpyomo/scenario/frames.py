"""DataFrames as the text tables that files give, so that the same checks serve both."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from v2gpyomo.errors import InputError, Problem
from v2gpyomo.files.series.columns import Series
from v2gpyomo.files.series.grid import Grid
from v2gpyomo.files.series.plain import plain_series
from v2gpyomo.files.tables.format import TableFormat
from v2gpyomo.files.tables.headers import header_key
from v2gpyomo.files.tables.table import Table, quoted
from v2gpyomo.files.tables.writer import iso_times
from v2gpyomo.scenario.columns import TABLES

_HEADER = -1


@dataclass(frozen=True, eq=False)
class FrameTable(Table):
    """Its lines are positions, and messages name a row by its label in the DataFrame."""

    labels: Any = ()

    def problem(self, message: str, line: int) -> Problem:
        return Problem(message, self.name if line == _HEADER else f"{self.name}, {place(self, line)}")


def place(table: Table, line: int) -> str:
    """A row, in words."""
    if not isinstance(table, FrameTable):
        return f"{table.numbered} {line}"
    label = table.labels[line]
    return f"row {quoted(label) if isinstance(label, str) else label}"


def as_dataframe(name: str, data: Any) -> pd.DataFrame:
    """A DataFrame, a dict of columns or a list of rows, as a DataFrame."""
    wanted = "Give a DataFrame, a dict of columns or a list of dicts."
    if not isinstance(data, pd.DataFrame | Mapping | list | tuple):
        raise InputError(Problem(f"is no table, but {type(data).__name__}. {wanted}", name))
    try:
        return pd.DataFrame(data)
    except (ValueError, TypeError) as error:
        raise InputError(Problem(f"is no table: {error}. {wanted}", name)) from None


def with_id_column(kind: str, frame: pd.DataFrame) -> pd.DataFrame:
    """The ids may be the index. Bookings have none, but may be indexed by vehicle."""
    key, index = TABLES[kind][0].name, frame.index
    if header_key(key) in (header_key(str(name)) for name in frame.columns):
        return frame
    if key in index.names:
        return frame.reset_index().set_axis(index)
    if kind == "bookings" or pd.api.types.is_numeric_dtype(index) or index.nlevels > 1:
        return frame
    return pd.concat([index.to_series(name=key), frame], axis=1)


def text_table(name: str, frame: pd.DataFrame) -> FrameTable:
    headers = pd.Index([str(header).strip() for header in frame.columns], dtype=object)
    if headers.has_duplicates:
        raise InputError(
            Problem(f"two columns are called {quoted(headers[headers.duplicated()][0])}. Keep one.", name)
        )
    cells = {header: texts(frame.iloc[:, at], f"{name}: {header}") for at, header in enumerate(headers)}
    return FrameTable(
        name,
        pd.DataFrame(cells, index=pd.RangeIndex(len(frame)), dtype=object),
        header_line=_HEADER,
        separator=",",
        format=TableFormat(decimal="."),
        settings="(in a DataFrame, give times with their time zone, and numbers as numbers)",
        numbered="row",
        labels=frame.index,
    )


def texts(column: pd.Series, name: str = "a column") -> np.ndarray:
    """Cells as a file would have them, with no digit lost."""
    if pd.api.types.is_datetime64_any_dtype(column) and not (column.dt.microsecond > 0).any():
        return iso_times(column)
    try:
        codes, values = pd.factorize(column)
    except TypeError:
        raise InputError(
            f"{name} has cells with several values. Give each one number, text or time."
        ) from None
    return np.array([*map(text, values.tolist()), ""], dtype=object)[codes]  # a missing value's code is -1


def text(value: Any) -> str:
    if value is None or value is pd.NaT or value is pd.NA or value != value:
        return ""
    if isinstance(value, bool | np.bool_):
        return str(value).lower()
    if isinstance(value, float):
        return repr(float(value)).removesuffix(".0")  # pandas turns the id 7 into 7.0 beside an empty cell
    return value.isoformat() if hasattr(value, "isoformat") else str(value).strip()


def series_by_name(series: Any) -> dict[str, Any]:
    """A DataFrame of series, or a mapping, as a mapping. A `time` among them gives the others their times."""
    if not isinstance(series, pd.DataFrame | Mapping):
        message = "Give a DataFrame with times, or a dict from names to values."
        raise InputError(Problem(f"is {type(series).__name__}. {message}", "series"))
    if time := next((name for name in series if header_key(str(name)) == "time"), None):
        series = as_dataframe("series", series).set_index(time)
    if isinstance(series, pd.DataFrame) and series.columns.has_duplicates:
        raise InputError(Problem("has two columns of one name. Rename one.", "series"))
    return {
        str(name): values.copy() if hasattr(values, "copy") else values for name, values in series.items()
    }


def series_on_grid(series: Mapping[str, Any], grid: Grid) -> dict[str, Series | list[Problem]]:
    """Each as one value a step, or why it cannot be used. Times are treated as in a file."""
    found: dict[str, Series | list[Problem]] = {}
    timed: list[dict[str, pd.Series]] = []
    for name, values in series.items():
        if not _has_times(values) or values.index.equals(grid.times):
            found[name] = _by_step(name, values, grid)
        elif timed and next(iter(timed[-1].values())).index.equals(values.index):
            timed[-1][name] = values
        else:
            timed.append({name: values})
    for columns in timed:
        frame = pd.DataFrame({"time": next(iter(columns.values())).index.to_series(), **columns})
        found |= plain_series(text_table("series", frame), grid)
    return found


def timed(values: Any, times: pd.DatetimeIndex) -> Any:
    """Values by step with their times, so that they can serve another horizon."""
    by_step = not _has_times(values) and np.shape(values) == times.shape
    return pd.Series(np.array(values), times) if by_step else values


def _has_times(values: Any) -> bool:
    return isinstance(values, pd.Series) and not pd.api.types.is_numeric_dtype(values.index)


def _by_step(name: str, values: Any, grid: Grid) -> Series | list[Problem]:
    steps, where = len(grid.times), f"series {quoted(name)}"
    try:
        numbers = np.array(values, dtype=float)
    except (TypeError, ValueError) as error:
        raise InputError(Problem(f"must hold numbers ({error}).", where)) from None
    if numbers.shape not in ((), (steps,)):
        size = " by ".join(f"{length:,}" for length in numbers.shape)
        message = (
            f"has {size} values for {steps:,} steps. Give one a step, or a pandas Series indexed by time."
        )
        raise InputError(Problem(message, where))
    numbers = np.full(steps, numbers)
    if len(faulty := np.flatnonzero(~(np.abs(numbers) <= 1e12))):
        step = faulty[0]
        return [
            Problem(f"is {numbers[step]:g} at {grid.show(grid.starts[step])}. Give a number there.", where)
        ]
    return Series(numbers, "Python")
