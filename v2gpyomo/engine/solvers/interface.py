"""What every solver is given and gives back."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, field
from math import inf
from typing import ClassVar, Literal

import numpy as np

from v2gpyomo.engine.compile.program import Program

_DUAL_TOLERANCE = 1e-6


@dataclass(frozen=True)
class Settings:
    name: str
    threads: int = 1
    options: Mapping[str, bool | int | float | str] = field(default_factory=dict)


@dataclass(frozen=True)
class Limits:
    seconds: float = inf
    gap: float = 0.0  # absolute: how far above the optimum an answer may lie
    nodes: int | None = None
    start: np.ndarray | None = None  # a feasible point


@dataclass(frozen=True)
class Solution:
    """Why the solver stopped is kept apart from whether there is a point."""

    status: Literal["optimal", "limit", "infeasible", "unbounded", "failed"]
    x: np.ndarray | None = None  # feasible
    slack: float = inf  # the optimum is proven to lie no further than this below the value at x
    duals: np.ndarray | None = None  # the optimum's slope in each row's bounds
    detail: str = ""


class Solver(ABC):
    """A solver that stays alive on one set of constraints."""

    interruptible: ClassVar[bool] = True  # keeps `Limits.seconds`, and stops on Ctrl-C

    def __init__(self, settings: Settings) -> None:
        self.settings = settings

    @abstractmethod
    def solve(self, program: Program, limits: Limits) -> Solution:
        """From one call to the next, only the program's cost and Hessian may change."""


def proven_slack(program: Program, x: np.ndarray, duals: np.ndarray) -> float:
    """How far below its value at x a convex program's optimum can lie, by weak duality.

    This holds for any duals, however rough, so it trusts neither the solver's status nor its objective.
    """
    side = np.where(duals > 0, program.row_lower, program.row_upper)
    duals, side = np.where(np.isfinite(side), duals, 0.0), np.where(np.isfinite(side), side, 0.0)
    reduced = program.gradient(x) - duals @ program.matrix
    room = np.abs(x - np.where(reduced > 0, program.lower, program.upper))
    endless = ~np.isfinite(room)
    if (np.abs(reduced[endless]) > _DUAL_TOLERANCE * max(1.0, np.abs(duals).max(initial=0))).any():
        return inf
    room[endless] = 1 + np.abs(x[endless])
    return max(0.0, float(np.abs(reduced) @ room + duals @ (program.matrix @ x - side)))
