"""`v2gpyomo solve`."""

import v2gpyomo
from v2gpyomo.cli import common
from v2gpyomo.cli.summary import show_summary
from v2gpyomo.results.folder import check_destination


def solve(
    scenario: common.ScenarioArgument,
    out: common.Out,
    overrides: common.Overrides = None,
    report: common.Report = True,
    method: common.Method = None,
    complementarity: common.Complementarity = None,
    solver: common.Solver = None,
    workers: common.Workers = None,
    time_limit: common.TimeLimit = None,
    gap: common.Gap = None,
    scheduler: common.Scheduler = None,
) -> None:
    """Schedule the fleet, and write the result folder.

    Ctrl-C stops the search and keeps the best valid schedule so far.
    """
    options = common.given(
        method=method,
        complementarity=complementarity,
        solver=solver,
        workers=workers,
        time_limit=time_limit,
        gap=gap,
        scheduler=scheduler,
    )
    with common.live_status("Reading the scenario") as progress:
        loaded = common.load_scenario(scenario, overrides)
        check_destination(out, inputs=loaded.inputs)
        result = v2gpyomo.solve(loaded, progress=progress, **options)
        progress("Writing the result")
        result.write(out, report=report)
    common.warn(result.warnings)
    show_summary(result)
    common.say_written(out, report)
