"""Shortfall on the trip that lacks the energy.

Energy bought on the road costs the same on any trip, so a solver may buy it on an earlier one and carry it.
"""

from dataclasses import replace

import numpy as np

from v2gpyomo.results.plan import Plan
from v2gpyomo.results.verification.physics import batteries, trip_positions
from v2gpyomo.results.verification.recovery import Holding
from v2gpyomo.results.verification.replay import TOLERANCE
from v2gpyomo.scenario.scenario import Scenario

_NEGLIGIBLE_KWH = 1e-6


def rebook_shortfall(scenario: Scenario, plan: Plan) -> Plan:
    """Each trip hands what it does not need on to its car's next one. Powers stay, and no cost rises.

    The plan itself is returned if nothing moves. That includes a quadratic price, under which it is cheaper
    to spread the shortfall.
    """
    car, departure, arrival = trip_positions(scenario)
    followed = np.flatnonzero(car[:-1] == car[1:])
    if scenario.config.model.shortfall_quadratic or not (plan.shortfall[followed] > _NEGLIGIBLE_KWH).any():
        return plan
    battery, energy, shortfall = batteries(scenario), plan.energy.copy(), plan.shortfall.copy()
    owed, least = _levels_to_keep(scenario, plan)
    wanted = scenario.trips["need_kwh"].to_numpy(float) + owed[car, departure]
    most = scenario.trips["need_kwh"].to_numpy(float)

    for trip in followed[np.isin(car[followed], car[shortfall > _NEGLIGIBLE_KWH])].tolist():
        row, later = car[trip], trip + 1
        between = slice(arrival[trip], arrival[later])
        left = battery.retention[row] ** np.arange(scenario.steps + 1 - arrival[trip])
        on_leaving, on_return = left[departure[later] - arrival[trip]], left[arrival[later] - arrival[trip]]
        room = (energy[row, between] - least[row, between]) / left[: arrival[later] - arrival[trip]]
        unneeded = shortfall[trip] - max(0.0, wanted[trip] - energy[row, departure[trip]])
        moved = min(unneeded, room.min(), (most[later] - shortfall[later]) / on_leaving)
        if moved > _NEGLIGIBLE_KWH:
            energy[row, arrival[trip] :] -= moved * left
            added = max(moved * on_return, wanted[later] - energy[row, departure[later]] - shortfall[later])
            energy[row, arrival[later] :] += added * left[: scenario.steps + 1 - arrival[later]]
            shortfall[trip] -= moved
            shortfall[later] += added

    # What no longer self-discharges can overfill a battery later on. Such a car stays as it was.
    highest = np.repeat(battery.ceiling[:, None], scenario.steps + 1, axis=1)
    highest[:, 1:] = np.where(plan.charge > TOLERANCE, battery.full[:, None], highest[:, 1:])
    overfull = (energy > np.maximum(highest, plan.energy) + _NEGLIGIBLE_KWH).any(axis=1)
    energy[overfull], shortfall[overfull[car]] = plan.energy[overfull], plan.shortfall[overfull[car]]
    return (
        plan
        if np.array_equal(shortfall, plan.shortfall)
        else replace(plan, energy=energy, shortfall=shortfall)
    )


def _levels_to_keep(scenario: Scenario, plan: Plan) -> tuple[np.ndarray, np.ndarray]:
    """What a reserve call may leave missing, and the least level that breaks no rule and costs no more."""
    battery, owed = batteries(scenario), np.zeros(plan.energy.shape)
    if plan.holds:
        holding = Holding(scenario, plan, TOLERANCE)
        owed = holding.owed(holding.recovery_power())
    least = battery.floor + owed
    least[:, 1:] = np.maximum(least[:, 1:], battery.reserve[:, 1:] * (plan.discharge > TOLERANCE))
    if "readiness" in scenario.config.terms:
        least[:, :-1] = np.maximum(least[:, :-1], scenario.ready_kwh * scenario.parked)
    return owed, least
