"""Means over intervals of the local clock, such as the hours by which quarter-hour prices are billed."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace

import numpy as np
import pandas as pd

from v2gpyomo.errors import InputError
from v2gpyomo.files.series.columns import Series
from v2gpyomo.files.series.grid import HOUR, MINUTE, Grid


def clock_averaged(name: str, read: Callable[[Grid], Series], minutes: int, grid: Grid) -> Series:
    """Each step with the mean of its interval, counted from local midnight. `read` gives the values.

    An interval that the horizon cuts has its whole mean, so that a price does not depend on the horizon.
    """
    length = minutes * MINUTE
    # The longest slice within which no step and no interval ends, also after the clocks have changed.
    phases = _clock(np.r_[grid.starts, grid.starts[0] - length, grid.starts[-1] + length], grid) % grid.step
    piece = int(np.gcd.reduce([grid.step, length, *np.unique(phases // MINUTE * MINUTE)]))
    piece = int(np.gcd(piece, HOUR))
    margin, inner = (length + HOUR) // piece, len(grid.starts) * grid.step // piece
    slices = grid.starts[0] + np.arange(-margin, inner + margin) * piece
    interval = _intervals(_clock(slices, grid), length)
    since, until = margin, margin + inner
    whole_since = int(np.searchsorted(interval, interval[since], "left"))
    whole_until = int(np.searchsorted(interval, interval[until - 1], "right"))

    def averaged(first: int, last: int) -> Series:
        times = pd.to_datetime(slices[first:last], unit="us", utc=True).tz_convert(grid.times.tz)
        series = read(Grid(times, piece, grid.with_gaps))
        means = pd.Series(series.values).groupby(interval[first:last]).transform("mean").to_numpy()
        values = means[since - first : until - first].reshape(len(grid.starts), -1).mean(axis=1)
        warnings = list(series.warnings)
        for cut, edge, side in ((first != whole_since, since, "start"), (last != whole_until, until, "end")):
            if cut:
                warnings.append(
                    f'series "{name}" lacks values in the {minutes} minutes around the horizon\'s {side} '
                    f"({grid.show(slices[edge])}), so the mean there is of the part inside the horizon."
                )
        origin = f"{series.origin}, averaged over {minutes} minutes"
        return replace(series, values=np.round(values, 12), origin=origin, warnings=warnings)

    for span in dict.fromkeys([(whole_since, whole_until), (whole_since, until), (since, whole_until)]):
        if span != (since, until):
            with suppress(InputError):
                return averaged(*span)
    return averaged(since, until)


def _clock(instants: np.ndarray, grid: Grid) -> np.ndarray:
    local = pd.to_datetime(instants, unit="us", utc=True).tz_convert(grid.times.tz).tz_localize(None)
    return local.as_unit("us").asi8


def _intervals(clock: np.ndarray, length: int) -> np.ndarray:
    """A rising number for each slice. The repeated hour is two hours, or part of a longer interval."""
    begins = np.diff(clock // length) != 0
    if length <= HOUR:
        begins |= np.diff(clock) <= 0
    return np.r_[0, np.cumsum(begins)]
