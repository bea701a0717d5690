"""What a solve returns."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from v2gpyomo.results.plan import Plan
from v2gpyomo.scenario.scenario import Scenario

FORMAT = 1


@dataclass(frozen=True, eq=False)
class Result:
    """A schedule, what it costs, and how good it is proven to be."""

    scenario: Scenario
    plan: Plan
    status: str  # optimal, feasible or relaxed
    terms: dict[str, float]
    bound: float | None
    method: str
    complementarity: str
    solver: str
    iterations: int
    seconds: float
    warnings: list[str] = field(default_factory=list)
    stopped: str | None = None  # "time_limit" or "interrupted", if the run was cut short
    notes: list[str] = field(default_factory=list)  # what `auto` chose, and why
    phases: dict[str, float] = field(default_factory=dict)  # seconds by phase
    on_arrival: dict[str, float] | None = None  # the terms when every car charges on arrival
    marginal_price: np.ndarray | None = None  # of fleet power, per kWh, by step
    # A row for each iteration: iteration, phase, primal_residual, dual_residual, objective, bound,
    # complementarity_error, rho, seconds.
    history: pd.DataFrame = field(default_factory=pd.DataFrame)
    extra: dict[str, Any] = field(default_factory=dict)  # further entries of summary.json

    @property
    def objective(self) -> float:
        return float(sum(self.terms.values()))

    @property
    def gap(self) -> float | None:
        if self.bound is None:
            return None
        return (self.objective - self.bound) / max(1.0, abs(self.objective))
