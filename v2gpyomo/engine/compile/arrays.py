"""Columns, rows and costs as they are gathered, component by component, and the part that they make."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import scipy.sparse as sp

from v2gpyomo.engine.compile.batch import NotVectorisedError
from v2gpyomo.engine.compile.direct import is_convex
from v2gpyomo.engine.compile.program import Program

Arrays = list[tuple[np.ndarray, ...]]
_NONE = np.zeros(0, int)


@dataclass
class Gathered:
    groups: int
    columns: Arrays = field(default_factory=list)  # group, lower, upper, integer
    rows: Arrays = field(default_factory=list)  # group, lower, upper, tier, block
    entries: Arrays = field(default_factory=list)  # row, column, value
    costs: Arrays = field(default_factory=lambda: [(_NONE,) * 2])  # column, value
    products: Arrays = field(default_factory=lambda: [(_NONE,) * 3])  # in the cost: two columns, value
    constants: Arrays = field(default_factory=lambda: [(_NONE,) * 2])  # of the cost: group, value
    shares: Arrays = field(default_factory=lambda: [(_NONE,) * 3])  # entry, column, value

    def add_columns(
        self, group: np.ndarray, lower: np.ndarray, upper: np.ndarray, integer: Any
    ) -> np.ndarray:
        """Returns their numbers."""
        first = sum(len(each[0]) for each in self.columns)
        self.columns.append((group, lower, upper, np.broadcast_to(integer, len(group)).astype(bool)))
        return first + np.arange(len(group))

    def add_rows(self, group: np.ndarray, lower: np.ndarray, upper: np.ndarray, origin: Sequence[int]) -> int:
        """Returns the number of the first."""
        first, (tier, block) = sum(len(each[0]) for each in self.rows), origin
        self.rows.append(
            (group, lower, upper, np.full(len(group), tier, np.int8), np.full(len(group), block, np.uint8))
        )
        return first

    def bounds(self) -> tuple[np.ndarray, ...]:
        return tuple(np.concatenate([each[side] for each in self.columns]) for side in (1, 2))

    def program(self) -> tuple[Program, np.ndarray, np.ndarray, list[np.ndarray]]:
        """With each group a diagonal block; each column's and row's place in it; and the groups' sizes."""
        place, column_sizes, (lower, upper, integer) = _by_group(self.columns, self.groups)
        row_place, row_sizes, (row_lower, row_upper, tier, block) = _by_group(self.rows, self.groups)
        row, column, value = joined(self.entries)
        matrix = sp.csr_matrix((value, (row_place[row], place[column])), shape=(len(row_place), len(place)))
        matrix.eliminate_zeros()
        column, value = joined(self.costs)
        cost = np.bincount(place[column], value, len(place)).astype(float)
        one, other, value = joined(self.products)
        if not all(np.isfinite(each).all() for each in (cost, value, matrix.data, joined(self.constants)[1])):
            raise NotVectorisedError("a coefficient is not finite")
        hessian = None
        if value.any():
            half = sp.csr_matrix((value, (place[one], place[other])), shape=(len(place),) * 2)
            hessian = (half + half.T).tocsr()
            if not is_convex(hessian):
                raise NotVectorisedError("a cost is not convex")
        program = Program(cost, lower, upper, integer, matrix, row_lower, row_upper, tier, hessian, (), block)
        return program, place, row_place, [column_sizes, row_sizes]


def joined(pieces: Arrays) -> list[np.ndarray]:
    return list(map(np.concatenate, zip(*pieces, strict=True)))


def _by_group(pieces: Arrays, groups: int) -> tuple[np.ndarray, np.ndarray, list]:
    """Each item's new place, each group's size, and the items' arrays in the new order."""
    group, *arrays = joined(pieces)
    order = np.argsort(group.astype(np.min_scalar_type(groups)), kind="stable")  # narrow, for a radix sort
    place = np.empty(len(order), np.int32)
    place[order] = np.arange(len(order))
    return place, np.bincount(group, minlength=groups), [values[order] for values in arrays]
