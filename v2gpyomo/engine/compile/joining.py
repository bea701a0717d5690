"""Putting what Pyomo built station by station among the arrays of the vectorised build."""

from typing import Any

import numpy as np
import scipy.sparse as sp

from v2gpyomo.engine.compile.arrays import Gathered
from v2gpyomo.engine.compile.batch import NotVectorisedError
from v2gpyomo.engine.compile.by_station import Piece, StationReading
from v2gpyomo.engine.compile.part import ABSENT
from v2gpyomo.engine.compile.stand_in import SumTable
from v2gpyomo.model import pyo


class Joining:
    """Give it each component in the model's order, so that columns and rows lie as in the plain build."""

    def __init__(self, reading: StationReading, gathered: Gathered) -> None:
        self.reading, self.gathered = reading, gathered
        self.column = np.full(reading.count, ABSENT)  # of each variable that the reading has met
        self.named: list[tuple[np.ndarray, list]] = []  # columns, and the keys under which they are stored
        self.watched: tuple[int, list] = 0, []  # the first row, and the indices
        self._first_rows: dict[str, int] = {}

    def locate(self, name: str, columns: np.ndarray, groups: np.ndarray) -> None:
        """A vectorised variable. Within a group, both builds have its entries in the same order."""
        if name not in self.reading.supplied:
            return
        sizes = np.bincount(groups, minlength=self.gathered.groups)
        in_order, ends = columns[np.argsort(groups, kind="stable")], np.cumsum(sizes)
        for group, first, count in self.reading.supplied[name]:
            if count != sizes[group]:
                raise NotVectorisedError("it has other indices on arrays than in Pyomo")
            self.column[first : first + count] = in_order[ends[group] - count : ends[group]]

    def add(self, name: str, component: Any, origin: tuple[int, int], steps: int) -> SumTable | None:
        """Returns a power term as a table, for the meter's rule to read."""
        piece, gathered = self.reading.pieces[name], self.gathered
        if piece.columns:
            number, group, lower, upper, integer = np.array(piece.columns, float).T  # None becomes NaN
            bounds = np.where(np.isnan(lower), -np.inf, lower), np.where(np.isnan(upper), np.inf, upper)
            self.column[number.astype(int)] = columns = gathered.add_columns(
                group.astype(int), *bounds, integer
            )
            self.named.append((columns, piece.keys))
        if piece.sides:
            lower, upper = np.array(piece.sides, float).T - _finite(piece.sums.constants)
            self._first_rows[name] = gathered.add_rows(np.array(piece.sums.groups), lower, upper, origin)
            if name == self.reading.watch:
                self.watched = self._first_rows[name], piece.indices
        if component.ctype is not pyo.Expression or getattr(component, "role", None) != "power":
            return None
        lines, columns, values = self._terms(piece)
        shape = len(piece.sums.ends), columns.max(initial=0) + 1
        return SumTable(
            steps, _finite(piece.sums.constants), sp.csr_matrix((values, (lines, columns)), shape)
        )

    def finish(self) -> None:
        """Now that every variable has its column."""
        gathered, constant_shares = self.gathered, []
        for name, piece in self.reading.pieces.items():
            component = self.reading.composition.model.component(name)
            lines, columns, values = self._terms(piece)
            groups, constants = np.array(piece.sums.groups, int), _finite(piece.sums.constants)
            if piece.sides:
                gathered.entries.append((self._first_rows[name] + lines, columns, values))
            elif piece.indices:
                entries = np.array(piece.indices)
                gathered.shares.append((entries[lines], columns, values))
                constant_shares.append(tuple(each[constants != 0] for each in (entries, groups, constants)))
            elif component.ctype is pyo.Expression and getattr(component, "role", None) == "cost":
                one, other, factors = np.array(piece.products, float).reshape(-1, 3).T
                gathered.costs.append((columns, values))
                gathered.constants.append((groups, constants))
                gathered.products.append((self._columns(one), self._columns(other), factors))
        if needing := sorted({group for _, groups, _ in constant_shares for group in groups.tolist()}):
            one = np.ones(len(needing))
            ones = gathered.add_columns(np.array(needing), one, one, False)
            for entries, groups, constants in constant_shares:  # each stands on a column that is fixed at 1
                gathered.shares.append((entries, ones[np.searchsorted(needing, groups)], constants))

    def _terms(self, piece: Piece) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        return piece.sums.lines, self._columns(piece.sums.variables), np.array(piece.sums.coefficients, float)

    def _columns(self, variables: Any) -> np.ndarray:
        columns = self.column[np.asarray(variables, int)]
        if (columns == ABSENT).any():
            raise NotVectorisedError("a variable is used before it is declared")
        return columns


def _finite(values: list[float]) -> np.ndarray:
    if not np.isfinite(array := np.array(values, float)).all():
        raise NotVectorisedError("it holds a number that is not finite")
    return array
