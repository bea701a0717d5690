"""From a scenario's files to a checked `Scenario`, with all problems reported at once."""

import os
from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from typing import Any, Protocol

import pandas as pd

from v2gpyomo.errors import InputError, Problem
from v2gpyomo.files.series.grid import Grid
from v2gpyomo.files.tables.headers import match_headers
from v2gpyomo.files.tables.table import Table
from v2gpyomo.scenario import fleet
from v2gpyomo.scenario.cautions import cautions
from v2gpyomo.scenario.columns import TABLES
from v2gpyomo.scenario.config import Config
from v2gpyomo.scenario.horizon import time_grid
from v2gpyomo.scenario.inputs import Inputs
from v2gpyomo.scenario.layers import Layer, locate, merged, read_layers
from v2gpyomo.scenario.limits import limit_series, settle_limits
from v2gpyomo.scenario.profiles import (
    Profiles,
    check_station_profiles,
    named_series,
    read_profiles,
    respell,
    term_series_problems,
)
from v2gpyomo.scenario.regions import describes_regions, no_regions
from v2gpyomo.scenario.reserve import product_problems, product_series
from v2gpyomo.scenario.scenario import Scenario
from v2gpyomo.scenario.typed_table import TypedTable, type_table
from v2gpyomo.scenario.validation import validate

# Those that name ids come first, so that a station called "Total" is known to be one.
_READING_ORDER = [(kind, TABLES[kind]) for kind in ("bookings", "vehicles", "stations", "regions")]


class BlockChecks(Protocol):
    """What only the blocks know of a scenario."""

    def config_problems(self, config: Config) -> list[Problem]: ...

    def extra_columns(self, config: Config) -> set[str]: ...

    def scenario_problems(self, scenario: Scenario) -> list[Problem]: ...


def read_scenario(
    path: str | os.PathLike[str], overrides: Mapping[str, Any] | None, checks: BlockChecks | None
) -> tuple[Scenario, Profiles]:
    """The scenario, and where each series came from; or an InputError that lists every problem."""
    layers = read_layers(path, overrides or {})
    files = [layer.path for layer in layers if layer.path]
    config, problems, faulty = validate(merged(layers))
    inputs = Inputs(config, [file.parent for file in files], problems, paths=list(files))
    own_columns: Collection[str] = ()
    if checks:
        if not faulty & {
            "model",
            "model.blocks",
            "model.replace",
        }:  # else the user's own terms would count as unknown
            inputs.problems += checks.config_problems(config)
        own_columns = checks.extra_columns(config) - {
            c.name for schema in TABLES.values() for c in schema if not c.yields
        }
    grid = None
    if "horizon" not in faulty:
        with inputs.collecting():
            grid = time_grid(config.horizon)
    if faulty & {"files", "format"}:  # the tables would be read in a way that the user does not mean
        raise _error(inputs.problems, layers, {})

    tables = _read_fleet(inputs, grid, own_columns)
    profiles = _read_series(inputs, grid, tables, faulty)
    for typed in tables.values():
        inputs.problems += sorted(typed.problems, key=lambda p: (p.file != typed.table.name, p.line or 0))
        inputs.warnings += typed.warnings
    if inputs.problems or grid is None:
        raise _error(inputs.problems, layers, tables)

    inputs.warnings += [warning for series in profiles.usable.values() for warning in series.warnings]
    scenario = Scenario(
        config=config,
        times=grid.times,
        dt=config.horizon.step_minutes / 60,
        stations=fleet.as_frame(tables["stations"], "station"),
        vehicles=fleet.as_frame(tables["vehicles"], "vehicle"),
        bookings=fleet.as_frame(tables["bookings"]),
        regions=fleet.as_frame(tables["regions"], "region") if "regions" in tables else no_regions(),
        series={name: series.values for name, series in profiles.usable.items()},
        unusable_series={
            name: [locate(p, layers) for p in found] for name, found in profiles.unusable.items()
        },
        path=files[0],
        inputs=tuple(dict.fromkeys(inputs.paths)),
    )
    if problems := product_problems(scenario):
        raise _error(problems, layers, tables)
    if checks and (problems := checks.scenario_problems(scenario)):
        raise _error(problems, layers, tables)
    return replace(scenario, warnings=tuple(dict.fromkeys(inputs.warnings + cautions(scenario)))), profiles


