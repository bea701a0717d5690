"""The HTML report, and its figures for use in Python."""

from datetime import datetime
from pathlib import Path
from typing import TYPE_CHECKING

import pandas as pd

from v2gpyomo.errors import InputError, did_you_mean
from v2gpyomo.report import flex_figures
from v2gpyomo.report.close_up import cars_by_interest
from v2gpyomo.report.page import render, schedule_figures
from v2gpyomo.results.folder import whole_file
from v2gpyomo.results.reading import read_result
from v2gpyomo.results.result import Result

if TYPE_CHECKING:
    from plotly.graph_objects import Figure

    from v2gpyomo.flex.result import FlexResult


def write_report(path: str | Path, result: Result, flex: "FlexResult | None" = None) -> Path:
    """Write the report as one HTML file that opens offline, whole or not at all."""
    path = Path(path)
    with whole_file(path) as draft:
        draft.write_text(render(result, flex), encoding="utf-8")
    return path


def report_folder(folder: str | Path) -> Path:
    """Write `report.html` into a result folder, from that folder alone."""
    folder = Path(folder)
    if not (folder / "flex.json").exists():
        return write_report(folder / "report.html", read_result(folder))
    from v2gpyomo.flex.result import read_flex

    flex = read_flex(folder)
    return write_report(folder / "report.html", flex.baseline, flex)


def figures(
    result: "Result | FlexResult", *, vehicle: str | None = None, slot: datetime | str | None = None
) -> dict[str, "Figure"]:
    """The report's figures by name, as Plotly figures.

    `vehicle` is the car of the close-up. For a flexibility result, `slot` is the start of the slot whose
    calls are shown: by default the one nearest to noon.
    """
    from plotly.graph_objects import Figure

    baseline = result if isinstance(result, Result) else result.baseline
    cars = baseline.scenario.vehicles.index
    if vehicle is not None and vehicle not in cars:
        raise InputError(f'there is no vehicle "{vehicle}".{did_you_mean(str(vehicle), cars)}')
    specs, _ = schedule_figures(
        baseline, cars_by_interest(baseline)[0] if vehicle is None else cars.get_loc(vehicle)
    )
    if not isinstance(result, Result):
        specs["envelope"] = flex_figures.envelope(result)
        specs |= flex_figures.slot_figures(result, _chosen_slot(result, slot))
    return {name: Figure(spec).update_layout(template="none") for name, spec in specs.items()}


def _chosen_slot(flex: "FlexResult", slot: datetime | str | None) -> pd.Timestamp:
    if slot is None:
        return flex_figures.noon_slot(flex)
    starts = flex_figures.slots(flex)
    try:
        wanted = pd.Timestamp(slot)
    except ValueError:
        raise InputError(f'slot "{slot}" is not a time. The first slot is {starts[0].isoformat()}.') from None
    matches = starts[(starts.tz_localize(None) if wanted.tz is None else starts) == wanted]
    if matches.empty:
        raise InputError(f"no slot starts at {slot}. The first slot is {starts[0].isoformat()}.")
    return matches[0]
