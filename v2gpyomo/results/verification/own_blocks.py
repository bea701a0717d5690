"""A user's blocks have no second statement, so Pyomo evaluates them on the schedule."""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from math import nan
from typing import Any

import numpy as np
import pandas as pd

from v2gpyomo.blocks.reserve_holds import services
from v2gpyomo.formulation.compose import Composition, formulate, is_built_in
from v2gpyomo.formulation.data import instantiate, read_data, variable_key
from v2gpyomo.model import pyo
from v2gpyomo.model.declare import with_role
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
    breaches: list[Breach] = field(default_factory=list)
    terms: dict[str, float] = field(default_factory=dict)
    tables: dict[str, pd.Series] = field(default_factory=dict)


def evaluate(scenario: Scenario, plans: list[Plan]) -> tuple[frozenset[str], list[Finding]]:
    """The built-in blocks that the replay must leave alone, and what Pyomo finds in their place."""
    formulation = formulate(scenario)
    altered = set(formulation.altered)
    findings = [Finding(np.zeros_like(scenario.base_kw)) for _ in plans]
    gathered = [OwnTables(scenario) for _ in plans]
    totals = [_replayed_totals(scenario, plan) for plan in plans]
    for side in formulation.sides:
        wanted = {
            name
            for name, block in side.owner.items()
            if not is_built_in(block) or block.name in formulation.altered
        }
        adding = [total for total in totals_of(side.model) if total.name not in totals[0]]
        if not wanted and not (adding and formulation.fleet and formulation.fleet.own):
            continue
        data, lean = read_data(side, scenario), _without_other_rows(side, wanted)
        for group in station_groups(scenario) if side is formulation.station else [NOBODY]:
            model = instantiate(lean, data if group is NOBODY else data.take(group.vehicles, group.stations))
            if side.scripted:
                rows = model.component_map(pyo.Constraint).items()
                altered |= {
                    side.owner[name].name
                    for name, each in rows
                    if name in side.owner and not all(row.active for row in each.values())
                }
            for plan, finding, own, sums in zip(plans, findings, gathered, totals, strict=True):
                moved = list(
                    _load(
                        model, plan, group, sums if group is NOBODY else _known(side, scenario, plan, group)
                    )
                )
                for total in adding:
                    summed = sums.setdefault(total.name, defaultdict(float))
                    for index, share in model.component(total.share).items():
                        summed[index] += _value(share)
                _inspect(model, side, wanted, group, finding, moved)
                own.add(model, wanted, group.name)
    for finding, own in zip(findings, gathered, strict=True):
        finding.tables = own.tables()
    return frozenset(altered.union(*(_RESTS_ON.get(name, ()) for name in altered))), findings


def _without_other_rows(side: Composition, wanted: set[str]) -> Composition:
    if side.scripted:
        return side
    model = side.model.clone()
    for name in set(model.component_map(pyo.Constraint)) - wanted:
        model.del_component(name)
    return replace(side, model=model)


def _replayed_totals(scenario: Scenario, plan: Plan) -> dict[str, dict]:
    """The built-in totals that need no model to be added up."""
    totals = {"fleet_power": dict(enumerate(plan.fleet_power.tolist()))}
    if len(scenario.regions):
        totals["region_power"] = _by_index(
            scenario.regions.index, scenario.region_members @ plan.station_power
        )
    return totals


