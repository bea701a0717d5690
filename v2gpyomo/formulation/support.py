"""Pyomo can state more than the methods can solve. What they would overlook is refused."""

import inspect
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from v2gpyomo.errors import InputError, Problem
from v2gpyomo.formulation.composition import Composition
from v2gpyomo.formulation.edits import rule_of
from v2gpyomo.formulation.expressions import entries_of
from v2gpyomo.model import pyo
from v2gpyomo.model.totals import totals_of

_READ = {"Var", "Constraint", "Expression", "Param", "Set", "RangeSet", "SetOf", "Block", "Objective"}
_IGNORED = {"BuildAction", "BuildCheck", "Suffix"}
_REMEDIES = {
    "SOSConstraint": 'In a Piecewise, pw_repn="INC" does that.',
    "Disjunct": 'TransformationFactory("gdp.bigm") does that on a concrete model.',
}

Fault = tuple[Any, str]  # a component, and what is wrong with it


def require_supported(model: pyo.Block) -> None:
    for _, message in _unsupported(model):
        raise InputError(message)


def require_solvable(instance: pyo.Block, composition: Composition) -> None:
    """For an instance that blocks have made."""
    for faults in (_unsupported(instance), _uncounted(instance, composition)):
        for component, message in faults:
            raise InputError(problem_in(composition, component, message))


def problem_in(composition: Composition, component: Any, message: str, word: str = "") -> Problem:
    """With the block and line of an instance's component; or the line of its rule in which `word` stands."""
    while (parent := component.parent_block()) is not None and parent.parent_block() is not None:
        component = parent.parent_component()
    name = component.local_name
    if name not in composition.owner:  # an action has added it
        actions = list(composition.model.component_map(pyo.BuildAction))
        if len(actions) != 1:
            return Problem(message)
        name = actions[0]
    line = (word and _line_with(word, composition.model.component(name))) or composition.line_of(name)
    return Problem(f'block "{composition.owner[name].name}": {message}', *line)


def _line_with(word: str, component: Any) -> tuple[str, int] | None:
    if (rule := rule_of(component)) is None:
        return None
    try:
        lines, first = inspect.getsourcelines(rule)
    except OSError:  # typed at a prompt
        return None
    found = (at for at, text in enumerate(lines, first) if f"{word}(" in text)
    return next(((Path(rule.__code__.co_filename).name, at) for at in found), None)


def _unsupported(model: pyo.Block) -> Iterator[Fault]:
    for component in model.component_objects(active=True):
        kind = component.ctype.__name__
        if kind not in _READ | _IGNORED:
            remedy = f"State it with binary variables and constraints. {_REMEDIES.get(kind, '')}"
            yield component, f'"{component.name}" is a {kind}, which is not supported. {remedy}'.strip()
        if kind == "Var":
            domains = {id(each.domain): each for each in entries_of(component).values()}.values()
            if not all(each.is_continuous() or each.is_integer() for each in domains):
                yield component, f'"{component.name}" must be real, integer or binary. Use binaries instead.'


def _uncounted(instance: pyo.Block, composition: Composition) -> Iterator[Fault]:
    """The objective is the sum of the top-level cost terms alone, and a total is a linear sum."""
    for component in instance.component_objects((pyo.Objective, pyo.Expression), active=True):
        role, name = getattr(component, "role", None), component.local_name
        declared = component.parent_block() is instance and name in composition.owner
        if component.ctype is pyo.Objective:
            yield component, f'it declares the Objective "{component.name}". Add a term with @cost instead.'
        if role and not declared:
            yield (
                component,
                f'"{component.name}" would not count. Use @{role} in the block itself, on its model.',
            )
        if hasattr(component, "total") and not declared:
            total = component.total.name
            yield component, f'the total "{total}" would not count. Declare it in the block itself.'
    for total in totals_of(instance):
        share = instance.component(total.share)
        if any(each.polynomial_degree() not in (0, 1) for each in share.values()):
            remedy = "Give what is not a variable of its own, with a constraint, and add up that variable."
            yield share, f'the total "{total.name}" is not linear. {remedy}'
