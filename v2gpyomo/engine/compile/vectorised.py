"""The fast path: each rule of the abstract model is called once, on arrays of all its indices.

It reads the same rules as `direct`, and gives the same matrices. Whatever it cannot do exactly, it refuses.
"""

from collections.abc import Iterator, Sequence
from types import SimpleNamespace
from typing import Any

import numpy as np
import scipy.sparse as sp

from v2gpyomo.engine.compile.batch import Batch, NotVectorisedError, Relation, Scope
from v2gpyomo.engine.compile.direct import located_name, origin_of
from v2gpyomo.engine.compile.entries import Entries
from v2gpyomo.engine.compile.part import ABSENT, LOCATED, SCHEDULE, Part
from v2gpyomo.engine.compile.program import Program, diagonal, starts_of
from v2gpyomo.engine.compile.stand_in import (
    IDS,
    AtStation,
    MemberTable,
    ParamTable,
    RuleTable,
    VarTable,
    index_batch,
)
from v2gpyomo.formulation.compose import Composition
from v2gpyomo.formulation.data import ModelData, index_names, index_text
from v2gpyomo.model import pyo
from v2gpyomo.scenario.groups import Group


def compile_vectorised(
    composition: Composition, data: ModelData, groups: Sequence[Group], entries: Entries, watch: str
) -> Part:
    """`data` holds these groups' cars and stations, in the groups' order."""
    builder = _Builder(data, groups, entries)
    for name, component in composition.model.component_map().items():
        try:
            with np.errstate(all="ignore"):
                builder.add(name, component, origin_of(composition, name))
        except Exception as error:  # the direct build either copes or says what is wrong
            raise NotVectorisedError(
                f'"{name}" of block "{composition.owner[name].name}": {error}'
            ) from error
    return builder.finish(composition, watch)


