"""What a user's block does to the components of other blocks, which may be declared before it or after."""

import inspect
import sys
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from types import CodeType, FrameType
from typing import Any, NoReturn

from v2gpyomo.formulation.giving_way import NameTakenError
from v2gpyomo.model import pyo

Line = tuple[str | None, int | None]
_DEFINING = ("_rule", "_rule_bounds", "_rule_domain", "_init_values", "_default", "_default_val", "role")
_FROM_THE_SCENARIO = '"{}" comes from the scenario. Change it there, or delete it and declare your own'
_LIBRARIES = ("pyomo.", "v2gpyomo.model.", "v2gpyomo.formulation.")


@dataclass
class Edits:
    """The record of one block."""

    later: Callable[[], Mapping[str, Any]]  # the components that built-in blocks have yet to declare
    newer: Callable[[str], bool]  # whether a name is that of a built-in component which gives way
    removed: dict[str, Line] = field(
        default_factory=dict
    )  # deleted or deactivated, whether they exist or not
    deactivated: set[str] = field(default_factory=set)
    declared: dict[str, Line] = field(default_factory=dict)
    rewritten: list[str] = field(default_factory=list)  # given another rule in place


@contextmanager
def recording(
    model: pyo.AbstractModel, later: Callable[[], Mapping[str, Any]], newer: Callable[[str], bool]
) -> Iterator[Edits]:
    """Pyomo alone ignores the deletion of what is not declared yet, and cannot deactivate abstract rows."""
    edits = Edits(later, newer)
    before = {name: (each, _definition(each)) for name, each in model.component_map().items()}
    model.__dict__["_edits"], model.__class__ = edits, _Recording
    for component, _ in before.values():
        _let_deactivate(model, component)
    try:
        yield edits
    finally:
        model.__class__ = pyo.AbstractModel
        del model.__dict__["_edits"]
        for component in model.component_map(pyo.Constraint).values():
            vars(component).pop("deactivate", None)
    for name, (component, _) in before.items():
        if hasattr(component, "source") and component.ctype is pyo.Param and component._data:
            raise ValueError(_FROM_THE_SCENARIO.format(name))
    for name in edits.deactivated:
        model.del_component(name)
    edits.rewritten = [
        name
        for name, (component, definition) in before.items()
        if model.component(name) is component
        and any(old is not new for old, new in zip(definition, _definition(component), strict=True))
    ]


class _Recording(pyo.AbstractModel):
    def __getattr__(self, name: str) -> Any:
        try:
            return super().__getattr__(name)
        except AttributeError:
            if name.startswith("_") or (promised := self.component(name)) is None:
                raise
            return promised

    def __setattr__(self, name: str, value: Any) -> None:
        if not isinstance(value, pyo.Component):
            if hasattr(vars(self).get(name), "source"):
                raise ValueError(_FROM_THE_SCENARIO.format(name))
            if not name.startswith("_") and self._edits.newer(name):
                raise NameTakenError(name)
            if not name.startswith("_") and name not in vars(self) and name in self._edits.later():
                raise ValueError(f'a built-in block declares "{name}" after yours, so this would be lost')
        elif name in self._decl and self.component(name) is not value:
            super().del_component(name)  # a clash of names, which is no removal
        super().__setattr__(name, value)

    def add_component(self, name: str, component: Any) -> None:
        if name in self._decl and name not in self._edits.declared:
            super().del_component(name)  # a clash of names, as with an assignment
        super().add_component(name, component)
        self._edits.declared[name] = _calling_line()
        _let_deactivate(self, component)

    def component(self, name: Any) -> Any:
        found = super().component(name)
        if found is None and isinstance(name, str) and name not in self._edits.removed:
            coming = self._edits.later().get(name)
            if coming is not None and (coming.ctype is pyo.Constraint or hasattr(coming, "role")):
                return _Promised(self, name)
        return found

    def del_component(self, component: Any) -> None:
        name = component if isinstance(component, str) else getattr(component, "local_name", str(component))
        self._edits.removed[name] = _calling_line()
        self._edits.deactivated.discard(name)
        super().del_component(name)

    def __delattr__(self, name: str) -> None:
        if name in vars(self):
            super().__delattr__(name)
        else:
            self.del_component(getattr(self, name))


@dataclass(frozen=True)
class _Promised:
    """A constraint or cost that is not declared yet. All that can be done with it is to remove it."""

    model: _Recording
    local_name: str

    def deactivate(self) -> None:
        self.model.del_component(self.local_name)

    def __getitem__(self, index: Any) -> NoReturn:
        raise TypeError(f'"{self.local_name}" has no entries before it has been constructed')


def _let_deactivate(model: _Recording, component: Any) -> None:
    def deactivate(name: str) -> None:
        model._edits.removed[name] = _calling_line()
        model._edits.deactivated.add(name)

    if component.ctype is pyo.Constraint:
        vars(component)["deactivate"] = partial(deactivate, component.local_name)


def _definition(component: Any) -> list:
    parts = [vars(component).get(name) for name in _DEFINING]
    return [*parts, getattr(parts[0], "_fcn", None)]


def _calling_line() -> Line:
    frame: FrameType | None = sys._getframe()
    while frame and str(frame.f_globals.get("__name__")).startswith(_LIBRARIES):
        frame = frame.f_back
    return (Path(frame.f_code.co_filename).name, frame.f_lineno) if frame else (None, None)


def rule_of(component: Any) -> Callable | None:
    """The function that a component was declared with."""
    rule = component.total.rule if hasattr(component, "total") else vars(component).get("_rule")
    rule = getattr(rule, "_fcn", rule)
    return inspect.unwrap(rule) if inspect.isfunction(rule) else None


def names_in_rule(component: Any) -> set[str]:
    """The attributes and texts that stand in a component's rule."""
    rule, names = rule_of(component), set[str]()
    pending = [rule.__code__] if rule else []
    for code in pending:
        pending += [each for each in code.co_consts if isinstance(each, CodeType)]
        names.update(code.co_names, (each for each in code.co_consts if isinstance(each, str)))
    return names


def reorder(model: pyo.AbstractModel, names: Iterable[str]) -> None:
    """Pyomo constructs components in the order in which they were added."""
    names = list(names)
    if names != list(model.component_map()):
        for name in names:
            component = model.component(name)
            model.del_component(name)
            model.add_component(name, component)
