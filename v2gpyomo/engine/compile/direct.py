"""The general path: read the coefficients of a concrete Pyomo model."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import scipy.sparse as sp
from pyomo.core.expr import numeric_expr as nodes
from pyomo.repn import generate_standard_repn

from v2gpyomo.engine.compile.part import ABSENT, SCHEDULE, Part, join
from v2gpyomo.engine.compile.program import CORE, CUT, LAZY, NonlinearRow, Program
from v2gpyomo.errors import InputError
from v2gpyomo.formulation.compose import Composition, compose, total_cost
from v2gpyomo.formulation.data import ModelData, instantiate, variable_key
from v2gpyomo.model import pyo
from v2gpyomo.model.declare import Block
from v2gpyomo.scenario.groups import NOBODY, Group

_OPERATIONS = {
    nodes.SumExpression: "sum",
    nodes.ProductExpression: "product",
    nodes.DivisionExpression: "division",
    nodes.PowExpression: "power",
}
_FUNCTIONS = ("abs", "exp", "log", "sqrt", "sin", "cos")


class Reading:
    """A concrete model as a program, with the Pyomo object behind each column and row."""

    def __init__(self, model: pyo.Block, objective: Any, tier: Callable[[Any], int]) -> None:
        self.variables = list(model.component_data_objects(pyo.Var))
        self.column = {id(variable): at for at, variable in enumerate(self.variables)}
        self.constraints: list[Any] = []  # linear, by row
        self.curved: list[Any] = []  # the nonlinear constraints
        self.program, self.constant = self._read(model, objective, tier)

    def _read(self, model: pyo.Block, objective: Any, tier: Callable[[Any], int]) -> tuple[Program, float]:
        column, nonlinear = self.column, []
        pointers, indices, values, sides = [0], [], [], []
        for constraint in model.component_data_objects(pyo.Constraint, active=True):
            least, body, most = constraint.to_bounded_expression(evaluate_bounds=True)
            least, most = -np.inf if least is None else least, np.inf if most is None else most
            row = generate_standard_repn(body, quadratic=False)
            if not row.is_linear():
                self.curved.append(constraint)
                nonlinear.append(self._nonlinear(constraint.name, body, least, most))
                continue
            self.constraints.append(constraint)
            indices += [column[id(variable)] for variable in row.linear_vars]
            values += row.linear_coefs
            pointers.append(len(indices))
            sides.append((least - row.constant, most - row.constant, tier(constraint)))

        bounds = [(v.value, v.value) if v.fixed else v.bounds for v in self.variables]
        integer = [variable.is_integer() for variable in self.variables]
        terms = generate_standard_repn(objective)
        hessian = self._hessian(terms)
        curved = terms.nonlinear_expr
        if hessian is not None and not _is_convex(hessian):
            products = zip(terms.quadratic_coefs, terms.quadratic_vars, strict=True)
            hessian, curved = (
                None,
                sum((a * x * y for a, (x, y) in products), 0 if curved is None else curved),
            )
        cost = np.zeros(len(bounds) + (curved is not None))
        cost[[column[id(variable)] for variable in terms.linear_vars]] = terms.linear_coefs
        if curved is not None:  # one more column, which lies above the nonlinear part
            epigraph = self._nonlinear("the objective", curved, -np.inf, 0.0)
            tree = ("sum", epigraph.tree, ("product", -1.0, ("variable", len(epigraph.columns))))
            nonlinear.append(NonlinearRow(tree, np.r_[epigraph.columns, len(bounds)], -np.inf, 0.0))
            cost[-1], bounds, integer = 1.0, [*bounds, (None, None)], [*integer, False]
            if hessian is not None:
                hessian.resize(len(cost), len(cost))

        lower, upper = np.array(bounds, float).T  # None becomes NaN
        row_lower, row_upper, tiers = np.array(sides, float).reshape(-1, 3).T.copy()
        matrix = sp.csr_matrix((np.array(values, float), indices, pointers), shape=(len(sides), len(cost)))
        matrix.eliminate_zeros()
        matrix.sort_indices()
        if not (np.isfinite(cost).all() and np.isfinite(matrix.data).all()) or np.isnan(sides).any():
            raise InputError(
                "a block gives a coefficient that is not a finite number. Check the data it reads."
            )
        lower, upper = np.where(np.isnan(lower), -np.inf, lower), np.where(np.isnan(upper), np.inf, upper)
        rows = matrix, row_lower, row_upper, tiers.astype(np.int8)
        return Program(
            cost, lower, upper, np.array(integer), *rows, hessian, tuple(nonlinear)
        ), terms.constant

    def _hessian(self, terms: Any) -> sp.csr_matrix | None:
        if not terms.quadratic_vars:
            return None
        pairs = np.array([[self.column[id(variable)] for variable in pair] for pair in terms.quadratic_vars])
        half = sp.csr_matrix((terms.quadratic_coefs, pairs.T), shape=(len(self.variables),) * 2, dtype=float)
        return (half + half.T).tocsr()

    def _nonlinear(self, name: str, expression: Any, lower: float, upper: float) -> NonlinearRow:
        used: dict[int, int] = {}

        def tree(node: Any) -> Any:
            if pyo.is_fixed(node):
                return float(pyo.value(node))
            if node.is_variable_type():
                return "variable", used.setdefault(self.column[id(node)], len(used))
            branches = [tree(argument) for argument in node.args]
            if node.is_named_expression_type():
                return branches[0]
            if isinstance(node, nodes.NegationExpression):
                return "product", -1.0, *branches
            operation = next((word for kind, word in _OPERATIONS.items() if isinstance(node, kind)), None)
            if operation is None and node.getname() not in _FUNCTIONS:
                raise InputError(
                    f"{name} uses {node.getname()}. Blocks can use + - * / ** {' '.join(_FUNCTIONS)}."
                )
            return operation or node.getname(), *branches

        return NonlinearRow(tree(expression), np.array(list(used)), lower, upper)

    def columns_of(self, variable: Any, rows: Sequence, length: int) -> np.ndarray:
        """The columns of a variable over cars or stations and time."""
        found = {index: self.column[id(each)] for index, each in variable.items()}
        return np.array([found.get((row, t), ABSENT) for row in rows for t in range(length)], int).reshape(
            -1, length
        )

    def as_part(self, model: pyo.Block, group: Group, modes: Any, name_of: Callable | None) -> Part:
        """The whole model as one group. `name_of` gives the key under which a variable's value is stored."""
        steps = len(model.steps)
        columns = {}
        for name, table in SCHEDULE.items():
            rows = list(getattr(model, table, ()))
            if rows and model.component(name) is None:
                raise InputError(
                    f'no block declares "{name}". A block that replaces another must declare it.'
                )
            columns[name] = self.columns_of(
                model.component(name) if rows else {}, rows, steps + (name == "energy")
            )
        power = columns["station_power"]
        if group is NOBODY:
            power = np.array([[self.column[id(each)] for each in model.fleet_power.values()]])
        scheduled = set(np.concatenate([each.ravel() for each in columns.values()]).tolist())
        others = [variable for at, variable in enumerate(self.variables) if name_of and at not in scheduled]
        sizes = (*self.program.matrix.shape[::-1], len(group.vehicles), len(group.stations))
        return Part(
            self.program,
            np.array([(0, 0, 0, 0), sizes]),
            np.array([float(self.constant)]),
            group.vehicles,
            group.stations,
            columns,
            power,
            self.columns_of(modes, list(getattr(model, "vehicles", ())), steps),
            {self.column[id(variable)]: name_of(variable) for variable in others if name_of},
        )


