"""A user's edited copy of a file in models/, run for a scenario."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from io import StringIO
from pathlib import Path
from types import FunctionType
from typing import Any, NoReturn

from pyomo.common.log import LoggingIntercept

from v2gpyomo import blocks as built_in
from v2gpyomo.blocks import coordination
from v2gpyomo.errors import InputError, Problem
from v2gpyomo.formulation.abstract_models import ListedModel, choosing
from v2gpyomo.formulation.compose import Composition, Formulation, _choose, formulate, is_built_in
from v2gpyomo.formulation.data_files import NEWER, RESERVE_BLOCKS
from v2gpyomo.formulation.listing import ORDER, as_listed, in_order, names_in, remove_blocks, settle
from v2gpyomo.formulation.references import blame, run_file
from v2gpyomo.model import pyo
from v2gpyomo.model.declare import Block, describe
from v2gpyomo.scenario.config import Config
from v2gpyomo.scenario.scenario import Scenario

EDITS = "model_edits"  # the block that the lines below the list count as
_PENALTIES = {
    coordination.taylor_penalty: "taylor",
    coordination.wang_penalty: "wang",
    coordination.admm_penalty: "integer",
}
_NEWER_BLOCKS = {"battery_edges", *(name for names in NEWER.values() for name in names)}
_FOR_THE_FLEET = {each.__name__ for each in (*built_in.TOTALS, *built_in.HOLDS)}
_IGNORED_HOOKS = ("pyomo_create_model", "pyomo_create_dataportal", "pyomo_create_modeldata")
_ABSTRACT = (
    "The model is abstract here. Write a rule, or change single entries in a function "
    "`pyomo_modify_instance(instance, **_)`."
)


@dataclass(frozen=True)
class ModelFile:
    name: str
    formulation: Formulation  # of a file for the whole fleet, the "station" side is all of it
    without_file: Scenario | Config  # as its own blocks see it
    strategy: str | None  # the complementarity that a station's file states
    changes: dict[str, list[str]]  # a verb, and the blocks and components that it applies to
    modify_instance: Callable | None

    @property
    def reshapes(self) -> bool:
        """Whether a block that is there may mean something else than it says."""
        return bool(self.changes["changes"] or self.modify_instance or self.formulation.station.scripted)

    def __str__(self) -> str:
        said = [f"{verb} {', '.join(names)}" for verb, names in self.changes.items() if names]
        said += ["runs pyomo_modify_instance"] * bool(self.modify_instance)
        scope = "each station" if self.strategy else "the whole fleet"
        return f"{self.name} states the model of {scope}. It {'; '.join(said) or 'has no edits'}."


@dataclass
class _Choice:
    """From a file's list to the blocks in force for a scenario."""

    source: Scenario | Config
    plain: Scenario | Config = field(init=False)
    needed: list[Block] = field(default_factory=list)  # by the scenario
    strategy: str | None = None

    def __call__(self, listed: list[Block], edition: int) -> tuple[list[Block], bool]:
        source = self.source
        config = source.config if isinstance(source, Scenario) else source
        declares = [block.declare for block in listed]
        self.strategy = next((name for block, name in _PENALTIES.items() if block in declares), None)
        penalties = [block for block in listed if block.declare in _PENALTIES]
        self.plain = _without(source, {block.name for block in listed if not is_built_in(block)})
        chosen = _choose(self.plain.config if isinstance(self.plain, Scenario) else self.plain)[0]
        self.needed = [block for block in chosen if self._applies(block) and not block.cut_for]
        if self.strategy:
            self._check_station_list(listed, penalties)
            self.needed = [block for block in self.needed if block.level == "station"]
        implied = (_NEWER_BLOCKS if edition == 1 else set()) | (_FOR_THE_FLEET if self.strategy else set())
        implied |= {"exclusion"} if self.strategy in ("taylor", "wang") else set()
        names = {block.name for block in listed}
        added = [built_in.BUILT_IN[each.name] for each in self.needed if each.name in implied - names]
        theirs = {block.name: block for block in chosen if not is_built_in(block)}
        blocks = [
            theirs[block.name] if is_built_in(block) and block.name in theirs else block
            for block in in_order([*listed, *map(describe, added)])
            if (block.name not in config.model.drop if is_built_in(block) else self._is_on(block, config))
        ]
        names = {block.name for block in blocks}
        closing = ORDER[ORDER.index("power_balance") :]
        at = next((at for at, block in enumerate(blocks) if block.name in closing), len(blocks))
        own = [each for each in self.needed if not is_built_in(each) and each.name not in names]
        blocks[at:at] = [block for block in own if block.name not in config.model.replace]
        return blocks, bool(self.strategy)

    def _applies(self, block: Block) -> bool:
        return not (block.applies and isinstance(self.source, Scenario)) or bool(block.applies(self.source))

    def _is_on(self, block: Block, config: Config) -> bool:
        return config.objective.get(block.name) is not False and self._applies(block)

    def _check_station_list(self, listed: list[Block], penalties: list[Block]) -> None:
        if len(penalties) > 2 or describe(coordination.admm_penalty) not in penalties:
            raise InputError(
                "a station's file lists admm_penalty, and at most one of the other two penalties."
            )
        if spanning := [block.name for block in listed if block.level == "fleet"]:
            raise InputError(
                f'"{spanning[0]}" spans the fleet, so a station\'s file cannot list it. Name it in the '
                "scenario, or edit monolithic.py."
            )


