"""Ordinary blocks: Pyomo builds them for each station, and their coefficients join the vectorised build."""

from collections import defaultdict
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from pyomo.repn import generate_standard_repn

from v2gpyomo.engine.compile.entries import Entries
from v2gpyomo.formulation.composition import Composition
from v2gpyomo.formulation.data import ModelData, index_text
from v2gpyomo.formulation.expressions import NotLinearError, add_linear, entries_of
from v2gpyomo.formulation.lean import LeanBuilder, LeanModel, NeedsWholeModelError
from v2gpyomo.model import pyo
from v2gpyomo.scenario.groups import Group

_INF = float("inf")


@dataclass
class Sums:
    """Linear expressions, one after another. Variables are numbered in the order in which they were met."""

    groups: list[int] = field(default_factory=list)
    constants: list[float] = field(default_factory=list)
    ends: list[int] = field(default_factory=list)
    variables: list[int] = field(default_factory=list)
    coefficients: list[float] = field(default_factory=list)

    def add(self, group: int, expression: Any) -> None:
        self.constants.append(add_linear(expression, 1.0, self.variables, self.coefficients))
        self.ends.append(len(self.variables))
        self.groups.append(group)

    @property
    def lines(self) -> np.ndarray:
        """The expression to which each coefficient belongs."""
        return np.repeat(np.arange(len(self.ends)), np.diff(np.array(self.ends, int), prepend=0))


@dataclass
class Piece:
    """One component at all the stations. A Pyomo block has columns and rows, and all others one thing."""

    columns: list[tuple] = field(default_factory=list)  # variable, group, lower, upper, integer
    keys: list[tuple[str, str, str]] = field(default_factory=list)  # under which their values are stored
    sums: Sums = field(default_factory=Sums)  # rows, costs, power terms or shares of a total
    sides: list[tuple] = field(default_factory=list)  # of the rows
    indices: list = field(default_factory=list)  # of watched rows; or the entries of a total
    products: list[tuple] = field(default_factory=list)  # in a cost: two variables and a coefficient


class StationReading:
    """The components `names` of some groups. Raises NeedsWholeModelError for what it cannot read exactly."""

    def __init__(
        self, composition: Composition, names: Collection[str], entries: Entries, watch: str
    ) -> None:
        self.composition, self.watch = composition, watch
        self.entries = {name: entries.lookup(name) for name in entries.numbers if names}
        self.builder = LeanBuilder(composition, names)
        self.pieces = {name: Piece() for name in self.builder.names}
        self.count = 0
        self.supplied: dict[str, list[tuple[int, int, int]]] = defaultdict(list)  # group, first, count

    def read(self, data: ModelData, groups: Sequence[Group]) -> "StationReading":
        for at, model in enumerate(self.builder.models(data, groups) if self.pieces else ()):
            try:
                numbers = self._number_variables(model, at, groups[at].name)
            except (TypeError, ValueError) as error:
                raise NeedsWholeModelError("a variable's bounds cannot be read") from error
            for name, piece in self.pieces.items():
                known, place = len(piece.sums.variables), f'block "{self.composition.owner[name].name}"'
                try:
                    self._read(model.component(name), piece, at, numbers)
                    piece.sums.variables[known:] = map(numbers.__getitem__, piece.sums.variables[known:])
                except NotLinearError:
                    raise NeedsWholeModelError(f'{place}: "{name}" is not linear') from None
                except (ArithmeticError, AttributeError, LookupError, TypeError, ValueError) as error:
                    raise NeedsWholeModelError(f'{place}: "{name}" cannot be read') from error
        return self

    def _number_variables(self, model: LeanModel, group: int, group_name: str) -> dict[int, int]:
        numbers: dict[int, int] = {}

        def number(variable: Any) -> range:
            first, self.count = self.count, self.count + len(variable)
            numbers.update(zip(map(id, entries_of(variable).values()), range(first, self.count), strict=True))
            return range(first, self.count)

        for name, (component, _) in model.supplied.items():
            if component.ctype is pyo.Var:
                self.supplied[name].append((group, number(component).start, len(component)))
        for name, piece in self.pieces.items():
            for variable in _inside(model.component(name), pyo.Var):
                if variable.is_reference():
                    raise NeedsWholeModelError(f'"{variable.name}" is a Reference')
                for at, each in zip(number(variable), entries_of(variable).values(), strict=True):
                    bounds = (each.value, each.value) if each.fixed else each.bounds
                    piece.columns.append((at, group, *bounds, each.is_integer()))
                path = variable.name
                piece.keys += [(path, group_name, index_text(index)) for index in entries_of(variable)]
        return numbers

    def _read(self, component: Any, piece: Piece, group: int, numbers: dict[int, int]) -> None:
        role = getattr(component, "role", None) if component.ctype is pyo.Expression else None
        if role == "cost":
            terms = generate_standard_repn(pyo.quicksum(each.expr for each in entries_of(component).values()))
            if terms.nonlinear_expr is not None:
                raise NotLinearError
            piece.sums.variables += map(id, terms.linear_vars)
            piece.sums.coefficients += terms.linear_coefs
            piece.sums.add(group, terms.constant)
            products = zip(terms.quadratic_vars, terms.quadratic_coefs, strict=True)
            piece.products += [(numbers[id(x)], numbers[id(y)], factor) for (x, y), factor in products]
        elif role == "power":
            for index in component.index_set():
                piece.sums.add(group, component[index].expr)
        elif component.ctype is pyo.Expression and hasattr(component, "total"):
            entries = self.entries.get(component.total.name, {})
            for index, share in component.items() if entries else ():
                piece.indices.append(entries[index])
                piece.sums.add(group, share.expr)
        for constraint in _inside(component, pyo.Constraint):
            for row in entries_of(constraint).values():
                if row.active:
                    least, body, most = row.to_bounded_expression(evaluate_bounds=True)
                    piece.sums.add(group, body)
                    piece.sides.append((-_INF if least is None else least, _INF if most is None else most))
                    if component.local_name == self.watch:
                        piece.indices.append(row.index())


def _inside(component: Any, kind: type) -> Iterator[Any]:
    if component.ctype is kind and component.active:
        yield component
    elif component.ctype is pyo.Block:
        for block in component.values():
            yield from block.component_objects(kind, active=True if kind is pyo.Constraint else None)
