"""From a scenario's files, or from data in memory, to a checked `Scenario`, with all problems at once."""

import os
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, Protocol

import pandas as pd

from v2gpyomo.errors import InputError, Problem
from v2gpyomo.files.series.columns import Series
from v2gpyomo.files.series.grid import Grid
from v2gpyomo.scenario import fleet
from v2gpyomo.scenario.cautions import cautions
from v2gpyomo.scenario.columns import TABLES
from v2gpyomo.scenario.config import Config
from v2gpyomo.scenario.fleet_tables import BlockColumns, TableSources, read_fleet
from v2gpyomo.scenario.frames import series_on_grid, timed
from v2gpyomo.scenario.horizon import time_grid
from v2gpyomo.scenario.inputs import Inputs
from v2gpyomo.scenario.layers import Layer, dropped_bill, locate, merged, read_layers
from v2gpyomo.scenario.limits import limit_series, settle_limits
from v2gpyomo.scenario.origin import Contents, Origin, own_blocks
from v2gpyomo.scenario.profiles import (
    Profiles,
    check_station_profiles,
    named_series,
    read_profiles,
    respell,
    term_series_problems,
)
from v2gpyomo.scenario.regions import no_regions
from v2gpyomo.scenario.reserve import product_problems, product_series
from v2gpyomo.scenario.scenario import Scenario
from v2gpyomo.scenario.typed_table import TypedTable
from v2gpyomo.scenario.validation import validate


class BlockChecks(Protocol):
    """What only the blocks know of a scenario."""

    def config_problems(self, config: Config) -> list[Problem]: ...

    def block_columns(self, config: Config) -> BlockColumns | None: ...

    def scenario_problems(self, scenario: Scenario) -> list[Problem]: ...


@dataclass(frozen=True)
class InMemory:
    """What takes the place of files, and what is known of those that were read earlier."""

    frames: Mapping[str, pd.DataFrame | None] = field(default_factory=dict)
    own: Collection[str] = ()  # built-in names that the frames use for data of their own
    series: Mapping[str, Any] = field(default_factory=dict)
    read_series: Profiles | None = None  # with these, no file of series is read
    config: Config | None = None  # with this, the keys need no checking
    folders: Sequence[Path] = ()
    paths: Sequence[Path] = ()
    notes: Sequence[str] = ()


def read_scenario(
    path: str | os.PathLike[str], overrides: Mapping[str, Any] | None, checks: BlockChecks | None
) -> tuple[Scenario, Profiles]:
    """The scenario, and where each series came from; or an InputError that lists every problem."""
    layers = read_layers(path, overrides or {})
    files = [layer.path for layer in layers if layer.path]
    return assemble(layers, checks, InMemory(folders=[file.parent for file in files], paths=files))


def assemble(
    layers: Sequence[Layer], checks: BlockChecks | None, memory: InMemory
) -> tuple[Scenario, Profiles]:
    keys = merged(layers)
    settings = {kind: keys.pop(kind) for kind in TABLES if kind in keys}
    config, problems, faulty = (memory.config, [], set()) if memory.config else validate(keys)
    inputs = Inputs(config, memory.folders, problems, list(memory.notes), list(memory.paths), layers)
    # With a fault in [model], the user's own terms would count as unknown.
    if checks and not memory.config and not faulty & {"model", "model.blocks", "model.replace", "model.file"}:
        inputs.problems += checks.config_problems(config)
    blocks = checks.block_columns(config) if checks else None if own_blocks(config) else BlockColumns()
    grid = None
    if "horizon" not in faulty:
        with inputs.collecting():
            grid = time_grid(config.horizon)
    if faulty & {"files", "format"}:  # the tables would be read in a way that the user does not mean
        raise _error(inputs.problems, layers, {})

    sources = TableSources(memory.frames, settings, memory.own, blocks)
    tables = read_fleet(inputs, len(grid.times) if grid else 1, sources)
    written = {kind: fleet.as_written(typed, TABLES[kind]) for kind, typed in tables.items()}
    as_read = _read_series(inputs, grid, memory) if grid else Profiles(complete=False)
    as_read.complete &= not any(part.startswith("series") for part in faulty)
    profiles = _tie_series(inputs, as_read, tables)
    for typed in tables.values():
        inputs.problems += _in_order(typed, layers)
        inputs.warnings += typed.notes
    if inputs.problems or grid is None:
        raise _error(inputs.problems, layers, tables)

    scenario = Scenario(
        config=config,
        times=grid.times,
        dt=config.horizon.step_minutes / 60,
        stations=fleet.as_frame(tables["stations"], "station"),
        vehicles=fleet.as_frame(tables["vehicles"], "vehicle"),
        bookings=fleet.as_frame(tables["bookings"]),
        regions=fleet.as_frame(tables["regions"], "region") if "regions" in tables else no_regions(),
        series={name: series.values.copy() for name, series in profiles.usable.items()},
        unusable_series={
            name: [locate(p, layers) for p in found] for name, found in profiles.unusable.items()
        },
        path=memory.paths[0] if memory.folders else None,
        inputs=tuple(dict.fromkeys(inputs.paths)),
    )
    if problems := product_problems(scenario) or (checks.scenario_problems(scenario) if checks else []):
        raise _error(problems, layers, tables)
    inputs.warnings += dropped_bill(layers)
    origin = Origin(
        Contents.of(scenario),
        written,
        as_read if as_read.elcom else replace(as_read, declared=None),  # it holds every file's text
        {name: timed(values, grid.times) for name, values in memory.series.items()},
        keys.get("series", {}),
        tuple(memory.folders),
        tuple(inputs.warnings),
        tuple(cautions(scenario)),
        None if blocks is None else own_blocks(config),
        not config.objective,
    )
    of_series = [warning for series in profiles.usable.values() for warning in series.warnings]
    of_tables = [warning for typed in tables.values() for warning in typed.warnings]
    warnings = tuple(dict.fromkeys([*origin.notes, *of_tables, *of_series, *origin.cautions]))
    return replace(scenario, warnings=warnings, origin=origin), profiles


