"""ADMM's start: the fleet is cut into samples, and each is solved as if the whole fleet were like it.

By the law of large numbers the samples' schedules add up to a nearly optimal one, and their prices average
to nearly the optimal price.
"""

from itertools import pairwise
from math import ceil
from typing import TYPE_CHECKING

import numpy as np

from v2gpyomo.compile.part import Part
from v2gpyomo.errors import SolveError
from v2gpyomo.methods.subproblem import Point, Subproblem
from v2gpyomo.methods.tying import tie, untie
from v2gpyomo.solvers.toolbox import Toolbox
from v2gpyomo.workers.pool import Pool

if TYPE_CHECKING:
    from v2gpyomo.methods.run import Run

SAMPLE_CARS = 750  # larger samples are fairer, but cost more for each car
_SAMPLE_PARTS = 520  # about 2 GB
_TYING_ROWS = 170  # the work for each car grows with their square, so a long horizon ties hours, not steps


def sample_start(run: "Run") -> tuple[list[Point], np.ndarray] | None:
    """A point for each part, and the fleet price. None if a sample has no solution; the fleet still may."""

    cars = sum(len(part.vehicles) for part in run.parts)
    count = min(len(run.parts), 2 * ceil(max(cars / SAMPLE_CARS, len(run.parts) / _SAMPLE_PARTS) / 2))
    edges = np.linspace(0, len(run.parts), count + 1).round().astype(int)
    samples = [run.parts[start:end] for start, end in pairwise(edges)]
    sizes = np.array([sum(len(part.vehicles) or 1 for part in sample) for sample in samples])
    shares = sizes / sizes.sum()
    toolbox = run.toolbox if type(run.pool) is Pool else run.toolbox.copy()  # here it can detach a long solve
    jobs = [(sample, run.fleet, share, toolbox) for sample, share in zip(samples, shares, strict=True)]
    answers = run.pool.starmap(solve_sample, jobs)
    if any(answer is None for answer in answers):
        return None
    points, prices = zip(*answers, strict=True)
    return [point for sample in points for point in sample], shares @ np.array(prices)


def solve_sample(
    parts: list[Part], fleet: Part, share: float, toolbox: Toolbox
) -> tuple[list[Point], np.ndarray] | None:
    steps = fleet.power.shape[1]
    pooled = ceil(steps / _TYING_ROWS)
    problem = Subproblem(tie(parts, fleet, scale=1 / share, pooled=pooled), toolbox)
    try:
        point = problem.relax(problem.part.program)
    except SolveError:
        return None
    return None if point.price is None else (untie(point, parts)[0], np.repeat(point.price, pooled)[:steps])
