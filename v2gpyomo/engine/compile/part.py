"""A few groups of stations, compiled, with the map from their columns back to the schedule."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from v2gpyomo.engine.compile.program import Program, stack, starts_of

# The variables that make up a schedule, and the table whose rows each belongs to.
SCHEDULE = {
    "charge": "vehicles",
    "discharge": "vehicles",
    "energy": "vehicles",
    "shortfall": "vehicles",
    "station_power": "stations",
}
ABSENT = -1
COLUMNS, ROWS, VEHICLES, STATIONS = range(4)


@dataclass(frozen=True)
class Part:
    """Groups lie one after another. Rows after the last group's, if any, tie them together."""

    program: Program
    starts: np.ndarray  # groups + 1 by (COLUMNS, ROWS, VEHICLES, STATIONS)
    constants: np.ndarray  # of the objective, by group
    vehicles: np.ndarray  # positions in the scenario
    stations: np.ndarray
    columns: dict[str, np.ndarray]  # for each of SCHEDULE: car or station by step, ABSENT where there is none
    power: np.ndarray  # the columns that add up to fleet power, by anything and step
    modes: np.ndarray  # like `columns`: the binaries that only choose between charging and discharging
    named: dict[int, tuple[str, str, str]] = field(default_factory=dict)  # other columns worth storing

    @property
    def group_count(self) -> int:
        return len(self.constants)

    @property
    def mode_count(self) -> int:
        return int((self.modes != ABSENT).sum())

    @property
    def tying_rows(self) -> int:
        return len(self.program.row_lower) - int(self.starts[-1, ROWS])

    def group_of(self, axis: int) -> np.ndarray:
        """The group of each column, row, vehicle or station."""
        return np.repeat(np.arange(self.group_count), np.diff(self.starts[:, axis]))

    def group_costs(self, x: np.ndarray) -> np.ndarray:
        return self.constants + np.add.reduceat(self.program.column_costs(x), self.starts[:-1, COLUMNS])

    def extent(self, group: int, axis: int) -> slice:
        """A group's columns, rows, vehicles or stations."""
        return slice(*self.starts[group : group + 2, axis])

    def groups(self, first: int, end: int) -> "Part":
        """Some consecutive groups, untied from the rest."""
        columns, rows, vehicles, stations = map(slice, self.starts[first], self.starts[end])

        def own(indices: np.ndarray) -> np.ndarray:
            return indices[(columns.start <= indices) & (indices < columns.stop)] - columns.start

        tables = {"vehicles": vehicles, "stations": stations}
        return Part(
            self.program.diagonal_block(columns, rows),
            self.starts[first : end + 1] - self.starts[first],
            self.constants[first:end],
            self.vehicles[vehicles],
            self.stations[stations],
            {
                name: _shift(each[tables[SCHEDULE[name]]], -columns.start)
                for name, each in self.columns.items()
            },
            own(self.power).reshape(-1, self.power.shape[1]),
            _shift(self.modes[vehicles], -columns.start),
            {at - columns.start: key for at, key in self.named.items() if columns.start <= at < columns.stop},
        )


def join(parts: Sequence[Part]) -> Part:
    """Parts without tying rows, as one."""
    if len(parts) == 1:
        return parts[0]
    placed = list(zip(parts, starts_of([len(part.program.cost) for part in parts]), strict=False))
    sizes = np.concatenate([np.diff(part.starts, axis=0) for part in parts])
    return Part(
        stack([part.program for part in parts]),
        np.vstack([np.zeros(4, int), sizes.cumsum(axis=0)]),
        np.concatenate([part.constants for part in parts]),
        np.concatenate([part.vehicles for part in parts]),
        np.concatenate([part.stations for part in parts]),
        {name: np.vstack([_shift(part.columns[name], at) for part, at in placed]) for name in SCHEDULE},
        np.vstack([part.power + at for part, at in placed]),
        np.vstack([_shift(part.modes, at) for part, at in placed]),
        {column + at: key for part, at in placed for column, key in part.named.items()},
    )


def _shift(columns: np.ndarray, by: int) -> np.ndarray:
    return np.where(columns == ABSENT, ABSENT, columns + by)
