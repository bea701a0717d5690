"""The stations' parts, by the quickest build that gives what plain Pyomo gives."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field

from pyomo.common.gc_manager import PauseGC

from v2gpyomo.engine.compile.batch import NotVectorisedError
from v2gpyomo.engine.compile.direct import compile_group, compile_groups
from v2gpyomo.engine.compile.entries import Entries
from v2gpyomo.engine.compile.fleet_wide import fleet_wide_warnings
from v2gpyomo.engine.compile.part import Part, join
from v2gpyomo.engine.compile.specimens import difference, differing_groups
from v2gpyomo.engine.compile.vectorised import compile_vectorised
from v2gpyomo.formulation.compose import compose_stations
from v2gpyomo.formulation.composition import Composition, is_built_in
from v2gpyomo.formulation.data import ModelData
from v2gpyomo.formulation.lean import NeedsWholeModelError
from v2gpyomo.model.declare import Block
from v2gpyomo.scenario.groups import Group

StarMap = Callable[[Callable, Iterable[tuple]], Iterable]
Runs = Sequence[tuple[int, int]]  # of groups; each makes a part


@dataclass(frozen=True)
class _Refusal:
    reason: str
    block: str | None = None  # whose rule would not run on arrays


@dataclass
class StationBuild:
    composition: Composition
    data: ModelData
    groups: list[Group]
    entries: Entries
    watch: str
    spread: StarMap
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)

    def parts(self, batches: Sequence[Runs]) -> list[Part]:
        composition = self.composition
        own = {name: block for name, block in composition.owner.items() if not is_built_in(block)}
        ordinary = {name for name, block in own.items() if not block.vectorised}
        declared = dict.fromkeys(block.name for block in own.values() if block.vectorised)
        sample = differing_groups(composition, self.data, self.groups) if own else []
        doubt = self._doubt(ordinary, set(own), [self.groups[at] for at in sample]) if declared else None
        built = doubt or self._fast(ordinary, batches)
        if isinstance(built, _Refusal) and declared and (doubt or built.block in declared):
            blocks = " or ".join(f'"{name}"' for name in ([built.block] if built.block else declared))
            self.warnings.append(
                f"Block {blocks} is declared vectorised, but {built.reason}. Pyomo built it station by "
                "station instead. Remove vectorised=True."
            )
            ordinary = set(own)
            built = self._fast(ordinary, batches)
        if isinstance(built, _Refusal):
            self.notes.append(f"Stations were built one by one, which is slower: {built.reason}.")
            built = self.plain([run for batch in batches for run in batch])
        if ordinary:
            self.warnings += fleet_wide_warnings(composition, self.data, self.groups, sample)
        return built

    def plain(self, runs: Runs) -> list[Part]:
        """The whole model of each group, in Pyomo."""
        blocks, altered, take = self.composition.blocks, self.composition.altered, self.data.take
        pieces = ([(take(g.vehicles, g.stations), g) for g in self.groups[start:end]] for start, end in runs)
        jobs = ((blocks, altered, each, self.entries, self.watch) for each in pieces)
        return list(self.spread(compile_groups, jobs))

    def _fast(self, by_station: set[str], batches: Sequence[Runs]) -> list[Part] | _Refusal:
        composition, given = self.composition, (by_station, self.entries, self.watch)
        jobs = ((self.data, self.groups[runs[0][0] : runs[-1][1]], runs) for runs in batches)
        taken = ((data.of_groups(groups), groups, runs, *given) for data, groups, runs in jobs)
        if by_station and len(batches) > 1:
            built = self.spread(
                _in_a_worker, ((composition.blocks, composition.altered, *job) for job in taken)
            )
        else:
            built = (_batch(composition, *job) for job in taken)
        parts = []
        for each in built:
            if isinstance(each, _Refusal):
                return each
            parts += each
        return parts

    def _doubt(self, ordinary: set[str], own: set[str], groups: list[Group]) -> _Refusal | None:
        """Whether the vectorised blocks give something else on arrays than they give in Pyomo."""
        composition, data = self.composition, self.data.of_groups(groups)

        def build(by_station: set[str]) -> list[Part] | _Refusal:
            return _batch(composition, data, groups, [(0, len(groups))], by_station, self.entries, "")

        if isinstance(on_arrays := build(ordinary), _Refusal):
            return None  # the whole build refuses too
        if isinstance(in_pyomo := build(own), _Refusal):
            alone = ((self.data.take(group.vehicles, group.stations), group) for group in groups)
            in_pyomo = [compile_group(composition, *each, self.entries, "") for each in alone]
        what = difference(join(on_arrays), join(in_pyomo))
        return _Refusal(f"{what} come out otherwise on arrays than in plain Pyomo") if what else None


def _in_a_worker(blocks: list[Block], altered: set[str], *job: object) -> list[Part] | _Refusal:
    return _batch(compose_stations(blocks, altered), *job)  # type: ignore[arg-type]


def _batch(
    composition: Composition,
    data: ModelData,
    groups: list[Group],
    runs: Runs,
    by_station: set[str],
    entries: Entries,
    watch: str,
) -> list[Part] | _Refusal:
    try:
        with PauseGC():  # its passes over so many small objects would take a third of the time
            whole = compile_vectorised(composition, data, groups, entries, watch, by_station)
    except NotVectorisedError as error:
        return _Refusal(str(error), error.block)
    except NeedsWholeModelError as error:
        return _Refusal(str(error))
    return [whole.groups(start - runs[0][0], end - runs[0][0]) for start, end in runs]
