"""A bound for problems whose relaxation wastes energy."""

import numpy as np

from v2gpyomo.engine.clock import Deadline
from v2gpyomo.engine.coordination.fleet_side import FleetSide
from v2gpyomo.engine.coordination.run import Run

_FEW_GROUPS = 10
_SPARE_SHARE = 0.9
_ROOT_ONLY = 1


def fleet_side(run: Run) -> FleetSide:
    assert run.fleet is not None
    return FleetSide(run.fleet, run.toolbox, np.sum(run.pool.call("reach"), axis=0))


def bound_with_integers(run: Run, price: np.ndarray, broken: int) -> None:
    """At any fleet price, the stations' integer optima give a bound, and a tighter one than the relaxation.

    That takes about a second for each `broken` group, so many of them are searched only within a time limit.
    """
    if run.proven(run.value) or run.fleet is None or run.value == np.inf or not run.toolbox.can("MILP"):
        return
    if broken > _FEW_GROUPS and run.options.time_limit is None:
        run.notes.append("With a time limit, spare time goes into a tighter bound from integer stations.")
        return
    run.progress("Tightening the bound with integer stations")
    run.place_agents(deadline=Deadline(_SPARE_SHARE * run.toolbox.deadline.remaining))
    relaxed = run.pool.call("start", price)
    searched = (
        run.pool.call("settle", (run.value - run.bound) / 10 / max(1, broken), _ROOT_ONLY)
        if all(relaxed)
        else []
    )
    if searched:
        stations = sum((late or early).bound for early, late in zip(relaxed, searched, strict=True))
        run.bound = max(run.bound, stations + fleet_side(run).bound(price))
        run.record("integer bound", run.value, 0.0)
    run.collect()
