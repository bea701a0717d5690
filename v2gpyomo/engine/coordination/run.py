"""What every method is given, and the record that it keeps."""

import sys
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import reduce
from math import inf, isfinite, nan
from operator import add
from typing import Any

import numpy as np

from v2gpyomo.engine.clock import Deadline, OutOfTimeError
from v2gpyomo.engine.compile.part import Part
from v2gpyomo.engine.coordination.agent import Agent, Reply
from v2gpyomo.engine.integers.subproblem import Point
from v2gpyomo.engine.solvers.toolbox import Toolbox
from v2gpyomo.engine.workers.pool import Pool
from v2gpyomo.scenario.options import SolveOptions

AUTO_NODES = 500  # `auto` must end by itself, and a count of nodes ends alike on every machine


@dataclass
class Run:
    parts: list[Part]
    fleet: Part | None
    cars: np.ndarray  # by station and step
    options: SolveOptions
    toolbox: Toolbox
    pool: Pool
    progress: Callable[[str], None]

    price: np.ndarray | None = None  # of fleet power, per kW and step
    points: list[Point | None] = field(default_factory=list)  # the best so far, for each part
    fleet_x: np.ndarray | None = None
    value: float = inf  # of the best valid schedule
    bound: float = -inf
    loose_costs: bool = False  # helper variables need not be tight, so only the replay knows the cost
    history: list[dict[str, Any]] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    started: float = field(default_factory=time.perf_counter)

    @property
    def nodes(self) -> int | None:
        return None if self.options.complementarity == "integer" else AUTO_NODES

    def tolerance(self, value: float) -> float:
        """The gap that was asked for, in money. A margin leaves room for rounding the schedule."""
        return 0.98 * self.options.gap * max(1.0, abs(value))

    def proven(self, value: float) -> bool:
        return isfinite(value) and value - self.bound <= max(self.tolerance(value), 1e-7)

    def record(
        self,
        phase: str,
        objective: float,
        error: float,
        primal: float = nan,
        dual: float = nan,
        rho: float = nan,
    ) -> None:
        self.history.append(
            {
                "iteration": len(self.history) + 1,
                "phase": phase,
                "primal_residual": primal,
                "dual_residual": dual,
                "objective": objective if isfinite(objective) else nan,
                "bound": self.bound if isfinite(self.bound) else nan,
                "complementarity_error": error,
                "rho": rho,
                "seconds": time.perf_counter() - self.started,
            }
        )
        gap = (float(objective) - float(self.bound)) / max(1.0, abs(float(objective)))
        self.progress(
            f"Iteration {len(self.history)} ({phase})" + (f": gap {gap:.3%}" if isfinite(gap) else "")
        )

    def cost_of_points(self) -> float:
        """The compiled objective at the best points."""
        solved = [(part, point.x) for part, point in zip(self.parts, self.points, strict=True) if point]
        if self.fleet and self.fleet_x is not None:
            solved.append((self.fleet, self.fleet_x))
        return float(sum(part.group_costs(x).sum() for part, x in solved))

    def place_agents(
        self, points: Sequence[Point | None] | None = None, deadline: Deadline | None = None
    ) -> None:
        toolbox = replace(self.toolbox, deadline=deadline or self.toolbox.deadline)
        starts = zip(self.parts, points or [None] * len(self.parts), strict=True)
        self.pool.place(
            [Agent(p, toolbox.copy(), self.options, self.cars[p.stations], at) for p, at in starts]
        )

    def sweep(self, method: str, *arguments: Any) -> Reply:
        """Ask every part, and add up the answers in an order that does not depend on the workers."""
        self.toolbox.deadline.check()
        replies = self.pool.call(method, *arguments)
        if any(reply is None for reply in replies):
            raise OutOfTimeError
        return reduce(add, replies)

    def collect(self) -> list[Point | None]:
        points, used = zip(*self.pool.call("finish"), strict=True)
        self.toolbox.used.update(*used)
        return list(points)

    def collect_points(self) -> None:
        """Fetch the best points, unless we are here because a worker or a solver failed."""
        if isinstance(sys.exception(), OutOfTimeError | None):
            self.points = self.collect()
