"""Build, edit and solve as separate steps: the concrete Pyomo model of a fleet or of one station."""

from dataclasses import dataclass, replace
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

from v2gpyomo import blocks
from v2gpyomo.engine.clock import Deadline, gentle_interrupt
from v2gpyomo.engine.compile.direct import Reading, origin_of
from v2gpyomo.engine.compile.fleet import CompiledFleet, reach_in
from v2gpyomo.engine.core import Engine, Progress, explained
from v2gpyomo.engine.integers.subproblem import InfeasibleError
from v2gpyomo.errors import InputError, SolveError, did_you_mean
from v2gpyomo.formulation.checks import checked_formulation
from v2gpyomo.formulation.compose import (
    Composition,
    Formulation,
    compose,
    compose_stations,
    total_cost,
    without_fleet_blocks,
)
from v2gpyomo.formulation.data import index_text, instantiate, read_data
from v2gpyomo.formulation.loading import with_options
from v2gpyomo.formulation.support import require_supported
from v2gpyomo.model import pyo
from v2gpyomo.model.declare import describe
from v2gpyomo.model.totals import declare_reading
from v2gpyomo.output.result import Result
from v2gpyomo.results.plan import Plan
from v2gpyomo.results.verification.check import Verdict, check_all
from v2gpyomo.results.verification.own_blocks import faults
from v2gpyomo.results.verification.replay import Breach
from v2gpyomo.scenario.groups import Group, station_groups
from v2gpyomo.scenario.options import ModelOptions
from v2gpyomo.scenario.scenario import Scenario


@dataclass(frozen=True)
class Origin:
    """What a concrete model was built from. A clone of the model shares it."""

    scenario: Scenario
    formulation: Formulation

    def __deepcopy__(self, memo: dict) -> "Origin":
        return self


def build(scenario: Scenario | str | Path, station: str | None = None, **options: Any) -> pyo.ConcreteModel:
    """The concrete Pyomo model, to print, change, and hand to `solve`. Its objective is `total_cost`.

    station: only this one, with those that one-way trips tie to it, and without fleet-level blocks.
    options: as for `solve`.

    With blocks of your own, each station is a sub-block `group[ID]`, so that they see one at a time.
    The built-in variables and constraints are at the top level in any case.
    """
    scenario = with_options(scenario, options)
    if scenario.config.terms.get("peak_shaving", {}).get("after"):
        raise InputError(
            "peak_shaving with `after` is two solves, not one model. Remove `after` to build it."
        )
    if station is not None:
        scenario = one_station(scenario, station)
    formulation = checked_formulation(scenario)
    if formulation.own and station is None:
        model = _by_station(scenario, formulation)
    else:
        whole = flat_composition(formulation)
        model = instantiate(whole, read_data(whole, scenario, reach_in(scenario, formulation)))
    sides = [model, *getattr(model, "group", {}).values()]
    model.total_cost = pyo.Objective(expr=sum(map(total_cost, sides)))
    model.name, model.origin = "fleet" if station is None else "station", Origin(scenario, formulation)
    return model


def one_station(scenario: Scenario, station: str) -> Scenario:
    ids = scenario.stations.index
    if station not in ids:
        raise InputError(f'there is no station "{station}".{did_you_mean(str(station), ids)}')
    group = next(group for group in station_groups(scenario) if station in ids[group.stations])
    alone = scenario.only_stations(ids[group.stations])
    return replace(alone, config=without_fleet_blocks(scenario.config), regions=scenario.regions.iloc[:0])


def flat_composition(formulation: Formulation) -> Composition:
    """The station and fleet blocks on one model. Cuts are left out: an edit could make them wrong."""
    chosen = [block for block in formulation.station.blocks if not block.cut_for]
    if formulation.fleet:
        chosen += [*formulation.fleet.blocks[1:], describe(blocks.fleet_balance)]
    return compose(chosen, formulation.altered)


