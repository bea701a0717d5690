"""Watching one phase of ADMM: when to ask for a bound, when to change rho, and when to stop."""

from dataclasses import dataclass
from math import inf, isfinite, sqrt

from v2gpyomo.engine.coordination.run import Run

_WINDOW = 8  # sweeps over which progress is judged
_ADAPT_EVERY, _ADAPT_UNTIL = 4, 120  # ADMM's convergence proof needs a rho that settles
_IMBALANCE = 4.0


@dataclass(frozen=True)
class Residuals:
    primal: float  # kW by which the stations miss the fleet's wish
    dual: float  # the price by which a station is held from its own optimum
    power: float  # the norms that they are measured against
    price: float
    size: float  # of a kW for each car


class Monitor:
    def __init__(self, run: Run, phase: str) -> None:
        self.run, self.phase, self.options = run, phase, run.options.admm
        self.values: list[float] = []
        self.last_bound, self.bounds = 0, 0

    def record(self, value: float, error: float, residuals: Residuals, rho: float) -> None:
        self.values.append(value)
        self.run.record(self.phase, value, error, residuals.primal, residuals.dual, rho)

    def wants_bound(self, value: float) -> bool:
        """A bound costs a sweep, so ask only when the cost has nearly settled, and less often each time."""
        run, waited = self.run, len(self.values) + 1 - self.last_bound
        if self.phase == "fixed modes" or run.proven(min(value, run.value)):
            return False
        settled = len(self.values) >= 2 and abs(self.values[-2] - value) < run.tolerance(value) / 3
        wanted = waited >= 3 * _WINDOW or (settled and waited >= 3 + self.bounds)
        if wanted:
            self.last_bound, self.bounds = len(self.values) + 1, self.bounds + 1
        return wanted

    def done(self, value: float, residuals: Residuals, broken: int) -> bool:
        run, options = self.run, self.options
        floor = sqrt(run.cars.shape[1]) * options.eps_abs
        converged = (
            residuals.primal < floor + options.eps_rel * residuals.power
            and residuals.dual < floor + options.eps_rel * residuals.price
        )
        recent, earlier = self.values[-_WINDOW:], self.values[:-_WINDOW]
        little = run.tolerance(value) / 10 if isfinite(value) else 0.0
        still = bool(earlier) and max(recent) - min(recent) < little
        if self.phase in ("taylor", "wang"):  # their own iteration must have come to rest as well
            converged = converged and still
        if options.stop == "residuals" and self.phase != "fixed modes":
            return converged
        if run.proven(run.value) or (self.phase == "relaxed" and run.proven(value)):
            return True
        if self.phase == "relaxed":
            return (converged and (still or value == inf)) or self._ripe_for_rounding(value, broken)
        # With integers ADMM is a heuristic, and need not converge.
        gains_little = bool(earlier) and min(earlier) - min(recent) < little
        return still or (gains_little and self.phase in ("integer", "fixed modes"))

    def _ripe_for_rounding(self, value: float, broken: int) -> bool:
        """Where many stations waste energy, rounding loses far more than the last sweeps would gain."""
        run = self.run
        many = broken > max(10, sum(part.group_count for part in run.parts) / 2)
        return many and run.options.complementarity == "auto" and value - run.bound < 4 * run.tolerance(value)

    def rho_factor(self, residuals: Residuals) -> float:
        """Balance the residuals, each relative to its own scale (Boyd et al. 2011, section 3.4.1)."""
        sweeps = len(self.values)
        adapt = self.options.rho is None if self.options.adapt_rho is None else self.options.adapt_rho
        if not adapt or sweeps % _ADAPT_EVERY or sweeps > _ADAPT_UNTIL or not residuals.price:
            return 1.0
        primal, dual = residuals.primal / residuals.size, residuals.dual / residuals.price
        return 2.0 if primal > _IMBALANCE * 3 * dual else 0.5 if dual > _IMBALANCE * primal else 1.0
