"""The words that blocks are written in. Other layers take `pyo` from here, which loads it quickly."""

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

import pyomo.core as pyo  # noqa: E402

__all__ = ["pyo"]
