"""A few parts solved together with the fleet's side, to finish ADMM."""

from dataclasses import replace
from math import inf

import numpy as np

from v2gpyomo.engine.coordination.run import AUTO_NODES, Run
from v2gpyomo.engine.coordination.tying import tie, untie
from v2gpyomo.engine.integers.rounding import round_and_improve
from v2gpyomo.engine.integers.settling import settle
from v2gpyomo.engine.integers.subproblem import InfeasibleError, Point, Subproblem

_BALANCING_PARTS = 4


def balance(run: Run) -> None:
    """ADMM meets the fleet's rows only in the limit. Let a few parts close the rest, or more if need be."""
    points = [point for point in run.points if point is not None]
    powers = [point.x[part.power].sum(axis=0) for part, point in zip(run.parts, points, strict=True)]
    costs = [part.group_costs(point.x).sum() for part, point in zip(run.parts, points, strict=True)]
    count = _BALANCING_PARTS
    while True:
        parts = run.parts[:count]
        problem = Subproblem(tie(parts, run.fleet, others=sum(powers[count:], 0.0)), run.toolbox)
        try:
            point = _from_current_modes(run, problem, points[:count])
            break
        except InfeasibleError:
            if count >= len(run.parts):
                raise
            count *= 4
    value = point.value + problem.part.constants.sum() + sum(costs[count:])
    if value < run.value and all(each.valid for each in points[count:]):
        shares, run.fleet_x = untie(point, parts)
        run.points, run.value = [*shares, *points[count:]], value
    run.record("balance", run.value, 0.0)


def _from_current_modes(run: Run, problem: Subproblem, points: list[Point]) -> Point:
    if run.fleet and run.fleet.program.kind.integer:  # rounding the fleet's own integers can cost a lot
        relaxed = problem.relax(problem.part.program)
        return settle(problem, problem.part.program, relaxed, run.tolerance(relaxed.value) / 2, AUTO_NODES)
    program, stations = problem.part.program, np.concatenate([point.x for point in points])
    x = np.r_[stations, np.zeros(len(program.cost) - len(stations))]
    broken = np.ones(problem.part.group_count, bool)
    if run.fleet:
        x[problem.part.power[-1]] = x[problem.part.power[:-1]].sum(axis=0) + program.row_lower[-1]
    start = Point(x, broken, inf)
    if run.fleet:
        start = replace(start, price=run.price)
    return round_and_improve(
        problem, program, start, run.tolerance(run.bound if run.bound > -inf else 0) / 20
    )
