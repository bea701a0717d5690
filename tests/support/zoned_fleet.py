"""Four stations in two zones, blocks on totals, and the same problems written straight into the oracle."""

import pyomo.environ as pyo
from one_site import site
from oracle import Oracle
from pyscipopt import quicksum

from v2gpyomo import block, cost, power, total

PRICE = [0.10, 0.32, 0.21, 0.47]
STEPS = range(4)
CAR = {"initial_kwh": 20, "max_discharge_kw": 10, "charge_efficiency": 0.9, "discharge_efficiency": 0.9}
STATIONS = [
    {"station": "n1", "zone": "north", "load_kw": 2},
    {"station": "n2", "zone": "north", "sell_price": 0.05},
    {"station": "s1", "zone": "south", "load_kw": 1},
    {"station": "far"},
]
HOMES = ("n1", "n2", "s1", "far", "n1")
# Car b moves from n2 to s1, so one group of stations spans both zones.
TRIPS = [("b", 1, 2, 8, {"to_station": "s1"}), ("a", 2, 3, 24, {"to_station": ""})]
NORTH, SOUTH = (0, 1), (2,)


def zoned(folder, toml="", car=None, stations=STATIONS, **more):
    cars = [CAR | {"station": home} | (car or {}) for home in HOMES]
    return site(folder, PRICE, toml, cars=cars, stations=stations, trips=TRIPS, **more)


def sums(model):
    """Totals of every shape. Each case below reads some of them."""

    @total(model)
    def throughput(m):
        return sum(m.dt * m.discharge[v, t] for v in m.vehicles for t in m.steps)

    @total(model, model.instants)
    def stock(m, t):
        return sum(m.energy[v, t] for v in m.vehicles)

    @total(model, ["in", "out"], model.steps)
    def flow(m, way, t):
        return sum((m.charge if way == "in" else m.discharge)[v, t] for v in m.vehicles)

    @total(model, model.steps, by="zone")
    def zone_power(m, t):
        return sum(m.station_power[s, t] for s in m.stations)

    @total(model, model.steps)
    def room_wh(m, t):
        return sum(1000 * (m.capacity[v] - m.energy[v, t + 1]) for v in m.vehicles)


def heaters(model):
    """Each station has a heater of 3 kW that is on or off."""
    model.heating = pyo.Var(model.stations, model.steps, within=pyo.Binary)

    @power(model)
    def heater_power(m, s, t):
        return 3 * m.heating[s, t]

    @total(model, model.steps)
    def heaters_on(m, t):
        return sum(m.heating[s, t] for s in m.stations)


def stock_of(oracle, t):
    return quicksum(x[t] for x in oracle.energy.values())


def _flow(powers, t):
    return quicksum(each for (_, step), each in powers.items() if step == t)


def zone_of(oracle, rows, t):
    return quicksum(oracle.power[row][t] for row in rows)


@block(level="fleet")
def at_most(model):
    model.wear = pyo.Constraint(rule=lambda m: m.throughput <= 17)


def _at_most(oracle):
    oracle.model.addCons(quicksum(oracle.discharge.values()) <= 17)


@block(level="fleet")
def at_least(model):
    model.evening = pyo.Constraint(rule=lambda m: m.stock[4] >= 131)


def _at_least(oracle):
    oracle.model.addCons(stock_of(oracle, 4) >= 131)


@block(level="fleet")
def exactly(model):
    model.agreed = pyo.Constraint([1, 3], rule=lambda m, t: m.flow["in", t] - 0.5 * m.flow["out", t] == 6)


def _exactly(oracle):
    for t in (1, 3):
        oracle.model.addCons(_flow(oracle.charge, t) - 0.5 * _flow(oracle.discharge, t) == 6)


@block(level="fleet")
def ranged(model):
    model.band = pyo.Constraint(
        model.zone_power_keys, model.steps, rule=lambda m, zone, t: (-3, m.zone_power[zone, t], 13)
    )


def _ranged(oracle):
    for rows in (NORTH, SOUTH):
        for t in STEPS:
            oracle.model.addCons((zone_of(oracle, rows, t) <= 13) >= -3)


@block(level="fleet")
def with_constants(model):
    model.room_kept = pyo.Constraint(model.steps, rule=lambda m, t: m.room_wh[t] >= 128_000)


def _with_constants(oracle):
    for t in STEPS:
        oracle.model.addCons(stock_of(oracle, t + 1) <= 250 - 128)


@block(level="fleet")
def linear_cost(model):
    @cost(model)
    def levy(m):
        return 0.2 * m.throughput + 0.07 * m.zone_power["south", 0]


def _linear_cost(oracle):
    return 0.2 * quicksum(oracle.discharge.values()) + 0.07 * zone_of(oracle, SOUTH, 0)


@block(level="fleet")
def quadratic_cost(model):
    @cost(model, model.steps)
    def imbalance(m, t):
        return 0.01 * (m.zone_power["north", t] - m.zone_power["south", t] - 2) ** 2


def _quadratic_cost(oracle):
    gaps = (zone_of(oracle, NORTH, t) - zone_of(oracle, SOUTH, t) - 2 for t in STEPS)
    return 0.01 * quicksum(map(oracle.square, gaps))


@block(level="fleet")
def own_variable(model):
    model.booked = pyo.Var(model.zone_power_keys, within=pyo.NonNegativeReals)

    @model.Constraint(model.zone_power_keys, model.steps)
    def within_booking(m, zone, t):
        return m.zone_power[zone, t] <= m.booked[zone]

    @cost(model, model.zone_power_keys)
    def booking_fee(m, zone):
        return 0.15 * m.booked[zone]


def _own_variable(oracle):
    peaks = (oracle.largest(0, *(zone_of(oracle, rows, t) for t in STEPS)) for rows in (NORTH, SOUTH))
    return 0.15 * quicksum(peaks)


@block(level="fleet")
def own_integer(model):
    model.lots = pyo.Var(within=pyo.NonNegativeIntegers, bounds=(0, 10))
    model.within_lots = pyo.Constraint(model.steps, rule=lambda m, t: m.fleet_power[t] <= 12 * m.lots)

    @cost(model)
    def lot_fee(m):
        return 1.5 * m.lots


def _own_integer(oracle):
    lots = oracle.model.addVar(vtype="I", ub=10)
    for t in STEPS:
        oracle.model.addCons(oracle.fleet_power[t] <= 12 * lots)
    return 1.5 * lots


@block(level="fleet")
def of_integers(model):
    model.warm = pyo.Constraint(model.steps, rule=lambda m, t: m.heaters_on[t] >= 0.5)


CASES = {
    "at_most": (at_most, _at_most),
    "at_least": (at_least, _at_least),
    "exactly": (exactly, _exactly),
    "ranged": (ranged, _ranged),
    "with_constants": (with_constants, _with_constants),
    "linear_cost": (linear_cost, _linear_cost),
    "quadratic_cost": (quadratic_cost, _quadratic_cost),
    "own_variable": (own_variable, _own_variable),
    "own_integer": (own_integer, _own_integer),
}


def optimum(scenario, add=lambda oracle: None):
    oracle = Oracle(scenario)
    extra = add(oracle)
    return oracle.optimum(0.0 if extra is None else extra)
