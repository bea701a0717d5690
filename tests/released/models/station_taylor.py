"""One station's step in ADMM, with Algorithm 1 in place of the exclusion's binaries.

Its data comes from `v2gpyomo export SCENARIO --station ID --out station.dat`. The penalties'
parameters are mutable, and 0 until you set them.
"""

from v2gpyomo import abstract_model, blocks
from v2gpyomo.blocks import coordination

model = abstract_model(
    blocks.horizon,
    blocks.places,
    blocks.discretisation,  # (8)
    blocks.power_limits,  # (3), (13)
    blocks.energy_limits,
    blocks.trips,  # (9)
    blocks.battery,  # (2)
    blocks.minimum_power,
    blocks.chargers,  # (5), (7)
    blocks.grid_connection,  # (6)
    blocks.power_balance,
    blocks.shortfall,  # (10)
    blocks.terminal,
    # Station-level terms. The data gives a weight or price of 0 to those that a scenario does not have.
    blocks.energy_cost,  # (24) to (26)
    blocks.self_consumption,
    blocks.fast_charging,
    blocks.peak_shaving,
    blocks.demand_charge,
    blocks.degradation,
    blocks.readiness,
    # What ADMM adds.
    coordination.admm_penalty,  # (19), (20)
    coordination.taylor_penalty,  # (29)
)
