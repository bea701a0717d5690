"""The solvers by name: what each can solve, whether it is here, and how to get it."""

from dataclasses import dataclass
from importlib import import_module
from importlib.util import find_spec

from v2gpyomo.errors import InputError, did_you_mean
from v2gpyomo.solvers.interface import Solver

EVERY_CLASS = ("LP", "QP", "NLP", "MILP", "MIQP", "MINLP")


@dataclass(frozen=True)
class Entry:
    name: str
    solves: tuple[str, ...]
    adapter: str  # "module:Class" in this package
    package: str
    install: str

    @property
    def installed(self) -> bool:
        return find_spec(self.package) is not None

    def load(self) -> type[Solver]:
        module, name = self.adapter.split(":")
        return getattr(import_module(f"v2gpyomo.solvers.{module}"), name)


KNOWN = {
    entry.name: entry
    for entry in (
        Entry("highs", ("LP", "QP", "MILP"), "highs:Highs", "highspy", "pip install highspy"),
        Entry("piqp", ("LP", "QP"), "piqp:Piqp", "piqp", "pip install piqp"),
        Entry("scip", EVERY_CLASS, "scip:Scip", "pyscipopt", "pip install pyscipopt"),
    )
}


def find(name: str) -> Entry:
    """The solver of this name. Refuses one that is unknown or not installed."""
    working = [entry.name for entry in KNOWN.values() if entry.installed]
    if name not in working:
        raise InputError(
            f'no solver "{name}".{did_you_mean(name, KNOWN)} These work here: {", ".join(working)}.'
        )
    return KNOWN[name]


def able(problem_class: str) -> list[str]:
    """The installed solvers for a class of problem."""
    return [entry.name for entry in KNOWN.values() if problem_class in entry.solves and entry.installed]
