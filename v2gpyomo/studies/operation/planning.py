"""`v2gpyomo.plan`."""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from v2gpyomo.engine.clock import OutOfTimeError, gentle_interrupt
from v2gpyomo.engine.core import Engine, Progress
from v2gpyomo.errors import SolveError
from v2gpyomo.files.tables.table import quoted
from v2gpyomo.formulation.checks import checked_formulation
from v2gpyomo.output.result import Result
from v2gpyomo.results.outcome import SHORT_KWH
from v2gpyomo.scenario.due_energy import TERM, due_kwh
from v2gpyomo.scenario.scenario import Scenario
from v2gpyomo.scenario.trips import as_happened
from v2gpyomo.studies.operation.forecast import has_history
from v2gpyomo.studies.operation.knowledge import known_at
from v2gpyomo.studies.operation.later import later_trips, providing_for
from v2gpyomo.studies.operation.levels import Levels, Readings, read_levels
from v2gpyomo.studies.operation.own_blocks import forgetting_warnings, unstated_warnings
from v2gpyomo.studies.operation.policy import SERVICE_LEVEL, Policy, refuse_relaxation
from v2gpyomo.studies.operation.present import Moment, Present, from_now, split_at
from v2gpyomo.studies.operation.readiness import learn_buffer, past_bookings
from v2gpyomo.studies.operation.sightings import as_sighted, with_levels
from v2gpyomo.studies.operation.windows import moved

_MOST_NAMED = 10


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
    levels: a table or its file, with `vehicle`, `energy_kwh` or `soc_percent`, and optionally `station`,
        `plugged` and `evse`; or a mapping from car to kWh. For a car on the road, give the level with
        which it left. A car without a level is taken to be at its `min_kwh`, with a warning.
    now: by default the clock's time. The plan starts with what is left of the step in which it lies.
    replan_hours: when the next plan is due, which tells `history` how long a new booking goes unnoticed.
    overrides: as for `load`. The other arguments are those of `simulate`.
    """
    policy = Policy(forecast, look_ahead_hours, replan_hours, service_level)
    present = from_now(scenario, now, look_ahead_hours, overrides or {}, options)
    ahead = present.scenario
    refuse_relaxation(ahead)
    readings = read_levels(ahead, levels)
    if policy.forecast == "history":
        ahead = _with_buffer(ahead, present.now, policy)
    ahead, later, about_chargers = _as_measured(replace(present, scenario=ahead), readings, policy)
    formulation = checked_formulation(ahead)
    own = [*forgetting_warnings(formulation, ahead), *unstated_warnings(formulation, ahead)]
    with gentle_interrupt(), Engine(ahead.config.solve, progress) as engine:
        try:
            result = engine.solve(ahead)
        except OutOfTimeError:
            raise SolveError("the run was interrupted before the stations were built.") from None
    # Charging on arrival holds no buffer and sees no later trip, and their price would show as a saving.
    unfair = (result.on_arrival or {}).get(TERM, 0.0) > result.terms.get(TERM, 0.0) + SHORT_KWH
    at_risk, provided = _about_later_trips(result, later)
    return replace(
        result,
        on_arrival=None if unfair or policy.forecast == "history" else result.on_arrival,
        warnings=[*result.warnings, *own, *at_risk],
        notes=[*result.notes, *provided],
        extra=result.extra | {"plan": {"now": present.now, "forecast": forecast, **about_chargers}},
    )


def _with_buffer(ahead: Scenario, now: pd.Timestamp, policy: Policy) -> Scenario:
    buffer = learn_buffer(ahead, past_bookings(ahead, now), policy.service_level, policy.replan_hours)
    if not has_history(ahead, now):
        warning = "The buffer rests on less than a week of bookings. Keep past bookings in the table."
        ahead = replace(ahead, warnings=(*ahead.warnings, warning))
    return buffer.added_to(ahead)


def _as_measured(
    present: Present, readings: Readings, policy: Policy
) -> tuple[Scenario, pd.DataFrame, dict[str, Any]]:
    """The window to solve; the trips after it; and what keeps the chargers' connectors from plan to plan."""
    ahead, now = present.scenario, present.now
    known = as_happened(ahead.bookings) if policy.forecast == "perfect" else known_at(ahead.bookings, now)
    bookings, assumed = as_sighted(known, readings.plugged, now)
    over, coming = split_at(bookings, now)
    over = over[(over["end"] > present.origin) & (over["to_station"] != "")]
    homes, vehicles = ahead.vehicles["station"], moved(ahead.vehicles, over)
    vehicles = vehicles.assign(station=readings.station.reindex(vehicles.index).fillna(vehicles["station"]))
    ahead = replace(
        ahead,
        vehicles=vehicles,
        bookings=coming[coming["start"] < ahead.end].reset_index(drop=True),
        inputs=(*ahead.inputs, *readings.inputs),
        warnings=(*ahead.warnings, *readings.warnings, *assumed),
    )
    ahead = with_levels(ahead, readings.kwh, now)
    later = later_trips(ahead, coming)
    about_chargers = {
        "homes": homes[homes != vehicles["station"]].to_dict(),
        "arrivals": over[["vehicle", "to_station"]].drop_duplicates().to_numpy().tolist(),
        "evse": readings.evse.to_dict(),
    }
    return providing_for(ahead, later), later, about_chargers


def _about_later_trips(result: Result, later: pd.DataFrame) -> tuple[list[str], list[str]]:
    """A warning that names the later trips at risk, and a note that names those provided for."""
    due, first = due_kwh(result.scenario), later.drop_duplicates("row").set_index("row")
    lacking = due - result.plan.energy[:, -1]

    def named(lead: str, chosen: np.ndarray, kwh: np.ndarray, what: str) -> list[str]:
        rows = sorted(np.flatnonzero(chosen), key=lambda row: -kwh[row])
        each = [
            f"{quoted(first['vehicle'][row])}, which leaves at {first['start'][row]:%Y-%m-%d %H:%M}, "
            f"{what} {kwh[row]:.3g} kWh"
            for row in rows[:_MOST_NAMED]
        ]
        more = f"; and {len(rows) - _MOST_NAMED:,} more" if len(rows) > _MOST_NAMED else ""
        return [f"{lead}: {'; '.join(each)}{more}."] if rows else []

    short = lacking > SHORT_KWH
    return (
        named("Trips after the plan's end are at risk", short, lacking, "may lack"),
        named("For trips after the plan's end", (due > 0) & ~short, due, "ends with at least"),
    )
