"""From `[horizon]` to the time grid."""

import pandas as pd

from v2gpyomo.errors import InputError, Problem
from v2gpyomo.files.limits import MAX_DAYS, MAX_STEPS
from v2gpyomo.files.series.grid import MINUTE, Grid
from v2gpyomo.scenario.config import Horizon


def time_grid(horizon: Horizon) -> Grid:
    """The steps, or InputError."""
    start = _start(horizon)
    step = pd.Timedelta(minutes=horizon.step_minutes)
    if (horizon.steps is None) == (horizon.days is None):
        cause = "has neither steps nor days" if horizon.steps is None else "has both steps and days"
        raise _error(f"[horizon] {cause}. Give one of them.", "days")
    steps = horizon.steps or 0
    if horizon.days:
        clock = start.tz_localize(None) + pd.Timedelta(days=horizon.days)
        length = clock.tz_localize(horizon.timezone, ambiguous=True, nonexistent="shift_forward") - start
        steps, rest = divmod(length, step)
        if rest:
            hours = length / pd.Timedelta(hours=1)
            message = f"{hours:g} hours do not divide into steps of {horizon.step_minutes} minutes."
            raise _error(f"{message} Change step_minutes, or give steps in place of days.", "days")
    if steps > MAX_STEPS or steps * horizon.step_minutes > MAX_DAYS * 24 * 60 + 60:
        message = (
            f"the horizon has {steps:,} steps; the limits are {MAX_STEPS:,} steps and {MAX_DAYS:,} days."
        )
        raise _error(f"{message} Shorten it.", "days" if horizon.days else "steps")
    return Grid(pd.date_range(start, periods=steps, freq=step, unit="us"), horizon.step_minutes * MINUTE)


def _start(horizon: Horizon) -> pd.Timestamp:
    start, zone = pd.Timestamp(horizon.start), horizon.timezone
    if start.tz is not None:
        return start.tz_convert(zone)
    summer, winter = (start.tz_localize(zone, ambiguous=dst, nonexistent="NaT") for dst in (True, False))
    if summer is pd.NaT:
        raise _error(
            f"start {start} does not exist in {zone}: the clocks skip that hour. Choose another.", "start"
        )
    if summer != winter:
        options = f"{summer.isoformat()} or {winter.isoformat()}"
        raise _error(f"start {start} occurs twice in {zone}. Write {options}.", "start")
    return summer


def _error(message: str, key: str) -> InputError:
    return InputError(Problem(message, key=("horizon", key)))
