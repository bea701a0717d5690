"""All stations in one problem (equations 1 to 10)."""

from dataclasses import replace

import numpy as np

from v2gpyomo.engine.compile.program import Program
from v2gpyomo.engine.coordination.agent import complementarity_error
from v2gpyomo.engine.coordination.integer_bound import bound_with_integers
from v2gpyomo.engine.coordination.run import Run
from v2gpyomo.engine.coordination.tying import tie, untie
from v2gpyomo.engine.integers.rounding import round_and_improve
from v2gpyomo.engine.integers.settling import settle
from v2gpyomo.engine.integers.strategies import STRATEGIES
from v2gpyomo.engine.integers.subproblem import Point, Subproblem

SMALL_INTEGERS = 150  # up to here `auto` searches the whole tied problem


def solve_monolithic(run: Run) -> None:
    Monolithic(run).solve()


class Monolithic:
    def __init__(self, run: Run) -> None:
        self.run = run
        self.problem = Subproblem(tie(run.parts, run.fleet), run.toolbox)
        self.program: Program = self.problem.part.program
        self.constant = float(self.problem.part.constants.sum())

    def solve(self) -> None:
        run, complementarity = self.run, self.run.options.complementarity
        run.progress("Solving the relaxation")
        relaxed = self.problem.relax(self.program)
        self._offer("relaxed", relaxed)
        if complementarity == "relaxed":
            return
        gap = run.tolerance(relaxed.value + self.constant) / 2
        if complementarity in ("taylor", "wang"):
            last = replace(self._iterate(relaxed), bound=relaxed.bound)
            self._offer("fixed modes", round_and_improve(self.problem, self.program, last, gap / 10))
        elif relaxed.valid:
            run.notes.append("The relaxation is a valid schedule, so no integer was needed.")
        elif run.fleet is None:
            run.notes.append(
                f"{relaxed.broken.sum()} of {len(relaxed.broken)} station groups needed integers."
            )
            self._offer(
                "integer", settle(self.problem, self.program, relaxed, gap / relaxed.broken.sum(), run.nodes)
            )
        elif complementarity == "integer" or self.program.integer.sum() <= SMALL_INTEGERS:
            run.notes.append("The relaxation is no valid schedule; the whole problem was searched.")
            nodes = run.nodes and 20 * run.nodes
            self._offer("integer", settle(self.problem, self.program, relaxed, gap, nodes))
        else:
            run.notes.append(
                f"The relaxation broke at {relaxed.broken.sum()} station groups; it was rounded."
            )
            self._offer(
                "fixed modes", round_and_improve(self.problem, self.program, relaxed, gap, in_turns=True)
            )
            if relaxed.price is not None:
                bound_with_integers(run, relaxed.price, int(relaxed.broken.sum()))

    def _iterate(self, point: Point) -> Point:
        """Algorithm 1 or 2, until the schedule is valid or stands still."""
        admm = self.run.options.admm
        strategy = STRATEGIES[self.run.options.complementarity](self.problem, admm, point)
        for _ in range(admm.max_iterations):
            last, point = point, strategy.solve(self.program)
            self._offer(self.run.options.complementarity, point)
            moved = np.linalg.norm((point.x - last.x)[np.concatenate(self.problem.pairs())])
            if self.run.proven(self.run.value) or (moved <= admm.eps_rel and point.valid):
                break
        return point

    def _offer(self, phase: str, point: Point) -> None:
        run, value = self.run, point.value + self.constant
        run.bound = max(run.bound, point.bound + self.constant)
        if value < run.value if point.valid else run.value == np.inf:
            shares, run.fleet_x = untie(point, run.parts)
            run.points, run.value = list(shares), value if point.valid else np.inf
            run.price = run.price if point.price is None else point.price
        run.record(phase, value, complementarity_error(self.problem, point.x))
