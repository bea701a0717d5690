"""Keeping plans under a fleet-level term.

News at one station then bears on all the others. Those with news are solved while the rest keep their plan,
and a bound on the whole window says whether that is good enough.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from v2gpyomo.engine.compile.part import Part
from v2gpyomo.engine.coordination.integer_bound import fleet_side
from v2gpyomo.engine.core import Engine
from v2gpyomo.formulation.checks import checked_formulation
from v2gpyomo.formulation.compose import without_fleet_blocks
from v2gpyomo.output.result import Result
from v2gpyomo.scenario.scenario import Scenario

_ONE_IN = 8  # of the parts joins the stations with news, if those alone prove nothing


class TiedWindow:
    def __init__(self, engine: Engine, window: Scenario) -> None:
        self.engine, self.window = engine, window
        self.compiled = engine.compile(window, checked_formulation(window))

    def widening(self, stale: np.ndarray) -> Iterator[np.ndarray]:
        """Masks of stations to solve: those with news, and then a fair sample of the others too."""
        yield stale
        wider, parts = stale.copy(), self.compiled.parts
        for part in parts[: len(parts) // _ONE_IN]:
            wider[part.stations] = True
        if wider.sum() > stale.sum():
            yield wider

    def solve_only(self, stations: Sequence[str], rest_kw: np.ndarray) -> Result:
        """The best plan for some stations, while the others draw `rest_kw`."""
        assert self.compiled.fleet is not None
        side = _shifted(self.compiled.fleet, rest_kw)
        piece = replace(self.window.only_stations(stations), config=without_fleet_blocks(self.window.config))
        return self.engine.solve(piece, lambda compiled: replace(compiled, fleet=side))

    def price_that_proves(self, cost: float, old: np.ndarray, new: np.ndarray) -> np.ndarray | None:
        """A price whose bound is within the gap of `cost`, from the last plan's and `solve_only`'s."""
        run = self.engine.new_run(self.window, self.compiled, self.engine.toolbox())
        run.place_agents()
        fleet = fleet_side(run)
        # New bookings mostly lift the price as a whole, and a few stations alone give it a noisy shape.
        for price in old + (new - old).mean(), new:
            per_step = price * self.window.dt
            run.bound = run.sweep("bound", per_step).bound + fleet.bound(per_step)
            if run.proven(cost):
                return price
        return None


def _shifted(side: Part, rest_kw: np.ndarray) -> Part:
    """The fleet's side as a function of the power that is drawn on top of `rest_kw`."""
    program, origin = side.program, np.zeros(len(side.program.cost))
    origin[side.power[0]] = rest_kw
    moved = program.matrix @ origin
    shifted = replace(
        program,
        cost=program.gradient(origin),
        lower=program.lower - origin,
        upper=program.upper - origin,
        row_lower=program.row_lower - moved,
        row_upper=program.row_upper - moved,
    )
    return replace(side, program=shifted, constants=side.constants + program.value(origin))
