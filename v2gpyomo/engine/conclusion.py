"""From a method's last word to a result: verified, costed, and honest about how it ended."""

import time
from collections.abc import Callable
from math import isfinite

import pandas as pd

from v2gpyomo.engine.assembly import assemble
from v2gpyomo.engine.coordination.run import Run
from v2gpyomo.errors import SolveError
from v2gpyomo.output.result import Result
from v2gpyomo.results.plan import Plan
from v2gpyomo.results.verification.check import Verdict
from v2gpyomo.results.yardsticks import charge_on_arrival, do_nothing
from v2gpyomo.scenario.scenario import Scenario

Judge = Callable[[list[Plan]], list[Verdict]]
_STOPPED = {"time_limit": "The time limit was reached", "interrupted": "The run was interrupted"}
_SAME_COST = 1e-4


def conclude(scenario: Scenario, run: Run, method: str, stopped: str | None, judge: Judge) -> Result:
    """`judge` gives the verdict on each of some plans, of which the first is the method's own."""
    options, warnings = run.options, [*scenario.warnings, *run.pool.warnings]
    warnings += run.toolbox.entry.cautions if run.toolbox.entry else []
    points = run.points or [None] * len(run.parts)
    fleet = (run.fleet, run.fleet_x) if run.fleet and run.fleet_x is not None else None
    arrival = charge_on_arrival(scenario)
    whole = all(point and (point.valid or options.complementarity == "relaxed") for point in points)
    if whole:
        plans = [assemble(scenario, run.parts, points, fleet)]
    else:
        fillers = (arrival, do_nothing(scenario))
        plans = [*(assemble(scenario, run.parts, points, fleet, filler) for filler in fillers), fillers[1]]
    *verdicts, on_arrival = judge([*plans, arrival])
    candidates = list(zip(plans, verdicts, strict=True)) + [(arrival, on_arrival)] * bool(stopped)
    plan, verdict = _best(candidates, stopped, whole and options.complementarity == "relaxed")

    terms, bound = dict(verdict.terms), run.bound
    objective = sum(terms.values())
    if (
        whole
        and plan is plans[0]
        and not verdict.breaches
        and not run.loose_costs
        and (fleet or not run.fleet)  # a run can be stopped before the fleet's side is solved
        and options.complementarity != "relaxed"
    ):
        edits = run.cost_of_points() - objective
        if abs(edits) > _SAME_COST * max(1.0, sum(map(abs, terms.values()))):
            terms["model_edits"], objective = edits, objective + edits
            warnings.append(
                f"The model's objective differs from the scenario's by {edits:.6g}: see model_edits."
            )
    if verdict.breaches:
        status = "relaxed"
        warnings.append(f"This is the relaxation, and no valid schedule: {verdict.breaches[0]}")
    else:
        if bound > objective + _SAME_COST * max(1.0, abs(objective)):
            bound = float("nan")
            warnings.append("The solver's bound lies above a valid schedule's cost, so it is withheld.")
        bound = min(bound, objective)
        status = (
            "optimal"
            if objective - bound <= max(options.gap * max(1.0, abs(objective)), 1e-6)
            else "feasible"
        )
    if stopped and status != "optimal":
        warnings.append(f"{_STOPPED[stopped]}. This is the best valid schedule so far.")
        if not whole or plan is arrival:
            warnings.append("Stations that were not solved in time charge on arrival, or not at all.")
    elif status == "feasible" and not run.toolbox.can("MIQP") and isfinite(bound):
        warnings.append(
            f"{options.solver} cannot search this problem's integers; scip or gurobi may close the gap."
        )
    return Result(
        scenario=scenario,
        plan=plan,
        status=status,
        terms=terms,
        bound=float(bound) if isfinite(bound) else None,
        method=method,
        complementarity=options.complementarity,
        solver="+".join(sorted(run.toolbox.used)) or options.solver,
        iterations=len(run.history),
        seconds=time.perf_counter() - run.started,
        warnings=warnings,
        stopped=stopped if status != "optimal" else None,
        notes=run.notes,
        on_arrival=on_arrival.terms if all(map(isfinite, on_arrival.terms.values())) else None,
        marginal_price=None if run.price is None or not run.fleet else run.price / scenario.dt,
        history=pd.DataFrame(run.history),
    )


def _best(candidates: list[tuple[Plan, Verdict]], stopped: str | None, relaxed: bool) -> tuple[Plan, Verdict]:
    if relaxed:
        return candidates[0]
    valid = [(plan, verdict) for plan, verdict in candidates if not verdict.breaches]
    if valid:
        return min(valid, key=lambda each: sum(each[1].terms.values()))
    if stopped:
        raise SolveError(f"{_STOPPED[stopped].lower()} before any valid schedule was found. Allow more time.")
    breaches = candidates[0][1].breaches
    listed = "".join(f"\n  {breach}" for breach in breaches[:5])
    raise SolveError(
        f"the solver's schedule breaks the scenario in {len(breaches)} places, and is withheld:{listed}\n"
        "If you changed what a built-in block means, list your version under [model.replace]."
    )
