"""Sharing ADMM by station (equations 14 to 23; Boyd et al. 2011, section 7.3)."""

from math import inf, sqrt

import numpy as np

from v2gpyomo.engine.coordination.agent import Reply
from v2gpyomo.engine.coordination.balancing import balance
from v2gpyomo.engine.coordination.integer_bound import bound_with_integers, fleet_side
from v2gpyomo.engine.coordination.monitor import Monitor, Residuals
from v2gpyomo.engine.coordination.run import Run
from v2gpyomo.engine.coordination.sampling import resample, sample_start

_RHO_PER_PRICE = 0.15  # 1/kW: a car's power gives way by about 7 kW for a typical price
_HALF_ENOUGH = 2.2  # a second round on half the fleet divides the gap by more than this


def solve_admm(run: Run) -> None:
    Admm(run).solve()


class Admm:
    def __init__(self, run: Run) -> None:
        self.run, self.options = run, run.options.admm
        self.price = np.zeros(run.cars.shape[1])
        self.wish = np.zeros_like(self.price)  # the power that the fleet would like
        points = None
        if run.fleet and self.options.sample_start and len(run.parts) > 1:
            run.progress("Solving samples of the fleet")
            points, self.price = sample_start(run) or (None, self.price)
            run.points = list(points or [])
        self.placed = True
        run.place_agents(points)
        self.fleet = fleet_side(run) if run.fleet else None
        self.shares = np.maximum(np.sum(run.pool.call("shares"), axis=0), 1e-3)
        self.rho = (self.options.rho or self._first_rho()) if run.fleet else 0.0

    def solve(self) -> None:
        run, complementarity = self.run, self.run.options.complementarity
        try:
            self._start()
            self._start_again()
            if run.options.method == "admm" or not run.proven(run.value):
                if self.options.sample_start:  # at this price a station step would change next to nothing
                    self._coordinate(self.last)
                self._iterate(complementarity.replace("auto", "relaxed"), self.options.max_iterations)
            relaxed_price, broken = self.price, self.last.broken
            if complementarity != "relaxed" and self.last.broken and not run.proven(run.value):
                run.pool.call("fix_modes", complementarity == "auto", bool(self.fleet))
                self._iterate("fixed modes", self.options.max_iterations // 3 + 2)
        finally:
            if self.placed:
                run.collect_points()
        if complementarity != "relaxed" and not run.proven(run.value):
            balance(run)
            if complementarity in ("auto", "integer"):
                bound_with_integers(run, relaxed_price, broken)

    def _iterate(self, phase: str, most: int) -> None:
        run, monitor = self.run, Monitor(self.run, phase)
        for _ in range(most):
            # Station step (19): each station answers the price, held near its target.
            stations = run.sweep("step", self.price, self.rho)
            self._coordinate(stations)
            # Stop test: the proven gap, or the paper's residuals.
            value, residuals = self._offer(stations), self._residuals(stations)
            if self.fleet and monitor.wants_bound(value):
                self._take_bound(run.sweep("bound", self.price))
            monitor.record(value, stations.error, residuals, self.rho)
            if monitor.done(value, residuals, stations.broken):
                return
            self.rho *= monitor.rho_factor(residuals)

    def _coordinate(self, stations: Reply) -> None:
        if not self.fleet:
            return
        # Fleet step (22): the power that the fleet would like, held near what the stations offer.
        offered = self.wish + self.options.relaxation * (stations.power - self.wish)
        self.wish = self.fleet.step(self.price, offered, self.rho / self.shares)
        # Price step (23).
        self.price = self.price + self.rho / self.shares * (offered - self.wish)

    def _start(self) -> None:
        self.run.progress("Solving the stations")
        stations = self.run.sweep("start", self.price)
        self._take_bound(stations)
        self.wish = stations.power
        self.run.record("start", self._offer(stations), stations.error)

    def _start_again(self) -> None:
        """A second round of samples closes a gap that would take many sweeps."""
        run, sampled = self.run, [point for point in self.run.points if point]
        if not sampled or run.value == inf or run.proven(run.value):
            return
        run.progress("Solving other samples of the fleet")
        self.placed = False  # a time limit now ends the workers, and the first round's points stand
        again = resample(run, sampled, half=run.value - run.bound < _HALF_ENOUGH * run.tolerance(run.value))
        self.placed = True
        if again:
            points, self.price = again
            run.value, run.fleet_x = inf, None
            run.place_agents(points)
            self._start()

    def _first_rho(self) -> float:
        prices = np.concatenate([part.program.cost[part.power].ravel() for part in self.run.parts[:20]])
        return _RHO_PER_PRICE * max(sqrt(np.mean(prices**2) + np.mean(self.price**2)), 0.01)

    def _offer(self, stations: Reply) -> float:
        """The iterate's cost, infinite if it breaks a fleet-level row. The best valid iterate is kept."""
        run, self.last = self.run, stations
        fleet_cost, fleet_x = self.fleet.cost(stations.power) if self.fleet else (0.0, None)
        value = float(stations.cost + fleet_cost)
        if not stations.broken and value < run.value and run.options.complementarity != "relaxed":
            run.value, run.fleet_x = value, fleet_x
            run.pool.call("keep")
        elif run.value == inf:
            run.fleet_x = fleet_x
        return value

    def _take_bound(self, stations: Reply) -> None:
        """At any price, the stations' optima and the fleet's add up to a lower bound."""
        bound = stations.bound + (self.fleet.bound(self.price) if self.fleet else 0.0)
        if bound >= self.run.bound:
            self.run.bound, self.run.price = bound, self.price

    def _residuals(self, stations: Reply) -> Residuals:
        norm = np.linalg.norm
        return Residuals(
            primal=float(norm(stations.power - self.wish)) if self.fleet else 0.0,
            dual=sqrt(stations.pull / self.shares.mean()),
            power=float(max(norm(stations.power), norm(self.wish))),
            price=float(norm(self.price)),
            size=float(norm(self.shares)),
        )
