"""Measured battery levels, as a table that people or their telematics have saved."""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import TypeAlias

import numpy as np
import pandas as pd

from v2gpyomo.errors import InputError, Problem, did_you_mean
from v2gpyomo.files.tables.headers import listing
from v2gpyomo.files.tables.reader import read_table
from v2gpyomo.files.tables.table import Table, quoted
from v2gpyomo.scenario.columns import Column
from v2gpyomo.scenario.scenario import Scenario
from v2gpyomo.scenario.typed_table import TypedTable, type_table

Levels: TypeAlias = str | Path | pd.DataFrame | pd.Series | Mapping[str, float]

COLUMNS = (
    Column("vehicle", "id", "", "The car.", required=True),
    Column("energy_kwh", "number", "kWh", "In the battery now, or when the car left if it is on the road."),
    Column("soc_percent", "number", "%", "The same, from 0 to 100; used where `energy_kwh` is empty."),
    Column("station", "id", "", "Where the car is, or where it left."),
)
_OVERSHOOT = 1.02  # a meter may read a full battery a little high


def with_levels(scenario: Scenario, levels: Levels) -> Scenario:
    """The scenario with each car's `initial_kwh`, and its station where one is given, as measured."""
    cars = scenario.vehicles
    typed = type_table(_table(scenario, levels), COLUMNS, scenario.config.horizon.timezone)
    if "vehicle" not in typed.headers:
        raise InputError(typed.problems)
    ids, stations = typed.values["vehicle"], typed.values["station"]
    stations = np.where(typed.blank("station") & ~np.isin(stations, scenario.stations.index), "", stations)
    _check_known(typed, "vehicle", ids, cars.index)
    _check_known(typed, "station", stations, scenario.stations.index)
    _check_each_car_once(typed, cars.index)
    energy = _energy(typed, cars["capacity_kwh"].reindex(ids).to_numpy(float))
    if typed.problems:
        raise InputError(sorted(typed.problems, key=lambda problem: problem.line or 0))
    row = pd.Index(ids).get_indexer(cars.index)
    station = np.where(stations[row] == "", cars["station"], stations[row])
    return replace(
        scenario,
        vehicles=cars.assign(initial_kwh=energy[row], station=station),
        inputs=(*scenario.inputs, *([Path(levels)] if isinstance(levels, str | Path) else [])),
        warnings=(*scenario.warnings, *typed.warnings),
    )


def _table(scenario: Scenario, levels: Levels) -> Table:
    format = scenario.config.format.over(scenario.config.format)
    if isinstance(levels, str | Path):
        if not Path(levels).exists():
            raise InputError(f"there is no file {levels}. Name a table with a battery level for each car.")
        names = [column.name for column in COLUMNS]
        return read_table(levels, format, expect=names, ids=set(scenario.vehicles.index))
    if isinstance(levels, Mapping | pd.Series):
        levels = pd.Series(levels, name="energy_kwh").rename_axis("vehicle").to_frame()
    if not isinstance(levels, pd.DataFrame):
        raise InputError("the levels must be a file, a DataFrame, or a mapping from each car to its kWh.")
    frame = levels.reset_index() if levels.index.name == "vehicle" else levels
    cells = frame.astype(object).where(frame.notna(), "").map(str).astype(object).rename(columns=str)
    cells.index = pd.RangeIndex(1, len(cells) + 1)
    return Table("levels", cells, 0, format=format.model_copy(update={"decimal": "."}), numbered="row")


def _check_known(typed: TypedTable, column: str, ids: np.ndarray, known: pd.Index) -> None:
    def message(row: int) -> str:
        hint = did_you_mean(ids[row], known) or " Add it there, or correct this row."
        return f"{column} {quoted(ids[row])} is not in the scenario.{hint}"

    typed.problems += typed.table.problems(~pd.Index(ids).isin(known) & (ids != ""), message)


def _check_each_car_once(typed: TypedTable, cars: pd.Index) -> None:
    ids, table = typed.values["vehicle"], typed.table
    typed.problems += table.problems(
        pd.Index(ids).duplicated() & (ids != ""),
        lambda row: f"vehicle {quoted(ids[row])} has a level already. Keep only the latest.",
    )
    if missing := cars[~cars.isin(ids)].tolist():
        message = f"has no level for {listing(missing)}. Add a row for each car, with its last known level."
        typed.problems.append(Problem(message, table.name))


def _energy(typed: TypedTable, capacity: np.ndarray) -> np.ndarray:
    table, by_share = typed.table, typed.blank("energy_kwh")
    if not {"energy_kwh", "soc_percent"} & typed.headers.keys():
        message = f'has no column "energy_kwh" or "soc_percent". The header has {listing(table.headers)}.'
        typed.problems.append(table.problem(message, table.header_line))
        return capacity
    typed.problems += table.problems(
        by_share & typed.blank("soc_percent"), lambda _: "the car has no level. Give its last known one."
    )
    kwh, percent = typed.values["energy_kwh"], _percent(typed)
    energy = np.where(by_share, percent / 100 * capacity, kwh)
    typed.problems += table.problems(
        energy > _OVERSHOOT * capacity,
        lambda row: (
            f"soc_percent is {percent[row]:g}, above 100. Correct it."
            if by_share[row]
            else f"energy_kwh is {kwh[row]:g}, above the car's capacity of {capacity[row]:g} kWh. "
            "If it is a percentage, name the column soc_percent."
        ),
    )
    return np.minimum(energy, capacity)


def _percent(typed: TypedTable) -> np.ndarray:
    percent = typed.values["soc_percent"]
    used = percent[typed.blank("energy_kwh") & np.isfinite(percent)]
    if len(used) and 0 < used.max() <= 1:
        message = "no soc_percent is above 1, so they look like shares. Write 80 for 80%, or give energy_kwh."
        typed.problems.append(typed.table.problem(message, typed.table.header_line))
    return percent
