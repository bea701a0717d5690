"""From a table's time stamps to the interval that each row stands for."""

import re
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from v2gpyomo.errors import Problem
from v2gpyomo.files.series.grid import DAY, HOUR, MINUTE, Grid, touching
from v2gpyomo.files.series.time_columns import Stamps
from v2gpyomo.files.tables.table import Table, quoted
from v2gpyomo.files.tables.times import CENTRAL_EUROPE, ClockTimes

_NONE = np.iinfo(np.int64).min  # NaT as a number
_END_WORDS = re.compile(r"(?<![a-z])(end|ending|until|to|bis|fin|\w*ende|messzeitpunkt)(?![a-z])", re.I)
_STEADY_RUN = 3  # so many equal spacings in a row are a resolution, not gaps
_RARE = 0.02  # the share of rows up to which a wrong end is a slip, not the layout


@dataclass(frozen=True)
class Intervals:
    """Start and end of each row in UTC microseconds. Rows that are not `placed` have neither."""

    start: np.ndarray
    end: np.ndarray
    placed: np.ndarray
    zone: str
    warnings: list[str] = field(default_factory=list)
    overlong: np.ndarray | None = None  # rows whose stated end was cut to the next row's start

    def cut_ends(self, table: Table, windows: np.ndarray, grid: Grid) -> list[str]:
        """Warnings about ends that were cut, within the windows."""
        if self.overlong is None:
            return []
        rows = self.overlong & touching(self.start, self.end + grid.step, windows, grid.step)
        message = "the row's end passes the next row's start, and is taken to be that start."
        return [str(problem) for problem in table.problems(rows, lambda _: message)[:1]]


def find_intervals(stamps: Stamps, grid: Grid, label: str | None) -> Intervals:
    """Place each row in time. With no `label`, a stamp marks the start unless the file shows otherwise."""
    if stamps.ends is not None:
        label = "start"
    elif label is None and _END_WORDS.search(stamps.header):
        label = "end"
    zones = stamps.zones or [grid.timezone]
    # Some meters stamp the end by the clock of the interval's start: 02:00 on the day that has none.
    lags = [0] if label == "start" else [0, _usual_spacing(stamps.starts.clock.view(np.int64))]
    readings = [(zone, lag, _instants(stamps, zone, lag)) for zone in zones for lag in lags]
    zone, lag, instants = min(readings, key=lambda reading: _breaks(reading[2]))

    warnings = []
    if label is None and (lag or _whole_days_by_their_ends(stamps.starts)):
        label = "end"
        sign = "its clock changes suggest" if lag else "its first and last stamps suggest"
        warnings.append(
            f"{stamps.table.name}: a stamp was taken to mark the end of its interval, as {sign}. "
            f'Set label = "end" or "start" {stamps.table.settings} to say so yourself.'
        )
    if not stamps.zones and (breaks := _breaks(instants)):
        others = [other for other in (CENTRAL_EUROPE, "UTC") if _breaks(_instants(stamps, other, 0)) < breaks]
        warnings += [
            f"{stamps.table.name}: its times were read in {zone}, but its clock changes fit {other} better. "
            f"Set its timezone {stamps.table.settings}."
            for other in others[:1]
        ]

    placed = instants != _NONE
    start, end = np.zeros((2, len(instants)), np.int64)
    stamp = instants[placed]
    if len(stamp) and label == "end" and not lag:
        start[placed], end[placed] = stamp - _lengths(-stamp, grid.step), stamp
    elif len(stamp):
        start[placed], end[placed] = stamp, stamp + _lengths(stamp, grid.step, zone)
    if stamps.ends is None:
        return Intervals(start, end, placed, zone, warnings)
    stated = _stated_ends(stamps.starts, stamps.ends, start, end, zone)
    overlong = placed & (stated > end) & np.isin(end, stamp) & ~pd.Index(start).duplicated(keep=False)
    overlong &= overlong.sum() <= max(1, _RARE * len(start))
    return Intervals(start, np.where(overlong, end, stated), placed, zone, warnings, overlong)


def skipped_hour(
    stamps: Stamps, intervals: Intervals, has_value: np.ndarray, windows: np.ndarray, grid: Grid
) -> tuple[list[Problem], list[str]]:
    """Values at times that the clocks skip: warnings if the file's zone is known, else problems.

    Empty rows there are common, and harmless.
    """
    lost = ~intervals.placed & has_value & ~np.isnat(stamps.starts.clock)
    if not lost.any():
        return [], []
    clock = pd.DatetimeIndex(stamps.starts.clock[lost])
    near = clock.tz_localize(intervals.zone, ambiguous="NaT", nonexistent="shift_forward").as_unit("us").asi8
    lost[lost] = touching(near, near + 1, windows, grid.step)
    table = stamps.table
    inferred = stamps.zones and not table.format.timezone and intervals.zone == CENTRAL_EUROPE
    zone = "Central European time" if inferred else intervals.zone
    remedy = (
        f"Its value is left out. If the file is in another zone, set its timezone {table.settings}."
        if stamps.zones
        else f'Set the file\'s timezone {table.settings}; timezone = "{zone}" leaves the row out.'
    )
    found = table.problems(
        lost,
        lambda row: (
            f"{quoted(table.text(stamps.header)[row])} does not exist in {zone}: the clocks skip that hour. "
            + remedy
        ),
    )
    return ([], [str(problem) for problem in found[:1]]) if stamps.zones else (found, [])


