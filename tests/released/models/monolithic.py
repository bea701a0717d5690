"""The whole fleet as one MIQP: equations 1 to 10 of the paper.

v2gpyomo export scenarios/commuters --out fleet.dat
pyomo solve models/monolithic.py fleet.dat --solver highs
"""

from v2gpyomo import abstract_model, blocks

model = abstract_model(
    blocks.horizon,
    blocks.places,
    blocks.discretisation,  # (8)
    blocks.power_limits,  # (3), (13)
    blocks.energy_limits,
    blocks.trips,  # (9)
    blocks.battery,  # (2)
    blocks.exclusion,  # (4)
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
    # Fleet-level terms.
    blocks.fleet_meter,
    blocks.fleet_balance,  # (17)
    blocks.intraday_cost,
    blocks.tracking,
    blocks.flexibility_call,  # (31)
)