def _without(source: Scenario | Config, own: set[str]) -> Any:
    """The scenario with no model file, and none of the tables that only the file's blocks read."""
    config = source.config if isinstance(source, Scenario) else source
    known = {
        *built_in.BUILT_IN,
        *(str(getattr(each, "__name__", each)).rpartition(":")[2] for each in config.model.blocks),
    }
    objective = {"energy_cost": False, **config.objective, **config.terms}
    objective = {name: keys for name, keys in objective.items() if name not in {*own, EDITS} - known}
    model = config.model.model_copy(update={"file": None})
    config = config.model_copy(update={"objective": objective, "model": model})
    return replace(source, config=config) if isinstance(source, Scenario) else config


def read_model_file(source: Scenario | Config) -> ModelFile:
    """Run the file that `[model] file` names."""
    path = Path(str((source.config if isinstance(source, Scenario) else source).model.file))
    choice = _Choice(source)
    try:
        model, names = _run(path, choice)
        return _as_edited(path, model, names, choice)
    except InputError as error:
        key = ("model", "file")
        raise InputError(
            each if each.file or each.key else replace(each, key=key) for each in error.problems
        ) from error


def _run(path: Path, choice: _Choice) -> tuple[ListedModel, dict[str, Any]]:
    if not path.is_file():
        raise InputError(
            f'the model file "{path}" does not exist. `v2gpyomo examples DIR` writes them to DIR/models.'
        )
    token = choosing.set(choice)
    try:
        with LoggingIntercept(StringIO(), "pyomo"):
            names = vars(run_file(str(path), path.read_bytes()))
    except InputError:
        raise
    except (Exception, SystemExit) as error:
        problem = blame(error, "the model file cannot be run", [str(path)])
        hint = f"\n{_ABSTRACT}" * ("constructed" in problem.message or "abstract" in problem.message)
        raise InputError(replace(problem, message=problem.message + hint)) from error
    finally:
        choosing.reset(token)
    models = {id(each): each for each in names.values() if isinstance(each, pyo.Model)}
    if any(each.is_constructed() for each in models.values()):
        _refuse(path, f"it makes a concrete model, but the data comes from the scenario. {_ABSTRACT}")
    if len(models) != 1 or not hasattr(model := models.popitem()[1], "listing"):
        _refuse(
            path,
            "a model file has one model, from `model = abstract_model(...)`. Start from a copy of "
            "models/monolithic.py. A file of blocks is named under [model] blocks.",
        )
    for hook in names.keys() & _IGNORED_HOOKS:
        _refuse(path, f"{hook} would not be called, since the data comes from the scenario. Remove it.")
    return model, names


