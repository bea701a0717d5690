"""A part at its worker. It is sent a price, and answers with a power profile."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, wraps
from typing import TYPE_CHECKING, Any

import numpy as np

from v2gpyomo.engine.clock import OutOfTimeError
from v2gpyomo.engine.compile.part import Part
from v2gpyomo.engine.compile.presolve import implied_bounds
from v2gpyomo.engine.compile.program import Program, diagonal
from v2gpyomo.engine.integers.rounding import Rounding
from v2gpyomo.engine.integers.settling import settle
from v2gpyomo.engine.integers.strategies import STRATEGIES, Strategy, exclusive_pairs
from v2gpyomo.engine.integers.subproblem import Point, Subproblem
from v2gpyomo.engine.solvers.toolbox import Toolbox

if TYPE_CHECKING:
    from v2gpyomo.scenario.options import SolveOptions


@dataclass(frozen=True)
class Reply:
    """One part's answer, or the sum of many."""

    power: np.ndarray
    cost: float  # the stations' own
    bound: float  # on their cost plus price times power
    broken: int  # groups that are no valid schedule
    error: float  # the largest min(charge, discharge) [kW]
    pull: float = 0.0  # the squared force of the ADMM penalty: the dual residual

    def __add__(self, other: "Reply") -> "Reply":
        return Reply(
            self.power + other.power,
            self.cost + other.cost,
            self.bound + other.bound,
            self.broken + other.broken,
            max(self.error, other.error),
            self.pull + other.pull,
        )


def unless_out_of_time(method: Callable[..., Any]) -> Callable[..., Any]:
    """Answer None when time is up, so that the other parts' answers are not lost with this one."""

    @wraps(method)
    def guarded(*arguments: Any) -> Any:
        try:
            return method(*arguments)
        except OutOfTimeError:
            return None

    return guarded


class Agent:
    def __init__(
        self,
        part: Part,
        toolbox: Toolbox,
        options: "SolveOptions",
        cars: np.ndarray,
        point: Point | None = None,
    ) -> None:
        """`cars`: how many are at each of the part's stations in each step. `point`: where to start from."""
        self.part, self.toolbox, self.options, self.cars, self.point = part, toolbox, options, cars, point
        self.rough = options.gap / 20  # a gap for one part that the fleet does not feel
        self.best: Point | None = None

    @cached_property
    def problem(self) -> Subproblem:
        return Subproblem(self.part, self.toolbox)

    @cached_property
    def limits(self) -> np.ndarray:
        """The least and the most that each station can draw in each step."""
        return np.array(implied_bounds(self.part.program))[:, self.part.power]

    @cached_property
    def share(self) -> np.ndarray:
        """How much of the fleet's adjustment each station takes in each step: its rho is rho / share."""
        free = self.limits[1] - self.limits[0] > 1e-9
        return free * (np.maximum(self.cars, 1.0) if self.options.admm.scale_rho else 1.0)

    @unless_out_of_time
    def start(self, price: np.ndarray) -> Reply:
        """The relaxed optimum at a fleet price gives the bound, and the start unless there is one."""
        if self.point:
            self.problem.tighten(self.point.broken)
            self.relaxed = self.problem.solve(self._at(price), self.rough)
        else:
            self.point = self.relaxed = self.problem.relax(
                self._at(price), self.rough if price.any() else 0.0
            )
        self.strategy: Strategy = STRATEGIES[self.options.complementarity](
            self.problem, self.options.admm, self.point
        )
        self.target, self.price, self.last_rho = self.point.x[self.part.power], price, 0.0
        self.problem.forget()
        return self._reply(replace(self.point, bound=self.relaxed.bound))

    @unless_out_of_time
    def step(self, price: np.ndarray, rho: float) -> Reply:
        """The station step (19) and (20). Its target is the last power, less its share of the price step."""
        assert self.point is not None
        admm, power, last = self.options.admm, self.part.power, self.point.x
        give = self.share / (self.last_rho or rho) if rho else 0.0
        target = self.target - give * (price - self.price)
        weights, centre = np.zeros((2, len(last)))
        stiffness = np.divide(rho, self.share, out=np.zeros(power.shape), where=self.share > 0)
        weights[power], centre[power] = stiffness, target
        if admm.damping:
            moved = np.concatenate(self.problem.pairs())
            weights[moved], centre[moved] = admm.damping, last[moved]
        objective = self._at(price).plus(-weights * centre, diagonal(weights) if weights.any() else None)
        self.point = self.strategy.solve(objective)

        drawn = self.point.x[power]
        self.target, self.price = target + admm.relaxation * (drawn - target), price
        self.last_rho = rho
        return self._reply(self.point, pull=float((self.share * (stiffness * (drawn - target)) ** 2).sum()))

    @unless_out_of_time
    def bound(self, price: np.ndarray) -> Reply:
        """The relaxed optimum at a price, leaving the iteration as it is."""
        problem = Subproblem(self.part, self.toolbox)
        problem.tighten(self.problem.tight)
        return self._reply(problem.solve(self._at(price), self.rough))

    @unless_out_of_time
    def settle(self, gap: float, nodes: int | None) -> Reply:
        """Make the answer to `start` valid, and prove it to within `gap` for each broken group."""
        self.point = settle(self.problem, self._at(self.price), self.relaxed, gap, nodes)
        return self._reply(self.point)

    def fix_modes(self, in_turns: bool, coupled: bool) -> None:
        """From now on every step gives a valid schedule."""
        assert self.point is not None
        self.strategy = Rounding(self.problem, self.point, in_turns, coupled)

    def shares(self) -> np.ndarray:
        return self.share.sum(axis=0)

    def reach(self) -> np.ndarray:
        return self.limits.sum(axis=1)

    def keep(self) -> None:
        self.best = self.point

    def finish(self) -> tuple[Point | None, set[str]]:
        """The point that was kept, or else the last, and the solvers that were used."""
        return self.best or self.point, self.toolbox.used

    def _at(self, price: np.ndarray) -> Program:
        cost = np.zeros(len(self.part.program.cost))
        cost[self.part.power] = price
        return self.part.program.plus(cost)

    def _reply(self, point: Point, pull: float = 0.0) -> Reply:
        constant = self.part.constants.sum()
        return Reply(
            power=point.x[self.part.power].sum(axis=0),
            cost=self.part.program.value(point.x) + constant,
            bound=point.bound + constant,
            broken=int(point.broken.sum()),
            error=complementarity_error(self.problem, point.x),
            pull=pull,
        )


def complementarity_error(problem: Subproblem, x: np.ndarray) -> float:
    return float(x[exclusive_pairs(problem)].min(axis=0).max(initial=0.0))
