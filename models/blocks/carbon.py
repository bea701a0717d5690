"""An objective term with keys of its own, under `[objective.carbon]`."""

import pyomo.core as pyo

from v2gpyomo import block, cost, key, profile_key


@block(vectorised=True)
def carbon(model: pyo.AbstractModel) -> None:
    """Power drawn is charged for the grid's emissions, and power fed in is credited with them."""
    model.carbon_price = key("price_per_tonne", at_least=0, doc="Per tonne of CO2")
    model.intensity = profile_key(model, "grams_per_kwh", doc="The grid's CO2 intensity")

    @cost(model, model.stations, model.steps)
    def carbon_cost(m, s, t):
        return m.carbon_price * m.intensity[t] / 1e6 * m.dt * m.station_power[s, t]
