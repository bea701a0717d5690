"""What a scenario was when it was checked: to notice edits, and to check them as a file would be."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Protocol

import numpy as np
import pandas as pd

from v2gpyomo.scenario.columns import TABLES
from v2gpyomo.scenario.config import Config
from v2gpyomo.scenario.profiles import Profiles


class HasSeries(Protocol):
    @property
    def series(self) -> Mapping[str, np.ndarray]: ...


@dataclass(frozen=True, eq=False)
class Contents:
    """A private copy of a scenario's tables and series."""

    tables: dict[str, pd.DataFrame]
    series: dict[str, np.ndarray]

    @classmethod
    def of(cls, scenario: HasSeries) -> "Contents":
        tables = {kind: getattr(scenario, kind).copy() for kind in TABLES}
        return cls(tables, {name: np.array(values) for name, values in scenario.series.items()})

    def edited_series(self, scenario: HasSeries) -> dict[str, Any]:
        """Those that are new or differ."""
        return {
            name: values
            for name, values in scenario.series.items()
            if not _same(self.series.get(name), values)
        }

    def matches(self, scenario: HasSeries) -> bool:
        return (
            self.series.keys() == scenario.series.keys()
            and not self.edited_series(scenario)
            and all(table.equals(getattr(scenario, kind)) for kind, table in self.tables.items())
        )


@dataclass(frozen=True, eq=False)
class Origin:
    """How a scenario's contents came about."""

    contents: Contents
    # The tables as they were written: no value where a default was filled in, and distances still in km.
    written: Mapping[str, pd.DataFrame]
    profiles: Profiles
    from_python: Mapping[str, Any] = field(default_factory=dict)  # series, as they were handed over
    series_keys: Mapping[str, Any] = field(default_factory=dict)  # `[series.NAME]`, as it was written
    folders: tuple[Path, ...] = ()  # where files that are not named are looked for
    notes: tuple[str, ...] = ()  # the warnings that only reading the files can give
    cautions: tuple[str, ...] = ()  # the warnings that depend on `[model]`
    blocks: list[Any] | None = None  # the user's, if the columns were checked against them
    default_bill: bool = False  # no term was named


def own_blocks(config: Config) -> list[Any]:
    return [*config.model.blocks, *config.model.replace.values(), *filter(None, [config.model.file])]


def _same(before: np.ndarray | None, now: Any) -> bool:
    if before is None or not isinstance(now, np.ndarray) or now.dtype.kind not in "fiu":
        return False
    return np.array_equal(before, now, equal_nan=before.dtype.kind == "f")
