"""Which blocks a scenario has, and the abstract models that they make."""

import logging
import traceback
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from v2gpyomo import blocks as built_in
from v2gpyomo.errors import InputError, Problem, did_you_mean
from v2gpyomo.formulation.giving_way import FIRST_BLOCKS, FIRST_NAMES, Renamed
from v2gpyomo.formulation.references import blame, resolve
from v2gpyomo.model import pyo
from v2gpyomo.model.declare import Block, BlockFunction, describe, with_role
from v2gpyomo.model.sources import Source, sourced_as
from v2gpyomo.model.totals import Total, stations_only, totals_of
from v2gpyomo.scenario.config import Config
from v2gpyomo.scenario.reserve import sells_reserve
from v2gpyomo.scenario.scenario import Scenario

_FRAME = ("horizon", "places", "fleet_meter", "region_meters", "fleet_balance")
_HINTS = {
    "been constructed": "The model is abstract here: write a rule. To remove a row, use model.del_component.",
    "is not valid for indexed component": "A block sees one station at a time, and in `simulate` one window. "
    "Index by m.vehicles and m.steps, and take data by car from vehicle_column or from a rule.",
}
_MIRROR = describe(built_in.fleet_balance)  # the owner of the totals in the fleet's model


class _NameTakenError(Exception):
    """A user's block and a built-in one declare a name that the built-in one can give up."""


@dataclass
class Composition:
    """An abstract model, and which block declared each of its components."""

    model: pyo.AbstractModel = field(default_factory=pyo.AbstractModel)
    blocks: list[Block] = field(default_factory=list)
    owner: dict[str, Block] = field(default_factory=dict)
    altered: set[str] = field(default_factory=set)  # built-in blocks that no longer mean what they say
    renamed: dict[str, str] = field(default_factory=dict)  # built-in names that have given way

    def add(self, block: Block) -> None:
        if block.cut_for and (self.scripted or not all(map(self.has, block.cut_for))):
            return
        before = dict(self.model.component_map())
        self.blocks.append(block)
        with self.blaming(f'block "{block.name}" failed'):
            block.declare(
                Renamed(self.model, self.renamed) if self.renamed and is_built_in(block) else self.model
            )
        for name, component in before.items():
            now, first = self.model.component(name), self.owner[name]
            if now is not None and now is not component:
                fixed = (
                    name in {*FIRST_NAMES, *self.renamed.values()}
                    or first is _MIRROR
                    or self._of_a_total(name)
                )
                if is_built_in(first) != is_built_in(block) and not fixed:
                    raise _NameTakenError(name)
                raise InputError(
                    f'the blocks "{first.name}" and "{block.name}" both declare "{name}". Rename yours. '
                    "To take a built-in block's place, list yours under [model.replace]."
                )
            if now is None or not component.active:
                self.altered.add(first.name)
        for name, component in self.model.component_map().items():
            if name in before:
                continue
            self.owner[name] = block
            if component.ctype is pyo.Constraint and not is_built_in(block):
                _allow_trivial_rows(component)

    @property
    def own(self) -> list[Block]:
        return [block for block in self.blocks if not is_built_in(block)]

    @property
    def scripted(self) -> bool:
        """Whether a block runs code on each instance, which can change anything in it."""
        return bool(self.model.component_map(pyo.BuildAction))

    def has(self, name: str) -> bool:
        """Whether a built-in block is there, as it was written."""
        return name not in self.altered and any(
            block.name == name and is_built_in(block) for block in self.blocks
        )

    def built_in_name(self, name: str) -> str | None:
        """The name under which a built-in component stands here, if it does."""
        name = self.renamed.get(name, name)
        return name if name in self.owner and is_built_in(self.owner[name]) else None

    def line_of(self, component: str) -> tuple[str | None, int | None]:
        """The file and line of a component's rule, or else of its block."""
        declared = self.model.component(component)
        rule = declared.total.rule if hasattr(declared, "total") else self.owner[component].declare
        code = getattr(rule, "__code__", None)
        return (Path(code.co_filename).name, code.co_firstlineno) if code else (None, None)

    @contextmanager
    def blaming(self, what: str) -> Iterator[None]:
        """Turn a fault in a block into a message with its file and line."""
        log = logging.getLogger("pyomo")
        level = log.level
        log.setLevel(logging.CRITICAL)
        try:
            yield
        except (InputError, MemoryError, _NameTakenError):
            raise
        except Exception as error:
            code = [getattr(block.declare, "__code__", None) for block in self.own]
            problem = blame(error, self._with_block(what, error), [each.co_filename for each in code if each])
            hints = [hint for sign, hint in _HINTS.items() if sign in problem.message]
            if isinstance(error, AttributeError) and error.name:
                hints += self._unknown_name(error.name)
            if self.altered and isinstance(error, AttributeError):
                hints = ["Other blocks need what a dropped or replaced block declared: declare it in yours."]
            message = "\n".join([problem.message, *hints[:1]])
            raise InputError(replace(problem, message=message)) from error
        finally:
            log.setLevel(level)

    def _of_a_total(self, name: str) -> bool:
        return any(name in (each.share, each.keys, each.members) for each in totals_of(self.model))

    def _with_block(self, what: str, error: Exception) -> str:
        """Name the block in whose lines the fault lies."""
        frames = {frame.f_code for frame, _ in traceback.walk_tb(error.__traceback__)}
        codes = ((block, getattr(block.declare, "__code__", None)) for block in self.own)
        block = next((block for block, code in codes if code and frames & set(code.co_consts)), None)
        return f'block "{block.name}": {what}' if block and not what.startswith("block") else what

    def _unknown_name(self, name: str) -> list[str]:
        if "stations" in self.owner:
            spanning = name in ("fleet_power", *(total.name for total in totals_of(self.model)))
            return [f'Only a block with @block(level="fleet") sees {name}.'] * spanning
        totals = [each for each, block in self.owner.items() if block is _MIRROR and each[-5:] != "_keys"]
        return [
            f"A fleet-level block sees only steps, dt and the totals: {', '.join(totals)}."
            f"{did_you_mean(name, totals)} Declare any other with @v2gpyomo.total in a station-level block."
        ]


