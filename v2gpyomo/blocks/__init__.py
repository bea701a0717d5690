"""The mathematics, one block a file."""

import v2gpyomo.model  # noqa: F401  (loads Pyomo the quick way)
from v2gpyomo.blocks.battery import battery
from v2gpyomo.blocks.battery_edges import battery_edges
from v2gpyomo.blocks.charger_cuts import charger_cut, minimum_power_cuts
from v2gpyomo.blocks.chargers import chargers
from v2gpyomo.blocks.curtailment import curtailment
from v2gpyomo.blocks.cuts import cuts
from v2gpyomo.blocks.discretisation import discretisation
from v2gpyomo.blocks.energy_limits import energy_limits
from v2gpyomo.blocks.exclusion import exclusion
from v2gpyomo.blocks.fleet_balance import fleet_balance
from v2gpyomo.blocks.frame import fleet_meter, horizon, places
from v2gpyomo.blocks.grid_connection import grid_connection
from v2gpyomo.blocks.meter_cut import meter_cut
from v2gpyomo.blocks.minimum_power import minimum_power
from v2gpyomo.blocks.power_balance import power_balance
from v2gpyomo.blocks.power_limits import power_limits
from v2gpyomo.blocks.regions import region_meters, regions
from v2gpyomo.blocks.reserve_holds import (
    reserve_chargers,
    reserve_connection,
    reserve_holds,
    reserve_region_meters,
    reserve_regions,
)
from v2gpyomo.blocks.terms.degradation import degradation
from v2gpyomo.blocks.terms.demand_charge import demand_charge
from v2gpyomo.blocks.terms.energy_cost import energy_cost
from v2gpyomo.blocks.terms.fast_charging import fast_charging
from v2gpyomo.blocks.terms.flexibility_call import flexibility_call
from v2gpyomo.blocks.terms.intraday_cost import intraday_cost
from v2gpyomo.blocks.terms.later_trips import later_trips
from v2gpyomo.blocks.terms.peak_shaving import peak_shaving
from v2gpyomo.blocks.terms.readiness import readiness
from v2gpyomo.blocks.terms.reserve_market import reserve_market
from v2gpyomo.blocks.terms.self_consumption import self_consumption
from v2gpyomo.blocks.terms.shortfall import shortfall
from v2gpyomo.blocks.terms.terminal import terminal
from v2gpyomo.blocks.terms.tracking import tracking
from v2gpyomo.blocks.trips import trips

# In the order of declaration. Blocks of one's own come between PHYSICS and CLOSING.
PHYSICS = (
    horizon,
    places,
    discretisation,
    power_limits,
    energy_limits,
    trips,
    battery,
    exclusion,
    battery_edges,
    minimum_power,
    chargers,
    curtailment,
    grid_connection,
)
CLOSING = (power_balance, shortfall, terminal)
TERMS = (
    energy_cost,
    self_consumption,
    fast_charging,
    peak_shaving,
    demand_charge,
    degradation,
    readiness,
    later_trips,
    intraday_cost,
    tracking,
    flexibility_call,
    reserve_market,
)
TOTALS = (fleet_meter, region_meters)  # only with a fleet-level block
LIMITS = (regions,)
# Only with the term reserve_market.
HOLDS = (reserve_holds, reserve_connection, reserve_chargers, reserve_region_meters, reserve_regions)
CUTS = (cuts, meter_cut, minimum_power_cuts, charger_cut)
BUILT_IN = {
    each.__name__: each
    for each in (*PHYSICS, *CUTS, *CLOSING, *TOTALS, *LIMITS, *HOLDS, fleet_balance, *TERMS)
}
