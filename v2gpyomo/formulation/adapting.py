"""A user's components are written for a fleet, and each instance holds one station. These adapt them."""

from collections.abc import Iterator, Mapping
from copy import deepcopy
from functools import wraps
from typing import Any

import pandas as pd
from pyomo.core.base.initializer import ItemInitializer

from v2gpyomo.errors import did_you_mean
from v2gpyomo.model import pyo

_IDS = ("vehicles", "stations")


def adapt(component: Any) -> None:
    if component.ctype is pyo.Expression and hasattr(component, "role"):
        _skip_as_zero(component)
    if component.ctype is pyo.Constraint:
        _allow_trivial_rows(component)
    elif component.ctype in (pyo.Param, pyo.Var, pyo.Expression) and component.is_indexed():
        _narrow_values(component)
    elif component.ctype is pyo.Set and not component.is_indexed():
        _narrow_members(component)


def unknown_id_warnings(model: pyo.AbstractModel, known: Mapping[str, Any]) -> Iterator[str]:
    """A misspelt id would leave its car with the default."""
    for name, component in model.component_map().items():
        given = (vars(component).get(each) for each in ("_rule", "_rule_init"))
        named = [pair for each in given if isinstance(each, _ByIds) for pair in each.ids()]
        for axis, ids in (*named, *vars(component).get("listed_ids", ())):
            if unknown := sorted(set(ids).difference(known[axis])):
                more = f", and {len(unknown) - 1} more such" * (len(unknown) > 1)
                hint = did_you_mean(unknown[0], known[axis])
                yield f'"{name}" names "{unknown[0]}", which is none of the {axis}{more}.{hint}'


def _allow_trivial_rows(constraint: pyo.Constraint) -> None:
    """At a station without cars a sum over its cars is 0, and Pyomo refuses the `True` that results."""
    rule = getattr(constraint.rule, "_fcn", None)
    if rule is None:
        return

    @wraps(rule)
    def tolerant(*arguments: Any) -> Any:
        row = rule(*arguments)
        if type(row).__name__ == "bool":  # Python's or numpy's
            return pyo.Constraint.Skip if row else pyo.Constraint.Infeasible
        return row

    constraint.rule._fcn = tolerant


def _skip_as_zero(term: pyo.Expression) -> None:
    """A cost or a power term that is skipped at an index adds nothing there."""
    rule = getattr(term._rule, "_fcn", None)
    if rule is None:
        return

    @wraps(rule)
    def tolerant(*arguments: Any) -> Any:
        value = rule(*arguments)
        if value is None:
            raise ValueError("its rule returns nothing")
        return 0.0 if value is pyo.Expression.Skip else value

    term._rule._fcn = tolerant


class _ByIds(ItemInitializer):
    """Values for the whole fleet, of which an instance takes those of its own cars and stations."""

    __slots__ = ("axes", "component", "keys")

    def __init__(self, component: Any, axes: dict[int, str], values: Mapping) -> None:
        def as_text(key: Any) -> Any:  # pandas reads the id 7 as a number
            if not isinstance(key, tuple):
                return str(key)
            return tuple(str(each) if at in axes else each for at, each in enumerate(key))

        super().__init__({as_text(key): value for key, value in values.items()})
        self.component, self.axes = component, axes
        self.keys: dict[str, list] = {}
        for key in self._dict:
            self.keys.setdefault(_part(key, min(axes)), []).append(key)

    def __deepcopy__(self, memo: dict) -> "_ByIds":
        twin = memo[id(self)] = _ByIds.__new__(_ByIds)
        twin._dict, twin.axes, twin.keys = self._dict, self.axes, self.keys
        twin.component = deepcopy(self.component, memo)
        return twin

    def indices(self) -> list:
        """Also without steps beyond a window of a rolling horizon."""
        here, inside = getattr(self.component.model(), self.axes[min(self.axes)]), self.component.index_set()
        return [key for each in here for key in self.keys.get(each, ()) if key in inside]

    def ids(self) -> list[tuple[str, list]]:
        return [(axis, [_part(key, at) for key in self._dict]) for at, axis in self.axes.items()]


def _part(key: Any, at: int) -> Any:
    return key[at] if isinstance(key, tuple) else key


def id_axes(index_set: Any) -> list[str | None]:
    """For each dimension of a set, the ids that it runs over, if any."""
    parts = list(index_set.subsets())
    if len(parts) > 1:
        return [axis for part in parts for axis in id_axes(part)]
    if index_set.local_name in _IDS:
        return [index_set.local_name]
    if over := getattr(getattr(index_set, "source", index_set), "over", None):
        return [axis for name in over for axis in id_axes(index_set.model().component(name))]
    within = _within(index_set)
    return id_axes(within) if within is not None else [None]


def _within(index_set: Any) -> Any:
    domain = getattr(getattr(getattr(index_set, "_init_domain", None), "_set", None), "val", None)
    return domain if isinstance(domain, pyo.Set) and domain.parent_block() is not None else None


def _narrow_values(component: Any) -> None:
    attribute = "_rule_init" if component.ctype is pyo.Var else "_rule"
    values = getattr(vars(component).get(attribute), "_dict", None)
    if not isinstance(values, Mapping | pd.Series):
        return
    axes = id_axes(component.index_set())
    fits = all(len(key if isinstance(key, tuple) else (key,)) == len(axes) for key, _ in values.items())
    if any(axes) and fits:
        ids = {at: axis for at, axis in enumerate(axes) if axis}
        setattr(component, attribute, _ByIds(component, ids, dict(values.items())))


def _narrow_members(chosen: pyo.Set) -> None:
    """`Set(within=model.vehicles, initialize=[...])` holds those of the list that are at the station."""
    within = _within(chosen)
    initial: Any = getattr(chosen._init_values, "_init", None)
    if within is None or within.local_name not in _IDS or not hasattr(initial, "val"):  # a rule needs none
        return
    if isinstance(initial.val, pyo.Component):
        return
    axis, listed = within.local_name, frozenset(map(str, initial.val))
    picked = pyo.Set(initialize=lambda m: [each for each in getattr(m, axis) if each in listed])
    chosen._init_values, chosen.listed_ids = picked._init_values, ((axis, _Shared(listed)),)


class _Shared(frozenset):
    def __deepcopy__(self, memo: dict) -> "_Shared":
        return self
