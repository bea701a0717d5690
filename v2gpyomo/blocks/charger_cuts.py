"""What minimum powers and shared chargers imply, with their binaries projected out."""

import numpy as np
import pyomo.core as pyo

from v2gpyomo.model.declare import block, subset, with_role

_NEVER_ZERO = 1e-9


@block(
    vectorised=True, cut_for=("power_limits", "exclusion", "minimum_power", "power_balance", "energy_cost")
)
def minimum_power_cuts(model: pyo.AbstractModel) -> None:
    """A charger cannot run on a surplus that is below its minimum power (not in the paper).

    Of each kW that a car takes from a surplus B, at least the share 1 - B / min_charge comes from the grid or
    from another car. A load below the least discharging power is the mirror image. Without these rows the
    relaxation lets every car take a trickle of solar power, and its bound is far too low.
    """
    if with_role(model, "power"):
        return  # something else behind the meter could feed the car
    curtails = model.component("curtailed_power") is not None

    def beyond(spare, least):
        return (spare > 0) * np.maximum(1 - np.maximum(spare, 0) / np.maximum(least, _NEVER_ZERO), 0)

    def company(m, s, t):
        return 1.0 * (sum(m.present[v, t] for v in m.parked[s, t]) > 1)

    model.small_surplus = subset(
        model.meter_spread,
        where=lambda m, s, t: sum(beyond(-m.base_power[s, t], m.min_charge[v]) for v in m.parked[s, t]) > 0,
        doc="A surplus below a parked car's minimum",
    )
    model.small_load = subset(
        model.meter_spread,
        where=lambda m, s, t: sum(beyond(m.base_power[s, t], m.min_discharge[v]) for v in m.parked[s, t]) > 0,
        doc="A load below a parked car's minimum",
    )

    @model.Constraint(
        model.small_surplus, doc="What the surplus lacks is imported, or comes from another car"
    )
    def surplus_needs_import(m, s, t):
        lacking = sum(beyond(-m.base_power[s, t], m.min_charge[v]) * m.charge[v, t] for v in m.parked[s, t])
        return m.meter_import[s, t] >= lacking - company(m, s, t) * sum(
            m.discharge[v, t] for v in m.parked[s, t]
        )

    @model.Constraint(model.small_load, doc="What the load does not take is exported, or goes to another car")
    def load_needs_export(m, s, t):
        left = sum(beyond(m.base_power[s, t], m.min_discharge[v]) * m.discharge[v, t] for v in m.parked[s, t])
        taken = company(m, s, t) * sum(m.charge[v, t] for v in m.parked[s, t])
        exported = m.meter_import[s, t] - m.station_power[s, t] + (m.curtailed_power[s, t] if curtails else 0)
        return exported >= left - taken


@block(vectorised=True, cut_for=("power_limits", "exclusion", "chargers"))
def charger_cut(model: pyo.AbstractModel) -> None:
    """The chargers' time is shared out (not in the paper)."""

    @model.Constraint(model.crowded, doc="A car takes a charger for its share of full power")
    def charger_time(m, s, t):
        def share(power, most):
            return power * ((most > 0) / np.maximum(most, _NEVER_ZERO))

        cars = m.parked[s, t]
        used = sum(
            share(m.charge[v, t], m.max_charge[v]) + share(m.discharge[v, t], m.max_discharge[v])
            for v in cars
        )
        return used <= m.charger_count[s]
