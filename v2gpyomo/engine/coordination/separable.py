"""With no fleet-level block the stations are independent, and one sweep is all."""

from math import inf

import numpy as np

from v2gpyomo.engine.coordination.agent import Reply
from v2gpyomo.engine.coordination.run import Run


def solve_separable(run: Run) -> None:
    run.place_agents()
    try:
        run.progress("Solving the stations")
        relaxed = run.sweep("start", np.zeros(run.cars.shape[1]))
        _offer(run, "relaxed", relaxed)
        if run.options.complementarity == "relaxed":
            return
        groups = sum(part.group_count for part in run.parts)
        run.notes.append(f"{relaxed.broken} of {groups} station groups needed more than the relaxation.")
        estimate = relaxed.cost
        while relaxed.broken:
            _offer(
                run, "integer", run.sweep("settle", run.tolerance(estimate) / 2 / relaxed.broken, run.nodes)
            )
            # The gap is relative: a cost that has come much nearer to 0 asks for more than was allowed for.
            if run.proven(run.value) or run.tolerance(run.value) >= run.tolerance(estimate) / 2:
                break
            estimate = run.value
    finally:
        run.collect_points()


def _offer(run: Run, phase: str, reply: Reply) -> None:
    run.bound, run.value = max(run.bound, reply.bound), inf if reply.broken else reply.cost
    run.record(phase, reply.cost, reply.error)
