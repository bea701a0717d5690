"""The words that blocks are written in, beside Pyomo's own: `block`, `cost`, `power`, `subset`, `span`."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
import pyomo.core as pyo

BlockFunction = Callable[[pyo.AbstractModel], None]
Rule = Callable[..., Any]


@dataclass(frozen=True)
class Block:
    """A block's function, and what it promises about itself."""

    declare: BlockFunction
    name: str
    level: Literal["station", "fleet"] = "station"
    vectorised: bool = False
    lazy: bool = False
    cut_for: tuple[str, ...] = ()
    applies: Callable[[Any], Any] | None = None  # whether a scenario has use for it


def block(
    *,
    level: Literal["station", "fleet"] = "station",
    vectorised: bool = False,
    lazy: bool = False,
    cut_for: tuple[str, ...] = (),
    applies: Callable[[Any], Any] | None = None,
) -> Callable[[BlockFunction], BlockFunction]:
    """Say more about a block. A plain function is a station-level block with these defaults.

    level: "fleet" for a block on totals, such as `fleet_power[t]`.
    vectorised: every component is indexed by vehicles or stations, and no rule branches on data, so that
        each rule can be evaluated once for the whole fleet. It is compared with Pyomo on a few stations.
    lazy: the constraints seldom bind. They are left out until a schedule breaks them.
    cut_for: the constraints follow from these blocks, and only tighten the relaxation. They are left out
        if one of those blocks is dropped, replaced or altered.
    applies: a function of the scenario. Where it is false, the block is left out.
    """
    if level not in ("station", "fleet"):
        raise ValueError(f'level is "station" or "fleet", not {level!r}')

    def mark(function: BlockFunction) -> BlockFunction:
        function.__dict__["block"] = Block(
            function, function.__name__, level, vectorised, lazy, cut_for, applies
        )
        return function

    return mark


def describe(function: BlockFunction) -> Block:
    return getattr(function, "block", None) or Block(function, getattr(function, "__name__", "block"))


def cost(model: pyo.AbstractModel, *index: pyo.Set, doc: str | None = None) -> Callable[[Rule], Any]:
    """Decorate a rule whose values, summed over `index`, add to the objective under the block's name."""
    return _expression(model, "cost", index, doc)


def power(model: pyo.AbstractModel, doc: str | None = None) -> Callable[[Rule], Any]:
    """Decorate a rule `(m, s, t)` whose value, in kW drawn, adds to `station_power[s, t]`."""
    return _expression(model, "power", (model.stations, model.steps), doc)


def _expression(model: pyo.AbstractModel, role: str, index: tuple, doc: str | None) -> Callable[[Rule], Any]:
    def add(rule: Rule) -> pyo.Expression:
        expression = pyo.Expression(*index, rule=rule, doc=doc)
        expression.role = role
        model.add_component(rule.__name__, expression)
        return expression

    return add


def with_role(model: pyo.Block, role: str) -> list[pyo.Expression]:
    """The cost or power terms that blocks have declared on this model."""
    expressions = model.component_objects(pyo.Expression, descend_into=False)
    return [expression for expression in expressions if getattr(expression, "role", None) == role]


def as_declared(model: Any) -> Any:
    """The model under users' names. A built-in block sees it under its own, where the two clash."""
    return getattr(model, "unrenamed", model)


def subset(*sets: pyo.Set, where: Rule, doc: str | None = None) -> pyo.Set:
    """The indices of `sets` for which `where(m, *index)` holds. Join conditions with `&` and `|`."""
    names = [each.local_name for each in sets]

    def members(m: pyo.Block) -> list:
        indices: list[tuple] = [()]
        for name in names:
            parts = [i if isinstance(i, tuple) else (i,) for i in m.component(name)]
            indices = [index + part for index in indices for part in parts]
        return [index for index in indices if where(m, *index)]

    known = all(isinstance(each.dimen, int) for each in sets)  # a plain Set's is not, until it is filled
    dimensions = {"dimen": sum(each.dimen for each in sets)} if known else {}
    chosen = pyo.Set(initialize=members, doc=doc, **dimensions)
    chosen.over, chosen.where = names, where
    return chosen


def span(expression: Any) -> tuple[Any, Any]:
    """The least and the most that a linear expression can be, from the bounds of its variables."""
    if hasattr(expression, "span"):
        lowest, highest = expression.span()
        finite = np.isfinite(lowest.constant).all() and np.isfinite(highest.constant).all()
    else:
        from pyomo.contrib.fbbt.fbbt import compute_bounds_on_expr

        constant = isinstance(expression, int | float)
        lowest, highest = (expression, expression) if constant else compute_bounds_on_expr(expression)
        finite = lowest is not None and highest is not None
    if not finite:
        raise ValueError("a meter that sells above its buy price needs bounds on every power variable")
    return lowest, highest
