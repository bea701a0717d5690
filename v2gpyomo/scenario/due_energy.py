"""What cars must hold at a horizon's end for the trips that leave after it."""

from dataclasses import replace

import numpy as np

from v2gpyomo.scenario.scenario import Scenario

TERM, _COLUMN = "later_trips", "later_trips_kwh"


def due_kwh(scenario: Scenario) -> np.ndarray:
    """By car; 0 where no later trip needs anything."""
    cars = scenario.vehicles
    return cars[_COLUMN].to_numpy(float) if _COLUMN in cars else np.zeros(len(cars))


def with_due(scenario: Scenario, kwh: np.ndarray) -> Scenario:
    """The scenario with the term that puts a price on missing these levels."""
    if not kwh.any():
        return scenario
    config = scenario.config
    config = config.model_copy(update={"objective": config.objective | config.terms | {TERM: {}}})
    return replace(scenario, config=config, vehicles=scenario.vehicles.assign(**{_COLUMN: kwh}))
