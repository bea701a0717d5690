"""Parts and the fleet's side in one problem, tied by equation 17."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise

import numpy as np
import scipy.sparse as sp

from v2gpyomo.engine.compile.part import Part, join
from v2gpyomo.engine.compile.program import starts_of
from v2gpyomo.engine.integers.subproblem import Point


def tie(
    parts: Sequence[Part],
    fleet: Part | None,
    others: np.ndarray | float = 0.0,
    scale: float = 1.0,
    pooled: int = 1,
) -> Part:
    """fleet_power = others + scale times these parts' power. The fleet's side is the last group.

    The fleet's cost is divided by `scale`, as if each part stood for that many. With `pooled`, the equation
    holds only for the sum over so many steps.
    """
    if fleet is None:
        return join(parts)
    side = fleet.program
    side = replace(
        side, cost=side.cost / scale, hessian=None if side.hessian is None else side.hessian / scale
    )
    joined = join([*parts, replace(fleet, program=side)])
    # A step that no fleet-level block looks at gets an empty row: each full one makes the solve much slower.
    tied = tied_steps(fleet)
    signs = np.outer(np.r_[np.full(len(joined.power) - 1, -1.0), 1 / scale], tied)
    row = np.arange(len(tied)) // pooled
    entries = np.broadcast_to(row, signs.shape).ravel(), joined.power.ravel()
    rows = sp.csr_matrix((signs.ravel(), entries), (row[-1] + 1, len(joined.program.cost)))
    rows.eliminate_zeros()
    level = np.bincount(row, tied * others / scale)
    return replace(joined, program=joined.program.with_rows(rows, level, level))


def tied_steps(fleet: Part) -> np.ndarray:
    """Whether any fleet-level block looks at each step's power."""
    program = fleet.program
    used = (program.cost != 0) | np.isfinite(program.lower) | np.isfinite(program.upper)
    used[program.matrix.indices] = True
    if program.hessian is not None:
        used[program.hessian.indices] = True
    for row in program.nonlinear:
        used[row.columns] = True
    return used[fleet.power[0]]


def untie(point: Point, parts: Sequence[Part]) -> tuple[list[Point], np.ndarray]:
    """Each part's share of a tied point, and the fleet's columns."""
    columns = starts_of([len(part.program.cost) for part in parts])
    groups = starts_of([part.group_count for part in parts])
    shares = [
        Point(point.x[slice(*own)], point.broken[slice(*among)], part.program.value(point.x[slice(*own)]))
        for part, own, among in zip(parts, pairwise(columns), pairwise(groups), strict=True)
    ]
    return shares, point.x[columns[-1] :]
