"""A scenario as a folder that loads to the same."""

import ast
import os
import shutil
import sys
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import tomlkit

from v2gpyomo.errors import InputError
from v2gpyomo.files.folder import whole_folder
from v2gpyomo.files.tables.writer import write_table
from v2gpyomo.scenario.columns import PROFILE_COLUMNS, TABLES
from v2gpyomo.scenario.frames import texts, with_id_column
from v2gpyomo.scenario.layers import SCENARIO_FILE
from v2gpyomo.scenario.load import read_scenario
from v2gpyomo.scenario.scenario import Scenario
from v2gpyomo.scenario.written import origin_of, written_keys, written_table

_ABOUT_FILES = ("extends", "files", "format", "series")


def write_scenario(scenario: Scenario, out: str | Path) -> Path:
    """Write a checked scenario's keys, tables and series, and the files of its blocks."""
    with whole_folder(out, kind="saved scenario", inputs=scenario.inputs) as folder:
        for kind in TABLES:
            if len(getattr(scenario, kind)):
                _write(_table(scenario, kind), folder / f"{kind}.csv")
        if scenario.series:
            _write(pd.DataFrame({"time": scenario.times, **scenario.series}), folder / "series.csv")
        (folder / SCENARIO_FILE).write_text(tomlkit.dumps(_keys(scenario, folder)), "utf-8", newline="\n")
        _require_same(scenario, folder)
    return Path(out)


def _table(scenario: Scenario, kind: str) -> pd.DataFrame:
    origin, now = origin_of(scenario), getattr(scenario, kind)
    table = written_table(kind, now, origin)
    if kind == "stations" and origin.profiles.elcom:  # their prices, since the file of tariffs stays behind
        table = table.assign(**{name: now[name] for name in PROFILE_COLUMNS if name in table})
    return with_id_column(kind, table)


def _write(table: pd.DataFrame, path: Path) -> None:
    write_table(pd.DataFrame({name: texts(table[name]) for name in table}), path)


def _keys(scenario: Scenario, folder: Path) -> dict[str, Any]:
    config, defaults = scenario.config, type(scenario.config).model_fields
    keys = {name: value for name, value in written_keys(config).items() if name not in _ABOUT_FILES}
    for section in ("model", "solve", "flex"):
        default = written_keys(dict(defaults[section].get_default(call_default_factory=True)))
        keys[section] = {
            name: value for name, value in keys.get(section, {}).items() if value != default.get(name)
        }
    model, copies = keys["model"], _BlockFiles(folder)
    if "blocks" in model:
        model["blocks"] = [copies.reference(block) for block in model["blocks"]]
    if "file" in model:
        model["file"] = copies.reference(f"{model['file']}:model").removesuffix(":model")
    if "replace" in model:
        model["replace"] = {name: copies.reference(block) for name, block in model["replace"].items()}
    return _plain({name: value for name, value in keys.items() if value != {}}) | {"format": {"decimal": "."}}


def _plain(value: Any) -> Any:
    if isinstance(value, dict):
        return {name: _plain(each) for name, each in value.items()}
    if isinstance(value, pd.Timestamp):
        return value.to_pydatetime()
    return value.item() if isinstance(value, np.generic) else value


class _BlockFiles:
    """A block's file is copied if it stands alone, and else named where it is."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self.copied: dict[str, Path] = {}

    def reference(self, block: Any) -> str:
        place, _, name = (_reference(block) if callable(block) else str(block)).rpartition(":")
        if not place.endswith(".py"):
            return f"{place}:{name}"
        file = Path(place).resolve()
        if not file.is_file():
            raise InputError(f'the block file "{place}" does not exist, so the scenario cannot be saved.')
        if _stands_alone(file) and self.copied.setdefault(file.name, file) == file:
            shutil.copyfile(file, self.folder / file.name)
            return f"{file.name}:{name}"
        return f"{file.as_posix()}:{name}"


def _reference(function: Any) -> str:
    name, module = getattr(function, "__name__", str(function)), getattr(function, "__module__", "")
    home = getattr(function, "__globals__", {})
    # Loading a script would run it again, and a function made by another has no name in its file.
    if module == "__main__" or home.get(name) is not function or not os.path.isfile(home.get("__file__", "")):
        raise InputError(
            f'the block "{name}" is no top-level function of a file of blocks, so a saved scenario cannot '
            f'name it. Put it into a file, and give it as "file.py:{name}".'
        )
    in_package = module in sys.modules and home.get("__package__")
    return f"{module if in_package else home['__file__']}:{name}"


def _stands_alone(file: Path) -> bool:
    """Whether it needs no file beside it."""
    nodes = list(ast.walk(ast.parse(file.read_bytes())))
    modules = [alias.name for node in nodes if isinstance(node, ast.Import) for alias in node.names]
    modules += [node.module or "" for node in nodes if isinstance(node, ast.ImportFrom)]
    beside = {
        path.stem
        for path in file.parent.iterdir()
        if path.suffix == ".py" or (path / "__init__.py").is_file()
    }
    own_place = any(isinstance(node, ast.Name) and node.id == "__file__" for node in nodes)
    return not own_place and not beside & {name.partition(".")[0] for name in modules}


def _require_same(scenario: Scenario, folder: Path) -> None:
    """A name that a file's reader takes for something else, such as a unit, must not change the scenario."""
    try:
        saved = read_scenario(folder, None, None)[0]
    except InputError as error:
        raise InputError(f"the scenario would not load again, so it is not saved:\n{error}") from None
    changed = [
        name
        for name, values in scenario.series.items()
        if not np.array_equal(saved.series.get(name, ()), values)
    ]
    changed += [kind for kind in TABLES if len(getattr(saved, kind)) != len(getattr(scenario, kind))]
    if changed:
        raise InputError(
            f'"{changed[0]}" would not be read back as it is, so nothing is saved. Use plainer names.'
        )
