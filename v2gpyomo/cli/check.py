"""`v2gpyomo check`."""

from v2gpyomo.cli import common
from v2gpyomo.scenario.examples import scenario_path


def check(scenario: common.ScenarioArgument, overrides: common.Overrides = None) -> None:
    """Validate a scenario without solving it, and describe it.

    Lists every problem with its file and line. For a sound scenario it shows the sizes, the use over the
    day, each series, the problem class, trips beyond range, and figures that look like unit slips.
    """
    from v2gpyomo.engine.compile.fleet import compile_fleet
    from v2gpyomo.formulation.loading import load_with_series
    from v2gpyomo.scenario.description import describe
    from v2gpyomo.scenario.layers import parse_overrides
    from v2gpyomo.scenario.unit_slips import unit_slips

    loaded, profiles = load_with_series(scenario_path(scenario), parse_overrides(overrides or []))
    for line in describe(loaded, profiles, compile_fleet(loaded).kind.name):
        common.say(line)
    warnings = [*loaded.warnings, *unit_slips(loaded)]
    common.warn(warnings)
    count = f", with {len(warnings)} {'warning' if len(warnings) == 1 else 'warnings'}" if warnings else ""
    common.say(f"\nThe scenario is valid{count}.")
