"""A plan that is made inside its first step, of which only a share is left.

Powers are real in that step too, so every limit on them stands. Only the energy that they move is less.
"""

from dataclasses import replace

import numpy as np

from v2gpyomo.scenario.scenario import Scenario

# Kept as a series, so that it is cut with the steps and saved with a result.
_SERIES = "share of the step that is left"


def step_shares(scenario: Scenario) -> np.ndarray:
    """The share of each step that counts: 1, but for the first step of such a plan."""
    return scenario.series.get(_SERIES, np.ones(scenario.steps))


def with_first_share(scenario: Scenario, share: float) -> Scenario:
    if share == 1:
        return scenario
    return replace(scenario, series={**scenario.series, _SERIES: np.r_[share, np.ones(scenario.steps - 1)]})
