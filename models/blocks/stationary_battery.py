"""New variables and a power term. Give stations the columns `storage_kwh` and `storage_kw`."""

import pyomo.core as pyo

from v2gpyomo import block, carried, power, station_column

EFFICIENCY = 0.95  # each way


@block(vectorised=True)
def stationary_battery(model: pyo.AbstractModel) -> None:
    """A battery behind the station's meter, which starts half full and ends no emptier."""
    model.storage_size = station_column(model, "storage_kwh", 0, doc="Usable size [kWh]")
    model.storage_limit = station_column(model, "storage_kw", 0, doc="Most power, either way [kW]")
    model.stored = pyo.Var(model.stations, model.instants, bounds=lambda m, s, t: (0, m.storage_size[s]))
    model.store_in = pyo.Var(model.stations, model.steps, bounds=lambda m, s, t: (0, m.storage_limit[s]))
    model.store_out = pyo.Var(model.stations, model.steps, bounds=lambda m, s, t: (0, m.storage_limit[s]))
    model.storing = pyo.Var(model.stations, model.steps, within=pyo.Binary)

    @carried(model, model.stations, start=lambda m, s: m.storage_size[s] / 2, doc="Level at the start [kWh]")
    def storage_level_kwh(m, s):
        return m.stored[s, m.step_count]

    @model.Constraint(model.stations)
    def starts_half_full(m, s):
        return m.stored[s, 0] == m.storage_level_kwh[s]

    @model.Constraint(model.stations)
    def ends_no_emptier(m, s):
        return m.stored[s, m.step_count] >= m.storage_size[s] / 2

    @model.Constraint(model.stations, model.steps)
    def storage_balance(m, s, t):
        flow = EFFICIENCY * m.store_in[s, t] - m.store_out[s, t] / EFFICIENCY
        return m.stored[s, t + 1] == m.stored[s, t] + m.dt * m.step_share[t] * flow

    @model.Constraint(model.stations, model.steps)
    def in_while_storing(m, s, t):
        return m.store_in[s, t] <= m.storage_limit[s] * m.storing[s, t]

    @model.Constraint(model.stations, model.steps)
    def out_otherwise(m, s, t):
        return m.store_out[s, t] <= m.storage_limit[s] * (1 - m.storing[s, t])

    @power(model)
    def storage_power(m, s, t):
        return m.store_in[s, t] - m.store_out[s, t]
