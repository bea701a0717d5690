"""A relaxed point made valid, with no more effort than the gap asks for."""

from dataclasses import replace

from v2gpyomo.engine.clock import OutOfTimeError
from v2gpyomo.engine.compile.program import Program
from v2gpyomo.engine.integers.exact import solve_exactly
from v2gpyomo.engine.integers.rounding import round_and_improve
from v2gpyomo.engine.integers.subproblem import InfeasibleError, Point, Subproblem

NO_SEARCH = 0


def settle(problem: Subproblem, objective: Program, relaxed: Point, gap: float, nodes: int | None) -> Point:
    """Round first; search, within so many `nodes`, only where that leaves more than `gap` in a group."""
    if relaxed.valid:
        return relaxed
    enough = gap * (1 if problem.part.tying_rows else relaxed.broken.sum())
    try:
        point = round_and_improve(problem, objective, relaxed, enough)
        if (
            point.value - point.bound > enough
            and nodes != NO_SEARCH
            and problem.toolbox.can(objective.kind.name)
        ):
            point = _polished(
                problem, objective, solve_exactly(problem, objective, relaxed, point, gap, nodes), point
            )
        return point
    finally:
        problem.fix(problem.fixed & False, relaxed.x)


def _polished(problem: Subproblem, objective: Program, found: Point, before: Point) -> Point:
    """A search meets its rows only roughly, and may stop short of the best for its own integers."""
    if found.value >= before.value:
        return found
    problem.fix(problem.fixed | bool(problem.part.tying_rows), found.x)
    try:
        point = problem.solve(objective)
    except (InfeasibleError, OutOfTimeError):
        return found
    return replace(point, bound=found.bound) if point.valid else found
