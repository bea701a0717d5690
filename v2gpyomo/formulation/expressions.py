"""Reading and evaluating Pyomo expressions. Most are plain sums, for which Pyomo's walkers are slow."""

from collections.abc import Mapping
from math import nan
from typing import Any

from pyomo.core.expr.numeric_expr import (
    Expr_ifExpression,
    LinearExpression,
    MonomialTermExpression,
    NegationExpression,
)
from pyomo.core.expr.numeric_expr import SumExpression as Sum
from pyomo.core.expr.numvalue import native_numeric_types as numbers
from pyomo.core.expr.numvalue import native_types
from pyomo.repn import generate_standard_repn

from v2gpyomo.model import pyo


class NotLinearError(Exception):
    pass


def entries_of(component: Any) -> Mapping[Any, Any]:
    """By index, in the order in which they were made. Pyomo's `items` tries all of the index set."""
    return dict(component.items()) if component.is_reference() else component._data


def add_linear(node: Any, factor: float, variables: list[int], coefficients: list[float]) -> float:
    """Append the id and the coefficient of each variable in `factor * node`, and return its constant."""
    kind = type(node)
    if kind is MonomialTermExpression:
        number, node = node.args
        factor, kind = factor * (number if type(number) in numbers else pyo.value(number)), type(node)
    if kind in numbers:
        return factor * node
    if kind is LinearExpression or kind is Sum:
        return sum([add_linear(each, factor, variables, coefficients) for each in node.args])
    if node.is_variable_type():
        if node.fixed:
            return factor * pyo.value(node)
        variables.append(id(node))
        coefficients.append(factor)
        return 0.0
    if kind is NegationExpression:
        return add_linear(node.args[0], -factor, variables, coefficients)
    terms = generate_standard_repn(node, quadratic=False)
    if terms.nonlinear_expr is not None:
        raise NotLinearError
    variables += map(id, terms.linear_vars)
    coefficients += (factor * each for each in terms.linear_coefs)
    return factor * terms.constant


def value_of(node: Any) -> float:
    """NaN where a variable has no value, or the expression has none, as when it divides by 0."""
    try:
        return float(_value(node))
    except (ArithmeticError, ValueError, TypeError):
        return nan


def _value(node: Any) -> Any:
    kind = type(node)
    if kind in native_types:
        return node
    if kind is MonomialTermExpression:
        number, variable = node.args
        return (number if type(number) in numbers else _value(number)) * variable._value
    if kind is LinearExpression or kind is Sum:
        return sum(map(_value, node.args))
    if node.is_variable_type():
        return node._value
    if isinstance(node, Expr_ifExpression):  # the other branch may have no value
        return _value(node.args[1 if _value(node.args[0]) else 2])
    if node.is_expression_type():
        return node._apply_operation([*map(_value, node.args)])
    return pyo.value(node, exception=False)
