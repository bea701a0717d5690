"""A bound for problems whose relaxation wastes energy."""

import numpy as np

from v2gpyomo.methods.fleet_side import FleetSide
from v2gpyomo.methods.run import Run


def fleet_side(run: Run) -> FleetSide:
    assert run.fleet is not None
    return FleetSide(run.fleet, run.toolbox, np.sum(run.pool.call("reach"), axis=0))


def bound_with_integers(run: Run, price: np.ndarray) -> None:
    """At any fleet price, the stations' integer optima give a bound, and a tighter one than the relaxation."""
    if run.proven(run.value) or run.fleet is None or run.value == np.inf:
        return
    run.progress("Tightening the bound with integer stations")
    run.place_agents()
    groups = sum(part.group_count for part in run.parts)
    stations = run.sweep("bound", price, (run.value - run.bound) / 20 / groups, 1)
    run.bound = max(run.bound, stations.bound + fleet_side(run).bound(price))
    run.collect()
    run.record("integer bound", run.value, 0.0)
