"""Time-of-use tariffs that are written in the scenario."""

import numpy as np
import pandas as pd

from v2gpyomo.errors import InputError, Problem
from v2gpyomo.files.series.columns import Series
from v2gpyomo.files.series.grid import HOUR, MINUTE, Grid
from v2gpyomo.files.series.sources import Period, TariffSeries
from v2gpyomo.files.series.units import parse_unit


def tariff_series(name: str, source: TariffSeries, grid: Grid) -> Series:
    """The tariff by the local clock, averaged over a step in which it changes; or InputError."""
    edges = [minutes * MINUTE for period in source.periods for minutes in period.minutes]
    # The longest slice of time within which no period, step or zone offset changes.
    piece = max(MINUTE, int(np.gcd.reduce([grid.step, grid.starts[0], 15 * MINUTE, *edges])))
    instants = (grid.starts[:, None] + np.arange(0, grid.step, piece)).ravel()
    clock = pd.to_datetime(instants, unit="us", utc=True).tz_convert(grid.times.tz).tz_localize(None)

    values = np.full(len(instants), np.nan)
    for number, period in enumerate(source.periods, start=1):
        inside = _within(period, clock)
        if (clash := inside & ~np.isnan(values) & (values != period.value)).any():
            at = clash.argmax()
            message = (
                f'series "{name}" has two values for {grid.show(instants[at])}: period {number} gives '
                f"{period.value:g}, and an earlier one {values[at]:g}. Let only one period cover that time."
            )
            raise InputError(Problem(message, key=("series", name, "periods")))
        values[inside] = period.value
    if (uncovered := np.isnan(values)).any():
        if source.value is None:
            time = grid.show(instants[uncovered.argmax()])
            message = (
                f'series "{name}" has no value for {time}. Add a period, or a `value` for all other times.'
            )
            raise InputError(Problem(message, key=("series", name)))
        values[uncovered] = source.value

    unit = parse_unit(source.unit) if source.unit else None
    factor = 1.0 if unit is None else unit.factor * (HOUR / grid.step if unit.kind == "energy" else 1)
    return Series(np.round(values.reshape(len(grid.times), -1).mean(axis=1) * factor, 12), "a tariff", unit)


def _within(period: Period, clock: pd.DatetimeIndex) -> np.ndarray:
    start, end = period.minutes
    since = clock - pd.Timedelta(minutes=start)  # so that a night belongs to the day on which it begins
    length = (end - start) % (24 * 60) or 24 * 60
    on_day = np.isin(since.day_of_week, period.weekday_numbers) & np.isin(since.month, period.month_numbers)
    return on_day & (since.hour * 60 + since.minute < length)
