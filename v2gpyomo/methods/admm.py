"""Sharing ADMM by station (equations 14 to 23; Boyd et al. 2011, section 7.3)."""

from dataclasses import dataclass
from math import inf, sqrt

import numpy as np

from v2gpyomo.clock import OutOfTimeError
from v2gpyomo.methods.agent import Reply
from v2gpyomo.methods.balancing import balance, sample_price
from v2gpyomo.methods.monolithic import bound_with_integers, fleet_side
from v2gpyomo.methods.run import Run

_STALL_SWEEPS = 8


@dataclass(frozen=True)
class Residuals:
    primal: float  # kW by which the stations miss the fleet's wish
    dual: float  # price by which they are held from their own optimum
    power_scale: float
    price_scale: float


def solve_admm(run: Run) -> None:
    Admm(run).solve()


class Admm:
    def __init__(self, run: Run) -> None:
        self.run, self.options = run, run.options.admm
        run.place_agents()
        self.fleet = fleet_side(run) if run.fleet else None
        self.price = np.zeros(run.cars.shape[1])
        self.rho = 0.0

    def solve(self) -> None:
        run = self.run
        try:
            self._start()
            self._iterate(run.options.complementarity.replace("auto", "relaxed"), self.options.max_iterations)
            relaxed_price = self.price
            if run.options.complementarity != "relaxed" and self.last.broken and not run.proven(run.value):
                run.pool.call(
                    "fix_modes", 0 if run.options.complementarity == "auto" else None, bool(self.fleet)
                )
                self._iterate("fixed modes", self.options.max_iterations // 3 + 2)
        except OutOfTimeError:
            run.points = run.collect()
            raise
        run.points = run.collect()
        if run.options.complementarity != "relaxed" and not run.proven(run.value):
            balance(run)
            if self.fleet and run.options.complementarity in ("auto", "integer"):
                bound_with_integers(run, relaxed_price)

    def _iterate(self, phase: str, most: int) -> None:
        run, alpha = self.run, self.options.relaxation
        self.values: list[float] = []
        for _ in range(most):
            # Station step (19): each station answers the price, held near its target.
            stations = run.sweep("step", self.price, self.rho)
            if self.fleet:
                # Fleet step (22): the power that the fleet would like, held near what the stations offer.
                offered = self.wish + alpha * (stations.power - self.wish)
                self.wish = self.fleet.step(self.price, offered, self.rho / self.shares)
                # Price step (23).
                self.price = self.price + self.rho / self.shares * (offered - self.wish)
            # Stop test: the proven gap, or the paper's residuals.
            residuals = self._residuals(stations)
            value = self._offer(stations)
            self._tighten_bound(value, residuals)
            run.record(
                phase,
                value,
                stations.error,
                primal_residual=residuals.primal,
                dual_residual=residuals.dual,
                rho=self.rho,
            )
            if self._done(phase, value, residuals):
                return
            self._adapt_rho(residuals)

    def _start(self) -> None:
        run = self.run
        if self.fleet and run.price is not None:
            self.price = run.price
        elif self.fleet and self.options.sample_start:
            run.progress("Pricing a sample of the stations")
            self.price = sample_price(run)
        run.progress("Solving the stations")
        stations = run.sweep("start", self.price)
        self._take_bound(stations)
        self.wish = stations.power
        self.shares = np.maximum(np.sum(run.pool.call("shares"), axis=0), 1e-3)
        if self.fleet:
            self.rho = self.options.rho or run.rho or self._first_rho()
        self.sweeps_since_bound = 0
        run.record("start", self._offer(stations), stations.error)

    def _first_rho(self) -> float:
        """A typical price over a typical power."""
        part = self.run.parts[0]
        prices = np.r_[part.program.cost[part.power].ravel(), self.price]
        import os

        return float(os.environ.get("RHO", 0.05)) * max(float(np.sqrt(np.mean(prices**2))), 1e-3)

    def _offer(self, stations: Reply) -> float:
        """The iterate's cost. It is kept if it is the best valid one."""
        run, self.last = self.run, stations
        fleet_cost, fleet_x = self.fleet.cost(stations.power) if self.fleet else (0.0, None)
        value = stations.cost + fleet_cost
        if not stations.broken and value < run.value and run.options.complementarity != "relaxed":
            run.value, run.fleet_x = value, fleet_x
            run.pool.call("keep")
        elif run.value == inf:
            run.fleet_x = fleet_x
        if self.fleet:
            run.price, run.rho = self.price, self.rho
        return value

    def _take_bound(self, stations: Reply) -> None:
        self.run.bound = max(
            self.run.bound, stations.bound + (self.fleet.bound(self.price) if self.fleet else 0.0)
        )

    def _tighten_bound(self, value: float, residuals: Residuals) -> None:
        """A bound costs a sweep, so ask for one only when it may close the gap."""
        self.values.append(value)
        self.sweeps_since_bound += 1
        if not self.fleet or self.run.proven(value):
            return
        import os

        mismatch = value - self.last.cost - self.price @ self.last.power - self.fleet.bound(self.price)
        if (
            os.environ.get("ALLB")
            or self.sweeps_since_bound >= 20
            or (self.sweeps_since_bound >= 4 and mismatch < self.run.tolerance(value) / 2)
        ):
            self._take_bound(self.run.sweep("bound", self.price))
            self.sweeps_since_bound = 0

    def _residuals(self, stations: Reply) -> Residuals:
        norm = np.linalg.norm
        return Residuals(
            primal=float(norm(stations.power - self.wish)) if self.fleet else 0.0,
            dual=sqrt(stations.pull / self.shares.mean()),
            power_scale=float(max(norm(stations.power), norm(self.wish))),
            price_scale=float(norm(self.price)),
        )

    def _done(self, phase: str, value: float, residuals: Residuals) -> bool:
        run, options = self.run, self.options
        floor = sqrt(len(self.price)) * options.eps_abs
        converged = (
            residuals.primal < floor + options.eps_rel * residuals.power_scale
            and residuals.dual < floor + options.eps_rel * residuals.price_scale
        )
        recent = self.values[-_STALL_SWEEPS:]
        stalled = len(recent) == _STALL_SWEEPS and max(recent) - min(recent) < run.tolerance(value) / 10
        if phase in ("taylor", "wang"):  # their own iteration must have come to rest as well
            converged = converged and stalled and options.eps_rel > 0
        if options.stop == "residuals" and phase != "fixed modes":
            return converged
        if run.proven(run.value) or (phase == "relaxed" and run.proven(value)):
            return True
        if phase == "relaxed":
            return converged and stalled
        earlier = self.values[:-_STALL_SWEEPS]
        return stalled or (
            phase in ("integer", "fixed modes")
            and bool(earlier)
            and min(earlier) - min(recent) < run.tolerance(value) / 10
        )

    def _adapt_rho(self, residuals: Residuals) -> None:
        adapt = self.options.rho is None if self.options.adapt_rho is None else self.options.adapt_rho
        if not (adapt and self.fleet and residuals.primal and residuals.dual):
            return
