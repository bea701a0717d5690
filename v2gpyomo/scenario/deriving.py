"""Scenarios from Python: made of DataFrames, derived from another, or edited in place."""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from v2gpyomo.errors import InputError, Problem
from v2gpyomo.files.series.sources import SumSeries
from v2gpyomo.scenario.cautions import cautions
from v2gpyomo.scenario.columns import TABLES
from v2gpyomo.scenario.config import Config
from v2gpyomo.scenario.frames import as_dataframe, series_by_name, timed
from v2gpyomo.scenario.layers import DROPPED_BILL, OVERRIDES, Layer, anchored, nested_keys
from v2gpyomo.scenario.load import BlockChecks, InMemory, assemble
from v2gpyomo.scenario.origin import Contents, Origin, own_blocks
from v2gpyomo.scenario.scenario import Scenario
from v2gpyomo.scenario.written import origin_of, own_names, stranded_copies, written_keys, written_table


def from_data(
    keys: Mapping[str, Any], tables: Mapping[str, Any], series: Any, checks: BlockChecks
) -> Scenario:
    """A scenario of these keys, tables and series. `files` may name a table that is None."""
    values, declared = _split(series)
    layer = Layer("", anchored(nested_keys({**keys, **declared}), Path.cwd()))
    if "extends" in layer.keys:
        raise InputError("a scenario made in Python extends nothing. Use derive(base, ...).")
    frames = {kind: as_dataframe(kind, table) for kind, table in tables.items() if table is not None}
    memory = InMemory(frames, series=values)
    return assemble([layer], checks, memory)[0]


def derived(
    scenario: Scenario,
    overrides: Mapping[str, Any],
    tables: Mapping[str, Any],
    series: Any,
    checks: BlockChecks,
) -> Scenario:
    """The scenario as it is now, with these keys, tables and series over it, checked anew."""
    origin, (added, declared) = origin_of(scenario), _split(series)
    top = Layer(OVERRIDES, anchored(nested_keys({**overrides, **declared}), Path.cwd()))
    if refused := [key for key in ("extends", "format") if key in top.keys]:
        message = f"{refused[0]} is about reading the files. Give the scenario's path, not a loaded scenario."
        raise InputError(Problem(message, OVERRIDES))
    frames = {
        kind: written_table(kind, getattr(scenario, kind), origin)
        if tables.get(kind) is None
        else as_dataframe(kind, tables[kind])
        for kind in TABLES
        if tables.get(kind) is not None or not top.has(("files", kind))
    }
    removed = origin.contents.series.keys() - scenario.series.keys()
    if isinstance(top.keys.get("series"), dict):
        removed |= top.keys["series"].keys()
    edited = origin.contents.edited_series(scenario)
    from_python = {
        name: values for name, values in {**origin.from_python, **edited}.items() if name not in removed
    }
    if "horizon" in top.keys:
        from_python = {name: timed(values, scenario.times) for name, values in from_python.items()}
    usable = {name: each for name, each in origin.profiles.usable.items() if name not in removed}
    read_again = "horizon" in top.keys or "series" in top.keys or top.has(("files", "series"))
    if edited or added:  # a sum follows its parts
        read_again |= any(isinstance(source, SumSeries) for source in scenario.config.series.values())
    bill_named = top.has(("objective", "energy_cost"))
    memory = InMemory(
        frames,
        own_names(origin),
        from_python | added,
        None if read_again else replace(origin.profiles, usable=usable),
        None if top.keys else scenario.config,
        origin.folders,
        scenario.inputs,
        [note for note in origin.notes if not (bill_named and DROPPED_BILL in note)],
    )
    keys = written_keys(scenario.config.model_copy(update={"series": {}})) | {"series": origin.series_keys}
    below = Layer(scenario.path.name if scenario.path else "", keys, scenario.path)
    variant = assemble([top, below], checks, memory)[0]
    return replace(variant, warnings=(*variant.warnings, *stranded_copies(scenario, origin)))


def settled(scenario: Scenario, config: Config, checks: BlockChecks) -> Scenario:
    """A private copy to work on, with this configuration, and with any edits checked."""
    origin, model = scenario.origin, scenario.config.model
    trusted = origin is None or scenario.is_working_copy
    scenario = replace(scenario, config=_unshared(config), settled=True)
    if origin is not None and not trusted and _needs_checking(scenario, origin):
        scenario = replace(derived(scenario, {}, {}, None, checks), settled=True)
    else:
        contents = Contents.of(scenario)
        scenario = replace(scenario, series=contents.series, **contents.tables)  # type: ignore[arg-type]
        if origin is not None and not trusted and config.model != model:
            origin, outdated = replace(origin, cautions=tuple(cautions(scenario))), origin.cautions
            kept = [warning for warning in scenario.warnings if warning not in outdated]
            scenario = replace(scenario, origin=origin, warnings=(*kept, *origin.cautions))
    if (
        origin
        and not trusted
        and origin.default_bill
        and "energy_cost" not in {*config.terms, *config.objective}
    ):
        keep = 'Set config.objective["energy_cost"] to {} to keep the bill, or to False if you mean this.'
        warning = f"a term was added to the scenario's objective, {DROPPED_BILL} {keep}"
        scenario = replace(scenario, warnings=tuple(dict.fromkeys([*scenario.warnings, warning])))
    return scenario if trusted else scenario.handed_out()


def _split(series: Any) -> tuple[dict[str, Any], dict[str, Any]]:
    """The series that are values, and as keys those that are given like `[series.NAME]`."""
    given = {} if series is None else series_by_name(series)
    values = {name: each for name, each in given.items() if not isinstance(each, Mapping)}
    return values, {f'series."{name}"': each for name, each in given.items() if name not in values}


def _needs_checking(scenario: Scenario, origin: Origin) -> bool:
    if not origin.contents.matches(scenario):
        return True
    fixed = {column.name for schema in TABLES.values() for column in schema if not column.yields}
    others = {name for table in origin.written.values() for name in table} - fixed
    return bool(others) and origin.blocks != own_blocks(scenario.config)


def _unshared(config: Config) -> Config:
    """Its tables and lists can be edited in place too."""
    model = config.model.model_copy(
        update={name: written_keys(getattr(config.model, name)) for name in ("blocks", "replace", "drop")}
    )
    return config.model_copy(update={"objective": written_keys(config.objective), "model": model})
