"""A scenario's present state as its files would have it: keys, and tables with their defaults left empty."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
from pydantic import BaseModel

from v2gpyomo.scenario.columns import TABLES
from v2gpyomo.scenario.origin import Contents, Origin
from v2gpyomo.scenario.profiles import Profiles
from v2gpyomo.scenario.scenario import Scenario

# Defaults that are copied from another column. Once in a loaded table, they are values like any other.
_COPIES = {"final_kwh": "initial_kwh", "max_export_kw": "max_import_kw"}


def origin_of(scenario: Scenario) -> Origin:
    """For a scenario that was not loaded, such as a result's, the tables count as written in full."""
    if scenario.origin is not None:
        return scenario.origin
    contents = Contents.of(scenario)
    series = {name: pd.Series(values, scenario.times) for name, values in contents.series.items()}
    return Origin(
        contents, contents.tables, Profiles(), from_python=series, blocks=list(scenario.config.model.blocks)
    )


def written_keys(value: Any) -> Any:
    """The keys that were given, as plain tables and lists."""
    if isinstance(value, BaseModel):
        given = {name: each for name, each in value if name in value.model_fields_set and each is not None}
        return written_keys(given)
    if isinstance(value, dict):
        return {name: written_keys(each) for name, each in value.items()}
    return [written_keys(each) for each in value] if isinstance(value, list) else value


def written_table(kind: str, now: pd.DataFrame, origin: Origin) -> pd.DataFrame:
    """What was edited stands as it is now, and the rest as it was written."""
    before, written = origin.contents.tables[kind], origin.written.get(kind)
    if written is None or not len(before) or now.columns.has_duplicates:
        return now
    rows, unedited = _unedited(kind, now, before)
    for copy, leader in _COPIES.items():
        if copy in unedited and leader in unedited:
            unedited[copy] &= unedited[leader]
    columns = {}
    for name in now.columns:
        same = unedited.get(name, np.zeros(len(now), dtype=bool))
        if not same.all():
            earlier = written[name].to_numpy(object)[rows] if name in written else None
            columns[name] = (
                now[name].astype(object).where(~same, earlier).array if same.any() else now[name].array
            )
        elif name in written:
            columns[name] = written[name].array[rows]
    if "km" in written and "km" not in now and kind == "bookings":
        columns["km"] = np.where(
            unedited.get("energy_kwh", rows >= 0), written["km"].to_numpy()[rows], np.nan
        )
    return pd.DataFrame(columns, index=now.index)


def stranded_copies(scenario: Scenario, origin: Origin) -> Iterator[str]:
    """Warnings where a column was edited in place, and one that had copied it was not."""
    for kind in ("stations", "vehicles", "regions"):
        now, before, written = getattr(scenario, kind), origin.contents.tables[kind], origin.written.get(kind)
        if written is None or not len(before) or now.columns.has_duplicates:
            continue
        rows, unedited = _unedited(kind, now, before)
        for copy, leader in _COPIES.items():
            if copy in unedited and leader in unedited:
                copied = written[copy].isna().to_numpy()[rows] if copy in written else True
                if (copied & unedited[copy] & ~unedited[leader]).any():
                    yield (
                        f"the {kind}' {leader} was edited, and {copy}, which was a copy of it, stays as "
                        "the table shows it. Edit that too, or let it follow with "
                        f'derive(scenario, {{"{kind}.{leader}": ...}}).'
                    )


def own_names(origin: Origin) -> set[str]:
    """The built-in names under which the tables hold the user's own data."""
    return {
        column.name
        for kind, table in origin.contents.tables.items()
        for column in TABLES[kind]
        if column.yields
        and any(str(name).lower() == column.name and table[name].dtype == object for name in table)
    }


def _unedited(kind: str, now: pd.DataFrame, before: pd.DataFrame) -> tuple[np.ndarray, dict[str, np.ndarray]]:
    """Each row's earlier position (-1 if it is new), and by column the cells that are as they were."""
    rows = before.index.get_indexer(now.index) if now.index.nlevels == 1 else np.full(len(now), -1)
    masks = {name: _equal(now[name], before[name].iloc[rows]) & (rows >= 0) for name in now if name in before}
    if kind == "bookings":  # their labels are mere positions
        rows = np.where(masks.get("vehicle", False), rows, -1)
    return rows, {name: mask & (rows >= 0) for name, mask in masks.items()}


def _equal(now: pd.Series, before: pd.Series) -> np.ndarray:
    empty, was_empty = now.isna().to_numpy(), before.isna().to_numpy()
    if now.dtype != before.dtype or now.dtype == object:
        return (now.to_numpy(object, na_value=None) == before.to_numpy(object, na_value=None)) | (
            empty & was_empty
        )
    return pd.Series(now.array == before.array).to_numpy(bool, na_value=False) | (empty & was_empty)
