"""A model as far as it concerns some of its stations, for a total that is summed by a column."""

from typing import Any

import pyomo.core as pyo


def axes_of(model: pyo.Block, members: Any) -> list[str]:
    """For each dimension of a set, the name of the set that it is declared to run over."""
    if not isinstance(members, pyo.Set) or members.is_indexed():
        return []
    parts = list(members.subsets())
    if len(parts) == 1:
        over = getattr(getattr(members, "source", members), "over", ())
        within = members.domain
        parts = [model.component(name) for name in over] or [within] * (
            within is not members and within.isfinite()
        )
    return [axis for part in parts for axis in axes_of(model, part)] or [members.local_name]


class Among:
    """Its sets of cars and stations hold only these stations, and the cars that start there."""

    def __init__(self, model: pyo.Block, stations: list[str]) -> None:
        self._model, self.stations = model, stations

    def __getattr__(self, name: str) -> Any:
        model = self._model
        if name == "vehicles":
            based = model.based if model.component("built_in_based") is None else model.built_in_based
            return [car for station in self.stations for car in based[station]]
        component = getattr(model, name)
        if not isinstance(component, pyo.Set) or component.is_indexed():
            return component
        for at, axis in enumerate(axes_of(model, component)):
            if axis in ("vehicles", "stations"):  # such as the trips
                own = set(getattr(self, axis))
                return [each for each in component if (each[at] if isinstance(each, tuple) else each) in own]
        return component

    def component(self, name: str) -> Any:
        return getattr(self, name, None)