@dataclass(frozen=True)
class Formulation:
    """The station model, and the fleet model if any block spans the fleet."""

    station: Composition
    fleet: Composition | None

    @property
    def sides(self) -> list[Composition]:
        return [self.station, self.fleet] if self.fleet else [self.station]

    @property
    def own(self) -> list[Block]:
        return [block for side in self.sides for block in side.own]

    @property
    def totals(self) -> list[Total]:
        return totals_of(self.station.model)

    @property
    def altered(self) -> frozenset[str]:
        return frozenset().union(*(side.altered for side in self.sides))


def is_built_in(block: Block) -> bool:
    return built_in.BUILT_IN.get(block.name) is block.declare


def formulate(source: Scenario | Config) -> Formulation:
    """Given only a configuration, blocks that depend on the tables are there if the others need them."""
    chosen, altered = _choose(source.config if isinstance(source, Scenario) else source)
    if isinstance(source, Scenario):
        return _formulation([each for each in chosen if not each.applies or each.applies(source)], altered)
    try:
        return _formulation([each for each in chosen if not (each.applies and is_built_in(each))], altered)
    except InputError:
        return _formulation(chosen, altered)


def _formulation(chosen: list[Block], altered: set[str]) -> Formulation:
    spanning = [block for block in chosen if block.level == "fleet"]
    local = [
        block
        for block in chosen
        if block.level == "station" and (spanning or block.declare is not built_in.fleet_meter)
    ]
    station = compose_stations(local, altered)
    if not spanning:
        return Formulation(station, None)

    def seeing_totals() -> Composition:
        fleet = compose([describe(built_in.horizon)])
        for total in totals_of(station.model):
            _mirror(total, station, fleet)
        return fleet

    return Formulation(station, compose(spanning, start=seeing_totals))


def _mirror(total: Total, station: Composition, fleet: Composition) -> None:
    """Give the fleet's model a variable for a total, over sets like those of the stations' share."""
    share, model = station.model.component(total.share), fleet.model
    sets = list(share.index_set().subsets()) if share.is_indexed() else []
    if total.keyed:
        sets[0] = station.model.component(total.keys)
    for at, original in enumerate(sets):
        name = original.local_name
        if not (name in fleet.owner and name in station.owner):
            name = name if hasattr(original, "source") else f"{total.name}_index_{at}"
            model.add_component(name, _same_members(original, station))
        sets[at] = model.component(name)
    model.add_component(total.name, pyo.Var(*sets, doc=share.doc))
    fleet.owner |= {name: _MIRROR for name in model.component_map() if name not in fleet.owner}


def _same_members(original: Any, station: Composition) -> pyo.Set:
    if getattr(getattr(original, "source", None), "labels", False):
        return sourced_as(pyo.Set(dimen=1, doc=original.doc), original.source)
    if original.local_name not in station.owner:  # given as a list or a range
        original.construct()
        return pyo.Set(initialize=list(original))
    return sourced_as(pyo.Set(), Source(lambda *_: (station, original.local_name), like_station_set=True))


def fleet_terms(config: Config) -> list[str]:
    """The fleet-level blocks that have a cost."""
    fleet = formulate(config).fleet
    return (
        sorted({fleet.owner[term.local_name].name for term in with_role(fleet.model, "cost")})
        if fleet
        else []
    )


