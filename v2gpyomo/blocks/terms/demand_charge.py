import numpy as np
import pyomo.core as pyo

from v2gpyomo.model.declare import block, cost
from v2gpyomo.model.sources import key, station_column


@block(vectorised=True)
def demand_charge(model: pyo.AbstractModel) -> None:
    """A tariff on each station's highest power, paid once (not in the paper)."""
    model.demand_price = key("price", at_least=0, doc="Per kW")
    model.paid_peak = key("peak_kw", 0.0, doc="A peak that is paid for in any case [kW]")
    model.peak_so_far = station_column(
        model, "peak_so_far_kw", -float("inf"), doc="The station's own peak before the horizon, if any [kW]"
    )
    model.peak = pyo.Var(
        model.stations,
        bounds=lambda m, s: (np.maximum(m.paid_peak, m.peak_so_far[s]), None),
        doc="The peak that is billed [kW]",
    )

    @model.Constraint(model.stations, model.steps, doc="No step is above the peak")
    def below_peak(m, s, t):
        return m.station_power[s, t] <= m.peak[s]

    @cost(model, model.stations, doc="Price of the peak")
    def demand_cost(m, s):
        return m.demand_price * m.peak[s]
