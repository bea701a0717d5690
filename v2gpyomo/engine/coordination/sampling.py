"""ADMM's start: the fleet is cut into samples, and each is solved as if the whole fleet were like it.

By the law of large numbers the samples' schedules add up to a nearly optimal one, and their prices average
to nearly the optimal price. What is left comes from how they differ, and a second round, which knows that,
all but removes it.
"""

from itertools import pairwise
from math import ceil
from typing import TYPE_CHECKING

import numpy as np

from v2gpyomo.engine.compile.part import Part
from v2gpyomo.engine.coordination.tying import tie, untie
from v2gpyomo.engine.integers.subproblem import Point, Subproblem
from v2gpyomo.engine.solvers.toolbox import Toolbox
from v2gpyomo.engine.workers.pool import Pool
from v2gpyomo.errors import SolveError

if TYPE_CHECKING:
    from v2gpyomo.engine.coordination.run import Run

SAMPLE_CARS = 750  # larger samples are fairer, but cost more for each car
_SAMPLE_PARTS = 520  # about 2 GB
_TYING_ROWS = 170  # the work for each car grows with their square, so a long horizon ties hours, not steps


Start = tuple[list[Point], np.ndarray]  # a point for each part, and the fleet price


def sample_start(run: "Run") -> Start | None:
    """None if a sample has no solution; the fleet still may."""
    edges = np.linspace(0, len(run.parts), _sample_count(run.parts) + 1).round().astype(int)
    samples = [np.arange(start, end) for start, end in pairwise(edges)]
    return _solve_samples(run, samples, np.zeros((len(run.parts), run.cars.shape[1])))


def resample(run: "Run", points: list[Point], half: bool) -> Start | None:
    """Valid points that cost no more, from other samples: of the whole fleet, or of `half` of it."""
    assert run.fleet is not None
    if _pooled(run.fleet) > 1:
        return None
    chosen = np.arange(len(points))[:: 1 + half]
    count = _sample_count([run.parts[at] for at in chosen])
    samples = [chosen[first::count] for first in range(count)]
    power = np.array([point.x[part.power].sum(axis=0) for part, point in zip(run.parts, points, strict=True)])
    found = _solve_samples(run, samples, power)
    if found is None or not all(point.valid for point in found[0]):
        return None
    new = dict(zip(np.concatenate(samples), found[0], strict=True))
    return [new.get(at, point) for at, point in enumerate(points)], found[1]


def _sample_count(parts: list[Part]) -> int:
    cars = sum(len(part.vehicles) for part in parts)
    return min(len(parts), 2 * ceil(max(cars / SAMPLE_CARS, len(parts) / _SAMPLE_PARTS) / 2))


def _pooled(fleet: Part) -> int:
    return ceil(fleet.power.shape[1] / _TYING_ROWS)


def _solve_samples(run: "Run", samples: list[np.ndarray], power: np.ndarray) -> Start | None:
    """Each moves away from the parts' `power` as if all samples moved alike. Points come in their order."""
    sizes = np.array([sum(len(run.parts[at].vehicles) or 1 for at in sample) for sample in samples])
    shares, total = sizes / sizes.sum(), power.sum(axis=0)
    toolbox = run.toolbox if type(run.pool) is Pool else run.toolbox.copy()  # here it can detach a long solve
    jobs = [
        ([run.parts[at] for at in sample], run.fleet, share, total - power[sample].sum(0) / share, toolbox)
        for sample, share in zip(samples, shares, strict=True)
    ]
    answers = run.pool.starmap(solve_sample, jobs)
    if any(answer is None for answer in answers):
        return None
    points, prices = zip(*answers, strict=True)
    return [point for sample in points for point in sample], shares @ np.array(prices)


def solve_sample(
    parts: list[Part], fleet: Part, share: float, others: np.ndarray, toolbox: Toolbox
) -> Start | None:
    steps, pooled = fleet.power.shape[1], _pooled(fleet)
    problem = Subproblem(tie(parts, fleet, others, scale=1 / share, pooled=pooled), toolbox)
    try:
        point = problem.relax(problem.part.program)
    except SolveError:
        return None
    return None if point.price is None else (untie(point, parts)[0], np.repeat(point.price, pooled)[:steps])