def _instants(stamps: Stamps, zone: str, lag: int) -> np.ndarray:
    """UTC instants. In the hour that occurs twice, the order of the rows tells the two apart."""
    written = replace(stamps.starts, clock=stamps.starts.clock - np.timedelta64(lag, "us"))
    earlier, later = written.instants(zone)
    twice = np.flatnonzero(earlier < later)
    if len(twice):
        known = written.clock[~np.isnat(written.clock)]
        if known[0] > known[-1]:
            twice = twice[::-1]
        clock = pd.Series(written.clock[twice])
        # Long tables repeat each stamp, so it is the second half of the repeats that is later.
        repeats = clock.groupby(clock)
        count = repeats.transform("size")
        second = np.where(
            count > 1, repeats.cumcount() >= count / 2, stamps.table.format.repeated_hour == "second"
        )
        earlier[twice[second]] = later[twice[second]]
    return earlier.view(np.int64)


def _usual_spacing(instants: np.ndarray) -> int:
    spacings, counts = np.unique(np.diff(np.unique(instants[instants != _NONE])), return_counts=True)
    return int(spacings[counts.argmax()]) if len(spacings) else 0


def _breaks(instants: np.ndarray) -> int:
    """How badly a reading fits: stamps that do not exist, that repeat, or that jump."""
    spacings = _nominal(np.diff(np.sort(instants[instants != _NONE])))
    return int((instants == _NONE).sum() + (spacings != _nominal(np.array(_usual_spacing(instants)))).sum())


def _whole_days_by_their_ends(written: ClockTimes) -> bool:
    clock = written.clock[~np.isnat(written.clock)].view(np.int64)
    spacing = _usual_spacing(clock)
    local = bool(np.isnan(written.offset).all())
    return local and 0 < spacing <= HOUR and clock.min() % DAY == spacing and clock.max() % DAY == 0


def _nominal(spacings: np.ndarray) -> np.ndarray:
    """Days, weeks and months count as equal, although their lengths differ."""
    for shortest, longest in ((1, 1), (7, 7), (28, 31)):
        alike = (spacings >= shortest * DAY - HOUR) & (spacings <= longest * DAY + HOUR)
        spacings = np.where(alike, longest * DAY, spacings)
    return spacings


def _lengths(stamps: np.ndarray, step: int, zone: str | None = None) -> np.ndarray:
    """How long each stamp's value holds: up to the next stamp, but not across a gap.

    The resolution may change within a file, as day-ahead prices did from hours to quarter-hours.
    """
    distinct, position = np.unique(stamps, return_inverse=True)
    if len(distinct) == 1:
        return np.full(len(stamps), step)
    spacing = np.diff(distinct)
    nominal = _nominal(spacing)
    run = np.r_[0, np.cumsum(nominal[1:] != nominal[:-1])]
    steady = np.bincount(run)[run] >= _STEADY_RUN
    steady |= nominal == (nominal[steady] if steady.any() else nominal).min()
    for edge in (run == 0, run == run[-1]):  # a file cut close to the change has few hourly rows
        hourly = (spacing[edge] == HOUR).all() and (distinct[:-1][edge] % (30 * MINUTE) == 0).all()
        steady |= edge & (hourly and edge.sum() > 1 and spacing.min() < HOUR)
    source = np.maximum.accumulate(np.where(steady, np.arange(len(spacing)), steady.argmax()))
    lengths = np.where(steady, spacing, np.minimum(spacing, nominal[source]))
    last = int(min(nominal[source[-1]], nominal[-1]))
    if zone and last in (DAY, 7 * DAY, 31 * DAY):
        begins = pd.Timestamp(int(distinct[-1]), unit="us", tz="UTC").tz_convert(zone)
        clock = begins.tz_localize(None) + (
            pd.DateOffset(months=1) if last > 7 * DAY else pd.Timedelta(last, "us")
        )
        last = (clock.tz_localize(zone, True, "shift_forward") - begins) // pd.Timedelta(1, "us")
    return np.r_[lengths, last][position]


def _stated_ends(
    starts: ClockTimes, ends: ClockTimes, start: np.ndarray, inferred: np.ndarray, zone: str
) -> np.ndarray:
    """The file's own ends. Publishers get them wrong at clock changes, so each is read in three ways."""
    by_clock = np.where(np.isnat(ends.clock), _NONE, start + (ends.clock - starts.clock).view(np.int64))
    options = np.stack([by_clock, *(reading.view(np.int64) for reading in ends.instants(zone))])
    valid = options > start
    shortest = np.where(valid, options, np.iinfo(np.int64).max).min(axis=0)
    # An end such as 00:59 or 00:59:59 includes its last minute or second.
    meets_next = (valid & (options >= inferred - MINUTE) & (options <= inferred)).any(axis=0)
    return np.where(meets_next | ~valid.any(axis=0), inferred, shortest)
