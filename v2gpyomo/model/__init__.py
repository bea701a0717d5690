"""From blocks and a scenario to Pyomo models."""

import sys


def _import_pyomo_without_scipy_stats() -> None:
    """Pyomo imports all of scipy.stats, a second's work, as soon as it sees scipy. Let it wait for a need."""
    import scipy.sparse

    del sys.modules["scipy"]
    try:
        import pyomo.common.dependencies  # noqa: F401
    finally:
        sys.modules["scipy"] = scipy


if "pyomo" not in sys.modules:
    _import_pyomo_without_scipy_stats()
