"""A whole scenario, compiled: parts of a few stations each, and the fleet's own side."""

from collections import defaultdict
from dataclasses import dataclass, field, replace
from functools import reduce
from itertools import groupby, pairwise, starmap
from operator import or_

import numpy as np
import scipy.sparse as sp

from v2gpyomo.engine.compile.building import StarMap, StationBuild
from v2gpyomo.engine.compile.direct import compile_fleet_side
from v2gpyomo.engine.compile.entries import Entries, reach
from v2gpyomo.engine.compile.gathering import gather_facts
from v2gpyomo.engine.compile.part import Part
from v2gpyomo.engine.compile.program import Kind, starts_of
from v2gpyomo.errors import InputError
from v2gpyomo.formulation.adapting import unknown_id_warnings
from v2gpyomo.formulation.checks import checked_formulation
from v2gpyomo.formulation.compose import Formulation
from v2gpyomo.formulation.data import ModelData, Reach, read_data
from v2gpyomo.scenario.groups import Group, station_groups, well_mixed
from v2gpyomo.scenario.scenario import Scenario

# Sizes in car-steps. A part is one solver call: large enough to hide Python's overhead, small enough to
# stay in the processor's cache. They do not depend on the number of workers, so neither does the result.
PART_SIZE = 1_000
BATCH_SIZE = 25_000


@dataclass(frozen=True)
class CompiledFleet:
    parts: list[Part]  # any run of them is a fair sample of the fleet
    fleet: Part | None  # the fleet-level blocks, on the totals
    entries: Entries = field(default_factory=Entries)
    units: np.ndarray = field(default_factory=lambda: np.zeros(0))  # of each entry, in its total's unit
    notes: list[str] = field(default_factory=list)
    loose_costs: bool = False  # helper variables need not be tight, so only the replay knows the cost
    warnings: list[str] = field(default_factory=list)  # of users' blocks that may not mean what they seem to

    @property
    def sides(self) -> list[Part]:
        return [*self.parts, self.fleet] if self.fleet else self.parts

    @property
    def kind(self) -> Kind:
        return reduce(or_, (part.program.kind for part in self.sides))


def compile_fleet(
    scenario: Scenario, formulation: Formulation | None = None, spread: StarMap = starmap, watch: str = ""
) -> CompiledFleet:
    """`spread` shares out stations that are built one by one. `watch` names a constraint to label."""
    formulation = formulation or checked_formulation(scenario)
    fleet, entries = None, Entries()
    if formulation.fleet:
        data = read_data(formulation.fleet, scenario, reach_in(scenario, formulation))
        fleet, entries = compile_fleet_side(
            formulation.fleet, data, [each.name for each in formulation.totals], watch
        )
    data = read_data(formulation.station, scenario)
    parts, build = _compile_stations(scenario, formulation, data, entries, spread, watch)
    facts = gather_facts(scenario, formulation.station, data)
    parts = [replace(part, facts=facts.take(part.vehicles)) for part in parts]
    warnings = [*(each for side in formulation.sides for each in side.warnings), *build.warnings]
    warnings += unknown_id_warnings(formulation.station.model, data.labels)
    units = np.ones(entries.count)
    return _in_like_units(CompiledFleet(parts, fleet, entries, units, build.notes, warnings=warnings))


def reach_in(scenario: Scenario, formulation: Formulation) -> Reach:
    """For a total over the steps: the largest size that it can have, whatever the blocks."""

    def largest(name: str) -> np.ndarray:
        every = Entries.of({name: list(range(scenario.steps))}, {name: np.ones(scenario.steps, bool)})
        ends = sum(
            map(
                reach,
                _compile_stations(
                    scenario, formulation, read_data(formulation.station, scenario), every, starmap, ""
                )[0],
            ),
            np.zeros(1),
        )
        if not np.isfinite(ends).all():
            raise InputError("a fleet that sells above its buy price needs bounds on every power variable.")
        return np.abs(ends).max(axis=0)

    return largest


def _in_like_units(compiled: CompiledFleet) -> CompiledFleet:
    """Count each entry in the unit of the stations' variables, so that one penalty suits them all."""
    units = np.zeros(compiled.entries.count)
    for part in compiled.parts if len(units) else ():
        moves = np.repeat(part.program.lower < part.program.upper, np.diff(part.shares.indptr))
        np.maximum.at(units, part.shares.indices[moves], np.abs(part.shares.data[moves]))
    units[units == 0] = 1.0
    if compiled.fleet is None or (units == 1).all():
        return compiled
    *parts, fleet = (
        replace(each, shares=(sp.diags(1 / units) @ each.shares).tocsc()) for each in compiled.sides
    )
    return replace(compiled, parts=parts, fleet=fleet, units=units)


def _compile_stations(
    scenario: Scenario,
    formulation: Formulation,
    data: ModelData,
    entries: Entries,
    spread: StarMap,
    watch: str,
) -> tuple[list[Part], StationBuild]:
    keyed = [
        data.members[each.members].values
        for each in formulation.totals
        if each.keyed and each.name in entries.numbers
    ]
    families = _families(well_mixed(scenario, station_groups(scenario)), keyed)
    # A large fleet that nothing ties needs no small parts to draw samples from.
    large = not entries.count and len(scenario.vehicles) * scenario.steps > 2 * BATCH_SIZE
    part_size = PART_SIZE * (3 if large else 1)
    groups, part_cars = [group for family in families for group in family], part_size / scenario.steps
    firsts = starts_of(list(map(len, families)))
    runs = [
        (at + start, at + end)
        for at, family in zip(firsts, families, strict=False)
        for start, end in _runs(family, part_cars)
    ]
    size = max(1, BATCH_SIZE // part_size)
    build = StationBuild(formulation.station, data, groups, entries, watch, spread)
    return build.parts([runs[at : at + size] for at in range(0, len(runs), size)]), build


def _families(groups: list[Group], memberships: list[np.ndarray]) -> list[list[Group]]:
    """Groups that count for the same keys, such as a region's. No part mixes two such families."""
    keys: dict[int, list] = defaultdict(list)
    for total, (key, station) in enumerate(memberships):
        for each, at, size in zip(
            key.tolist(), station.tolist(), np.bincount(key)[key].tolist(), strict=True
        ):
            keys[at].append((total, -size, each))

    def family(group: Group) -> list:
        return sorted({key for at in group.stations.tolist() for key in keys[at]})

    return (
        [list(each) for _, each in groupby(sorted(groups, key=family), family)] if memberships else [groups]
    )


def _runs(groups: list[Group], cars: float) -> list[tuple[int, int]]:
    """Cut the groups into runs of about so many cars."""
    before = np.cumsum([0, *(max(1, len(group.vehicles)) for group in groups[:-1])])
    return list(pairwise([0, *(np.flatnonzero(np.diff(before // cars)) + 1), len(groups)]))
