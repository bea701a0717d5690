"""Blocks of one's own in a rolling horizon, which hands on the cars' state and no other."""

from v2gpyomo.errors import InputError
from v2gpyomo.formulation.compose import Formulation, is_built_in
from v2gpyomo.formulation.data import index_names
from v2gpyomo.model import pyo

# What happens between two plans is worked out with these as they are built in.
_CARRIED = {"discretisation", "energy_limits", "trips", "battery", "power_balance"}


def refuse_uncarried_state(formulation: Formulation) -> None:
    if changed := sorted(formulation.altered & _CARRIED):
        raise InputError(
            f'the block "{changed[0]}" is dropped or replaced, but a simulation moves the cars\' energy with '
            "the built-in one. Keep it, or use solve."
        )
    for side in formulation.sides:
        for name, variable in side.model.component_map(pyo.Var).items():
            if not is_built_in(side.owner[name]) and "instants" in index_names(variable):
                raise InputError(
                    f'the block "{side.owner[name].name}" has a state of its own, {name}, which a simulation '
                    "cannot carry from one plan to the next. Leave the block out, or use solve."
                )
