"""`v2gpyomo.simulate`."""

import time
from dataclasses import replace
from pathlib import Path
from typing import Any

from v2gpyomo.engine.clock import gentle_interrupt
from v2gpyomo.engine.core import Engine, Progress
from v2gpyomo.formulation.checks import checked_formulation
from v2gpyomo.formulation.loading import with_options
from v2gpyomo.output.result import Result
from v2gpyomo.scenario.scenario import Scenario
from v2gpyomo.studies.operation.checkpoint import Checkpoint
from v2gpyomo.studies.operation.forecast import Forecast
from v2gpyomo.studies.operation.keeping import can_keep
from v2gpyomo.studies.operation.outcome import conclude
from v2gpyomo.studies.operation.own_blocks import forgetting_warnings, refuse_uncarried_state
from v2gpyomo.studies.operation.own_state import OwnState
from v2gpyomo.studies.operation.planner import Memory, Planner
from v2gpyomo.studies.operation.policy import SERVICE_LEVEL, Policy, refuse_relaxation, whole_steps
from v2gpyomo.studies.operation.record import Record
from v2gpyomo.studies.operation.windows import stretch

_FEWEST_TELLING_STEPS = 4  # in which to see whether a block ties steps together


def simulate(
    scenario: Scenario | str | Path,
    forecast: str = "known",
    *,
    look_ahead_hours: float = 24.0,
    replan_hours: float = 1.0,
    service_level: float = SERVICE_LEVEL,
    hindsight: bool = True,
    checkpoint: str | Path | None = None,
    progress: Progress | None = None,
    **options: Any,
) -> Result:
    """Plan ahead, carry out the first part, let the true bookings happen, and plan again.

    forecast: "perfect" knows every booking, "known" those made so far, and "history" adds a buffer that
        would have served the share `service_level` of past trips.
    hindsight: also solve the whole horizon at once, for the cost with perfect knowledge.
    checkpoint: a file that keeps the progress. If it is there, the run resumes from it.
    options: as for `solve`. A `time_limit` holds for each plan.

    The result is what happened, with the service level and the yardsticks in `extra["simulation"]`.
    """
    policy = Policy(forecast, look_ahead_hours, replan_hours, service_level)
    scenario, say = with_options(scenario, options), progress or (lambda _: None)
    refuse_relaxation(scenario)
    with gentle_interrupt(), Engine(scenario.config.solve) as engine:
        run = Simulation(scenario, policy, engine, Path(checkpoint) if checkpoint else None)
        resumed = run.record.step
        try:
            while run.record.step < scenario.steps:
                say(f"Planning from {scenario.times[run.record.step]:%a %d %b %Y, %H:%M}")
                run.advance()
        finally:
            run.save()
        say("Comparing with the yardsticks")
        result = conclude(scenario, run.record.plan, policy, run.memory.log, engine, hindsight)
    return replace(
        result,
        warnings=[*scenario.warnings, *run.warnings, *result.warnings],
        notes=[f"Resumed after {resumed:,} of {scenario.steps:,} steps."] if resumed else [],
    )


class Simulation:
    def __init__(self, scenario: Scenario, policy: Policy, engine: Engine, path: Path | None = None) -> None:
        formulation = checked_formulation(scenario)
        refuse_uncarried_state(formulation)
        self.scenario, self.forecast = scenario, Forecast(scenario, policy)
        self.record = Record(scenario, formulation.altered)
        self.checkpoint = Checkpoint(path, scenario, formulation, policy) if path else None
        self.memory = self.checkpoint.restore(self.record) if self.checkpoint else Memory()
        self.planner = Planner(engine, self.memory, formulation.altered)
        self.ahead = whole_steps(policy.look_ahead_hours, scenario.dt)
        self.stride = whole_steps(policy.replan_hours, scenario.dt)
        # While the window's end stands still, stations with no news keep their plan. So it moves in leaps.
        self.leap = self.stride * (max(1, self.ahead // 4 // self.stride) if can_keep(scenario) else 1)
        self.own_state = OwnState(formulation)
        sample = stretch(scenario, 0, max(self.ahead, _FEWEST_TELLING_STEPS))
        self.warnings = [*self.forecast.warnings, *forgetting_warnings(formulation, sample)]
        self._consistent = True
        engine.pool(len(scenario.vehicles) * min(self.ahead, scenario.steps))

    def advance(self) -> None:
        """Make one plan, and carry it out until the next is due."""
        began, record, last = time.perf_counter(), self.record, self.scenario.steps
        first = record.step
        end = first // self.leap * self.leap + self.leap - self.stride + self.ahead
        steps = min(self.stride, last - first)
        window = self.own_state.given_to(self.forecast.window(record, min(end, last)), self.memory.carried)
        orders = self.planner.orders_for(window, record.power[:, :first], steps)
        self._consistent = False
        self.memory.log.plans += 1
        self.memory.log.seconds.append(time.perf_counter() - began)
        record.follow(orders, first + steps)
        if self.own_state and self.planner.followed:
            self.memory.carried = self.own_state.after(self.planner.followed, record)
        self._consistent = True
        if self.checkpoint:
            self.checkpoint.save_if_due(record, self.memory)

    def save(self) -> None:
        """A second Ctrl-C can land in the middle of a step, and then the last checkpoint stands."""
        if self.checkpoint and self.record.step and self._consistent:
            self.checkpoint.save(self.record, self.memory)
