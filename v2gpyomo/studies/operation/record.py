"""What really happens when plans meet the true bookings."""

from collections.abc import Set
from dataclasses import dataclass

import numpy as np

from v2gpyomo.results.plan import Plan
from v2gpyomo.results.verification.physics import batteries, meter_limits, trip_positions
from v2gpyomo.scenario.scenario import Scenario

_NOISE_KW = 2e-5  # of a solver; well inside what verification allows


@dataclass(frozen=True)
class Orders:
    """A plan as the chargers hold it."""

    first: int  # the step at which it starts
    power: np.ndarray  # cars by steps; negative to discharge
    location: np.ndarray  # where the planner expected each car
    other_power: np.ndarray  # of users' blocks, as stations by steps

    @classmethod
    def of(cls, window: Scenario, plan: Plan, first: int) -> "Orders":
        power = plan.charge - plan.discharge
        other = plan.station_power - window.base_kw - window.at_stations(power)
        return cls(first, power, window.location, np.where(np.abs(other) > _NOISE_KW, other, 0.0))

    @property
    def end(self) -> int:
        return self.first + self.power.shape[1]

    def since(self, step: int) -> "Orders":
        arrays = (self.power, self.location, self.other_power)
        return Orders(step, *(array[:, step - self.first :].copy() for array in arrays))


class Record:
    """The schedule so far. Chargers follow their orders as far as cars and connections allow."""

    def __init__(self, scenario: Scenario, altered: Set[str] = frozenset()) -> None:
        """`altered` names the built-in blocks whose limits do not hold in this scenario."""
        self.scenario, self.battery = scenario, batteries(scenario)
        self.step = 0  # the next to happen
        self.power = np.zeros(scenario.location.shape)
        self.energy = np.zeros(self.battery.floor.shape)
        self.energy[:, 0] = self.battery.initial
        self.shortfall = np.zeros(len(scenario.trips))
        self.station_power = scenario.base_kw.copy()

        self._lowest, self._highest = meter_limits(scenario)
        if "grid_connection" in altered:
            self._lowest, self._highest = self._lowest - np.inf, self._highest + np.inf
        minimums = scenario.vehicles[["min_charge_kw", "min_discharge_kw"]].to_numpy(float).T
        self._least_charge, self._least_discharge = minimums * ("minimum_power" not in altered)
        self._car, self._departure, self._arrival = trip_positions(scenario)
        self._need, self._draw = scenario.trips[["need_kwh", "draw_kwh"]].to_numpy(float).T

    @property
    def plan(self) -> Plan:
        charge, discharge = np.maximum(self.power, 0), np.maximum(-self.power, 0)
        return Plan(charge, discharge, self.energy, self.shortfall, self.station_power)

    def follow(self, orders: Orders, end: int) -> None:
        """Let the steps up to `end` happen. Where the orders have run out, nothing charges."""
        battery = self.battery
        for step in range(self.step, end):
            kept = battery.retention * self.energy[:, step]
            if step < orders.end:
                self.station_power[:, step] += orders.other_power[:, step - orders.first]
                self._draw_power(step, self._within_batteries(step, self._wanted(orders, step), kept))
            power = self.power[:, step]
            gain = np.where(power > 0, battery.charge_gain, battery.discharge_loss)
            self.energy[:, step + 1] = kept + gain * power
            self._come_back(step + 1)
        self.step = end

    def _wanted(self, orders: Orders, step: int) -> np.ndarray:
        expected = orders.location[:, : step + 1 - orders.first]
        there = expected == self.scenario.location[:, orders.first : step + 1]
        power = orders.power[:, step - orders.first] * (there[:, -1] & self.scenario.parked[:, step])
        # An unannounced trip has used the energy that the plan meant to sell.
        return np.where(there.all(axis=1), power, np.maximum(power, 0))

    def _within_batteries(self, step: int, power: np.ndarray, kept: np.ndarray) -> np.ndarray:
        battery = self.battery
        room = np.maximum(battery.capacity - kept, 0) / battery.charge_gain
        spare = np.maximum(kept - battery.floor[:, step + 1], 0) / battery.discharge_loss
        return np.clip(power, -spare, room)

    def _draw_power(self, step: int, power: np.ndarray) -> None:
        """A car that is gone no longer offsets the others, so they are turned down to the limits."""
        station, count = np.maximum(self.scenario.location[:, step], 0), len(self.station_power)
        for _ in range(len(power) + 2):  # each round but the last switches a car off
            least = np.where(power > 0, self._least_charge, self._least_discharge)
            power = power * (np.abs(power) >= least - _NOISE_KW)
            meter = self.station_power[:, step] + np.bincount(station, power, count)
            excess = meter - np.clip(meter, self._lowest[:, step], self._highest[:, step])
            adds_to_it = (np.abs(excess[station]) > _NOISE_KW) & (power * excess[station] > 0)
            if not adds_to_it.any():
                break
            together = np.bincount(station, power * adds_to_it, count)[station[adds_to_it]]
            power[adds_to_it] *= np.maximum(1 - excess[station[adds_to_it]] / together, 0)
        self.power[:, step], self.station_power[:, step] = power, meter

    def _come_back(self, instant: int) -> None:
        """Drivers have bought on the road just what they lacked."""
        back = np.flatnonzero(self._arrival == instant)
        car = self._car[back]
        at_departure = self._need[back] - self.energy[car, self._departure[back]]
        on_return = self.battery.floor[car, instant] + self._draw[back] - self.energy[car, instant]
        self.shortfall[back] = np.maximum(0, np.maximum(at_departure, on_return))
        self.energy[car, instant] += self.shortfall[back] - self._draw[back]
