"""Which expressions solvers can be given, and where in a block one stands that they cannot."""

from typing import Any

import numpy as np
from pyomo.core.expr import numeric_expr as nodes
from pyomo.repn import generate_standard_repn

from v2gpyomo.errors import InputError
from v2gpyomo.formulation.composition import Composition
from v2gpyomo.formulation.support import problem_in
from v2gpyomo.model import pyo

OPERATIONS = {
    nodes.SumExpression: "sum",
    nodes.ProductExpression: "product",
    nodes.DivisionExpression: "division",
    nodes.PowExpression: "power",
}
_FUNCTIONS = ("abs", "exp", "log", "sqrt", "sin", "cos")


def unreadable(node: Any) -> str | None:
    """The name of an operation on variables that solvers cannot be given."""
    if pyo.is_fixed(node) or node.is_variable_type():
        return None
    known = node.is_named_expression_type() or isinstance(node, (*OPERATIONS, nodes.NegationExpression))
    if not known and node.getname() not in _FUNCTIONS:
        return node.getname()
    return next(filter(None, map(unreadable, node.args)), None)


def complaint(word: str) -> str:
    remedy = ""
    if word in ("Expr_if", "max", "min"):
        remedy = (
            " For a cost above a threshold, or a largest value, declare a variable with a constraint for "
            "each case: excess >= power - threshold, excess >= 0. For any other condition, use a binary."
        )
    elif word in ("ceil", "floor"):
        remedy = " To round, use an integer variable."
    return f"uses {word} on a variable. Blocks can use + - * / ** {' '.join(_FUNCTIONS)}.{remedy}"


def require_readable(model: pyo.Block, composition: Composition) -> None:
    """Once a model could not be read: name the first component that is at fault."""
    for component in model.component_objects((pyo.Var, pyo.Expression, pyo.Constraint), active=True):
        for each in component.values():
            try:
                fault, word = _fault(each, component)
            except (AttributeError, TypeError, ValueError) as error:
                fault, word = f"cannot be read: {' '.join(str(error).split())}", ""
            if fault:
                message = f'"{component.local_name}" {fault}'
                raise InputError(problem_in(composition, component, message, word)) from None


def _fault(entry: Any, component: Any) -> tuple[str, str]:
    """What is wrong, if anything, and the word to look for in the rule."""
    if component.ctype is pyo.Var:
        _ = entry.bounds  # Pyomo checks them only when it is asked for them
        return "", ""
    is_row = component.ctype is pyo.Constraint
    if not (is_row or hasattr(component, "role")):  # it counts only where it is used
        return "", ""
    body = entry.to_bounded_expression(evaluate_bounds=True)[1] if is_row else entry
    if word := unreadable(body):
        return complaint(word), word
    terms = generate_standard_repn(body)
    if not np.isfinite([terms.constant, *terms.linear_coefs, *terms.quadratic_coefs]).all():
        return f"has a coefficient that is not a finite number, in {entry.name}. Check its data.", ""
    return "", ""