def without_fleet_blocks(config: Config, keep_rows: bool = False) -> Config:
    """The scenario with no fleet-level term or own block. With `keep_rows`, a user's rows stay."""
    fleet = formulate(config).fleet
    if fleet is None:
        return config
    terms = [describe(term) for term in built_in.TERMS]
    names, model = (
        {block.name for block in fleet.blocks if block in terms or not is_built_in(block)},
        config.model,
    )
    if not names:
        return config
    if keep_rows:
        harmless = (pyo.Param, pyo.Set, pyo.Expression)
        limiting = {
            fleet.owner[name].name
            for name, each in fleet.model.component_map().items()
            if each.ctype not in harmless
        }
        kept = limiting & {block.name for block in fleet.own} - FIRST_BLOCKS
        blocks = [_costless(each) if describe(resolve(each)).name in kept else each for each in model.blocks]
        names, model = names - kept, model.model_copy(update={"blocks": blocks})
    objective = {"energy_cost": False, **config.objective, **config.terms, **dict.fromkeys(names, False)}
    return config.model_copy(update={"objective": objective, "model": model})


def _costless(reference: Any) -> BlockFunction:
    function = resolve(reference)

    def rows_only(model: pyo.AbstractModel) -> None:
        earlier = set(model.component_map())
        function(model)
        for term in with_role(model, "cost"):
            if term.local_name not in earlier:
                del term.role

    rows_only.__name__ = describe(function).name
    rows_only.__dict__["block"] = replace(describe(function), declare=rows_only)
    return rows_only


def total_cost(model: pyo.Block) -> Any:
    return pyo.quicksum(part for term in with_role(model, "cost") for part in term.values())


def compose(
    blocks: Iterable[Block], altered: Iterable[str] = (), start: Callable[[], Composition] = Composition
) -> Composition:
    blocks, altered = list(blocks), set(altered)
    renamed: dict[str, str] = {}
    while True:
        composition = start()
        composition.altered, composition.renamed = set(altered), dict(renamed)
        try:
            for block in blocks:
                composition.add(block)
        except _NameTakenError as taken:
            (name,) = taken.args
            renamed[name] = f"built_in_{name}"
        else:
            return composition


def compose_stations(blocks: Iterable[Block], altered: Iterable[str]) -> Composition:
    return compose(blocks, altered, lambda: Composition(stations_only(pyo.AbstractModel())))


def _choose(config: Config) -> tuple[list[Block], set[str]]:
    """The blocks in force, in order, and the built-in ones that were dropped or replaced."""
    options = config.model
    problems: list[Problem] = []

    def find(reference: Any, *key: str) -> list[Block]:
        try:
            return [describe(resolve(reference))]
        except InputError as error:
            problems.extend(replace(problem, key=("model", *key)) for problem in error.problems)
            return []

    own = [block for reference in options.blocks for block in find(reference, "blocks")]
    names = [block.name for block in own]
    for name in dict.fromkeys(names):
        if name in FIRST_BLOCKS:
            message = (
                f'"{name}" is the name of a built-in block. Rename yours, or list it under [model.replace].'
            )
            problems.append(Problem(message, key=("model", "blocks")))
        elif names.count(name) > 1:
            problems.append(Problem(f'two blocks are named "{name}". Rename one.', key=("model", "blocks")))
    changeable = [name for name in built_in.BUILT_IN if name not in _FRAME]
    for key in ("drop", "replace"):
        for name in getattr(options, key):
            if name not in changeable:
                hint = did_you_mean(name, changeable) or f" These can be: {', '.join(changeable)}."
                problems.append(Problem(f'"{name}" is no block to {key}.{hint}', key=("model", key)))
    terms = [term.__name__ for term in built_in.TERMS]
    if not problems:  # else a block that failed to load may be the missing term
        for name in config.objective:
            if name not in terms + names:
                hint = did_you_mean(name, terms + names) or " List its block under [model] blocks."
                problems.append(Problem(f'"{name}" is no objective term.{hint}', key=("objective", name)))

    def standard(functions: Iterable[BlockFunction]) -> Iterator[Block]:
        for block in map(describe, functions):
            if block.name in options.replace:
                for substitute in find(options.replace[block.name], "replace", block.name):
                    level = block.level if block.level == "fleet" else substitute.level
                    yield replace(substitute, name=block.name, level=level)
            elif block.name not in options.drop:
                yield block

    chosen = [
        *standard(built_in.PHYSICS),
        *standard(built_in.TOTALS),
        *standard(built_in.LIMITS),
        *standard(built_in.HOLDS if sells_reserve(config) else ()),
        *(block for block in own if config.objective.get(block.name) is not False),
        *standard(built_in.CLOSING),
        *standard(term for term in built_in.TERMS if term.__name__ in config.terms.keys() - names),
        *standard(built_in.CUTS),
    ]
    if problems:
        raise InputError(problems)
    return chosen, {*options.drop, *options.replace}


def _allow_trivial_rows(constraint: pyo.Constraint) -> None:
    """At a station without cars a sum over its cars is 0, and Pyomo refuses the `True` that results."""
    rule = getattr(constraint.rule, "_fcn", None)
    if rule is None:
        return

    def tolerant(*arguments: Any) -> Any:
        row = rule(*arguments)
        if type(row).__name__ == "bool":  # Python's or numpy's
            return pyo.Constraint.Skip if row else pyo.Constraint.Infeasible
        return row

    constraint.rule._fcn = tolerant
