"""From a method's last word to a result: verified, costed, and honest about how it ended."""

import time
from collections.abc import Callable
from dataclasses import dataclass, replace
from math import isfinite

import numpy as np
import pandas as pd

from v2gpyomo.engine.assembly import assemble, region_prices, station_prices, total_prices
from v2gpyomo.engine.compile.fleet import CompiledFleet
from v2gpyomo.engine.coordination.task import Standing, Task
from v2gpyomo.engine.shadow_prices import FIXED_INTEGERS, shadow_prices
from v2gpyomo.errors import SolveError
from v2gpyomo.output.result import Result
from v2gpyomo.results.low_penalties import low_penalty_warnings
from v2gpyomo.results.missing_reserve import missing_reserve_warnings
from v2gpyomo.results.plan import Plan
from v2gpyomo.results.shortfall_booking import rebook_shortfall
from v2gpyomo.results.verification.check import Verdict
from v2gpyomo.results.yardsticks import charge_on_arrival, do_nothing
from v2gpyomo.scenario.scenario import Scenario

Judge = Callable[[list[Plan]], list[Verdict]]
_STOPPED = {
    "time_limit": "The time limit was reached",
    "interrupted": "The run was interrupted",
    "memory": "Memory ran short (raise memory_gb, or use fewer workers)",
}
_SAME_COST = 1e-4


@dataclass(frozen=True)
class Run:
    """A method, once it has ended."""

    compiled: CompiledFleet
    task: Task
    method: str
    standing: Standing
    started: float
    stopped: str | None


def conclude(scenario: Scenario, run: Run, judge: Judge) -> Result:
    """`judge` gives the verdict on each of some plans, of which the first is the method's own."""
    task, best, stopped = run.task, run.standing.best, run.stopped
    options, warnings = task.options, [*scenario.warnings, *run.compiled.warnings, *task.pool.warnings]
    warnings += task.toolbox.entry.cautions if task.toolbox.entry else []
    relaxed, arrival = options.complementarity == "relaxed", charge_on_arrival(scenario)
    whole = bool(best.points) and all(point and (point.valid or relaxed) for point in best.points)
    if whole:
        solved = assemble(scenario, run.compiled, best)
        rebooked = solved if relaxed else rebook_shortfall(scenario, solved)
        plans = own = [solved] if rebooked is solved else [solved, rebooked]
    else:
        fillers, own = (arrival, do_nothing(scenario)), []
        plans = [*(assemble(scenario, run.compiled, best, filler) for filler in fillers), fillers[1]]
    *verdicts, on_arrival = judge([*plans, arrival])
    candidates = list(zip(plans, verdicts, strict=True)) + [(arrival, on_arrival)] * bool(stopped)
    plan, verdict = candidates[0] if whole and relaxed else _best(candidates, stopped)
    as_solved = any(plan is each for each in own)

    terms = dict(verdict.terms)
    # A run can be stopped before the fleet's side is solved.
    if (
        as_solved
        and not (verdict.breaches or run.compiled.loose_costs or relaxed)
        and (best.fleet_x is not None or not task.fleet)
    ):
        edits = task.cost_of(best) - sum(terms.values())
        if abs(edits) > _SAME_COST * max(1.0, sum(map(abs, terms.values()))):
            terms["model_edits"] = edits
            warnings.append(
                f"The model's objective differs from the scenario's by {edits:.6g}: see model_edits."
            )
    status, bound, doubts = _proof(run, verdict, sum(terms.values()))
    warnings += doubts
    if stopped and status != "optimal" and not as_solved:
        warnings.append("Stations that were not solved in time charge on arrival, or not at all.")
    uncharged = (
        low_penalty_warnings(scenario, plan, arrival, terms)
        if as_solved and not (stopped or verdict.breaches)
        else []
    )
    price = best.price if best.price is not None else run.standing.price
    fleet_price = total_prices(scenario, run.compiled, price, "fleet_power")
    history = pd.DataFrame(list(run.standing.history))
    return Result(
        scenario=scenario,
        plan=replace(plan, tables=verdict.tables),
        status=status,
        terms=terms,
        bound=bound,
        method=run.method,
        complementarity=options.complementarity,
        solver="+".join(sorted(task.toolbox.used)) or options.solver,
        iterations=len(history),
        seconds=time.perf_counter() - run.started,
        warnings=warnings + uncharged + missing_reserve_warnings(scenario, plan),
        stopped=stopped if status != "optimal" else None,
        notes=[*run.standing.notes, *[FIXED_INTEGERS] * any(point and point.fixed for point in best.points)],
        on_arrival=on_arrival.terms if _comparable(on_arrival) and not uncharged else None,
        marginal_price=None if fleet_price is None else fleet_price[0],
        history=history.assign(seconds=history["seconds"] - run.started) if len(history) else history,
        station_price=station_prices(scenario, task.parts, best.points) if as_solved else None,
        region_price=region_prices(scenario, run.compiled, price) if as_solved else None,
        pricing=shadow_prices,
    )


def _proof(run: Run, verdict: Verdict, objective: float) -> tuple[str, float | None, list[str]]:
    """The status, the bound, and what a user must know of them."""
    options, bound, warnings = run.task.options, run.standing.bound, []
    if verdict.breaches:
        warning = f"This is the relaxation, and no valid schedule: {verdict.breaches[0]}"
        return "relaxed", float(bound) if isfinite(bound) else None, [warning]
    if bound > objective + _SAME_COST * max(1.0, abs(objective)):
        bound = -np.inf
        warnings.append("The solver's bound lies above a valid schedule's cost, so it is withheld.")
    elif not isfinite(bound) and not run.stopped:
        warnings.append(
            f"No lower bound was proven with solver {options.solver}, so a cheaper schedule may exist."
        )
    bound = min(bound, objective)
    if objective - bound <= max(options.gap * max(1.0, abs(objective)), 1e-6):
        return "optimal", float(bound), warnings
    if run.stopped:
        warnings.append(f"{_STOPPED[run.stopped]}. This is the best valid schedule so far.")
    elif not run.task.toolbox.can("MIQP") and isfinite(bound):
        warnings.append(
            f"{options.solver} cannot search this problem's integers; scip or gurobi may close the gap."
        )
    return "feasible", float(bound) if isfinite(bound) else None, warnings


def _comparable(on_arrival: Verdict) -> bool:
    """Charging on arrival knows nothing of what a user's variables add to the meter or to the cost."""
    unknown = any(
        "has no value" in str(breach) or breach.block == "numbers" for breach in on_arrival.breaches
    )
    return all(map(isfinite, on_arrival.terms.values())) and not unknown


def _best(candidates: list[tuple[Plan, Verdict]], stopped: str | None) -> tuple[Plan, Verdict]:
    valid = [
        (plan, verdict, sum(verdict.terms.values())) for plan, verdict in candidates if not verdict.breaches
    ]
    if valid:
        least = min(cost for *_, cost in valid)
        return [each[:2] for each in valid if each[2] <= least + 1e-7 * max(1.0, abs(least))][-1]
    if stopped:
        cause = _STOPPED[stopped][0].lower() + _STOPPED[stopped][1:]
        remedy = " Allow more time." * (stopped != "memory")
        raise SolveError(f"{cause} before any valid schedule was found.{remedy}")
    breaches = candidates[0][1].breaches
    listed = "".join(f"\n  {breach}" for breach in breaches[:5])
    raise SolveError(
        f"the solver's schedule breaks the scenario in {len(breaches)} places, and is withheld:{listed}\n"
        "If you changed what a built-in block means, list your version under [model.replace]."
    )
