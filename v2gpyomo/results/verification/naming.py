"""Who breaks a rule, when, and by how much."""

from collections.abc import Iterator
from functools import cached_property

import numpy as np
import pandas as pd

from v2gpyomo.scenario.scenario import Scenario


class Naming:
    """Each method yields a message for each excess above the tolerance. `rule` has a gap for the amount."""

    def __init__(self, scenario: Scenario, tolerance: float) -> None:
        self.scenario, self.tolerance = scenario, tolerance

    def cars(self, excess: np.ndarray, rule: str) -> Iterator[str]:
        return self.cells("car", self.scenario.vehicles.index, excess, rule)

    def stations(self, excess: np.ndarray, rule: str) -> Iterator[str]:
        return self.cells("station", self.scenario.stations.index, excess, rule)

    def regions(self, excess: np.ndarray, rule: str) -> Iterator[str]:
        return self.cells("region", self.scenario.regions.index, excess, rule)

    def trips(self, excess: np.ndarray, rule: str) -> Iterator[str]:
        broken = excess > self.tolerance
        trips = self.scenario.trips[broken]
        for vehicle, step, amount in zip(trips["vehicle"], trips["departure"], excess[broken], strict=True):
            yield f'car "{vehicle}", {self._clock[step]}: {rule.format(amount)}'

    def cells(self, noun: str, ids: pd.Index, excess: np.ndarray, rule: str) -> Iterator[str]:
        broken = excess > self.tolerance
        if broken.any():
            names = ids.tolist()
            for (row, step), amount in zip(np.argwhere(broken).tolist(), excess[broken], strict=True):
                yield f'{noun} "{names[row]}", {self._clock[step]}: {rule.format(amount)}'

    @cached_property
    def _clock(self) -> list[str]:
        return [time.isoformat(" ", "minutes") for time in (*self.scenario.times, self.scenario.end)]
