"""A fleet-level constraint. Its key goes under `[objective.fleet_power_cap]`."""

import pyomo.core as pyo

from v2gpyomo import block, profile_key


@block(level="fleet")
def fleet_power_cap(model: pyo.AbstractModel) -> None:
    """The fleet as a whole draws no more than its contract allows."""
    model.cap = profile_key(model, "max_kw", doc="Most fleet power [kW]")

    @model.Constraint(model.steps)
    def below_cap(m, t):
        return m.fleet_power[t] <= m.cap[t]
