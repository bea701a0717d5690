"""A scenario as a file for other tools: Pyomo data for the abstract models, or LP or MPS for any solver."""

from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

from v2gpyomo import blocks
from v2gpyomo.engine.compile.fleet import reach_in
from v2gpyomo.engine.editing import build, flat_composition, one_station
from v2gpyomo.errors import InputError
from v2gpyomo.files.folder import sealed_file
from v2gpyomo.formulation.checks import checked_formulation
from v2gpyomo.formulation.compose import compose
from v2gpyomo.formulation.data import read_data, sourced
from v2gpyomo.formulation.data_files import data_lines
from v2gpyomo.formulation.loading import with_options
from v2gpyomo.model.declare import describe
from v2gpyomo.scenario.scenario import Scenario

FORMATS = ("dat", "lp", "mps")


def export(
    scenario: Scenario | str | Path, out: str | Path, format: str | None = None, station: str | None = None
) -> Path:
    """Write the exact problem to the file `out`.

    format: "dat", "lp" or "mps"; by default the file's ending.
    station: only this one, as in `build`.
    """
    scenario, out = with_options(scenario, {}), Path(out)
    format = format or out.suffix.lstrip(".").lower()
    if format not in FORMATS:
        raise InputError(f'"{format}" is no format for a scenario. End the file in .dat, .lp or .mps.')
    if out.is_dir() or out.resolve() in [path.resolve() for path in scenario.inputs]:
        raise InputError(f"{out} is a folder or an input. Name a new file, such as fleet.{format}.")
    with sealed_file(out, format) as draft:
        if format == "dat":
            draft.write_text("".join(_pyomo_data(scenario, station)), encoding="utf-8")
        else:
            _write_matrix(build(scenario, station), draft)
    return out


def _write_matrix(model: Any, path: Path) -> None:
    import pyomo.environ as pyo  # registers the writers

    rows = [*model.component_data_objects(pyo.Constraint, active=True), model.total_cost]
    for row in rows:
        if getattr(row, "body", row.expr).polynomial_degree() not in (0, 1, 2):
            raise InputError(
                f"{row.name} is nonlinear, which LP and MPS cannot hold. Write the model from build as .nl."
            )
    ids = [*model.vehicles, *model.stations]
    for component in list(model.component_objects(descend_into=False)):
        if component.is_reference():  # the MPS writer would list its members twice
            model.del_component(component)
    # Pyomo's names keep only letters and digits, so other ids could collide.
    readable = all(each.isascii() and each.isalnum() and len(each) < 60 for each in ids)
    model.write(str(path), io_options={"symbolic_solver_labels": readable})


def _pyomo_data(scenario: Scenario, station: str | None) -> Iterator[str]:
    config = scenario.config
    if (
        config.model.blocks
        or config.model.replace
        or config.model.drop
        or config.terms.get("peak_shaving", {}).get("after")
    ):
        raise InputError(
            "the files in models/ hold the built-in blocks and one solve, so this scenario's data would give "
            "another problem. Export to .lp or .mps, or remove blocks, replace, drop and after."
        )
    if station is not None:
        scenario = one_station(scenario, station)
    scenario = _with_every_term(scenario, fleet=station is None)
    formulation = checked_formulation(scenario)
    whole = flat_composition(formulation)
    return data_lines(whole, read_data(whole, scenario, reach_in(scenario, formulation)))


def _with_every_term(scenario: Scenario, fleet: bool) -> Scenario:
    """The abstract models list all terms. Those that the scenario lacks get a weight or price of 0."""
    objective = dict(scenario.config.terms)
    for term in map(describe, blocks.TERMS):
        if term.name not in (*objective, "reserve_market", "later_trips") and (
            fleet or term.level == "station"
        ):
            frame = [describe(each) for each in (blocks.horizon, blocks.places, blocks.fleet_meter)]
            keys = (each.source.key for _, each in sourced(compose([*frame, term]).model))
            nothing = {"number": 0.0, "profile": 0.0, "time": scenario.times[0]}
            objective[term.name] = {
                key.name: nothing[key.kind] for key in keys if key and key.kind in nothing
            }
    return replace(scenario, config=scenario.config.model_copy(update={"objective": objective}))
