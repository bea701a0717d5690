"""The fleet's own problem in ADMM: S(P), with whatever rows and variables the fleet-level blocks have."""

from dataclasses import replace
from math import inf

import numpy as np

from v2gpyomo.engine.compile.part import Part
from v2gpyomo.engine.compile.program import diagonal
from v2gpyomo.engine.integers.exact import search
from v2gpyomo.engine.integers.subproblem import Subproblem
from v2gpyomo.engine.solvers.interface import Limits
from v2gpyomo.engine.solvers.toolbox import Toolbox
from v2gpyomo.errors import SolveError

_REACH_MARGIN_KW = 1.0


class FleetSide:
    def __init__(self, part: Part, toolbox: Toolbox, reach: np.ndarray) -> None:
        """`reach`: bounds on fleet power. They keep the bound finite at any price."""
        self.power, self.toolbox, self.constant = part.power[0], toolbox, float(part.constants.sum())
        self.program = part.program
        self.bounded = self.program.with_bounds(
            self.power, reach[0] - _REACH_MARGIN_KW, reach[1] + _REACH_MARGIN_KW
        )
        self.stepping = Subproblem(part, toolbox)
        self.pricing = Subproblem(replace(part, program=self.bounded), toolbox)

    def step(self, price: np.ndarray, target: np.ndarray, stiffness: np.ndarray) -> np.ndarray:
        """Equation 22: the P that minimises S(P) - price P + stiffness/2 |P - target|^2."""
        objective = self.program.plus(
            self._on_power(-price - stiffness * target), diagonal(self._on_power(stiffness))
        )
        # A large fleet's stiffness is so slight that solvers would take the problem for unbounded.
        scale = 1 / min(1.0, stiffness.min())
        assert objective.hessian is not None
        objective = replace(objective, cost=scale * objective.cost, hessian=scale * objective.hessian)
        return self.stepping.relax(objective).x[self.power]

    def bound(self, price: np.ndarray) -> float:
        """A lower bound on S(P) - price P."""
        try:
            return self.pricing.relax(self.bounded.plus(self._on_power(-price))).bound + self.constant
        except SolveError:
            return -inf

    def cost(self, power: np.ndarray) -> tuple[float, np.ndarray | None]:
        """S(P), and the variables that give it. Infinite where P breaks a fleet-level row."""
        solution = search(self.program.with_bounds(self.power, power, power), self.toolbox, Limits())
        return (
            (inf, None)
            if solution.x is None
            else (self.program.value(solution.x) + self.constant, solution.x)
        )

    def _on_power(self, values: np.ndarray) -> np.ndarray:
        spread = np.zeros(len(self.program.cost))
        spread[self.power] = values
        return spread
