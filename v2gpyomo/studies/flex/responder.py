"""A part at its worker, answering calls. A call with its reference out of reach is just a price on power."""

from collections.abc import Sequence

import numpy as np

from v2gpyomo.engine.compile.part import ABSENT, COLUMNS, Part
from v2gpyomo.engine.compile.program import Program
from v2gpyomo.engine.coordination.agent import unless_out_of_time
from v2gpyomo.engine.integers.settling import settle
from v2gpyomo.engine.integers.subproblem import Subproblem
from v2gpyomo.engine.solvers.toolbox import Toolbox
from v2gpyomo.studies.flex.calls import Answer, Call, curve
from v2gpyomo.studies.flex.notice import held_until


class Responder:
    def __init__(
        self,
        part: Part,
        baseline: np.ndarray,
        tariff: np.ndarray,
        toolbox: Toolbox,
        gap: float,
        nodes: int | None,
    ) -> None:
        """`tariff`: the cost of a kW drawn and of one fed in, by station and step. `gap`: for a group."""
        self.part, self.baseline, self.tariff = part, baseline, tariff
        self.toolbox, self.gap, self.nodes = toolbox, gap, nodes
        self.free_from: int | None = -1  # of no call, so that the first one builds the problem

    @unless_out_of_time
    def answer(self, call: Call, prices: Sequence[float]) -> list[Answer]:
        if call.free_from != self.free_from:
            self._start_from(call.free_from)
        return curve(
            call, prices, self._answer(self.baseline), lambda price: self._answer(self.schedule(call, price))
        )

    def schedule(self, call: Call, price_per_mwh: float) -> np.ndarray:
        """A valid optimum. The relaxation keeps its basis between calls; broken groups are solved aside."""
        part = self.problem.part
        x = (point := self.problem.solve(_paid(part, call, price_per_mwh))).x
        for group in np.flatnonzero(point.broken).tolist():
            if group not in self.tight:
                self.tight[group] = Subproblem(part.groups(group, group + 1), self.toolbox)
                self.tight[group].tighten(np.ones(1, bool))
            problem = self.tight[group]
            objective = _paid(problem.part, call, price_per_mwh)
            alone = problem.solve(objective)
            if not alone.valid:
                alone = settle(Subproblem(problem.part, self.toolbox), objective, alone, self.gap, self.nodes)
            x[part.extent(group, COLUMNS)] = alone.x
        return x

    def _start_from(self, step: int | None) -> None:
        self.problem = Subproblem(held_until(self.part, self.baseline, step), self.toolbox)
        self.tight: dict[int, Subproblem] = {}
        self.free_from = step

    def _answer(self, x: np.ndarray) -> Answer:
        power, costs, shortfall = (
            x[self.part.columns["station_power"]],
            self.part.program.column_costs(x),
            self.part.columns["shortfall"],
        )
        bill = (np.where(power > 0, *self.tariff) * power).sum()
        total = costs.sum() + self.part.constants.sum()
        return Answer(
            power.sum(axis=0), float(total), float(bill), float(costs[shortfall[shortfall != ABSENT]].sum())
        )


def _paid(part: Part, call: Call, price_per_mwh: float) -> Program:
    cost = np.zeros(len(part.program.cost))
    cost[part.columns["station_power"][:, call.steps]] = -call.sign * price_per_mwh / 1000 * call.dt
    return part.program.plus(cost)
