"""Charging and V2G schedules for station-based car-sharing fleets."""

from importlib import import_module
from typing import Any

__version__ = "0.1.0"

# Loaded on first use: worker processes and `--help` should not wait for Pyomo and pandas.
_HOMES = {
    "InputError": "errors",
    "SolveError": "errors",
    "Scenario": "scenario.scenario",
    **dict.fromkeys(("load", "make_scenario", "derive", "save_scenario"), "formulation.loading"),
    "solve": "engine.solving",
    "flexibility": "studies.flex.study",
    "FlexResult": "output.flex_result",
    "read_flex": "output.flex_result",
    "shadow_prices": "engine.shadow_prices",
    "build": "engine.editing",
    "export": "engine.exporting",
    "simulate": "studies.simulating",
    "plan": "studies.planning",
    "bid": "studies.market.bidding",
    "study": "studies.variants.study",
    "StudyResult": "studies.variants.result",
    "export_ocpp": "output.ocpp.export",
    "abstract_model": "formulation.abstract_models",
    "carried": "model.carrying",
    "total": "model.totals",
    **dict.fromkeys(("block", "cost", "power", "subset"), "model.declare"),
    **dict.fromkeys(
        ("key", "profile_key", "text_key", "time_key", "series_profile", "from_scenario"), "model.sources"
    ),
    **dict.fromkeys(("vehicle_column", "station_column", "station_profile"), "model.sources"),
    "Result": "output.result",
    "read_result": "output.reading",
    "verify": "output.verifying",
    "Breach": "results.verification.replay",
    "generate": "scenario.generation.scenario",
    "import_bookings": "scenario.importing.run",
    "figures": "output.report",
}
__all__ = sorted(_HOMES)


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
