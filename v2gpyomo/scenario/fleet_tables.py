"""Stations, vehicles, bookings and regions: from files or DataFrames to typed and checked tables."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import pandas as pd

from v2gpyomo.errors import InputError
from v2gpyomo.files.tables.headers import match_headers
from v2gpyomo.files.tables.table import Table
from v2gpyomo.scenario import fleet
from v2gpyomo.scenario.column_settings import settings_of, with_settings
from v2gpyomo.scenario.columns import TABLES
from v2gpyomo.scenario.frames import text_table, with_id_column
from v2gpyomo.scenario.inputs import Inputs
from v2gpyomo.scenario.regions import describes_regions
from v2gpyomo.scenario.typed_table import TypedTable, type_table
from v2gpyomo.scenario.unread import OTHER_USES, unread_columns, unread_region

# Those that name ids come first, so that a station called "Total" is known to be one.
_READING_ORDER = ("bookings", "vehicles", "stations", "regions")
_REFERENCES = (
    ("vehicle", "vehicles"),
    ("station", "stations"),
    ("to_station", "stations"),
    ("region", "regions"),
)


@dataclass(frozen=True)
class BlockColumns:
    """The columns that blocks read."""

    declared: Collection[str] = ()  # through `vehicle_column` and its relatives
    quoted: Collection[str] = ()  # texts in the code of users' blocks, which may look them up
    named: Collection[str] = ()  # attributes in that code

    @property
    def read(self) -> list[str]:
        return [*self.declared, *self.quoted, *self.named]


@dataclass(frozen=True)
class TableSources:
    """What goes into the tables besides their files."""

    frames: Mapping[str, pd.DataFrame | None] = field(default_factory=dict)  # in a file's place; None: absent
    settings: Mapping[str, Any] = field(default_factory=dict)  # the keys under each table's name
    own: Collection[str] = ()  # built-in names that the frames are known to use for data of their own
    blocks: BlockColumns | None = None  # None where the user's blocks were not looked at


def read_fleet(inputs: Inputs, steps: int, sources: TableSources) -> dict[str, TypedTable]:
    """The tables, as far as they can be read."""
    tables: dict[str, TypedTable] = {}
    referred: dict[str, set[str]] = {kind: set() for kind in TABLES}
    for kind in _READING_ORDER:
        with inputs.collecting():
            table = _table(kind, inputs, sources, tables, referred[kind] - {""})
            if table is None:
                continue
            if kind in ("stations", "vehicles") and (
                found := fleet.size_problems(kind, table.name, len(table), steps)
            ):
                raise InputError(found)
            tables[kind] = typed = _typed(kind, table, inputs, sources)
            for column, home in _REFERENCES:
                referred[home].update(typed.values.get(column, ()))
    if "stations" in tables:
        fleet.check_stations(tables["stations"])
    if "vehicles" in tables:
        fleet.check_vehicles(tables["vehicles"], tables.get("stations"))
    if "bookings" in tables:
        fleet.check_bookings(tables["bookings"], tables.get("vehicles"), tables.get("stations"))
    if "regions" in tables:
        fleet.check_regions(tables["regions"], tables.get("stations"))
    elif "stations" in tables and sources.blocks and not inputs.config.files.model_fields_set & {"regions"}:
        tables["stations"].warnings += unread_region(tables["stations"], sources.blocks.read)
    return {kind: tables[kind] for kind in TABLES if kind in tables}


def _table(
    kind: str, inputs: Inputs, sources: TableSources, tables: Mapping[str, TypedTable], ids: set[str]
) -> Table | None:
    names, frame = [column.name for column in TABLES[kind]], sources.frames.get(kind)
    if frame is not None and (len(frame) or kind in ("stations", "vehicles")):
        return text_table(kind, with_id_column(kind, frame))
    if kind not in sources.frames:
        if (
            kind == "regions"
            and (table := _regions_file(inputs, tables.get("stations"), names, ids)) is not None
        ):
            return table
        if kind != "regions" and (paths := inputs.files(kind)):
            return inputs.listed_table(paths[0], kind, names, ids)
    if kind == "regions" and kind in sources.settings:
        inputs.refuse("there are no regions to set. Add regions.csv, and a region to the stations.", (kind,))
    return Table("", pd.DataFrame(columns=names, dtype=object)) if kind == "bookings" else None


def _typed(kind: str, table: Table, inputs: Inputs, sources: TableSources) -> TypedTable:
    schema, zone, blocks = TABLES[kind], inputs.config.horizon.timezone, sources.blocks or BlockColumns()
    fixed = {column.name for each in TABLES.values() for column in each if not column.yields}
    declared = set(blocks.declared) - fixed
    settings = []
    if kind in sources.settings:
        with inputs.collecting():
            own = [*OTHER_USES[kind], *blocks.quoted, *declared]
            settings = settings_of(kind, sources.settings[kind], table, own)
            table = with_settings(kind, table, settings)
    typed = type_table(table, schema, zone, declared)
    typed.set_by = {setting.column: setting.key for setting in settings}
    for column in schema:
        if column.yields and column.name != "region":
            # What is handed over today is meant as the built-in column; only a file can be older than it.
            handed = kind in sources.frames and column.name not in sources.own
            strict = handed or column.name in typed.set_by
            fleet.adopt(typed, column, zone, [*declared, *blocks.quoted], strict)
    if (frame := sources.frames.get(kind)) is not None and len(frame):
        _keep_own_types(typed, frame, [column.name for column in schema])
    if sources.blocks is not None:
        typed.warnings += unread_columns(kind, typed, blocks.read)
    return typed


def _keep_own_types(typed: TypedTable, frame: pd.DataFrame, known: list[str]) -> None:
    """A block finds numbers as they were handed over. Under a built-in name, objects mark them as own."""
    for name in frame.columns:
        own = name in typed.values and name not in (*typed.headers, *typed.set_by, "region")
        if own and not pd.api.types.is_string_dtype(frame[name].dtype):
            typed.values[name] = frame[name].to_numpy(object if name in known else None, copy=True)


def _regions_file(
    inputs: Inputs, stations: TypedTable | None, names: list[str], ids: set[str]
) -> Table | None:
    """A file that is not named under [files] may be about something else, and is then left alone."""
    if not (paths := inputs.files("regions")):
        return None
    named = "regions" in inputs.config.files.model_fields_set
    found = stations is not None and bool(match_headers(stations.table.headers, ["region"]))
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
