"""`v2gpyomo.load`: a scenario, checked by its blocks too."""

import os
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from pydantic import ValidationError

from v2gpyomo.errors import InputError, Problem, did_you_mean
from v2gpyomo.scenario.load import read_scenario
from v2gpyomo.scenario.options import AdmmOptions, FlexOptions, ModelOptions, Section, SolveOptions
from v2gpyomo.scenario.profiles import Profiles
from v2gpyomo.scenario.scenario import Scenario

_SECTIONS: dict[str, type[Section]] = {"solve": SolveOptions, "model": ModelOptions, "flex": FlexOptions}


def load(
    path: str | os.PathLike[str], overrides: Mapping[str, Any] | None = None, *, check_blocks: bool = True
) -> Scenario:
    """Read a scenario folder or file, or raise an InputError that lists every problem.

    `overrides` maps dotted keys, such as "solve.gap", to values. Without `check_blocks`, objective terms and
    blocks are not checked: Pyomo is not imported, and no user's code is run.
    """
    return (load_with_series(path, overrides) if check_blocks else read_scenario(path, overrides, None))[0]


def load_with_series(
    path: str | os.PathLike[str], overrides: Mapping[str, Any] | None = None
) -> tuple[Scenario, Profiles]:
    """Like `load`, and also where each series came from and in which unit."""
    from v2gpyomo.formulation import checks  # late, since it imports Pyomo

    return read_scenario(path, overrides, checks)


def with_options(scenario: Scenario | str | Path, options: dict[str, Any]) -> Scenario:
    """The scenario with keys of `[solve]`, `[model]` and `[flex]` changed."""
    if not isinstance(scenario, Scenario):
        scenario = load(scenario)
    config, options = scenario.config, dict(options)
    known = [name for section in _SECTIONS.values() for name in section.model_fields]
    if unknown := [name for name in options if name not in known]:
        raise InputError(Problem(f'"{name}" is no option.{did_you_mean(name, known)}') for name in unknown)
    if isinstance(options.get("admm"), dict):
        options["admm"] = dict(config.solve.admm) | options["admm"]
    if "blocks" in options:
        added = options["blocks"]
        options["blocks"] = [*config.model.blocks, *(added if isinstance(added, list | tuple) else [added])]
    update = {}
    for table, section in _SECTIONS.items():
        if changed := {name: value for name, value in options.items() if name in section.model_fields}:
            try:
                update[table] = section(**dict(getattr(config, table)) | changed)
            except ValidationError as error:
                raise InputError(Problem(_complaint(each)) for each in error.errors()) from None
    return replace(scenario, config=config.model_copy(update=update)) if update else scenario


def _complaint(error: Any) -> str:
    name = ".".join(map(str, error["loc"]))
    if error["type"] == "extra_forbidden":
        return f'"{name}" is no option.{did_you_mean(error["loc"][-1], AdmmOptions.model_fields)}'
    return f"{name} is {error['input']!r}. {error['msg']}."
