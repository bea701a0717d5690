import pyomo.core as pyo

from v2gpyomo.model.declare import block


@block(level="fleet")
def fleet_balance(model: pyo.AbstractModel) -> None:
    """Fleet power is the sum over the stations (equation 17). This is the row that ADMM prices."""

    @model.Constraint(model.steps, doc="P [kW]")
    def fleet_reading(m, t):
        return m.fleet_power[t] == sum(m.station_power[s, t] for s in m.stations)
