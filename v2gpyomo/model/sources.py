"""Parameters and sets that fill themselves from the scenario: keys, columns and series."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from datetime import date
from math import isfinite
from typing import Any, Literal

import numpy as np
import pandas as pd
import pyomo.core as pyo

from v2gpyomo.errors import InputError, Problem, did_you_mean
from v2gpyomo.scenario.scenario import Scenario

Keys = Mapping[str, Any]
Kind = Literal["number", "profile", "time", "text"]


@dataclass(frozen=True)
class Key:
    """A key of `[objective.NAME]`. It is required if it has no default."""

    name: str
    kind: Kind
    default: Any
    at_least: float | None = None
    choices: tuple[str, ...] = ()

    def fault(self, value: Any) -> str | None:
        """What the value must be, if it is not."""
        if self.kind == "time":
            try:
                readable = isinstance(value, date) or bool(
                    date.fromisoformat(value[:10]) and pd.Timestamp(value)
                )
            except (TypeError, ValueError):
                readable = False
            return None if readable else "a date and time, such as 2024-06-04T12:00:00"
        if self.kind == "text":
            fits = isinstance(value, str) and (not self.choices or value in self.choices)
            return None if fits else " or ".join(f'"{choice}"' for choice in self.choices) or "text"
        if self.kind == "profile" and isinstance(value, str):
            return None
        if isinstance(value, bool) or not isinstance(value, int | float | np.number) or not isfinite(value):
            return "a number or the name of a series" if self.kind == "profile" else "a number"
        return f"at least {self.at_least:g}" if self.at_least is not None and value < self.at_least else None


@dataclass(frozen=True)
class Source:
    """Where a component's data comes from."""

    read: Callable[[Scenario, Keys], Any]
    over: tuple[str, ...] = ()  # a set's own dimensions
    key: Key | None = None
    column: str | None = None
    labels: bool = False  # a set that is an axis of its own
    like_station_set: bool = False  # `read` gives the station model and the name of a set in it
    reach_of: str | None = None  # a total; `read` then says whether its reach is needed

    def __deepcopy__(self, memo: dict) -> "Source":
        return self


def sourced_as(component: Any, source: Source) -> Any:
    component.source = source
    return component


def from_scenario(*index: pyo.Set, read: Callable[[Scenario], Any], doc: str | None = None) -> pyo.Param:
    """A parameter from `read(scenario)`: an array with one axis for each dimension of `index`."""
    return sourced_as(pyo.Param(*index, within=pyo.Any, doc=doc), Source(lambda scenario, _: read(scenario)))


def label_set(read: Callable[[Scenario], Any], doc: str | None = None, dimen: int = 1) -> pyo.Set:
    """The labels `read(scenario)`, which are the same at every station."""
    return sourced_as(pyo.Set(dimen=dimen, doc=doc), Source(lambda scenario, _: read(scenario), labels=True))


def scenario_set(*sets: pyo.Set, read: Callable[[Scenario], np.ndarray], doc: str | None = None) -> pyo.Set:
    """The indices of `sets` at which the array `read(scenario)` is true."""
    source = Source(lambda scenario, _: read(scenario), tuple(each.local_name for each in sets))
    return sourced_as(pyo.Set(dimen=len(sets), doc=doc), source)


def scenario_members(
    *index: pyo.Set, of: pyo.Set, read: Callable[[Scenario], tuple[np.ndarray, ...]], doc: str | None = None
) -> pyo.Set:
    """An indexed set. `read(scenario)` gives positions: an array for each set of `index`, and one in `of`."""
    source = Source(lambda scenario, _: read(scenario), tuple(each.local_name for each in (*index, of)))
    return sourced_as(pyo.Set(*index, dimen=1, doc=doc), source)


def _key(
    index: tuple, declared: Key, doc: str | None, convert: Callable[[Scenario, Any], Any] | None = None
) -> pyo.Param:
    def read(scenario: Scenario, keys: Keys) -> Any:
        value = keys.get(declared.name, declared.default)
        return convert(scenario, value) if convert else value

    return sourced_as(pyo.Param(*index, within=pyo.Any, doc=doc), Source(read, key=declared))


def key(
    name: str, default: float | None = None, *, at_least: float | None = None, doc: str | None = None
) -> pyo.Param:
    """A number under `[objective.BLOCK]`. Without a default it is required."""
    return _key((), Key(name, "number", default, at_least), doc, lambda _, value: float(value))


