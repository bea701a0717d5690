"""Slots on the local clock."""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np
import pandas as pd

from v2gpyomo.errors import InputError
from v2gpyomo.scenario.scenario import Scenario

_DAY_MINUTES = 1440


def slots(scenario: Scenario, minutes: float, hours: Sequence[int] | None) -> list[tuple[int, int]]:
    """The whole slots of the horizon that touch one of these hours of the day, as first and end step.

    They are counted from midnight, so on a day when the clocks change one can be shorter or longer.
    """
    step = round(scenario.dt * 60)
    if minutes % step or _DAY_MINUTES % minutes:
        raise InputError(
            f"a slot or block of {minutes:g} minutes must be whole steps of {step} minutes, and divide a "
            "day. Change its length, or step_minutes."
        )
    edges = scenario.times.append(pd.DatetimeIndex([scenario.end]))
    clock = np.asarray(edges.hour * 60 + edges.minute)
    skipped = np.r_[False, np.diff(clock // minutes) != 0]  # the slot's first hour may not exist in spring
    found = list(pairwise(np.flatnonzero((clock % minutes == 0) | skipped).tolist()))
    if not found:
        raise InputError(
            f"the horizon holds no whole slot or block of {minutes:g} minutes, counted from midnight."
        )
    chosen = [
        (start, end) for start, end in found if hours is None or np.isin(clock[start:end] // 60, hours).any()
    ]
    if not chosen:
        available = sorted({int(clock[start]) // 60 for start, _ in found})
        raise InputError(
            f"no slot lies in the hours asked for. Slots start at {', '.join(map(str, available))}."
        )
    return chosen