class _Builder:
    def __init__(self, data: ModelData, groups: Sequence[Group], totals: Entries) -> None:
        self.data, self.groups, self.m = data, groups, SimpleNamespace()
        self.sizes = {axis: [len(getattr(group, axis)) for group in groups] for axis in IDS}
        self.group_of = {axis: np.repeat(np.arange(len(groups)), self.sizes[axis]) for axis in IDS}
        self.sets = {name: {name: np.arange(len(labels))} for name, labels in data.labels.items()}
        self.columns: list[tuple[np.ndarray, ...]] = []  # group, lower, upper, integer
        self.rows: list[tuple[np.ndarray, ...]] = []  # group, lower, upper, tier, block
        self.entries: list[tuple[np.ndarray, ...]] = []  # row, column, value
        self.costs: list[tuple[np.ndarray, Batch]] = []
        self.totals, self.shares = totals, [(np.zeros(0, int),) * 3]  # entry, column, value
        self.row_places: dict[
            str, tuple[int, dict[str, np.ndarray]]
        ] = {}  # a constraint's first row, and index

    def add(self, name: str, component: Any, origin: tuple[int, int]) -> None:
        data = self.data
        if name in data.labels and name not in (*IDS, "steps", "instants"):
            setattr(self.m, name, range(len(data.labels[name])))  # short, so that a rule may loop over it
        if name in data.labels or not component.active or hasattr(component, "of_total"):
            return
        if name in data.params:
            axes, values = data.params[name].axes, data.params[name].values
            setattr(self.m, name, ParamTable(axes, values) if axes else values)
        elif name in data.masks:
            self.sets[name] = dict(
                zip(data.masks[name].axes, np.nonzero(data.masks[name].values), strict=True)
            )
        elif name in data.members:
            axes = data.members[name].axes
            setattr(self.m, name, MemberTable(axes, self._shape(axes[:-1]), data.members[name].values))
        elif component.ctype is pyo.Set:
            positions, index = self._indices(component.over)
            chosen = self._numbers(component.where(self.m, *index), index).astype(bool)
            self.sets[name] = {axis: at[chosen] for axis, at in positions.items()}
        elif component.ctype is pyo.Param and not component.is_indexed():
            setattr(self.m, name, component._rule(self.m, None))
        elif component.ctype is pyo.Param:
            positions, index = self._indices(index_names(component))
            values = self._numbers(component._rule(self.m, index), index)
            setattr(self.m, name, ParamTable(tuple(positions), self._table(positions, values, np.nan)))
        elif component.ctype is pyo.Var:
            self._add_columns(name, component)
        elif component.ctype is pyo.Constraint:
            self._add_rows(name, component, origin)
        elif hasattr(component, "total"):
            self._add_shares(component)
        elif component.ctype is pyo.Expression:
            setattr(self.m, name, RuleTable(lambda index: component._rule(self.m, index)))
            if getattr(component, "role", None) == "cost":
                positions, index = self._indices(index_names(component))
                self.costs.append(
                    (self._groups(positions), self._batch(component._rule(self.m, index), index))
                )
        else:
            raise NotVectorisedError(f"it is a {component.ctype.__name__}")

    def _add_columns(self, name: str, variable: Any) -> None:
        positions, index = self._indices(index_names(variable))
        domain = variable._rule_domain(self.m, index, None)
        least, most, step = domain.get_interval()
        if step not in (0, 1):
            raise NotVectorisedError("its domain is not a range")
        given = variable._rule_bounds(self.m, index) if variable._rule_bounds else (None, None)
        lower, upper = (
            tighter(*(self._numbers(open_end if end is None else end, index) for end in ends))
            for tighter, open_end, ends in [
                (np.maximum, -np.inf, (least, given[0])),
                (np.minimum, np.inf, (most, given[1])),
            ]
        )
        numbers = sum(len(each[0]) for each in self.columns) + np.arange(len(lower))
        self.columns.append((self._groups(positions), lower, upper, np.full(len(lower), step == 1)))
        setattr(self.m, name, VarTable(tuple(positions), self._table(positions, numbers, ABSENT)))

    def _add_rows(self, name: str, constraint: Any, origin: tuple[int, int]) -> None:
        positions, index = self._indices(index_names(constraint))
        if not index[0].scope.size:
            return
        relation = constraint.rule(self.m, index)
        if not isinstance(relation, Relation):
            raise NotVectorisedError("it is not one comparison with a variable in it")
        body = self._batch(relation.body, index)
        first, constant = sum(len(each[0]) for each in self.rows), body.constant + np.zeros(body.scope.size)
        if not np.isfinite(constant).all():
            raise NotVectorisedError("it holds a number that is not finite")
        self.row_places[name] = first, positions
        tiers, blocks = (
            np.full(len(constant), origin[0], np.int8),
            np.full(len(constant), origin[1], np.uint8),
        )
        self.rows.append(
            (self._groups(positions), relation.lower - constant, relation.upper - constant, tiers, blocks)
        )
        for term in body.terms:
            if len(term.columns) > 1:
                raise NotVectorisedError("it is not linear")
            self.entries.append((first + body.rows_of(term), term.columns[0], term.coefficients))

    def _add_shares(self, share: Any) -> None:
        """A total's rule is given one station at a time, and each counts for all its keys."""
        total, stations = share.total, len(self.data.labels["stations"])
        if total.takes_key:
            raise NotVectorisedError("it takes its key")
        _, index = self._indices(["stations", *index_names(share)[total.keyed :]])
        batch = self._batch(total.rule(AtStation(self.m, index[0]), *index[1:]), index)
        if any(len(term.columns) > 1 for term in batch.terms) or np.any(batch.constant):
            raise NotVectorisedError("it is not a sum of variables")
        if total.name not in self.totals.numbers:
            return
        length = batch.scope.size // stations
        keys, members = (
            self.data.members[total.members].values
            if total.keyed
            else (np.zeros(stations, int), np.arange(stations))
        )
        within = np.arange(length)
        entry = self.totals.numbers[total.name][keys[:, None] * length + within].ravel()
        adding = self.totals.matrix(
            entry, (members[:, None] * length + within).ravel(), np.ones(len(entry)), batch.scope.size
        )
        for term in batch.terms:
            added = adding[:, batch.rows_of(term)].tocoo()
            self.shares.append((added.row, term.columns[0][added.col], term.coefficients[added.col]))

    def _indices(self, sets: Sequence[str]) -> tuple[dict[str, np.ndarray], tuple[Batch, ...]]:
        """Every index of a product of sets: as positions by axis, and as arguments for a rule."""
        positions: dict[str, np.ndarray] = {}
        size = 1
        for name in sets:
            if positions.keys() & self.sets[name].keys():
                raise NotVectorisedError("it has one set twice")
            length = len(next(iter(self.sets[name].values())))
            positions = {axis: np.repeat(at, length) for axis, at in positions.items()}
            positions |= {axis: np.tile(at, size) for axis, at in self.sets[name].items()}
            size *= length
        if len(positions.keys() & set(IDS)) != 1:
            raise NotVectorisedError("it is not indexed by either vehicles or stations")
        scope = Scope(size, lambda: tuple(np.concatenate([each[k] for each in self.columns]) for k in (1, 2)))
        return positions, tuple(index_batch(scope, at, axis) for axis, at in positions.items())

    def _batch(self, value: Any, index: tuple[Batch, ...]) -> Batch:
        batch = Batch(index[0].scope, 0.0) + value
        if batch.scope is not index[0].scope or batch.scope.open_sums:
            raise NotVectorisedError(
                "it loops over a set other than to sum something that depends on its members"
            )
        return batch

    def _numbers(self, value: Any, index: tuple[Batch, ...]) -> np.ndarray:
        batch = self._batch(value, index)
        if batch.terms:
            raise NotVectorisedError("it uses a variable as a number")
        return batch.constant + np.zeros(batch.scope.size)

    def _labels(self, positions: dict[str, np.ndarray]) -> Iterator[tuple]:
        return zip(*(self.data.labels[axis][at].tolist() for axis, at in positions.items()), strict=True)

    def _shape(self, axes: Any) -> tuple[int, ...]:
        return tuple(len(self.data.labels[axis]) for axis in axes)

    def _table(self, positions: dict[str, np.ndarray], values: np.ndarray, elsewhere: float) -> np.ndarray:
        table = np.full(self._shape(positions), elsewhere)
        table[tuple(positions.values())] = values
        return table

    def _groups(self, positions: dict[str, np.ndarray]) -> np.ndarray:
        return next(self.group_of[axis][at] for axis, at in positions.items() if axis in IDS)

    def _objective(self, place: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Linear costs, the Hessian's diagonal, and each group's constant."""
        linear, squares, constants = np.zeros(len(place)), np.zeros(len(place)), np.zeros(len(self.groups))
        for group, batch in self.costs:
            constants += np.bincount(group, batch.constant + np.zeros(len(group)), len(constants))
            for coefficients, columns, _ in batch.terms:
                if len(columns) == 2 and ((columns[0] != columns[1]) | (coefficients < 0)).any():
                    raise NotVectorisedError("a cost is quadratic, but not a sum of single squares")
                total = squares if len(columns) == 2 else linear
                total += len(columns) * np.bincount(place[columns[0]], coefficients, len(place))
        return linear, squares, constants

    def finish(self, composition: Composition, watch: str) -> Part:
        """Sort columns and rows by group, so that each group is a diagonal block."""
        place, column_sizes, (lower, upper, integer) = _by_group(self.columns, len(self.groups))
        row_place, row_sizes, (row_lower, row_upper, tier, block) = _by_group(self.rows, len(self.groups))
        row, column, value = map(np.concatenate, zip(*self.entries, strict=True))
        matrix = sp.csr_matrix((value, (row_place[row], place[column])), shape=(len(row_place), len(place)))
        matrix.eliminate_zeros()
        cost, squares, constants = self._objective(place)
        if not (np.isfinite(cost + squares).all() and np.isfinite(matrix.data).all()):
            raise NotVectorisedError("a coefficient is not finite")
        hessian = diagonal(squares) if squares.any() else None

        variables = {name: each for name, each in vars(self.m).items() if isinstance(each, VarTable)}
        placed = {
            name: np.where(v.values == ABSENT, ABSENT, place[v.values]) for name, v in variables.items()
        }
        named = {}
        for name in variables.keys() - SCHEDULE.keys() if composition.own else ():
            at = dict(zip(variables[name].axes, np.nonzero(placed[name] != ABSENT), strict=True))
            for number, group, label in zip(
                placed[name][tuple(at.values())], self._groups(at), self._labels(at), strict=True
            ):
                named[int(number)] = (name, self.groups[group].name, index_text(label))
        if not SCHEDULE.keys() <= placed.keys():
            raise NotVectorisedError("a variable of the schedule is missing")
        located = {name: placed.get(located_name(composition, name) or "") for name in LOCATED}
        entry, column, value = map(np.concatenate, zip(*self.shares, strict=True))
        meters, watched = np.full_like(placed["station_power"], ABSENT), {}
        if "meter_reading" in self.row_places:
            first, at = self.row_places["meter_reading"]
            meters[tuple(at.values())] = row_place[first : first + len(at["stations"])]
        if watch in self.row_places:
            first, at = self.row_places[watch]
            labels = (index if len(index) > 1 else index[0] for index in self._labels(at))
            watched = dict(zip(row_place[first:].tolist(), labels, strict=False))
        sizes: list[Any] = [column_sizes, row_sizes, *self.sizes.values()]
        return Part(
            Program(cost, lower, upper, integer, matrix, row_lower, row_upper, tier, hessian, (), block),
            np.column_stack([starts_of(each) for each in sizes]),
            constants,
            np.concatenate([group.vehicles for group in self.groups]),
            np.concatenate([group.stations for group in self.groups]),
            {
                name: each.reshape(len(each), np.prod(each.shape[1:]))
                for name, each in located.items()
                if each is not None
            },
            self.totals.matrix(entry, place[column], value, len(place)),
            meters,
            dict(sorted(named.items())),
            watched,
        )


def _by_group(pieces: list[tuple[np.ndarray, ...]], groups: int) -> tuple[np.ndarray, np.ndarray, list]:
    """Each item's new place, each group's size, and the items' arrays in the new order."""
    group, *arrays = map(np.concatenate, zip(*pieces, strict=True))
    order = np.argsort(group.astype(np.min_scalar_type(groups)), kind="stable")  # narrow, for a radix sort
    place = np.empty(len(order), np.int32)
    place[order] = np.arange(len(order))
    return place, np.bincount(group, minlength=groups), [values[order] for values in arrays]
