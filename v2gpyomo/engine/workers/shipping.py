"""Pickling for workers that cannot see the user's files."""

import site
import sys
import sysconfig
from collections.abc import Iterator
from contextlib import contextmanager
from types import ModuleType

import cloudpickle

# Every worker has these, even where they are installed from a clone.
_ON_EVERY_WORKER = ("v2gpyomo", "pyomo", "numpy", "scipy", "pandas", "dask", "distributed")


@contextmanager
def own_modules_by_value() -> Iterator[None]:
    """Send the code of modules that are not installed, in place of their names.

    A worker may lack such a module, or worse, still hold the version from before an edit.
    """
    already = cloudpickle.list_registry_pickle_by_value()
    modules = [module for module in _own_modules() if module.__name__ not in already]
    for module in modules:
        cloudpickle.register_pickle_by_value(module)
    try:
        yield
    finally:
        for module in modules:
            cloudpickle.unregister_pickle_by_value(module)


def _own_modules() -> Iterator[ModuleType]:
    installed = (sysconfig.get_path("stdlib"), *site.getsitepackages(), site.getusersitepackages())
    for name, module in list(sys.modules.items()):
        if type(module) is not ModuleType or name.partition(".")[0] in _ON_EVERY_WORKER:
            continue
        file = vars(module).get("__file__") or ""
        outside = not file.startswith(installed) and "site-packages" not in file
        if file.endswith(".py") and outside and module.__name__ == name:
            yield module
