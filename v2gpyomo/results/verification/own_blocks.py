"""A user's blocks have no second statement, so Pyomo evaluates them on the schedule."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field
from functools import partial
from math import inf, isnan
from typing import Any

import numpy as np

from v2gpyomo.blocks.reserve_holds import services
from v2gpyomo.formulation.compose import Formulation, formulate
from v2gpyomo.formulation.composition import Composition, is_built_in
from v2gpyomo.formulation.data import changed_blocks, index_text, instantiate, read_data
from v2gpyomo.formulation.expressions import entries_of, value_of
from v2gpyomo.formulation.lean import LeanBuilder, NeedsWholeModelError
from v2gpyomo.model import pyo
from v2gpyomo.model.totals import totals_of
from v2gpyomo.results.plan import Plan
from v2gpyomo.results.reserve_tables import SPARE
from v2gpyomo.results.verification.own_tables import OwnTables
from v2gpyomo.results.verification.replay import TOLERANCE, Breach
from v2gpyomo.scenario.groups import NOBODY, Group, station_groups
from v2gpyomo.scenario.scenario import Scenario

# The replay of these blocks rests on another, and is void without it.
_RESTS_ON = {"discretisation": {"battery", "energy_limits"}, "trips": {"battery", "shortfall"}}


@dataclass
class Finding:
    power: np.ndarray  # of the users' power terms, by station and step
    values: OwnTables
    totals: dict[str, dict]
    breaches: list[Breach] = field(default_factory=list)
    terms: dict[str, float] = field(default_factory=dict)


def evaluate(scenario: Scenario, plans: list[Plan]) -> tuple[frozenset[str], list[Finding]]:
    """The built-in blocks that the replay must leave alone, and what Pyomo finds in their place."""
    formulation = formulate(scenario)
    try:
        return _evaluate(scenario, formulation, plans, whole=False)
    except NeedsWholeModelError:
        return _evaluate(scenario, formulation, plans, whole=True)


def _evaluate(
    scenario: Scenario, formulation: Formulation, plans: list[Plan], whole: bool
) -> tuple[frozenset[str], list[Finding]]:
    """With `whole`, every block is built and evaluated, since a user's code may have changed any."""
    altered = _with_dependants(formulation.altered)
    findings = [
        Finding(np.zeros_like(scenario.base_kw), OwnTables(scenario), _replayed_totals(scenario, plan))
        for plan in plans
    ]
    for side in formulation.sides:
        wanted = {
            name for name, block in side.owner.items() if not is_built_in(block) or block.name in altered
        }
        spanning = formulation.fleet and (formulation.fleet.own or formulation.fleet.altered)
        adding = [each for each in totals_of(side.model) if each.name not in findings[0].totals and spanning]
        if not (wanted or adding):
            continue
        for group, model in _models(scenario, side, {*wanted, *(each.share for each in adding)}, whole):
            altered |= _with_dependants(changed_blocks(model))
            for plan, finding in zip(plans, findings, strict=True):
                known = (
                    finding.totals.get if group is NOBODY else partial(_known, side, scenario, plan, group)
                )
                moved = list(_load(model, plan, group, known))
                for total in adding:
                    summed = finding.totals.setdefault(total.name, defaultdict(float))
                    for index, share in entries_of(model.component(total.share)).items():
                        summed[index] += value_of(share)
                _inspect(model, side, group, finding, moved)
                finding.values.add(model, wanted, group.name)
    replayed = {
        block.name for side in formulation.sides for block in side.blocks if is_built_in(block)
    } - altered
    cuts = {block.name for block in formulation.station.blocks if block.cut_for and is_built_in(block)}
    own = {block.name for block in formulation.own}  # which may bear a newer built-in block's name
    replayed, cuts = replayed - own, cuts - own
    for finding in findings:
        finding.breaches = [each for each in finding.breaches if each.block not in replayed | cuts]
        finding.terms = {name: value for name, value in finding.terms.items() if name not in replayed}
    return altered, findings


def _with_dependants(altered: frozenset[str]) -> frozenset[str]:
    return altered.union(*(_RESTS_ON.get(name, ()) for name in altered))


def _models(
    scenario: Scenario, side: Composition, names: set[str], whole: bool
) -> Iterator[tuple[Group, pyo.ConcreteModel]]:
    data = read_data(side, scenario)
    if "stations" not in side.owner:
        yield NOBODY, instantiate(side, data)
        return
    groups = station_groups(scenario)
    if whole:
        yield from ((each, instantiate(side, data.take(each.vehicles, each.stations))) for each in groups)
    else:
        yield from zip(groups, LeanBuilder(side, names).models(data, groups), strict=True)


def _replayed_totals(scenario: Scenario, plan: Plan) -> dict[str, dict]:
    """The built-in totals that need no model to be added up."""
    totals = {"fleet_power": dict(enumerate(plan.fleet_power.tolist()))}
    if len(scenario.regions):
        totals["region_power"] = _by_index(
            scenario.regions.index, scenario.region_members @ plan.station_power
        )
    return totals


