"""The dual of every row of a whole fleet's problem, with the integers of a schedule."""

from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from v2gpyomo.engine.compile.fleet import CompiledFleet
from v2gpyomo.engine.compile.part import LOCATED, Part
from v2gpyomo.engine.compile.program import CUT, Program
from v2gpyomo.engine.coordination.tying import tie
from v2gpyomo.engine.integers.exact import search
from v2gpyomo.engine.integers.subproblem import Point, Subproblem
from v2gpyomo.engine.solvers.interface import Limits
from v2gpyomo.engine.solvers.toolbox import Toolbox
from v2gpyomo.errors import SolveError
from v2gpyomo.results.outcome import Outcome
from v2gpyomo.results.plan import Plan

_AT_ONCE = 30_000  # columns that the simplex method takes as one problem
_NEAR = 1e-4  # kW
_NUDGE = 1e-5
_NOTHING = 1e-6


def without_cuts(part: Part) -> Part:
    """A cut would take a share of the price of the rows that it follows from."""
    program, free = part.program, part.program.tier >= CUT
    lower, upper = np.where(free, -np.inf, program.row_lower), np.where(free, np.inf, program.row_upper)
    return replace(part, program=replace(program, row_lower=lower, row_upper=upper))


def convex_optimum(problem: Subproblem, compiled: CompiledFleet, result: Outcome, relaxed: bool) -> Point:
    """Integers are fixed only where the relaxation is no schedule: elsewhere that would bend the prices."""
    program, blocks = problem.part.program, np.ones_like(problem.tight)
    if not relaxed:  # only the lazy blocks that have no integers
        blocks[:, program.block[abs(program.matrix) @ program.integer > 0]] = False
    problem.tighten(blocks)
    point = problem.solve(program)
    lost = result.objective - point.value - problem.part.constants.sum()  # to the integers
    if point.valid or relaxed or lost <= _NOTHING * max(1.0, abs(result.objective)):
        return point
    integers = _integers(problem, compiled, result.plan)
    while not point.valid:
        problem.fix(problem.fixed | point.broken, integers)
        point = problem.solve(program)
    return point


def _integers(problem: Subproblem, compiled: CompiledFleet, plan: Plan) -> np.ndarray:
    """Those with which the schedule's powers are valid and cheapest."""
    pieces = []
    for part in compiled.parts:
        program = part.program
        for name in ("charge", "discharge", "station_power"):
            columns, values = part.columns[name], getattr(plan, name)[getattr(part, LOCATED[name])]
            program = program.with_bounds(columns.ravel(), values.ravel() - _NEAR, values.ravel() + _NEAR)
        pieces.append(replace(part, program=program))
    program = tie(pieces, compiled.fleet).program
    x = search(replace(program, hessian=None), problem.toolbox, Limits(gap=_NEAR)).x
    if x is None:
        raise SolveError("this result's schedule does not fit its scenario's blocks. Solve it again.")
    return x


def row_duals(problem: Subproblem, point: Point, compiled: CompiledFleet, wanted: list[int]) -> np.ndarray:
    """By the simplex method on the tangent problem, which has the same duals, with no row removed."""
    tangent = _tangent(problem.continuous(), point.x)
    try:
        return _tangent_duals(problem, point, compiled, _nudged(tangent, wanted))
    except SolveError:  # an equality that cannot move
        return _tangent_duals(problem, point, compiled, tangent)


def _tangent_duals(
    problem: Subproblem, point: Point, compiled: CompiledFleet, tangent: Program
) -> np.ndarray:
    part, program, toolbox = problem.part, problem.part.program, replace(problem.toolbox, simplex=True)
    if len(program.cost) <= _AT_ONCE or program.nonlinear or (part.ties and point.price is None):
        return _solved(tangent, toolbox)
    if part.ties and point.price is not None:  # at the totals' prices, the parts fall apart
        tangent = replace(tangent, cost=tangent.cost - point.price @ part.tying_matrix())
    duals, columns, rows = [], 0, 0
    for each in compiled.parts:
        height, width = each.program.matrix.shape
        duals.append(
            _solved(
                tangent.diagonal_block(slice(columns, columns + width), slice(rows, rows + height)), toolbox
            )
        )
        columns, rows = columns + width, rows + height
    return np.concatenate([*duals, np.zeros(0) if point.duals is None else point.duals[rows:]])


def _nudged(program: Program, rows: list[int]) -> Program:
    """Off any kink, where a dual could be either slope: inequalities loosen, and equalities rise."""
    lower, upper = program.row_lower.copy(), program.row_upper.copy()
    lower[rows] += np.where(lower[rows] < upper[rows], -_NUDGE, _NUDGE)
    upper[rows] += _NUDGE
    return replace(program, row_lower=lower, row_upper=upper)


def _tangent(program: Program, x: np.ndarray) -> Program:
    linear = replace(program, cost=program.gradient(x), hessian=None, nonlinear=())
    if not program.nonlinear:
        return linear
    from v2gpyomo.engine.solvers.derivatives import CurvedRows

    curved = CurvedRows(program.nonlinear)
    try:
        slopes = sp.csr_matrix((curved.slopes(x), curved.slope_at), (len(program.nonlinear), len(x)))
    except ArithmeticError:
        raise SolveError("a nonlinear block has no slope at this schedule, so there are no prices.") from None
    shift = slopes @ x - curved.values(x)
    lower, upper = np.array([(row.lower, row.upper) for row in program.nonlinear]).T
    return linear.with_rows(slopes, lower + shift, upper + shift)


def _solved(program: Program, toolbox: Toolbox) -> np.ndarray:
    solution = toolbox.solve(program)
    if solution.duals is None:
        raise SolveError(f"no shadow prices were found ({solution.detail or solution.status}).")
    return solution.duals
