"""`v2gpyomo.plan`."""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from v2gpyomo.engine.clock import OutOfTimeError, gentle_interrupt
from v2gpyomo.engine.core import Engine, Progress
from v2gpyomo.errors import SolveError
from v2gpyomo.formulation.loading import with_options
from v2gpyomo.output.result import Result
from v2gpyomo.scenario.scenario import Scenario
from v2gpyomo.studies.operation.forecast import has_history
from v2gpyomo.studies.operation.levels import Levels, with_levels
from v2gpyomo.studies.operation.policy import SERVICE_LEVEL, Policy, refuse_relaxation
from v2gpyomo.studies.operation.present import Moment, from_now, open_bookings
from v2gpyomo.studies.operation.reserve import learn_reserve, past_bookings


def plan(
    scenario: Scenario | str | Path,
    levels: Levels,
    now: Moment = None,
    forecast: str = "known",
    *,
    look_ahead_hours: float = 24.0,
    replan_hours: float = 1.0,
    service_level: float = SERVICE_LEVEL,
    overrides: Mapping[str, Any] | None = None,
    progress: Progress | None = None,
    **options: Any,
) -> Result:
    """The next plan, from measured battery levels and the bookings that are made by now.

    scenario: its path, and then its series are read for the hours ahead; or a `Scenario` that covers them.
    levels: a table or its file, with `vehicle`, `energy_kwh` or `soc_percent`, and optionally `station`;
        or a mapping from car to kWh. For a car on the road, give the level with which it left.
    now: by default the clock's time. The plan starts with the step in which it lies.
    replan_hours: when the next plan is due, which tells `history` how long a new booking goes unnoticed.
    overrides: as for `load`. The other arguments are those of `simulate`.
    """
    policy = Policy(forecast, look_ahead_hours, replan_hours, service_level)
    ahead, moment = from_now(scenario, now, look_ahead_hours, overrides or {})
    ahead = with_levels(with_options(ahead, options), levels)
    refuse_relaxation(ahead)
    if policy.forecast == "history":
        ahead = learn_reserve(ahead, past_bookings(ahead, moment), service_level, replan_hours).added_to(
            ahead
        )
        if not has_history(ahead, moment):
            warning = "The reserve rests on less than a week of bookings. Keep past bookings in the table."
            ahead = replace(ahead, warnings=(*ahead.warnings, warning))
    ahead = replace(ahead, bookings=open_bookings(ahead, moment, every=policy.forecast == "perfect"))
    with gentle_interrupt(), Engine(ahead.config.solve, progress) as engine:
        try:
            result = engine.solve(ahead)
        except OutOfTimeError:
            raise SolveError("the run was interrupted before the stations were built.") from None
    # Charging on arrival holds no reserve, and the price of that would show as a saving.
    on_arrival = None if policy.forecast == "history" else result.on_arrival
    return replace(result, on_arrival=on_arrival, extra={"plan": {"now": moment, "forecast": forecast}})