def _known(side: Composition, scenario: Scenario, plan: Plan, group: Group, name: str) -> dict | None:
    """The values of a station's variable, if a schedule holds them."""

    def by_car(values: np.ndarray) -> dict[tuple, float]:
        return _by_index(scenario.vehicles.index.values[group.vehicles], values[group.vehicles])

    def by_station(values: np.ndarray) -> dict[tuple, float]:
        return _by_index(scenario.stations.index.values[group.stations], values[group.stations])

    if name in ("charge", "discharge", "energy"):
        return by_car(getattr(plan, name))
    if name == "station_power":
        return by_station(plan.station_power)
    if name == "shortfall":
        own = np.flatnonzero(np.isin(scenario.trips["row"].to_numpy(), group.vehicles))
        trips = zip(
            *(scenario.trips[key].values[own].tolist() for key in ("vehicle", "departure")), strict=True
        )
        return dict(zip(trips, plan.shortfall[own].tolist(), strict=True))
    if name == side.built_in_name("curtailed") and plan.curtailed is not None:
        return by_station(plan.curtailed)
    if name not in (side.built_in_name("hold"), side.built_in_name("spare")):
        return None
    none = np.broadcast_to(0.0, plan.charge.shape)
    if name == side.built_in_name("spare"):
        return by_car(plan.holds.get(SPARE, none))
    return {
        (car, service, t): value
        for service, (offer, way) in services(scenario).items()
        for (car, t), value in by_car(plan.holds.get((offer.name, way), none)).items()
    }


def _load(model: pyo.Block, plan: Plan, group: Group, known: Callable[[str], dict | None]) -> Iterator[str]:
    """Give the variables the schedule's values. Yields a fault for each that is fixed at another."""
    supplied = [each for each, _ in vars(model).get("supplied", {}).values() if each.ctype is pyo.Var]
    for component in (*supplied, *model.component_objects(pyo.Var)):
        if component.is_reference():
            continue
        name, entries = component.name, entries_of(component)
        values: Iterable[float | None]
        if (given := known(name)) is None:
            values = [plan.variables.get((name, group.name, index_text(index))) for index in entries]
        else:
            values = map(given.__getitem__ if isinstance(given, defaultdict) else given.get, entries)
        for variable, value in zip(entries.values(), values, strict=True):
            if not variable.fixed:
                variable._value = value  # as set_value, which takes ten times as long
            elif value is not None and abs(value - variable.value) > TOLERANCE:
                yield f"{variable.name} is fixed at {variable.value:g}, but is {value:.6g}"


def _by_index(ids: Any, values: np.ndarray) -> dict[tuple, float]:
    return {
        (name, t): value
        for name, row in zip(ids, values.tolist(), strict=True)
        for t, value in enumerate(row)
    }


def _inspect(model: pyo.Block, side: Composition, group: Group, finding: Finding, moved: list[str]) -> None:
    place = "The fleet" if group is NOBODY else f'Station "{group.name}"'
    finding.breaches += [Breach("fixed", f"{place}: {text}") for text in moved]
    for name, component in model.component_map().items():
        block = side.owner[name].name if name in side.owner else "BuildAction"
        if component.active:
            finding.breaches += [
                Breach(block, f'{place}, block "{block}": {text}') for text in faults(component)
            ]
        role = getattr(component, "role", None) if component.ctype is pyo.Expression else None
        if role == "cost":
            cost = sum(map(value_of, entries_of(component).values()))
            finding.terms[block] = finding.terms.get(block, 0.0) + cost
        elif role == "power":
            power = list(map(value_of, entries_of(component).values()))
            finding.power[group.stations] += np.reshape(power, (len(group.stations), -1))


def faults(component: Any) -> Iterator[str]:
    """The rows and bounds in a component that the variables' present values break."""
    if component.ctype is pyo.Block:
        for block in component.values() if component.is_indexed() else [component]:
            for inner in block.component_objects((pyo.Var, pyo.Constraint), active=True):
                yield from faults(inner)
    if component.ctype not in (pyo.Var, pyo.Constraint):
        return
    is_variable = component.ctype is pyo.Var
    for each in entries_of(component).values():
        if is_variable:
            (least, most), value = each.bounds, value_of(each)
        elif each.active:
            least, body, most = each.to_bounded_expression(evaluate_bounds=True)
            value = value_of(body)
        else:
            continue
        if isnan(value):
            yield f"{each.name} has no value; variables.csv must hold every variable of the block"
            return
        excess = max(-inf if least is None else least - value, -inf if most is None else value - most)
        if excess > TOLERANCE + 1e-7 * abs(value):
            yield f"{each.name} is broken by {excess:.6g}"
        elif is_variable and abs(value - round(value)) > TOLERANCE and each.is_integer():
            yield f"{each.name} is {value:.6g}, not a whole number"
