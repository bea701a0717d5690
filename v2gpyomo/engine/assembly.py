"""From solved columns back to a schedule."""

from collections.abc import Sequence

import numpy as np

from v2gpyomo.engine.compile.part import ABSENT, COLUMNS, STATIONS, VEHICLES, Part
from v2gpyomo.engine.integers.subproblem import Point
from v2gpyomo.results.plan import Plan
from v2gpyomo.scenario.scenario import Scenario


def assemble(
    scenario: Scenario,
    parts: Sequence[Part],
    points: Sequence[Point | None],
    fleet: tuple[Part, np.ndarray] | None = None,
    filler: Plan | None = None,
) -> Plan:
    """With a `filler`, that plan stands in wherever a group has no valid point."""
    cars, steps = len(scenario.vehicles), scenario.steps
    trips = scenario.trips["row"].to_numpy(), scenario.trips["departure"].to_numpy()
    shapes = {"energy": (cars, steps + 1), "station_power": (len(scenario.stations), steps)}
    arrays = {name: np.zeros(shapes.get(name, (cars, steps))) for name in parts[0].columns}
    if filler:
        for name, values in arrays.items():
            values[trips if name == "shortfall" else ...] = getattr(filler, name)
    variables = {key: float(fleet[1][at]) for at, key in fleet[0].named.items()} if fleet else {}
    for part, point in zip(parts, points, strict=True):
        if point is None:
            continue
        usable = ~point.broken if filler else np.ones_like(point.broken)
        for name, columns in part.columns.items():
            axis, rows = (STATIONS, part.stations) if name == "station_power" else (VEHICLES, part.vehicles)
            own = usable[part.group_of(axis)]
            arrays[name][rows[own]] = np.where(columns[own] == ABSENT, 0.0, point.x[columns[own]])
        if part.named:
            solved = usable[part.group_of(COLUMNS)]
            variables |= {key: float(point.x[at]) for at, key in part.named.items() if solved[at]}
    arrays["shortfall"] = arrays["shortfall"][trips]
    return Plan(**arrays, variables=variables)
