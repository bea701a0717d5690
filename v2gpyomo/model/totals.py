"""Totals: sums over the stations, which are all that fleet-level blocks see of them."""

import inspect
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import pyomo.core as pyo

from v2gpyomo.model.declare import Rule
from v2gpyomo.model.sources import Source, label_set, scenario_members, sourced_as, station_column
from v2gpyomo.scenario.scenario import Scenario

# Keys, and the stations that count for each, as a mask of keys by stations.
Grouping = Callable[[Scenario], tuple[Any, np.ndarray]]


@dataclass(frozen=True)
class Total:
    name: str
    rule: Rule
    keyed: bool
    takes_key: bool  # its rule is (m, key, *index)

    @property
    def share(self) -> str:
        """The expression for what the stations of one model add to it."""
        return f"share_of_{self.name}"

    @property
    def keys(self) -> str:
        return f"{self.name}_keys"

    @property
    def members(self) -> str:
        return f"{self.name}_stations"

    def __deepcopy__(self, memo: dict) -> "Total":
        return self


def total(
    model: pyo.AbstractModel, *index: Any, by: str | Grouping | None = None, doc: str | None = None
) -> Callable[[Rule], Any]:
    """Decorate a linear rule. Fleet-level blocks see its sum over all stations, under the rule's name.

    index: `model.steps`, `model.instants`, or any other set that is the same at every station.
    by: a column of stations.csv. There is then a sum for each of its values, which is the first index, and
        the set `NAME_keys` lists them. The rule sees the stations with that value, and the cars that start
        there; it need not take the value as an argument. A station with an empty cell counts for none.
    """
    if model.component("stations") is None:
        raise ValueError("a total adds up stations, so a station-level block must declare it")
    for name in ("vehicles", "stations"):
        if any(each is model.component(name) for each in index):
            raise ValueError(f'a total sums over the {name}, so they cannot index it. Use by="station"')

    def add(rule: Rule) -> pyo.Expression:
        dimensions = sum(_dimension(each) for each in index)
        takes_key = by is not None and _arguments(rule) == dimensions + 2
        declared = Total(rule.__name__, rule, by is not None, takes_key)
        keys, here = _declare_keys(model, declared, by) if by is not None else ((), ())
        share = pyo.Expression(*here, *index, rule=_share(declared), doc=doc)
        share.total = declared
        model.add_component(declared.share, share)
        if not getattr(model, "_stations_only", False):
            model.add_component(declared.name, pyo.Var(*keys, *index, doc=doc))
        return share

    return add


def totals_of(model: pyo.Block) -> list[Total]:
    """The totals that blocks have declared on this model."""
    shares = model.component_objects(pyo.Expression, descend_into=False)
    return [share.total for share in shares if hasattr(share, "total")]


def stations_only(model: pyo.AbstractModel) -> pyo.AbstractModel:
    """Mark a model whose totals' variables stand in another."""
    model._stations_only = True
    return model


def declare_reading(model: pyo.Block, declared: Total) -> None:
    """On a model that holds all stations: the total is their share."""
    name = "fleet_reading" if declared.name == "fleet_power" else f"{declared.name}_reading"

    def reading(m: pyo.Block, *index: Any) -> Any:
        share, at = m.component(declared.share), index if len(index) > 1 else next(iter(index), None)
        has_stations = at in share
        return m.component(declared.name)[at] == (share[at] if has_stations else 0)

    if model.component(name) is None:
        variable = model.component(declared.name)
        over = [variable.index_set()] if variable.is_indexed() else []
        model.add_component(name, pyo.Constraint(*over, rule=reading, doc="The sum over the stations"))


def reach_of(variable: pyo.Var, *, needed: Callable[[Scenario], bool], doc: str | None = None) -> pyo.Param:
    """The largest size that a total can have. It costs a pass over the stations, where it is `needed`."""
    source = Source(lambda scenario, _: needed(scenario), reach_of=variable.local_name)
    return sourced_as(pyo.Param(variable.index_set(), within=pyo.Any, doc=doc), source)


def _dimension(index: Any) -> int:
    if isinstance(index, pyo.Set | pyo.RangeSet):
        return index.dimen if isinstance(index.dimen, int) else 1
    return len(first) if isinstance(first := next(iter(index), None), tuple) else 1


def _arguments(rule: Rule) -> int:
    parameters = inspect.signature(rule).parameters.values()
    return sum(each.default is each.empty and each.kind is not each.VAR_POSITIONAL for each in parameters)


def _declare_keys(model: pyo.AbstractModel, declared: Total, by: str | Grouping) -> tuple[tuple, tuple]:
    """All keys, and those that have a station in this model."""
    grouping = _by_column(model, by) if isinstance(by, str) else by
    keys = label_set(lambda scenario: grouping(scenario)[0], doc="The keys of the total")
    if isinstance(by, str):
        keys.source = Source(keys.source.read, labels=True, column=by)
    model.add_component(declared.keys, keys)
    members = scenario_members(
        keys, of=model.stations, read=lambda scenario: np.nonzero(grouping(scenario)[1]), doc="Its stations"
    )
    model.add_component(declared.members, members)
    here = pyo.Set(
        initialize=lambda m: [key for key, each in m.component(declared.members).items() if len(each)],
        dimen=1,
        doc="The keys that have a station",
    )
    here.of_total = True
    model.add_component(f"{declared.name}_keys_here", here)
    return (keys,), (here,)


def _by_column(model: pyo.AbstractModel, column: str) -> Grouping:
    required, cells = station_column(model, column).source, station_column(model, column, "").source

    def grouping(scenario: Scenario) -> tuple[Any, np.ndarray]:
        if column == "station":
            values = scenario.stations.index.to_numpy(object)
        else:
            if column.lower() not in scenario.stations.columns.str.lower():
                required.read(scenario, {})  # which says what is missing
            values = cells.read(scenario, {})
        keys = pd.unique(values[values != ""])
        return keys, keys[:, None] == values

    return grouping


def _share(declared: Total) -> Rule:
    def share(m: pyo.Block, *index: Any) -> Any:
        if not declared.keyed:
            return declared.rule(m, *(() if index == (None,) else index))
        members = m.component(declared.members)[index[0]]
        seen = m if len(members) == len(m.stations) else _Among(m, list(members))
        return declared.rule(seen, *index[not declared.takes_key :])

    return share


class _Among:
    """A model as far as it concerns some of its stations."""

    def __init__(self, model: pyo.Block, stations: list[str]) -> None:
        self._model, self.stations = model, stations

    def __getattr__(self, name: str) -> Any:
        model = self._model
        if name == "vehicles":
            return [car for station in self.stations for car in model.based[station]]
        component = getattr(model, name)
        over = getattr(getattr(component, "source", component), "over", ())
        plain_set = isinstance(component, pyo.Set) and not component.is_indexed()
        if plain_set and over and over[0] in ("vehicles", "stations"):  # such as the trips
            own = set(getattr(self, over[0]))
            return [each for each in component if (each[0] if isinstance(each, tuple) else each) in own]
        return component
