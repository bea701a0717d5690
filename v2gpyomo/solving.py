"""`v2gpyomo.solve`."""

from dataclasses import replace
from pathlib import Path
from typing import Any

from pydantic import ValidationError

import v2gpyomo.model  # noqa: F401  (loads Pyomo the quick way)
from v2gpyomo.clock import OutOfTimeError, gentle_interrupt
from v2gpyomo.engine import Engine, Progress
from v2gpyomo.errors import InputError, Problem, SolveError, did_you_mean
from v2gpyomo.results.result import Result
from v2gpyomo.scenario.load import load
from v2gpyomo.scenario.options import AdmmOptions, FlexOptions, ModelOptions, Section, SolveOptions
from v2gpyomo.scenario.scenario import Scenario

_SECTIONS: dict[str, type[Section]] = {"solve": SolveOptions, "model": ModelOptions, "flex": FlexOptions}


def solve(scenario: Any, progress: Progress | None = None, **options: Any) -> Result:
    """Schedule a fleet.

    scenario: a `Scenario`, its path, or a Pyomo model from `build`.
    progress: is called with a line of text now and then.
    options: any key of `[solve]` or `[model]`, such as `method="admm"`, `admm={"rho": 0.01}` or
        `blocks=[my_block]`. Blocks are added to the scenario's own.

    Raises `InputError` for bad input and `SolveError` if there is no valid schedule. After a time limit or
    Ctrl-C it returns the best valid schedule so far, with `stopped` set.
    """
    if not isinstance(scenario, Scenario | str | Path):
        from v2gpyomo.editing import solve_model

        return solve_model(scenario, progress, options)
    scenario = with_options(scenario, options)
    with gentle_interrupt(), Engine(scenario.config.solve, progress) as engine:
        try:
            return engine.solve(scenario)
        except OutOfTimeError:
            raise SolveError("the run was interrupted before the stations were built.") from None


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
