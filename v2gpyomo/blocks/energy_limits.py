import numpy as np
import pyomo.core as pyo

from v2gpyomo.model.declare import block
from v2gpyomo.model.sources import vehicle_column


@block(vectorised=True)
def energy_limits(model: pyo.AbstractModel) -> None:
    """Stored energy stays between a floor and the capacity (Table I).

    The floor gives way to a car that starts below its reserve, and sinks with self-discharge, so that doing
    nothing is always feasible.
    """
    model.capacity = vehicle_column(model, "capacity_kwh", doc="Usable battery size [kWh]")
    model.reserve = vehicle_column(model, "min_kwh", doc="Energy to keep [kWh]")
    model.initial_energy = vehicle_column(model, "initial_kwh", doc="Energy at the start [kWh]")

    @model.Param(model.vehicles, model.instants, doc="min(reserve, initial_energy) A^t [kWh]")
    def floor(m, v, t):
        return np.minimum(m.reserve[v], m.initial_energy[v]) * m.retention[v] ** t

    model.energy = pyo.Var(
        model.vehicles, model.instants, bounds=lambda m, v, t: (m.floor[v, t], m.capacity[v]), doc="x [kWh]"
    )