def _refuse(path: Path, message: str) -> NoReturn:
    raise InputError(Problem(message, path.name))


def _as_edited(path: Path, model: ListedModel, names: dict[str, Any], choice: _Choice) -> ModelFile:
    listed = model.listing.composition
    changed = list(_changed(path, model))
    new = [name for name in model.component_map() if not as_listed(model, name)]
    penalties = {block.name for block in listed.blocks if block.declare in _PENALTIES}
    if any(listed.owner[name].name in penalties for name in changed) or (
        model.component("sharing_cost") is not None and not penalties
    ):
        _refuse(
            path,
            "it edits a penalty, but the methods set the penalties themselves. Tune them under [solve.admm], "
            "or take the steps by hand on the data from `v2gpyomo export --station`.",
        )
    needed = {block.name for block in choice.needed}
    mine = [*new, *(name for name, block in listed.owner.items() if not is_built_in(block))]
    read = {
        each
        for name in mine
        if as_listed(model, name) or name in new
        for each in names_in(model.component(name))
    }
    wanted = {listed.owner[name].name for name in read & listed.owner.keys()} - {
        *RESERVE_BLOCKS,
        "later_trips",
    }
    if "pyomo_modify_instance" in names or "regions" in wanted or "region_meters" in wanted:
        wanted |= {"regions", "region_meters"}
    idle = {block.name for block in listed.blocks if is_built_in(block)} - needed - wanted
    idle = (idle - {"fleet_meter", "fleet_balance"}) | penalties
    remove_blocks(model, idle)
    settle(model)

    edits = Block(FunctionType(compile(path.read_bytes(), str(path), "exec"), {}), EDITS)
    owner = {
        name: listed.owner[name] if as_listed(model, name) and name in listed.owner else edits
        for name in model.component_map()
    }
    blocks = [block for block in listed.blocks if block.name not in idle]
    changed = [name for name in changed if listed.owner[name].name not in idle]
    left_out = [
        name for name in ORDER if name in needed - {block.name for block in blocks if is_built_in(block)}
    ]
    left_out = [
        name
        for name in left_out
        if name not in {each.name for each in choice.needed if not is_built_in(each) and each in blocks}
    ]
    altered = {*listed.altered, *left_out, *(listed.owner[name].name for name in changed)}
    station = Composition(model, [*blocks, edits], owner, altered, dict(listed.renamed))
    own = [block.name for block in blocks if not is_built_in(block) and block not in choice.needed]
    objective = not (as_listed(model, "total_cost") and model.total_cost.active)
    changes = {
        "leaves out": left_out,
        "changes": [*changed, *sorted(listed.altered)],
        "adds": [*own, *(name for name in new if name not in (*changed, "total_cost"))],
        "replaces": ["the objective"] * objective,
    }
    fleet = formulate(choice.plain).fleet if choice.strategy else None
    hook = names.get("pyomo_modify_instance")
    return ModelFile(path.name, Formulation(station, fleet), choice.plain, choice.strategy, changes, hook)


def _changed(path: Path, model: ListedModel) -> Iterator[str]:
    """The listed components that the file has deleted, replaced, switched off or given a value."""
    listing = model.listing
    for name, before in listing.attributes.items():
        component = model.component(name)
        if name not in listing.composition.owner:
            continue
        if not as_listed(model, name) or (component.ctype is pyo.Param and component._data):
            yield name
            continue
        now = vars(component)
        differ = {key for key in now if key not in before or now[key] is not before[key]} - {"doc"}
        original = model is listing.composition.model
        if idle := [
            key for key in differ if (key == "_data" and original) or (key not in before and key[0] != "_")
        ]:
            what = f"{name}.clear()" if idle[0] == "_data" else f"setting {name}.{idle[0]}"
            _refuse(path, f"{what} has no effect in Pyomo. {_ABSTRACT}")
        if differ:
            yield name
