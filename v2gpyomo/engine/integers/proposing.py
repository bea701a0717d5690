"""From a compiled part to the cars' best answers, and from those back to integers."""

from typing import Any

import numpy as np

from v2gpyomo.engine.compile.entries import priced_columns
from v2gpyomo.engine.compile.part import ABSENT, VEHICLES, Part
from v2gpyomo.engine.compile.program import CORE, Program
from v2gpyomo.engine.integers.best_answers import CAR, LEVELS, METER, SHIFTS, STEP, TOTAL, WAY, Answers
from v2gpyomo.engine.integers.subproblem import Point, Subproblem

_FAR = 1e9  # the compiled loops know no infinity
_FUSS = 4e-4  # of a typical step's cost at 1 kW: it only breaks ties
_KINK = 0.02  # per kW, of a typical price: how firmly a total with no curvature of its own is held
ROUNDS = 3


def propose(
    problem: Subproblem, objective: Program, start: Point, groups: np.ndarray, rounds: int = ROUNDS
) -> np.ndarray:
    """A point whose integers are the proposal, for these `groups`."""
    part, x = problem.part, start.x
    cost, (lower, upper) = _prices(part, objective, start), _limits(objective)
    charge, discharge = x[part.columns["charge"]], x[part.columns["discharge"]]
    power, free = charge - discharge, groups[part.group_of(VEHICLES)]
    plugged = ~start.broken[part.group_of(VEHICLES)]
    power[plugged[:, None] & (np.abs(power) < 1e-4)] = 0.0
    cars, steps, ways = _cars(part, objective, cost, lower, upper, power)
    station = steps["station"][:, :-1]
    meters, entries = _meters(
        part, objective, x, cost, lower, upper, station, (power != 0) & plugged[:, None]
    )
    typical = max(float(np.abs(meters["slope"] + meters["premium"] / 2).mean()), 1e-3)
    totals, before = _totals(part, objective, start, lower, upper, typical), meters["power"].copy()
    answers = Answers(cars, steps, ways, meters, entries, totals)
    # The car that needs most chooses first. Alone at its meter, a second answer is the same as the first.
    order, group = np.flatnonzero(free), part.group_of(VEHICLES)
    order = order[np.argsort(-charge[order].sum(axis=1), kind="stable")]
    for car in order.tolist():
        answers.answer(car, _FUSS * typical, plugged[car])
    for car in np.tile(
        order if part.ties else order[np.bincount(group)[group[order]] > 1], rounds - 1
    ).tolist():
        answers.answer(car, _FUSS * typical)
    return _with_integers(problem, x, steps["power"][:, :-1], meters["power"] - before, station, free)


def _filled(kind: np.dtype, shape: int | tuple, **fields: Any) -> np.ndarray:
    records = np.zeros(shape, kind)
    for name, values in fields.items():
        records[name] = values
    return records


def _at(values: np.ndarray, part: Part, name: str, like: str = "station_power") -> np.ndarray:
    """The values of a variable's columns, with 0 where it has none."""
    columns = part.columns.get(name)
    return (
        np.zeros(part.columns[like].shape)
        if columns is None
        else np.where(columns == ABSENT, 0.0, values[columns])
    )


def _prices(part: Part, objective: Program, start: Point) -> np.ndarray:
    """The cost of each column. Rows that the answers know nothing of act through their duals."""
    if start.duals is None:
        return objective.cost
    foreign = ~np.isin(objective.block, part.facts.known_blocks)
    return objective.cost - (start.duals * foreign) @ objective.matrix


def _limits(program: Program) -> tuple[np.ndarray, np.ndarray]:
    """Each column's bounds, with the rows in which it stands alone."""
    matrix, lower, upper = program.matrix, program.lower.copy(), program.upper.copy()
    rows = np.flatnonzero((np.diff(matrix.indptr) == 1) & (program.tier == CORE))
    column, value = matrix.indices[matrix.indptr[rows]], matrix.data[matrix.indptr[rows]]
    ends = program.row_lower[rows] / value, program.row_upper[rows] / value
    np.maximum.at(lower, column, np.minimum(*ends))
    np.minimum.at(upper, column, np.maximum(*ends))
    return np.maximum(lower, -_FAR), np.minimum(upper, _FAR)


