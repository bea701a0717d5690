"""A whole scenario, compiled: parts of a few stations each, and the fleet's own side."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field
from functools import reduce
from itertools import pairwise, starmap
from operator import or_

import numpy as np

from v2gpyomo.engine.compile.batch import NotVectorisedError
from v2gpyomo.engine.compile.direct import compile_group, compile_groups
from v2gpyomo.engine.compile.part import Part
from v2gpyomo.engine.compile.presolve import implied_bounds
from v2gpyomo.engine.compile.program import Kind
from v2gpyomo.engine.compile.vectorised import compile_vectorised
from v2gpyomo.errors import InputError
from v2gpyomo.formulation.checks import checked_formulation
from v2gpyomo.formulation.compose import Formulation, formulate
from v2gpyomo.formulation.data import ModelData, read_data
from v2gpyomo.scenario.groups import NOBODY, Group, station_groups, well_mixed
from v2gpyomo.scenario.scenario import Scenario

# Sizes in car-steps. A part is one solver call: large enough to hide Python's overhead, small enough to
# stay in the processor's cache. They do not depend on the number of workers, so neither does the result.
PART_SIZE = 1_000
BATCH_SIZE = 25_000

StarMap = Callable[[Callable, Iterable[tuple]], Iterable]


@dataclass(frozen=True)
class CompiledFleet:
    parts: list[Part]  # any run of them is a fair sample of the fleet
    fleet: Part | None  # the fleet-level blocks, on `fleet_power`
    notes: list[str] = field(default_factory=list)

    @property
    def sides(self) -> list[Part]:
        return [*self.parts, self.fleet] if self.fleet else self.parts

    @property
    def kind(self) -> Kind:
        return reduce(or_, (part.program.kind for part in self.sides))


def compile_fleet(
    scenario: Scenario, formulation: Formulation | None = None, spread: StarMap = starmap
) -> CompiledFleet:
    """`spread` shares out the work where stations must be built one by one."""
    formulation = formulation or checked_formulation(scenario)
    parts, notes = _compile_stations(scenario, formulation, spread)
    side = formulation.fleet
    fleet = compile_group(side, read_data(side, scenario), NOBODY) if side else None
    return CompiledFleet(parts, fleet, notes)


def fleet_power_range(scenario: Scenario) -> np.ndarray:
    """The least and the most that the fleet can draw in each step, whatever its blocks."""
    parts, _ = _compile_stations(scenario, formulate(scenario.config), starmap)
    ends = np.sum(
        [np.array(implied_bounds(part.program))[:, part.power].sum(axis=1) for part in parts], axis=0
    )
    if not np.isfinite(ends).all():
        raise InputError("a fleet that sells above its buy price needs bounds on every power variable.")
    return ends


def _compile_stations(
    scenario: Scenario, formulation: Formulation, spread: StarMap
) -> tuple[list[Part], list[str]]:
    station, data = formulation.station, read_data(formulation.station, scenario)
    groups = well_mixed(scenario, station_groups(scenario))
    reasons = [
        f'block "{block.name}" is not declared vectorised' for block in station.blocks if not block.vectorised
    ]
    if not reasons:
        try:
            return list(_vectorised_parts(formulation, data, groups)), []
        except NotVectorisedError as error:
            reasons = [f"the fast build refused {error}"]
    jobs = (
        (station.blocks, station.altered, [(data.take(g.vehicles, g.stations), g) for g in groups[start:end]])
        for start, end in _runs(groups, PART_SIZE / scenario.steps)
    )
    return list(spread(compile_groups, jobs)), [f"Stations were built one by one: {reasons[0]}."]


def _vectorised_parts(formulation: Formulation, data: ModelData, groups: list[Group]) -> Iterator[Part]:
    steps = len(data.labels["steps"])
    for start, end in _runs(groups, BATCH_SIZE / steps):
        batch = groups[start:end]
        rows = (
            np.concatenate([getattr(group, axis) for group in batch]) for axis in ("vehicles", "stations")
        )
        whole = compile_vectorised(formulation.station, data.take(*rows), batch)
        yield from starmap(whole.groups, _runs(batch, PART_SIZE / steps))


def _runs(groups: list[Group], cars: float) -> list[tuple[int, int]]:
    """Cut the groups into runs of about so many cars."""
    before = np.cumsum([0, *(max(1, len(group.vehicles)) for group in groups[:-1])])
    return list(pairwise([0, *(np.flatnonzero(np.diff(before // cars)) + 1), len(groups)]))