def _read_series(inputs: Inputs, grid: Grid, memory: InMemory) -> Profiles:
    try:
        found = series_on_grid(memory.series, grid)
    except InputError as error:
        inputs.problems += error.problems
        return Profiles(complete=False)
    given = _copy(memory.read_series or Profiles(), without=found)
    given.usable |= {name: series for name, series in found.items() if isinstance(series, Series)}
    given.unusable |= {name: faults for name, faults in found.items() if isinstance(faults, list)}
    return given if memory.read_series else read_profiles(inputs, grid, given)


def _tie_series(inputs: Inputs, as_read: Profiles, tables: Mapping[str, TypedTable]) -> Profiles:
    """The series under the names by which tables, terms and products ask for them."""
    profiles, config, stations = _copy(as_read), inputs.config, tables.get("stations")
    limited = [tables[kind] for kind in ("stations", "regions") if kind in tables]
    names = [value for keys in config.terms.values() for value in keys.values() if isinstance(value, str)]
    names += [name for typed in limited for name in limit_series(typed)]
    respell(profiles, names + product_series(config) + (named_series(stations) if stations else []))
    if stations:
        check_station_profiles(stations, profiles)
    for typed in limited:
        settle_limits(typed, profiles)
    inputs.problems += term_series_problems(config, profiles)
    return profiles


def _copy(profiles: Profiles, without: Collection[str] = ()) -> Profiles:
    def kept(named: Mapping[str, Any]) -> dict[str, Any]:
        return {name: each for name, each in named.items() if name not in without}

    return replace(
        profiles, usable=kept(profiles.usable), unusable=kept(profiles.unusable), elcom=kept(profiles.elcom)
    )


def _in_order(typed: TypedTable, layers: Sequence[Layer]) -> list[Problem]:
    """A table's problems by line. One about a column that a key has set says so."""

    def explained(problem: Problem) -> Problem:
        words = set(problem.message.replace(",", " ").split())
        for key in (key for column, key in typed.set_by.items() if column in words):
            return replace(
                problem, message=f"{problem.message} ({locate(Problem('.'.join(key), key=key), layers)})"
            )
        return problem

    return sorted(map(explained, typed.problems), key=lambda p: (p.file != typed.table.name, p.line or 0))


def _error(
    problems: Sequence[Problem], layers: Sequence[Layer], tables: Mapping[str, TypedTable]
) -> InputError:
    """The problems, each once and with its file and line."""
    placed = []
    for problem in problems:
        in_toml = any(layer.has(problem.key[:2]) for layer in layers if problem.key)
        if not problem.file and problem.key and not in_toml and (typed := tables.get(problem.key[0])):
            ids = typed.values[TABLES[problem.key[0]][0].name]
            lines = typed.table.lines[ids == problem.key[1]] if len(problem.key) > 1 else []
            at_row = typed.table.problem(problem.message, lines[0] if len(lines) else typed.table.header_line)
            problem = replace(at_row, key=problem.key)
        placed.append(locate(problem, layers))
    return InputError({str(problem): problem for problem in placed}.values())
