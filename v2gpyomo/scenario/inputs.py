"""The files of a scenario: found, read once, and remembered with what was wrong with them."""

import os
from collections.abc import Collection, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from difflib import get_close_matches
from pathlib import Path

from v2gpyomo.errors import InputError, Problem, did_you_mean
from v2gpyomo.files.tables.format import TableFormat
from v2gpyomo.files.tables.reader import read_table
from v2gpyomo.files.tables.table import Table
from v2gpyomo.scenario.config import Config
from v2gpyomo.scenario.layers import OVERRIDES, Layer, display_name, locate

_SUFFIXES = (".csv", ".tsv", ".xlsx")


@dataclass
class Inputs:
    """What one `load` has read and found so far."""

    config: Config
    folders: Sequence[Path]  # the scenario's, then those of what it extends
    problems: list[Problem] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    paths: list[Path] = field(default_factory=list)
    layers: Sequence[Layer] = ()
    _tables: dict[tuple[Path, TableFormat, tuple[str, ...]], Table] = field(default_factory=dict)

    @contextmanager
    def collecting(self) -> Iterator[None]:
        """Note the problems of an InputError, and go on."""
        try:
            yield
        except InputError as error:
            self.problems += error.problems

    def refuse(self, message: str, key: tuple[str, ...]) -> None:
        self.problems.append(Problem(message, key=key))

    def files(self, kind: str) -> list[Path]:
        """The files of one key of `[files]`."""
        if kind in self.config.files.model_fields_set:
            named = getattr(self.config.files, kind)
            return [
                Path(file)
                for file in ([] if named is False else [named] if isinstance(named, str) else named)
            ]
        for folder in self.folders:
            if (folder / f"{kind}.csv").exists():
                return [folder / f"{kind}.csv"]
            # So that a table saved as Bookings.xlsx is not passed over in silence.
            beside = {name.lower(): name for name in _names_in(folder)}
            if name := next((beside[kind + suffix] for suffix in _SUFFIXES if kind + suffix in beside), None):
                return [folder / name]
        if not self.folders:
            if kind in ("stations", "vehicles"):
                self.refuse(f"the {kind} are missing. Give them as a DataFrame.", ("files", kind))
            return []
        near = get_close_matches(f"{kind}.csv", _names_in(self.folders[0]), 1, 0.85)  # not prices.csv
        remedy = f'Rename "{near[0]}", or name it' if near else "Add it, or name another file"
        message = f"there is no {kind}.csv beside the scenario. {remedy} as {kind} under [files]."
        if kind in ("stations", "vehicles"):
            self.refuse(message, ("files", kind))
        elif near and kind != "regions":
            self.warnings.append(message)
        return []

    def table(
        self,
        path: Path,
        format: TableFormat,
        key: tuple[str, ...],
        settings: str,
        expect: Collection[str] = (),
        ids: Collection[str] = (),
    ) -> Table:
        """The table that the scenario's `key` names, or InputError."""
        name = display_name(path, self.folders[0] if self.folders else Path.cwd())
        if not os.path.exists(path):
            hint = did_you_mean(path.name, _names_in(path.parent))
            remedy = hint or " A path is relative to the file that names it."
            if locate(Problem("", key=key), self.layers).file in (OVERRIDES, ""):
                name, remedy = str(path), f"{hint} This path is relative to the working directory."
            raise InputError(Problem(f'there is no file "{name}".{remedy}', key=key))
        # One workbook may hold several tables, each found by the names that are expected.
        if (reading := (path, format, tuple(expect))) not in self._tables:
            self.paths.append(path)
            self._tables[reading] = read_table(
                path, format, expect=expect, ids=ids, name=name, settings=settings
            )
        return replace(self._tables[reading], settings=settings)

    def listed_table(
        self, path: Path, kind: str, expect: Collection[str], ids: Collection[str] = ()
    ) -> Table:
        """A table of `[files]`, or InputError."""
        return self.table(
            path, self.config.format.of(kind), ("files", kind), f"under [format.{kind}]", expect, ids
        )


def _names_in(folder: Path) -> list[str]:
    try:
        return sorted(os.listdir(folder))
    except OSError:
        return []