def _read_fleet(inputs: Inputs, grid: Grid | None, own_columns: Collection[str]) -> dict[str, TypedTable]:
    """The stations, vehicles and bookings, as far as they can be read."""
    tables = {}
    referred: dict[str, set[str]] = {kind: set() for kind in TABLES}
    for kind, schema in _READING_ORDER:
        with inputs.collecting():
            names = [column.name for column in schema]
            if kind == "regions":
                if (table := _regions_table(inputs, tables.get("stations"), names)) is None:
                    continue
            elif paths := inputs.files(kind):
                table = inputs.listed_table(paths[0], kind, names, referred[kind] - {""})
            elif kind == "bookings":
                table = Table("", pd.DataFrame(columns=names, dtype=object))
            else:
                continue
            steps = len(grid.times) if grid else 1
            if kind in ("stations", "vehicles") and (
                found := fleet.size_problems(kind, table.name, len(table), steps)
            ):
                raise InputError(found)
            tables[kind] = typed = type_table(table, schema, inputs.config.horizon.timezone, own_columns)
            for each in schema:
                if each.yields and each.name != "region":
                    own = () if kind == "bookings" else own_columns
                    fleet.adopt(typed, each, inputs.config.horizon.timezone, own, strict=False)
            for column, home in (
                ("vehicle", "vehicles"),
                ("station", "stations"),
                ("to_station", "stations"),
            ):
                referred[home].update(typed.values.get(column, ()))
    if "stations" in tables:
        fleet.check_stations(tables["stations"])
    if "vehicles" in tables:
        fleet.check_vehicles(tables["vehicles"], tables.get("stations"))
    if "bookings" in tables:
        fleet.check_bookings(tables["bookings"], tables.get("vehicles"), tables.get("stations"))
    if "regions" in tables:
        fleet.check_regions(tables["regions"], tables.get("stations"))
    return {kind: tables[kind] for kind in TABLES if kind in tables}


def _regions_table(inputs: Inputs, stations: TypedTable | None, names: list[str]) -> Table | None:
    """A file that is not named under [files] may be about something else, and is then left alone."""
    if not (paths := inputs.files("regions")):
        return None
    named = "regions" in inputs.config.files.model_fields_set
    found = match_headers(stations.table.headers, ["region"]) if stations else {}
    ids = set(stations.table.text(found["region"][0])) - {""} if stations and found else set()
    try:
        table = inputs.listed_table(paths[0], "regions", names, ids)
    except InputError as error:
        if named:
            raise
        if found:
            advice = "If it is not about the grid's regions, set regions = false under [files]."
            raise InputError(replace(p, message=f"{p.message} {advice}") for p in error.problems) from None
        return None
    if named or (found and describes_regions(table)):
        return table
    if found or describes_regions(table):
        cause = 'it has no column "max_import_kw"' if found else 'the stations have no column "region"'
        inputs.warnings.append(
            f"{table.name} is not used, since {cause}. Add that, or set regions = false under [files]."
        )
    return None


def _read_series(
    inputs: Inputs, grid: Grid | None, tables: Mapping[str, TypedTable], faulty: set[str]
) -> Profiles:
    if grid is None:
        return Profiles()
    profiles = read_profiles(inputs, grid)
    profiles.complete &= not any(part.startswith("series") for part in faulty)
    in_terms = [
        value for keys in inputs.config.terms.values() for value in keys.values() if isinstance(value, str)
    ]
    stations = tables.get("stations")
    limited = [tables[kind] for kind in ("stations", "regions") if kind in tables]
    in_limits = [name for typed in limited for name in limit_series(typed)]
    respell(
        profiles,
        in_terms
        + in_limits
        + list(product_series(inputs.config))
        + (named_series(stations) if stations else []),
    )
    if stations:
        check_station_profiles(stations, profiles)
    for typed in limited:
        settle_limits(typed, profiles)
    inputs.problems += term_series_problems(inputs.config, profiles)
    return profiles


def _error(
    problems: Sequence[Problem], layers: Sequence[Layer], tables: Mapping[str, TypedTable]
) -> InputError:
    """The problems, each once and with its file and line."""
    placed = []
    for problem in problems:
        in_toml = any(problem.key[0] in layer.keys for layer in layers if problem.key)
        if not problem.file and problem.key and not in_toml and (typed := tables.get(problem.key[0])):
            ids = typed.values[TABLES[problem.key[0]][0].name]
            lines = typed.table.lines[ids == problem.key[1]] if len(problem.key) > 1 else []
            line = int(lines[0]) if len(lines) else typed.table.header_line
            problem = replace(problem, file=typed.table.name, line=line)
        placed.append(locate(problem, layers))
    return InputError({str(problem): problem for problem in placed}.values())
