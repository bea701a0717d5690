"""The solvers by name: what each can solve, whether it is here, and how to get it."""

from dataclasses import dataclass
from importlib import import_module
from importlib.util import find_spec
from shutil import which

from v2gpyomo.engine.solvers.dialects import EVERY_CLASS, dialect_of
from v2gpyomo.engine.solvers.interface import Solver
from v2gpyomo.errors import InputError, did_you_mean

_THROUGH_PYOMO = "through_pyomo:ThroughPyomo"


@dataclass(frozen=True)
class Entry:
    """Plain data, so that it can be sent to a worker."""

    name: str
    solves: tuple[str, ...]
    install: str
    adapter: str = _THROUGH_PYOMO  # "module:Class" in this package
    package: str | None = None  # what the adapter imports
    executable: str | None = None  # if it is there, Pyomo runs it in the adapter's place

    @property
    def installed(self) -> bool:
        if self.package or self.executable:
            return self._has_executable or bool(self.package and find_spec(self.package))
        from v2gpyomo.engine.solvers import pyomo_factory

        return pyomo_factory.available(self.name)

    @property
    def cautions(self) -> list[str]:
        """What a result must say about limits that this solver cannot be given."""
        unkept = dialect_of(self.name).unkept(self.solves) if self.adapter == _THROUGH_PYOMO else ""
        return [f"{self.name} {unkept}"] if unkept else []

    def load(self) -> type[Solver]:
        module, name = (_THROUGH_PYOMO if self._has_executable else self.adapter).split(":")
        return getattr(import_module(f"v2gpyomo.engine.solvers.{module}"), name)

    @property
    def _has_executable(self) -> bool:
        return bool(self.executable and which(self.executable))


def _through_pyomo(name: str, executable: str | None = None) -> Entry:
    dialect = dialect_of(name)
    return Entry(name, dialect.solves, dialect.install, executable=executable)


_EXTRA = 'pip install ".[{}]" in a clone of v2gpyomo'
_GET_IPOPT = f"{dialect_of('ipopt').install}, or {_EXTRA.format('ipopt')}"
KNOWN = {
    entry.name: entry
    for entry in (
        Entry("highs", ("LP", "QP", "MILP"), "pip install highspy", "highs:Highs", "highspy"),
        Entry("piqp", ("LP", "QP"), "pip install piqp", "piqp:Piqp", "piqp"),
        Entry("scip", EVERY_CLASS, "pip install pyscipopt", "scip:Scip", "pyscipopt"),
        Entry("gurobi", EVERY_CLASS, _EXTRA.format("gurobi"), "gurobi:Gurobi", "gurobipy"),
        Entry("ipopt", ("LP", "QP", "NLP"), _GET_IPOPT, "ipopt:Ipopt", "cyipopt", "ipopt"),
        _through_pyomo("cbc", "cbc"),
        _through_pyomo("glpk", "glpsol"),
    )
}


def find(name: str) -> Entry:
    """The solver of this name. Refuses one that is unknown or not installed."""
    entry = KNOWN.get(name) or _ask_pyomo(name)
    if not entry.installed:
        lacks = "is not installed" if name in KNOWN else "is not installed, or has no licence"
        raise InputError(f'solver "{name}" {lacks}. To get it: {entry.install}. {_what_works()}')
    return entry


def able(problem_class: str) -> list[str]:
    """The installed solvers for a class of problem."""
    return [entry.name for entry in KNOWN.values() if problem_class in entry.solves and entry.installed]


def listed() -> list[Entry]:
    """Those above, and the common commercial ones."""
    return [*KNOWN.values(), *map(_through_pyomo, ("cplex_direct", "xpress", "mosek"))]


def _ask_pyomo(name: str) -> Entry:
    from v2gpyomo.engine.solvers import pyomo_factory

    if name not in pyomo_factory.names():
        hint = did_you_mean(name.lower(), KNOWN) or did_you_mean(name.lower(), pyomo_factory.names())
        raise InputError(f'there is no solver "{name}".{hint} {_what_works()}')
    dialect = dialect_of(name)
    return Entry(name, dialect.solves or pyomo_factory.classes(name), dialect.install)


def _what_works() -> str:
    working = ", ".join(entry.name for entry in KNOWN.values() if entry.installed)
    return f"These work here: auto, {working}. `v2gpyomo solvers` says how to get others."