def _known(side: Composition, scenario: Scenario, plan: Plan, group: Group) -> dict[str, dict]:
    """The values of the stations' variables that a schedule holds."""
    cars, stations = scenario.vehicles.index[group.vehicles], scenario.stations.index[group.stations]
    known = {
        name: _by_index(cars, getattr(plan, name)[group.vehicles])
        for name in ("charge", "discharge", "energy")
    }
    known["station_power"] = _by_index(stations, plan.station_power[group.stations])
    own = np.flatnonzero(np.isin(scenario.trips["row"].to_numpy(), group.vehicles))
    trips = zip(*(scenario.trips[key].to_numpy()[own] for key in ("vehicle", "departure")), strict=True)
    known["shortfall"] = dict(zip(trips, plan.shortfall[own].tolist(), strict=True))
    if (name := side.built_in_name("curtailed")) and plan.curtailed is not None:
        known[name] = _by_index(stations, plan.curtailed[group.stations])
    if name := side.built_in_name("hold"):
        none = np.zeros(plan.charge.shape)
        known[name] = {
            (car, service, t): value
            for service, (offer, way) in services(scenario).items()
            for (car, t), value in _by_index(
                cars, plan.holds.get((offer.name, way), none)[group.vehicles]
            ).items()
        }
        known[side.built_in_name("spare") or ""] = _by_index(
            cars, plan.holds.get(SPARE, none)[group.vehicles]
        )
    return known


def _load(model: pyo.ConcreteModel, plan: Plan, group: Group, known: dict[str, dict]) -> Iterator[str]:
    """Give the variables the schedule's values. Yields a fault for each that is fixed at another."""
    for component in model.component_objects(pyo.Var):
        values = known.get(component.name)
        for index, variable in component.items():
            value = (
                plan.variables.get(variable_key(variable, group.name))
                if values is None
                else values[index]
                if isinstance(values, defaultdict)
                else values.get(index)
            )
            if not variable.fixed:
                variable.set_value(value, skip_validation=True)
            elif value is not None and abs(value - variable.value) > TOLERANCE:
                yield f"{variable.name} is fixed at {variable.value:g}, but is {value:.6g}"


def _by_index(ids: Any, values: np.ndarray) -> dict[tuple, float]:
    return {
        (name, t): value
        for name, row in zip(ids, values.tolist(), strict=True)
        for t, value in enumerate(row)
    }


def _inspect(
    model: pyo.ConcreteModel,
    side: Composition,
    wanted: set[str],
    group: Group,
    finding: Finding,
    moved: list[str],
) -> None:
    place = "The fleet" if group is NOBODY else f'Station "{group.name}"'
    finding.breaches += [Breach("fixed", f"{place}: {text}") for text in moved]
    for name, component in model.component_map().items():
        if (name in wanted or side.scripted) and component.active:  # a script can have changed anything
            block = side.owner[name].name if name in side.owner else "BuildAction"
            finding.breaches += [
                Breach(block, f'{place}, block "{block}": {text}') for text in faults(component)
            ]
    for term in with_role(model, "cost"):
        if term.local_name in wanted:
            block = side.owner[term.local_name].name
            finding.terms[block] = finding.terms.get(block, 0.0) + sum(map(_value, term.values()))
    for term in with_role(model, "power"):
        finding.power[group.stations] += np.reshape(
            [_value(each) for each in term.values()], (len(group.stations), -1)
        )


def faults(component: Any) -> Iterator[str]:
    """The rows and bounds in a component that the variables' present values break."""
    if component.ctype is pyo.Block:
        for block in component.values() if component.is_indexed() else [component]:
            for inner in block.component_objects((pyo.Var, pyo.Constraint), active=True):
                yield from faults(inner)
    if component.ctype not in (pyo.Var, pyo.Constraint):
        return
    for each in component.values():
        if not each.active:
            continue
        is_variable = component.ctype is pyo.Var
        value = _value(each if is_variable else each.body)
        excess = max(
            -np.inf if each.lb is None else each.lb - value, -np.inf if each.ub is None else value - each.ub
        )
        if np.isnan(value):
            yield f"{each.name} has no value; variables.csv must hold every variable of the block"
        elif excess > TOLERANCE + 1e-7 * abs(value):
            yield f"{each.name} is broken by {excess:.6g}"
        elif is_variable and each.is_integer() and abs(value - round(value)) > TOLERANCE:
            yield f"{each.name} is {value:.6g}, not a whole number"


def _value(expression: Any) -> float:
    value = pyo.value(expression, exception=False)
    return nan if value is None else float(value)
