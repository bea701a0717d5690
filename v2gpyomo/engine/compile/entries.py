"""The entries of the totals that the fleet's side reads, in one numbered list."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import scipy.sparse as sp

from v2gpyomo.engine.compile.part import ABSENT, Part
from v2gpyomo.engine.compile.presolve import implied_bounds
from v2gpyomo.engine.compile.program import Program


@dataclass(frozen=True)
class Entries:
    indices: dict[str, list] = field(default_factory=dict)  # all of each total's, in Pyomo's order
    numbers: dict[str, np.ndarray] = field(default_factory=dict)  # of those, ABSENT where nothing reads it

    @classmethod
    def of(cls, indices: dict[str, list], read: dict[str, np.ndarray]) -> "Entries":
        numbers, count = {}, 0
        for name, mask in read.items():
            if mask.any():
                numbers[name] = np.where(mask, count + np.cumsum(mask) - 1, ABSENT)
                count += int(mask.sum())
        return cls({name: indices[name] for name in numbers}, numbers)

    @property
    def count(self) -> int:
        return sum(int((each != ABSENT).sum()) for each in self.numbers.values())

    def lookup(self, name: str) -> dict[Any, int]:
        return dict(zip(self.indices[name], self.numbers[name].tolist(), strict=True))

    def spread(self, name: str, values: np.ndarray) -> np.ndarray | None:
        """Values by entry, as one for each index of a total: 0 where it is not read; None if none is."""
        numbers = self.numbers.get(name)
        return None if numbers is None else np.where(numbers == ABSENT, 0.0, values[numbers])

    def matrix(self, entry: Any, column: Any, value: Any, width: int) -> sp.csc_matrix:
        entry, column = np.asarray(entry, int), np.asarray(column, int)
        value, read = np.asarray(value, float), entry != ABSENT
        shares = sp.csc_matrix((value[read], (entry[read], column[read])), shape=(self.count, width))
        shares.eliminate_zeros()
        return shares


def priced_columns(program: Program) -> np.ndarray:
    """Whether each column has a cost, or stands in a nonlinear row."""
    used = program.cost != 0
    if program.hessian is not None:
        used[program.hessian.indices] = True
    for row in program.nonlinear:
        used[row.columns] = True
    return used


def read_columns(program: Program) -> np.ndarray:
    """Whether anything looks at each column."""
    used = priced_columns(program) | np.isfinite(program.lower) | np.isfinite(program.upper) | program.integer
    used[program.matrix.indices] = True
    return used


def share_limits(part: Part) -> np.ndarray:
    """The least and the most of each term of the part's shares, in the order of the matrix's data."""
    column = np.repeat(np.arange(part.shares.shape[1]), np.diff(part.shares.indptr))
    return np.sort(np.array(implied_bounds(part.program))[:, column] * part.shares.data, axis=0)


def reach(part: Part) -> np.ndarray:
    """The least and the most that the part can add to each entry."""
    return np.array(
        [np.bincount(part.shares.indices, ends, part.shares.shape[0]) for ends in share_limits(part)]
    )
