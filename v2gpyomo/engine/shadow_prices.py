"""`v2gpyomo.shadow_prices`: what it would be worth to move a constraint."""

from dataclasses import replace

import numpy as np
import pandas as pd
import scipy.sparse as sp

from v2gpyomo.engine.clock import Deadline
from v2gpyomo.engine.compile.fleet import CompiledFleet, compile_fleet
from v2gpyomo.engine.compile.part import LOCATED, ROWS, STATIONS, Part
from v2gpyomo.engine.compile.program import CUT, Program
from v2gpyomo.engine.coordination.tying import tie
from v2gpyomo.engine.integers.exact import search
from v2gpyomo.engine.integers.subproblem import Point, Subproblem
from v2gpyomo.engine.solvers.interface import Limits, Settings
from v2gpyomo.engine.solvers.toolbox import Toolbox
from v2gpyomo.errors import InputError, SolveError, did_you_mean
from v2gpyomo.formulation.checks import checked_formulation
from v2gpyomo.formulation.compose import Composition, Formulation
from v2gpyomo.model import pyo
from v2gpyomo.results.outcome import Outcome
from v2gpyomo.results.plan import Plan
from v2gpyomo.results.verification.own_tables import OwnTables
from v2gpyomo.scenario.scenario import Scenario

FIXED_INTEGERS = "Marginal and shadow prices are those of the problem with its integers fixed."
_AT_ONCE = 30_000  # columns that the simplex method takes as one problem
_NEAR = 1e-4  # kW


def shadow_prices(result: Outcome, constraint: str, *, relaxed: bool = False) -> pd.DataFrame:
    """The duals of a constraint, built in or your own, as a table indexed like it.

    `shadow_price` is by how much the objective changes when the row's limit rises by 1: when 1 is added to
    the right of `expression <= limit`, `>=` or `==`. With variables on both sides, Pyomo reads `a >= b` as
    `b <= a`. Where the optimum has a kink, it lies between the slopes on either side.

    Where the schedule needed integers, they are fixed, and the column `integers` says so. A row of integers
    alone, such as `chargers_in_use`, then has no price: `relaxed=True` lets them take fractions instead.
    """
    scenario = result.scenario
    if scenario.config.terms.get("peak_shaving", {}).get("after") or "model_edits" in result.terms:
        raise InputError(
            "shadow prices need one solve of the scenario's blocks: no `after`, and no edited model."
        )
    formulation = checked_formulation(scenario)
    side = _side_of(formulation, constraint)
    compiled = compile_fleet(scenario, formulation, watch=constraint)
    toolbox = Toolbox(Settings("auto"), Deadline())
    problem = Subproblem(_without_cuts(tie(compiled.parts, compiled.fleet), keep=relaxed), toolbox)
    point = _optimum(problem, compiled, scenario, result.plan, relaxed)
    duals = _duals(problem, point, compiled, replace(toolbox, simplex=True))
    part, rows = problem.part, list(problem.part.watched)
    groups = None
    if side is formulation.station:
        groups = scenario.stations.index[
            part.stations[part.starts[part.group_of(ROWS)[rows], STATIONS]]
        ].tolist()
    prices = np.where(np.abs(duals[rows]) < 1e-9, 0.0, duals[rows])
    table = OwnTables(scenario).labelled(
        side.model.component(constraint), list(part.watched.values()), prices, groups
    )
    integers = "relaxed" if relaxed else "fixed" if problem.fixed.any() else "not needed"
    return table.to_frame("shadow_price").assign(integers=integers)


def _side_of(formulation: Formulation, constraint: str) -> Composition:
    known = {
        name: side
        for side in formulation.sides
        for name in side.model.component_map(pyo.Constraint)
        if not side.owner[name].cut_for
    }
    if constraint not in known:
        hint = did_you_mean(constraint, known) or f" This model has: {', '.join(known)}."
        raise InputError(f'there is no constraint "{constraint}".{hint}')
    return known[constraint]


def _without_cuts(part: Part, keep: bool) -> Part:
    """A cut would take a share of the price of the rows that it follows from."""
    program = part.program
    free = (program.tier >= CUT) & (not keep)
    lower, upper = np.where(free, -np.inf, program.row_lower), np.where(free, np.inf, program.row_upper)
    return replace(part, program=replace(program, row_lower=lower, row_upper=upper))


def _optimum(
    problem: Subproblem, compiled: CompiledFleet, scenario: Scenario, plan: Plan, relaxed: bool
) -> Point:
    """Integers are fixed only where the relaxation is no schedule: elsewhere that would bend the prices."""
    program = problem.part.program
    if relaxed:
        problem.tighten(np.ones_like(problem.tight))
    point = problem.solve(program)
    if point.valid or relaxed:
        return point
    integers = _integers(problem, compiled, scenario, plan)
    while not point.valid:
        problem.fix(problem.fixed | point.broken, integers)
        point = problem.solve(program)
    return point


def _integers(problem: Subproblem, compiled: CompiledFleet, scenario: Scenario, plan: Plan) -> np.ndarray:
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


def _duals(problem: Subproblem, point: Point, compiled: CompiledFleet, toolbox: Toolbox) -> np.ndarray:
    """By the simplex method on the tangent problem, which has the same duals, with no row removed."""
    part, program = problem.part, problem.continuous()
    tangent = _tangent(program, point.x)
    if len(program.cost) <= _AT_ONCE or program.nonlinear or (part.ties and point.price is None):
        return _solved(tangent, toolbox)[: len(program.tier)]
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