def _squares(program: Program) -> np.ndarray:
    return np.zeros(len(program.cost)) if program.hessian is None else program.hessian.diagonal() / 2


def _cars(
    part: Part, objective: Program, cost: np.ndarray, lower: np.ndarray, upper: np.ndarray, power: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    facts, (count, length) = part.facts.cars, power.shape
    lowest, highest, retention = (
        _at(lower, part, "energy"),
        _at(upper, part, "energy"),
        facts["retention"][:, None],
    )
    reserve = facts["reserve"][:, None] * retention ** np.arange(1, length + 1)
    ways = np.stack(
        [
            _filled(
                WAY,
                power.shape,
                least=facts[f"min_{name}"][:, None],
                most=_at(upper, part, name),
                moves=facts[moves][:, None] * facts["step_share"],
                price=_at(cost, part, name),
                bottom=bottom,
                top=top,
            )
            for name, moves, bottom, top in [
                ("charge", "charge_gain", -_FAR, np.minimum(highest[:, 1:], facts["full_level"][:, None])),
                ("discharge", "discharge_loss", np.maximum(lowest[:, 1:], reserve), _FAR),
            ]
        ],
        axis=2,
    )
    low, high, final = lowest.min(axis=1), highest.max(axis=1), facts["final_energy"]
    full_step, full_step_out = (ways["most"] * ways["moves"]).max(axis=1).T
    size = np.maximum(np.maximum(full_step, full_step_out) / SHIFTS, (high - low + 1e-3) / (LEVELS - 3))
    # Full power and the level wanted at the end both land on a level.
    size = np.where(full_step > size, full_step / np.maximum(1, np.floor(full_step / size + 1e-9)), size)
    final = np.clip(final, low, high)
    origin = final - size * np.ceil((final - low) / size - 1e-9)
    levels = np.maximum(2, np.ceil((high - origin) / size - 1e-9) + 1)
    cars = _filled(
        CAR, count, initial=facts["initial_energy"], retention=facts["retention"], final=final,
        deficit_price=facts["terminal_price"], origin=origin, size=size, count=levels,
    )  # fmt: skip

    place, arrival = np.argsort(part.stations), facts["arrival"]
    station = np.where(
        facts["location"] < 0, -1, place[np.searchsorted(part.stations[place], facts["location"])]
    )
    steps = _filled(STEP, (count, length + 1), energy_cost=_at(cost, part, "energy"))
    steps[:, :-1] = _filled(
        STEP,
        power.shape,
        power=power,
        energy_cost=steps["energy_cost"][:, :-1],
        need=facts["need"],
        draw=facts["draw"],
        on_return=np.take_along_axis(lowest, arrival, axis=1) + facts["draw"],
        kept=retention ** np.maximum(arrival - np.arange(length), 0),
        shortfall_price=_at(cost, part, "shortfall"),
        shortfall_square=_at(_squares(objective), part, "shortfall"),
        station=station,
        arrival=arrival,
    )
    return cars, steps, ways


def _meters(
    part: Part,
    objective: Program,
    x: np.ndarray,
    cost: np.ndarray,
    lower: np.ndarray,
    upper: np.ndarray,
    station: np.ndarray,
    busy: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """And for each, the entries of the totals that it adds to, or -1."""
    columns = part.columns["station_power"]
    chargers = np.full(columns.shape, _FAR)
    car, step = np.nonzero(station >= 0)
    chargers[station[car, step], step] = part.facts.cars["chargers"][car, step]
    np.subtract.at(chargers, (station[car, step], step), busy[car, step])
    counts = np.diff(part.shares.indptr)[columns] if part.ties else np.zeros_like(columns)
    nth = np.arange(max(1, counts.max()))
    listed = np.r_[part.shares.indices, -1].astype(np.int64)
    entries = listed[np.where(nth < counts[..., None], part.shares.indptr[columns][..., None] + nth, -1)]
    premium = _at(objective.cost, part, "meter_import") + _at(objective.cost, part, "grid_import")
    meters = _filled(
        METER,
        columns.shape,
        power=x[columns] - _at(x, part, "curtailed"),
        slope=cost[columns],
        premium=premium,
        square=_squares(objective)[columns],
        least=lower[columns],
        most=upper[columns],
        curtailable=_at(upper, part, "curtailed"),
        free_chargers=chargers,
    )
    return meters, entries


def _totals(
    part: Part, objective: Program, start: Point, lower: np.ndarray, upper: np.ndarray, typical: float
) -> np.ndarray:
    count = part.shares.shape[0]
    if not part.ties or not count:
        return np.zeros(1, TOTAL)
    columns, tying = part.ties.columns, part.tying_matrix()
    factor = np.asarray(tying[np.arange(count), columns]).ravel()  # kW at the meters for a unit of the total
    square = np.divide(_squares(objective)[columns], factor**2, out=np.zeros(count), where=factor > 0)
    priced = np.abs(start.price) > 1e-6 if start.price is not None else priced_columns(objective)[columns]
    square = np.where((square == 0) & priced, _KINK * typical, square)
    least, most = (
        np.where(factor > 0, factor * (end[columns] - start.x[columns]), sign * _FAR)
        for end, sign in ((lower, -1), (upper, 1))
    )
    return _filled(TOTAL, count, square=square, least=least, most=most)


def _with_integers(
    problem: Subproblem,
    x: np.ndarray,
    power: np.ndarray,
    moved: np.ndarray,
    station: np.ndarray,
    free: np.ndarray,
) -> np.ndarray:
    part, proposed = problem.part, x.copy()

    def put(name: str, values: np.ndarray, rows: np.ndarray | slice = slice(None)) -> None:
        if name in part.columns:
            columns = part.columns[name][rows]
            proposed[columns[columns != ABSENT]] = values[rows][columns != ABSENT]

    put("charge", np.maximum(power, 0), free)
    put("discharge", np.maximum(-power, 0), free)
    put("station_power", x[part.columns["station_power"]] + moved)
    put("meter_import", np.maximum(proposed[part.columns["station_power"]], 0))
    proposed = problem.completion.fit(proposed).x
    for name, values in (
        ("charge_on", power > 0),
        ("discharge_on", power < 0),
        ("plugged", _plugs(part, x, power, station)),
    ):
        put(name, values, free)
    # An idle step keeps the direction that the car last had, so that the convex problem can stretch a session.
    last = np.maximum.accumulate(np.where(power != 0, np.arange(part.steps), 0), axis=1)
    charging = np.take_along_axis(power, last, axis=1) >= 0
    outside = (part.facts.cars["initial_energy"] < part.facts.cars["reserve"]) | (
        part.facts.cars["initial_energy"] > part.facts.cars["full_level"]
    )
    charging[outside] = np.where(
        power != 0, power > 0, (part.facts.cars["initial_energy"] < part.facts.cars["reserve"])[:, None]
    )[outside]
    put("charging", charging, free)
    put("filling", charging, free)
    return proposed


def _plugs(part: Part, x: np.ndarray, power: np.ndarray, station: np.ndarray) -> np.ndarray:
    """Cars with power have a charger. Those that are left go to the cars that held most reserve."""
    wish = np.where(power != 0, _FAR, _at(x, part, "spare", "charge"))
    if "hold" in part.columns:
        wish += x[part.columns["hold"]].reshape(len(power), -1, part.steps).sum(axis=1)
    cell = (station * part.steps + np.arange(part.steps)).ravel()
    queue = np.lexsort((-wish.ravel(), cell))
    place = np.empty(len(queue), int)
    place[queue] = np.arange(len(queue)) - np.searchsorted(cell[queue], cell[queue])
    return (place.reshape(power.shape) < part.facts.cars["chargers"]) & (wish > 0)
