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
from v2gpyomo.scenario.options import AdmmOptions, ModelOptions, SolveOptions
from v2gpyomo.scenario.scenario import Scenario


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
    """The scenario with keys of `[solve]` and `[model]` changed."""
    if not isinstance(scenario, Scenario):
        scenario = load(scenario)
    config, known = scenario.config, [*SolveOptions.model_fields, *ModelOptions.model_fields]
    if unknown := [name for name in options if name not in known]:
        raise InputError(Problem(f'"{name}" is no option.{did_you_mean(name, known)}') for name in unknown)
    solving = dict(config.solve) | {
        name: options[name] for name in options.keys() & SolveOptions.model_fields
    }
    if isinstance(solving["admm"], dict):
        solving["admm"] = dict(config.solve.admm) | solving["admm"]
    model = dict(config.model) | {name: options[name] for name in options.keys() & ModelOptions.model_fields}
    if "blocks" in options:
        added = options["blocks"] if isinstance(options["blocks"], list | tuple) else [options["blocks"]]
        model["blocks"] = [*config.model.blocks, *added]
    try:
        update = {"solve": SolveOptions(**solving), "model": ModelOptions(**model)}
    except ValidationError as error:
        raise InputError(Problem(_complaint(each)) for each in error.errors()) from None
    return replace(scenario, config=config.model_copy(update=update)) if options else scenario


def _complaint(error: Any) -> str:
    name = ".".join(map(str, error["loc"]))
    if error["type"] == "extra_forbidden":
        return f'"{name}" is no option.{did_you_mean(error["loc"][-1], AdmmOptions.model_fields)}'
    return f"{name} is {error['input']!r}. {error['msg']}."
