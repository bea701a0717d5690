import numpy as np
import pyomo.core as pyo

from v2gpyomo.model.declare import block, subset, with_role


@block(vectorised=True, lazy=True, cut_for=("power_limits", "exclusion", "power_balance", "energy_cost"))
def meter_cut(model: pyo.AbstractModel) -> None:
    """A car that is alone at its station cannot charge from its own discharge (not in the paper).

    Without this row the relaxation wastes energy behind the meter, and dodges the spread between buying and
    selling that a real schedule pays when it takes turns.
    """
    if with_role(model, "power"):
        return  # something else behind the meter could feed the car

    def alone(m, s, t):
        cars = sum(m.present[v, t] for v in m.parked[s, t])
        return (cars == 1) & (sum(m.max_charge[v] * m.max_discharge[v] for v in m.parked[s, t]) > 0)

    model.alone = subset(model.meter_spread, where=alone, doc="One car, which could go either way")

    @model.Constraint(model.alone, doc="In charge mode the meter draws the charge on top of the base")
    def charge_is_imported(m, s, t):
        load, surplus = np.maximum(m.base_power[s, t], 0), np.maximum(-m.base_power[s, t], 0)
        return m.meter_import[s, t] >= sum(
            m.charge[v, t] * (1 + load / m.max_charge[v])
            - surplus * (1 - m.discharge[v, t] / m.max_discharge[v])
            for v in m.parked[s, t]
        )
