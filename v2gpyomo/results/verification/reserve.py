"""Replay the reserve: volumes that may be sold, holds that cover them, and cars that can deliver those."""

from collections.abc import Iterator, Set

import numpy as np
import pandas as pd

from v2gpyomo.results.plan import Plan
from v2gpyomo.results.reserve_tables import SPARE
from v2gpyomo.results.verification.naming import Naming
from v2gpyomo.results.verification.physics import trip_positions
from v2gpyomo.results.verification.recovery import Holding
from v2gpyomo.scenario.reserve import Offer, offers
from v2gpyomo.scenario.scenario import Scenario

_ROUNDING_KW = 5e-7  # of each hold, in a file with six decimals


def reserve_faults(scenario: Scenario, plan: Plan, name: Naming, skip: Set[str]) -> Iterator[str]:
    """A hold that the plan lacks is 0."""
    offered = offers(scenario)
    if unusable := list(unusable_arrays(scenario, plan, offered)):
        yield from unusable
        return
    for offer in offered:
        yield from _volume_faults(scenario, plan, offer, name)
    for (_, direction), hold in plan.holds.items():
        what = "recovery power" if direction == SPARE[1] else f"hold to {direction}"
        yield from name.cars(-hold, what + " is {:.6g} kW below zero")
        yield from name.cars(hold * ~scenario.parked, what + " is {:.6g} kW while away")
    if any(hold.any() for hold in plan.holds.values()):
        holding = Holding(scenario, plan, name.tolerance, skip)
        yield from _power_faults(scenario, holding, name)
        yield from _energy_faults(scenario, plan, holding, name)


def volume_of(plan: Plan, offer: Offer) -> np.ndarray:
    """A plan that says nothing of an offer has what is sold, and no more."""
    return plan.volumes.get(offer.key, np.nan_to_num(offer.sold))


def unusable_arrays(scenario: Scenario, plan: Plan, offered: list[Offer]) -> Iterator[str]:
    held = {SPARE, *((offer.name, direction) for offer in offered for direction in offer.held)}
    for noun, arrays, known, shape in (
        ("volume", plan.volumes, {offer.key for offer in offered}, (scenario.steps,)),
        ("hold", plan.holds, held, scenario.location.shape),
    ):
        for key, values in arrays.items():
            what = f'the {noun} of product "{key[0]}" ({key[1]})'
            if key not in known:
                yield f"{what} is not on offer in this scenario"
            elif np.shape(values) != shape:
                yield f"{what} has the shape {np.shape(values)}, but the scenario needs {shape}"
            elif not np.isfinite(values).all():
                yield f"{what} is not a finite number"


def _volume_faults(scenario: Scenario, plan: Plan, offer: Offer, name: Naming) -> Iterator[str]:
    def faults(excess: np.ndarray, rule: str) -> Iterator[str]:
        return name.cells("product", pd.Index([offer.name]), excess[None], f"{offer.direction} {rule}")

    product, volume = offer.product, volume_of(plan, offer)
    at_start, (starts, offered) = np.zeros(scenario.steps), np.zeros((2, scenario.steps), bool)
    for first, end in offer.blocks:
        at_start[first:end], starts[first], offered[first:end] = volume[first], True, True
    yield from faults(np.abs(volume) * ~offered, "volume is {:.6g} kW outside any block on offer")
    yield from faults(np.abs(volume - at_start) * offered, "volume changes by {:.6g} kW within its block")

    sold, chosen = starts & ~np.isnan(offer.sold), volume * (starts & np.isnan(offer.sold))
    yield from faults(np.where(sold, np.abs(volume - offer.sold), 0), "volume is {:.6g} kW off what is sold")
    yield from faults(-chosen, "volume is {:.6g} kW below zero")
    yield from faults(chosen - offer.most, "volume is {:.6g} kW above max_kw")
    beyond, step = (chosen - 1000 * product.min_mw) * (chosen > name.tolerance), 1000 * product.step_mw
    yield from faults(-beyond, "volume is {:.6g} kW below min_mw, but not zero")
    if step:
        off = np.abs(beyond - step * np.round(beyond / step)) * (beyond > 0)
        yield from faults(off, "volume is {:.6g} kW off min_mw plus whole steps")

    for direction in offer.held:
        hold = plan.holds.get((offer.name, direction), np.zeros(scenario.location.shape))
        lack = (
            volume * np.isnan(offer.sold) / (1 - product.margin) - hold.sum(axis=0) - _ROUNDING_KW * len(hold)
        )
        yield from faults(lack, f"volume and its margin are {{:.6g}} kW above the cars' holds to {direction}")


def _power_faults(scenario: Scenario, holding: Holding, name: Naming) -> Iterator[str]:
    inject, absorb, power = holding.inject, holding.absorb, holding.power
    most_in, most_out = (
        scenario.vehicles[f"max_{way}_kw"].to_numpy(float)[:, None] for way in ("charge", "discharge")
    )
    excess = inject - power - most_out * scenario.config.model.bidirectional
    yield from name.cars(excess * (inject > 0), "holds {:.6g} kW more to inject than its power allows")
    excess = absorb + power - most_in
    yield from name.cars(excess * (absorb > 0), "holds {:.6g} kW more to absorb than its power allows")

    holds = scenario.at_stations(np.maximum(inject, absorb)) > name.tolerance
    excess = np.maximum(scenario.at_stations(holding.busy * 1.0) - holding.chargers, 0) * holds
    yield from name.stations(excess, "{:.0f} more car(s) have power or hold it than there are chargers")
    for kind, room in holding.rooms.items():
        places = name.stations if kind == "station" else name.regions
        for hold, left, verb in ((inject, room.down, "export"), (absorb, room.up, "import")):
            excess = room.total(scenario.at_stations(hold)) - np.maximum(left, 0)
            yield from places(excess, f"a full call would {verb} {{:.6g}} kW above the limit")


def _energy_faults(scenario: Scenario, plan: Plan, holding: Holding, name: Naming) -> Iterator[str]:
    room = np.maximum(holding.battery.ceiling[:, None] - plan.energy[:, 1:], 0)
    yield from name.cars(holding.called_absorb - room, "a full call would overfill the battery by {:.6g} kWh")
    late = holding.owed(holding.recovery_power()) - holding.may_owe
    car, departure, _ = trip_positions(scenario)
    yield from name.trips(late[car, departure], "after a full call, it would leave {:.6g} kWh shorter")
    late[car, departure] = 0
    yield from name.cars(late, "after a full call, energy would be {:.6g} kWh below the reserve")
