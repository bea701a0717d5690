"""Pyomo can state more than the methods can solve. What they would overlook is refused."""

from v2gpyomo.errors import InputError, Problem
from v2gpyomo.formulation.compose import Composition
from v2gpyomo.model import pyo
from v2gpyomo.model.totals import totals_of

_READ = {"Var", "Constraint", "Expression", "Param", "Set", "RangeSet", "SetOf", "Block", "Objective"}
_IGNORED = {"BuildAction", "BuildCheck", "Suffix"}
_REMEDIES = {
    "SOSConstraint": 'In a Piecewise, pw_repn="INC" does that.',
    "Disjunct": 'TransformationFactory("gdp.bigm") does that on a concrete model.',
}


def require_supported(model: pyo.Block) -> None:
    for component in model.component_objects(active=True):
        kind = component.ctype.__name__
        if kind not in _READ | _IGNORED:
            remedy = f"State it with binary variables and constraints. {_REMEDIES.get(kind, '')}"
            raise InputError(f'"{component.name}" is a {kind}, which is not supported. {remedy}'.strip())
        if kind == "Var":
            domains = {id(each.domain): each for each in component.values()}.values()
            if not all(each.is_continuous() or each.is_integer() for each in domains):
                raise InputError(f'"{component.name}" must be real, integer or binary. Use binaries instead.')


def require_plain_costs(instance: pyo.Block, declared: set[str]) -> None:
    """The objective of an instance that blocks made is the sum of its top-level cost terms alone."""
    for component in instance.component_objects((pyo.Objective, pyo.Expression), active=True):
        role, top = getattr(component, "role", None), component.parent_block() is instance
        if component.ctype is pyo.Objective:
            raise InputError(
                f'a block declares the Objective "{component.name}". Add a term with @cost instead.'
            )
        if role and not (top and component.local_name in declared):
            raise InputError(
                f'"{component.name}" would not count. Use @{role} in the block itself, on its model.'
            )


def require_linear_totals(instance: pyo.Block, composition: Composition) -> None:
    for total in totals_of(instance):
        if total.share not in composition.owner:
            raise InputError(f'the total "{total.name}" would not count. Declare it in the block itself.')
        if any(each.polynomial_degree() not in (0, 1) for each in instance.component(total.share).values()):
            message = (
                f'block "{composition.owner[total.share].name}": the total "{total.name}" is not linear. '
                "Give what is not a variable of its own, with a constraint, and add up that variable."
            )
            raise InputError(Problem(message, *composition.line_of(total.share)))
