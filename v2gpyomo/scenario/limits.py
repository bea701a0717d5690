"""The limits of stations and regions, where they name series."""

import numpy as np

from v2gpyomo.errors import did_you_mean
from v2gpyomo.files.tables.table import quoted
from v2gpyomo.scenario.columns import LIMIT_COLUMNS
from v2gpyomo.scenario.profiles import Profiles
from v2gpyomo.scenario.typed_table import TypedTable


def limit_series(typed: TypedTable) -> list[str]:
    cells = (cell for column in LIMIT_COLUMNS for cell in typed.values[column])
    return list(dict.fromkeys(cell for cell in cells if isinstance(cell, str)))


def settle_limits(typed: TypedTable, profiles: Profiles) -> None:
    """Check the series that limits name, let exports follow imports, and keep plain numbers as floats."""
    faults = {name: fault for name in limit_series(typed) if (fault := _fault(name, typed, profiles))}
    for column in LIMIT_COLUMNS:
        _report(typed, column, faults)
    values = typed.values
    values["max_export_kw"] = np.where(
        typed.blank("max_export_kw"), values["max_import_kw"], values["max_export_kw"]
    )
    for column in LIMIT_COLUMNS:
        if not any(isinstance(cell, str) for cell in values[column]):
            values[column] = values[column].astype(float)


def _fault(name: str, typed: TypedTable, profiles: Profiles) -> str | None:
    typed.problems += profiles.unusable.get(name, [])
    if name in profiles.usable and (least := profiles.usable[name].values.min()) < 0:
        return f"a series that falls to {least:g}. A limit is at least 0, in either direction."
    if profiles.complete and name not in profiles.names:
        hint = did_you_mean(name, profiles.names) or " Add it to series.csv or as [series.NAME]."
        return f"which is neither a number nor a series.{hint}"
    return None


def _report(typed: TypedTable, column: str, faults: dict[str, str]) -> None:
    cells = typed.values[column]
    typed.problems += typed.table.problems(
        np.array([cell in faults for cell in cells], dtype=bool),
        lambda row: f"{column} is {quoted(cells[row])}, {faults[cells[row]]}",
    )