def _by_station(scenario: Scenario, formulation: Formulation) -> pyo.ConcreteModel:
    top = formulation.fleet or compose([describe(blocks.horizon)])
    model = instantiate(top, read_data(top, scenario, reach_in(scenario, formulation)))
    model.vehicles = pyo.Set(initialize=list(scenario.vehicles.index))
    model.stations = pyo.Set(initialize=list(scenario.stations.index))
    station = compose_stations(
        [each for each in formulation.station.blocks if not each.cut_for], formulation.altered
    )
    data, groups = read_data(station, scenario), station_groups(scenario)
    model.group = pyo.Block([group.name for group in groups])
    for group in groups:
        model.group[group.name].transfer_attributes_from(
            instantiate(station, data.take(group.vehicles, group.stations))
        )
    for name, component in station.model.component_map((pyo.Var, pyo.Constraint)).items():
        if station.owner[name].vectorised or name in ("charge", "discharge", "energy", "shortfall"):
            members = {
                index: each for sub in model.group.values() for index, each in sub.component(name).items()
            }
            model.add_component(name, pyo.Reference(members, ctype=component.ctype))
    for total in formulation.totals if formulation.fleet else ():
        shares: dict[Any, list] = {index: [] for index in model.component(total.name)}
        for sub in model.group.values():
            for index, share in sub.component(total.share).items():
                shares[index].append(share)
        over = [model.component(total.name).index_set()] if None not in shares else []
        sums = {index: pyo.quicksum(each) for index, each in shares.items()}
        model.add_component(total.share, pyo.Expression(*over, initialize=sums))
        declare_reading(model, total)
    return model


def solve_model(model: Any, progress: Progress | None, options: dict[str, Any]) -> Result:
    """Solve a model from `build` as it now stands, and load the solution into its variables."""
    origin = getattr(model, "origin", None)
    if not isinstance(origin, Origin):
        raise InputError("solve takes a scenario, its path, or a model from v2gpyomo.build.")
    if late := options.keys() & ModelOptions.model_fields:
        raise InputError(
            f"{', '.join(late)} would change the model, which is built already. Give it to build."
        )
    scenario = with_options(origin.scenario, options)
    if scenario.config.solve.method == "admm" and model.name == "fleet":
        raise InputError('an edited fleet is one problem. Use method="monolithic", or make the edit a block.')
    reading = _read(model, origin.formulation)
    everything = Group("", np.arange(len(scenario.stations)), np.arange(len(scenario.vehicles)))
    name_of = (lambda variable: _stored_as(variable, scenario, model)) if origin.formulation.own else None
    part = reading.as_part(model, everything, origin.formulation.station, name_of)
    compiled = CompiledFleet([part], None)
    departures: list[Breach] = []

    def judge(plans: list[Plan]) -> list[Verdict]:
        """The edited model decides what is valid. Where that departs from the scenario, say so."""
        point = next(iter(engine.last_run.standing.best.points), None) if engine.last_run else None
        first, *others = check_all(scenario, plans)
        unchecked = [Breach("model", "the solver has no schedule for the edited model yet")]
        if point is None or not (point.valid or scenario.config.solve.complementarity == "relaxed"):
            return [replace(verdict, breaches=unchecked) for verdict in (first, *others)]
        for variable, value in zip(reading.variables, point.x.tolist(), strict=False):
            variable.set_value(value, skip_validation=True)
        departures.extend(first.breaches)
        own = [Breach("model", text) for text in faults(model)]
        return [replace(first, breaches=own), *(replace(verdict, breaches=unchecked) for verdict in others)]

    with gentle_interrupt(), Engine(scenario.config.solve, progress) as engine:
        try:
            result = engine.solve_compiled(
                scenario, compiled, Deadline(engine.options.time_limit), judge=judge
            )
        except InfeasibleError:
            raise SolveError(explained(lambda diagnosis: diagnosis.conflict("this model", reading))) from None
    if departures and result.status != "relaxed":
        warning = f"The schedule keeps your edited model, but not the scenario as written: {departures[0]}"
        result = replace(result, warnings=[*result.warnings, warning])
    return result


def _read(model: pyo.ConcreteModel, formulation: Formulation) -> Reading:
    objectives = list(model.component_data_objects(pyo.Objective, active=True))
    if len(objectives) != 1 or objectives[0].sense != pyo.minimize:
        raise InputError("the model must have one active objective, and minimise it. Edit model.total_cost.")

    @cache
    def origin(name: str) -> tuple[int, int]:
        return max(origin_of(side, name) for side in formulation.sides)

    require_supported(model)
    with formulation.station.blaming("the model cannot be read"):
        return Reading(model, objectives[0].expr, lambda each: origin(each.local_name))


def _stored_as(variable: Any, scenario: Scenario, model: pyo.ConcreteModel) -> tuple[str, str, str]:
    """The key that `verify` looks a variable up by."""
    home = variable.parent_block()
    while home is not model and home.parent_component() is not model.component("group"):
        home = home.parent_block()
    group = (
        home.index() if home is not model else scenario.stations.index[0] if model.name == "station" else ""
    )
    return (
        variable.parent_component().getname(fully_qualified=True, relative_to=home),
        group,
        index_text(variable.index()),
    )
