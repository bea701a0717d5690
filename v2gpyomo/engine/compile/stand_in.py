"""The `m` that a rule is given when its indices are arrays: each component as a table to look up."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp

from v2gpyomo.engine.compile.batch import Batch, NotVectorisedError, Scope, Term
from v2gpyomo.engine.compile.part import ABSENT
from v2gpyomo.engine.compile.program import starts_of

IDS = ("vehicles", "stations")


def index_batch(scope: Scope, positions: np.ndarray, axis: str) -> Batch:
    return Batch(scope, positions, of=axis if axis in IDS else None)


def _locate(index: Any, axes: tuple[str, ...]) -> tuple[Scope, tuple[np.ndarray, ...]]:
    """The positions that an index stands for, in the innermost scope that it uses."""
    index = index if isinstance(index, tuple) else (index,)
    scopes = [each.scope for each in index if isinstance(each, Batch)]
    if not scopes or len(index) != len(axes):
        raise NotVectorisedError("it uses a fixed or incomplete index")
    scope = max(scopes, key=lambda each: each.parent is not None)
    positions = []
    for each, axis in zip(index, axes, strict=True):
        batch = each.within(scope) if isinstance(each, Batch) else Batch(scope, np.full(scope.size, each))
        if batch.of != (axis if axis in IDS else None) or batch.terms or (batch.constant < 0).any():
            raise NotVectorisedError(f"it has an index outside {axis}")
        whole = batch.constant.astype(int, copy=False)
        if batch.constant.dtype.kind != "i" and (whole != batch.constant).any():
            raise NotVectorisedError("it has a fractional index")
        positions.append(whole)
    return scope, tuple(positions)


@dataclass
class Table:
    axes: tuple[str, ...]
    values: np.ndarray

    def __iter__(self) -> Iterator:
        raise NotVectorisedError("it loops over a component")


class ParamTable(Table):
    def __getitem__(self, index: Any) -> Batch | float:
        fixed = index if isinstance(index, tuple) else (index,)
        if (
            len(fixed) == len(self.axes)
            and not set(self.axes) & set(IDS)
            and all(type(each) is int and each >= 0 for each in fixed)
        ):
            return float(self.values[fixed])
        scope, positions = _locate(index, self.axes)
        return Batch(scope, self.values[positions].astype(float, copy=False))


class VarTable(Table):
    def __getitem__(self, index: Any) -> Batch:
        scope, positions = _locate(index, self.axes)
        columns = self.values[positions]
        if (columns == ABSENT).any():
            raise NotVectorisedError("it uses a variable outside its set")
        return Batch(scope, 0.0, (Term(np.ones(scope.size), (columns,)),))


@dataclass
class SumTable:
    """A linear expression for each station and step."""

    steps: int
    constants: np.ndarray
    terms: sp.csr_matrix  # by columns

    def __getitem__(self, index: Any) -> Batch:
        scope, (station, step) = _locate(index, ("stations", "steps"))
        if (step >= self.steps).any():
            raise NotVectorisedError("it has an index outside steps")
        terms = self.terms[lines := station * self.steps + step].tocoo()
        return Batch(scope, self.constants[lines], (Term(terms.data, (terms.col,), terms.row),))


@dataclass
class RuleTable:
    """A named expression: its rule is evaluated where it is used."""

    evaluate: Callable[[tuple], Any]

    def __getitem__(self, index: Any) -> Any:
        return self.evaluate(index if isinstance(index, tuple) else (index,))


class MemberTable:
    """An indexed set. Looping over an entry yields one batch that holds all members, for `sum` to fold."""

    def __init__(self, axes: tuple[str, ...], shape: tuple[int, ...], positions: np.ndarray) -> None:
        self.axes, self.shape = axes, shape
        cells = np.ravel_multi_index(tuple(positions[:-1]), shape)
        self.members = positions[-1][np.argsort(cells, kind="stable")]
        self.starts = starts_of(np.bincount(cells, minlength=int(np.prod(shape))))

    def __getitem__(self, index: Any) -> "_Members":
        scope, positions = _locate(index, self.axes[:-1])
        if scope.parent is not None:
            raise NotVectorisedError("it nests sums")
        cells = np.ravel_multi_index(positions, self.shape)
        counts = self.starts[cells + 1] - self.starts[cells]
        up = np.repeat(np.arange(scope.size), counts)
        members = self.members[self.starts[cells][up] + np.arange(len(up)) - starts_of(counts)[up]]
        return _Members(scope, up, members, self.axes[-1])


@dataclass
class _Members:
    scope: Scope
    up: np.ndarray
    members: np.ndarray
    axis: str

    def __iter__(self) -> Iterator[Batch]:
        self.scope.open_sums += 1
        yield index_batch(
            Scope(len(self.up), self.scope.bounds, self.scope, self.up), self.members, self.axis
        )

    def __len__(self) -> int:
        raise NotVectorisedError("it asks for the size of a set")


class AtStation:
    """What a total's rule is given: all stations as one, and the cars that start there."""

    def __init__(self, m: Any, station: Batch) -> None:
        self._m, self.stations = m, [station]

    def __getattr__(self, name: str) -> Any:
        return self._m.based[self.stations[0]] if name == "vehicles" else getattr(self._m, name)