def text_key(
    name: str, default: str | None = None, *, choices: tuple[str, ...] = (), doc: str | None = None
) -> pyo.Param:
    """A word under `[objective.BLOCK]`."""
    return _key((), Key(name, "text", default, choices=choices), doc)


def profile_key(
    model: pyo.AbstractModel, name: str, default: float | str | None = None, *, doc: str | None = None
) -> pyo.Param:
    """A number or the name of a series under `[objective.BLOCK]`, as a parameter over the steps."""
    return _key((model.steps,), Key(name, "profile", default), doc, Scenario.profile)


def time_key(name: str, *, doc: str | None = None) -> pyo.Param:
    """A date and time under `[objective.BLOCK]`, as a number of steps from the horizon's start."""
    return _key((), Key(name, "time", None), doc, steps_from_start)


def steps_from_start(scenario: Scenario, value: Any) -> float:
    time = pd.Timestamp(value)
    if time.tz is None:
        time = time.tz_localize(scenario.times.tz, ambiguous="NaT", nonexistent="NaT")
    if time is pd.NaT:
        raise InputError(f"the clocks change at {value}. Write the time with its offset, such as +02:00.")
    return round((time - scenario.times[0]).total_seconds() / 3600 / scenario.dt, 9)


def series_profile(model: pyo.AbstractModel, name: str, *, doc: str | None = None) -> pyo.Param:
    """A series of the scenario, as a parameter over the steps."""
    return from_scenario(model.steps, read=lambda scenario: scenario.profile(name), doc=doc)


def vehicle_column(
    model: pyo.AbstractModel, name: str, default: float | str | None = None, *, doc: str | None = None
) -> pyo.Param:
    """A column of vehicles.csv. It holds numbers, unless `default` is text; without one it is required."""
    source = Source(lambda scenario, _: _column(scenario, "vehicles", name, default), column=name)
    return sourced_as(pyo.Param(model.vehicles, within=pyo.Any, doc=doc), source)


def station_column(
    model: pyo.AbstractModel, name: str, default: float | str | None = None, *, doc: str | None = None
) -> pyo.Param:
    """A column of stations.csv. It holds numbers, unless `default` is text; without one it is required."""
    source = Source(lambda scenario, _: _column(scenario, "stations", name, default), column=name)
    return sourced_as(pyo.Param(model.stations, within=pyo.Any, doc=doc), source)


def station_profile(
    model: pyo.AbstractModel, name: str, default: float | None = None, *, doc: str | None = None
) -> pyo.Param:
    """A column of stations.csv whose cells are numbers or names of series, over stations and steps."""

    def read(scenario: Scenario, _: Keys) -> np.ndarray:
        codes, cells = pd.factorize(_cells(scenario, "stations", name, default))
        numbers = pd.to_numeric(pd.Series(cells, dtype=object), errors="coerce")
        values = [cell if np.isnan(number) else number for cell, number in zip(cells, numbers, strict=True)]
        return np.array([scenario.profile(value) for value in values])[codes]

    return sourced_as(
        pyo.Param(model.stations, model.steps, within=pyo.Any, doc=doc), Source(read, column=name)
    )


def _cells(scenario: Scenario, table: str, name: str, default: float | str | None) -> pd.Series:
    """A column with the default in its empty cells."""
    frame = getattr(scenario, table)
    header = next((column for column in frame.columns if column.lower() == name.lower()), None)
    if header is None:
        if default is None:
            hint = did_you_mean(name, frame.columns) or " Add it, or give the block a default."
            raise InputError(f'the {table} have no column "{name}".{hint}')
        return pd.Series(default, index=frame.index, dtype=object)
    cells = frame[header]
    if pd.api.types.is_numeric_dtype(cells):
        return cells
    empty = cells.isna() | (cells == "")
    if default is None and empty.any():
        message = f"{name} is empty, and has no default. Fill it in."
        raise InputError([Problem(message, key=(table, row)) for row in cells.index[empty]])
    return cells.astype(object).mask(empty, default)


def _column(scenario: Scenario, table: str, name: str, default: float | str | None) -> np.ndarray:
    cells = _cells(scenario, table, name, default)
    if isinstance(default, str):
        return cells.to_numpy(object)
    numbers = pd.to_numeric(cells, errors="coerce")
    if numbers.isna().any():
        raise InputError(
            Problem(f'{name} is "{cell}". Write a number, such as 12.5.', key=(table, row))
            for row, cell in cells[numbers.isna()].items()
        )
    return numbers.to_numpy(float)
