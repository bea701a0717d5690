"""The facts of a whole fleet, from the data of its blocks."""

import numpy as np

from v2gpyomo.engine.compile.direct import block_number
from v2gpyomo.engine.compile.facts import NO_FACTS, Facts
from v2gpyomo.formulation.compose import Composition
from v2gpyomo.formulation.data import ModelData
from v2gpyomo.results.verification.physics import batteries, trip_positions
from v2gpyomo.scenario.scenario import Scenario

_NEEDED = ("discretisation", "power_limits", "energy_limits", "trips", "battery", "power_balance")
_KNOWN = (
    *(*_NEEDED, "exclusion", "battery_edges", "minimum_power", "chargers", "grid_connection"),
    *("terminal", "energy_cost", "self_consumption"),
)


def gather_facts(scenario: Scenario, station: Composition, data: ModelData) -> Facts:
    if station.scripted or not all(map(station.has, _NEEDED)):
        return NO_FACTS
    cars, shape = len(scenario.vehicles), scenario.location.shape

    def given(name: str, block: str, otherwise: float) -> np.ndarray:
        declared = station.built_in_name(name) if station.has(block) else None
        return np.asarray(data.params[declared].values if declared else otherwise, float)

    battery, (car, departure, back) = batteries(scenario), trip_positions(scenario)
    arrival = np.zeros(shape, np.int32)
    arrival[car, departure] = back
    chargers = np.broadcast_to(given("charger_count", "chargers", np.inf), len(scenario.stations))
    by_car = {
        "retention": battery.retention,
        "charge_gain": battery.charge_gain,
        "discharge_loss": battery.discharge_loss,
        "min_charge": given("min_charge", "minimum_power", 0),
        "min_discharge": given("min_discharge", "minimum_power", 0),
        "initial_energy": given("initial_energy", "energy_limits", 0),
        "reserve": given("reserve", "battery_edges", 0),
        "full_level": given("full_level", "battery_edges", 1e9),
        "final_energy": given("final_energy", "terminal", 0),
        "terminal_price": given("terminal_price", "terminal", 0),
    }
    by_step = {
        "location": scenario.location.astype(np.int32),
        "chargers": np.minimum(chargers, cars).astype(np.int32)[scenario.location],
        "step_share": given("step_share", "horizon", 1),
        "arrival": arrival,
        "need": given("need", "trips", 0),
        "draw": given("draw", "trips", 0),
    }
    known = [
        block_number(station, each)
        for each in station.blocks
        if each.cut_for or (each.name in _KNOWN and station.has(each.name))
    ]
    return Facts(
        {name: np.broadcast_to(values, cars) for name, values in by_car.items()}
        | {name: np.broadcast_to(values, shape) for name, values in by_step.items()},
        tuple(known),
    )
