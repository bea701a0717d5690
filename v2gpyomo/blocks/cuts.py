import pyomo.core as pyo

from v2gpyomo.model.declare import block


@block(
    vectorised=True,
    cut_for=("discretisation", "power_limits", "energy_limits", "trips", "battery", "exclusion"),
)
def cuts(model: pyo.AbstractModel) -> None:
    """Each direction must fit in the battery on its own (not in the paper).

    Every valid schedule keeps these rows, so they change no optimum. They stop the relaxation from wasting
    energy in a battery that is full or empty. The third cut, charge/max + discharge/max <= 1, is what
    `exclusion` becomes when its binary is relaxed.
    """

    @model.Constraint(model.two_way, doc="What is charged finds room")
    def room_to_charge(m, v, t):
        stored = m.step_share[t] * m.charge_gain[v] * m.charge[v, t]
        return m.retention[v] * m.energy[v, t] + stored <= m.ceiling[v]

    @model.Constraint(model.two_way, doc="What is discharged was there")
    def energy_to_discharge(m, v, t):
        spent = m.step_share[t] * m.discharge_loss[v] * m.discharge[v, t]
        return m.retention[v] * m.energy[v, t] - spent >= m.floor[v, t + 1]
