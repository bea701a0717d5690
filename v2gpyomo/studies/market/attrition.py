"""How much parked power a plan must expect to lose to bookings that it does not know yet."""

import numpy as np
import pandas as pd

from v2gpyomo.scenario.scenario import Scenario
from v2gpyomo.studies.market.history import ParkedPower, covered

_DAYS, _DEVIATIONS, _MOST = 28, 1.5, 0.5


class Attrition:
    def __init__(self, scenario: Scenario) -> None:
        bookings, self._origin = scenario.bookings, scenario.times[0]
        self._step, self._power = scenario.end - scenario.times[-1], ParkedPower(scenario)
        self._kw = self._power.by_car[scenario.vehicles.index.get_indexer(bookings["vehicle"])]
        self._start, self._end, self._booked, self._back, self._cancelled = (
            ((bookings[key] - self._origin) / self._step).to_numpy(float)
            for key in ("start", "end", "booked_at", "returned_at", "cancelled_at")
        )

    def shares(self, window: Scenario, steps: int) -> np.ndarray:
        """For the window's first steps: the mean on past days from this time on, and some of its spread."""
        now, day = (window.times[0] - self._origin) / self._step, pd.Timedelta(days=1) / self._step
        thens = now - day * (np.ceil(steps / day) + np.arange(_DAYS))
        happened = ~(self._cancelled <= now) & (self._start < now)
        thens = thens[thens >= self._start[happened].min(initial=np.inf)]
        if len(thens) < 2:
            return np.zeros(steps)
        recent = np.flatnonzero(happened & (np.fmax(self._end, self._back) > thens.min()))
        start, end, booked, back = (
            each[recent] - thens[:, None] for each in (self._start, self._end, self._booked, self._back)
        )
        back = np.where(np.isnan(back), end, back)
        unknown = (booked > 0) & (start > 0)
        since = np.where(unknown, start, np.ceil(end))  # a known booking surprises only by its lateness
        past, at = np.nonzero((since < steps) & (back > np.maximum(since, 0)))
        lost = covered(past, since[past, at], back[past, at], (len(thens), steps), self._kw[recent][at])
        parked = self._power.by_car @ window.parked[:, :steps]
        feared = lost.mean(axis=0) + _DEVIATIONS * lost.std(axis=0, ddof=1)
        return np.clip(feared / np.maximum(parked, 1e-9), 0, _MOST)