def tier_of(composition: Composition, component: str) -> int:
    block = composition.owner.get(component)
    return CORE if block is None else CUT if block.cut_for else LAZY if block.lazy else CORE


def read_instance(composition: Composition, data: ModelData) -> tuple[pyo.ConcreteModel, Reading]:
    model = instantiate(composition, data)

    def tier(constraint: Any) -> int:
        return tier_of(composition, constraint.parent_component().name)

    with composition.blaming("the model cannot be compiled"):
        return model, Reading(model, total_cost(model), tier)


def compile_group(composition: Composition, data: ModelData, group: Group) -> Part:
    model, reading = read_instance(composition, data)
    modes = model.charging if composition.has("exclusion") else {}
    name_of = (lambda variable: variable_key(variable, group.name)) if composition.own else None
    return reading.as_part(model, group, modes, name_of)


def compile_groups(blocks: list[Block], altered: set[str], pieces: list[tuple[ModelData, Group]]) -> Part:
    """One group after another. It takes blocks, not a model, so that it can be sent to a worker."""
    composition = compose(blocks, altered)
    return join([compile_group(composition, data, group) for data, group in pieces])


def _is_convex(hessian: sp.csr_matrix) -> bool:
    if hessian.nnz == np.count_nonzero(hessian.diagonal()):
        return bool((hessian.data >= 0).all())
    from scipy.sparse.csgraph import connected_components

    used = np.flatnonzero(np.diff(hessian.indptr))
    hessian = hessian[used][:, used]
    count, label = connected_components(hessian, directed=False)
    pieces = (hessian[label == k][:, label == k].toarray() for k in range(count))
    return all(np.linalg.eigvalsh(piece).min() >= -1e-10 * np.abs(piece).max() for piece in pieces)
