"""From solved columns back to a schedule and its prices."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from v2gpyomo.blocks.reserve_holds import services
from v2gpyomo.engine.compile.fleet import CompiledFleet
from v2gpyomo.engine.compile.part import ABSENT, COLUMNS, LOCATED, PLANNED, SCHEDULE, STATIONS, VEHICLES, Part
from v2gpyomo.engine.coordination.task import Schedule
from v2gpyomo.engine.integers.subproblem import Point
from v2gpyomo.formulation.data import index_text
from v2gpyomo.results.plan import Plan
from v2gpyomo.results.reserve_tables import SPARE
from v2gpyomo.scenario.reserve import offers
from v2gpyomo.scenario.scenario import Scenario


def assemble(
    scenario: Scenario, compiled: CompiledFleet, schedule: Schedule, filler: Plan | None = None
) -> Plan:
    """With a `filler`, that plan stands in wherever a group has no valid point, and no reserve is held."""
    parts, steps = compiled.parts, scenario.steps
    trips = scenario.trips["row"].to_numpy(), scenario.trips["departure"].to_numpy()
    arrays = {
        name: np.zeros((len(getattr(scenario, LOCATED[name])), columns.shape[1]))
        for name, columns in parts[0].columns.items()
        if name in PLANNED
    }
    for name in arrays.keys() - {"hold", "spare"} if filler else ():
        if getattr(filler, name) is not None:
            arrays[name][trips if name == "shortfall" else ...] = getattr(filler, name)
    variables: dict[tuple[str, str, str], float] = {}
    for part, point in zip(parts, schedule.points or [None] * len(parts), strict=True):
        if point is None:
            continue
        usable = ~point.broken if filler else np.ones_like(point.broken)
        own = {"stations": usable[part.group_of(STATIONS)], "vehicles": usable[part.group_of(VEHICLES)]}
        for name in arrays:
            columns = part.columns[name]
            rows, chosen = getattr(part, LOCATED[name]), own[LOCATED[name]]
            arrays[name][rows[chosen]] = np.where(columns[chosen] == ABSENT, 0.0, point.x[columns[chosen]])
        if part.named:
            solved = usable[part.group_of(COLUMNS)]
            variables |= {key: float(point.x[at]) for at, key in part.named.items() if solved[at]}
    fleet = {}
    if compiled.fleet and schedule.fleet_x is not None:
        fleet = {key: float(schedule.fleet_x[at]) for at, key in compiled.fleet.named.items()}
    arrays["shortfall"] = arrays["shortfall"][trips]
    holds = {}
    if "hold" in arrays:
        by_service = arrays["hold"].reshape(len(scenario.vehicles), -1, steps).swapaxes(0, 1)
        keys = [(offer.name, way) for offer, way in services(scenario).values()]
        holds = dict(zip(keys, by_service, strict=True)) | {SPARE: arrays["spare"]}
    model = scenario.config.model
    powers: dict[str, Any] = {name: arrays[name] for name in SCHEDULE}
    return Plan(
        **powers,
        variables=fleet | variables if model.blocks or model.replace or variables else {},
        curtailed=arrays.get("curtailed") if scenario.may_curtail.any() else None,
        holds=holds,
        volumes=_volumes(scenario, {} if filler else variables | fleet) if holds else {},
    )


def _volumes(
    scenario: Scenario, fleet: dict[tuple[str, str, str], float]
) -> dict[tuple[str, str], np.ndarray]:
    name = "built_in_volume" if any(key[0] == "built_in_volume" for key in fleet) else "volume"
    volumes = {}
    for offer in offers(scenario):
        volume = volumes[offer.key] = np.nan_to_num(offer.sold)
        for start, end in offer.blocks:
            index = index_text((f"{offer.name} {offer.direction}", start))
            volume[start:end] = max(0.0, fleet.get((name, "", index), volume[start]))
    return volumes


def station_prices(
    scenario: Scenario, parts: Sequence[Part], points: Sequence[Point | None]
) -> np.ndarray | None:
    """What one more kWh at each meter would cost: the dual of the row that reads it."""
    prices = np.zeros(scenario.base_kw.shape)
    for part, point in zip(parts, points, strict=True):
        if point is None or point.duals is None or (part.meters == ABSENT).any():
            return None
        rows, power = part.meters.ravel(), part.columns["station_power"].ravel()
        sign = np.asarray(part.program.matrix[rows, power]).ravel()
        prices[part.stations] = (sign * point.duals[rows]).reshape(part.meters.shape)
    return prices / scenario.dt


def total_prices(
    scenario: Scenario, compiled: CompiledFleet, price: np.ndarray | None, name: str
) -> np.ndarray | None:
    """What one more kWh in a total of power would cost the fleet's side, by key and step."""
    found = None if price is None else compiled.entries.spread(name, price / compiled.units)
    return None if found is None else found.reshape(-1, scenario.steps) / scenario.dt


def region_prices(scenario: Scenario, compiled: CompiledFleet, price: np.ndarray | None) -> np.ndarray | None:
    """What the limits at and above each region add to the cost of a kWh drawn in it."""
    names = ("region_power", "region_lowest_power", "region_highest_power")
    found = [each for name in names if (each := total_prices(scenario, compiled, price, name)) is not None]
    if not found or not len(scenario.regions):
        return None
    own, parent = np.sum(found, axis=0), scenario.regions.index.get_indexer(scenario.regions["parent"])
    prices, above = own.copy(), parent
    while (above >= 0).any():
        prices[above >= 0] += own[above[above >= 0]]
        above = np.where(above >= 0, parent[above], -1)
    return prices
