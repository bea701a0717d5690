"""Blocks on the local clock, counted from midnight."""

from itertools import pairwise

import numpy as np
import pandas as pd

from v2gpyomo.errors import InputError
from v2gpyomo.scenario.scenario import Scenario

DAY_MINUTES = 1440


def clock_blocks(scenario: Scenario, minutes: float, cut: bool = False) -> list[tuple[int, int]]:
    """The blocks that lie wholly inside the horizon, as first and end step; with `cut`, the others too.

    On a day when the clocks change, a block of more than an hour can be shorter or longer.
    """
    step = round(scenario.dt * 60)
    if minutes % step or DAY_MINUTES % minutes:
        raise InputError(
            f"a slot or block of {minutes:g} minutes must be whole steps of {step} minutes, and divide a "
            "day. Change its length, or step_minutes."
        )
    length = pd.Timedelta(minutes=step)
    edges = pd.date_range(scenario.times[0] - length, periods=scenario.steps + 2, freq=length)
    clock = np.asarray((edges.tz_localize(None) - pd.Timestamp(0)) // pd.Timedelta(minutes=1))
    begins = np.diff(clock // minutes) != 0  # also where spring skips the block's first hour
    if minutes <= 60:  # autumn's repeated hour has blocks of its own
        begins |= clock[1:] % minutes == 0
    begins[0] &= clock[1] % step == 0
    if cut:
        begins[[0, -1]] = True
    return list(pairwise(np.flatnonzero(begins).tolist()))
