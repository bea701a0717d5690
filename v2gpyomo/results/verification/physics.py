"""The constants of the battery and station equations, as arrays."""

from dataclasses import dataclass

import numpy as np

from v2gpyomo.scenario.limits_in_force import meter_limits, region_limits
from v2gpyomo.scenario.scenario import Scenario

__all__ = ["Batteries", "batteries", "meter_limits", "region_limits", "trip_positions"]


@dataclass(frozen=True)
class Batteries:
    """x[t+1] = retention x[t] + charge_gain uc[t] - discharge_loss ud[t], by car."""

    retention: np.ndarray
    charge_gain: np.ndarray
    discharge_loss: np.ndarray
    initial: np.ndarray
    capacity: np.ndarray
    full: np.ndarray  # a step that charges ends at or below it
    ceiling: np.ndarray
    reserve: np.ndarray  # vehicles by steps + 1; a step that discharges ends at or above it
    floor: np.ndarray  # vehicles by steps + 1


def batteries(scenario: Scenario) -> Batteries:
    def column(name: str) -> np.ndarray:
        return scenario.vehicles[name].to_numpy(float)

    decay = scenario.dt / column("self_discharge_hours")
    # tau (1 - A), in a form that holds as tau goes to infinity
    hours = scenario.dt * np.divide(-np.expm1(-decay), decay, out=np.ones_like(decay), where=decay > 0)
    left = np.exp(-decay[:, None] * np.arange(scenario.steps + 1))
    full = scenario.max_kwh
    return Batteries(
        retention=np.exp(-decay),
        charge_gain=hours * column("charge_efficiency"),
        discharge_loss=hours / column("discharge_efficiency"),
        initial=column("initial_kwh"),
        capacity=column("capacity_kwh"),
        full=full,
        ceiling=np.maximum(full, column("initial_kwh")),
        reserve=column("min_kwh")[:, None] * left,
        floor=np.minimum(column("min_kwh"), column("initial_kwh"))[:, None] * left,
    )


def trip_positions(scenario: Scenario) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each trip's car, departure step and arrival step."""
    trips = scenario.trips
    return trips["row"].to_numpy(int), trips["departure"].to_numpy(int), trips["arrival"].to_numpy(int)
