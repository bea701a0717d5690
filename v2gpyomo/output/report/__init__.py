"""The HTML report, and its figures for use in Python."""

from datetime import datetime
from pathlib import Path
from typing import TYPE_CHECKING

import pandas as pd

from v2gpyomo.errors import InputError, did_you_mean
from v2gpyomo.files.folder import sealed_file
from v2gpyomo.output.report import flex_figures
from v2gpyomo.output.report.close_up import cars_by_interest
from v2gpyomo.output.report.page import render, schedule_figures
from v2gpyomo.results.outcome import Outcome

if TYPE_CHECKING:
    from plotly.graph_objects import Figure

    from v2gpyomo.results.flexibility import Flexibility


def write_report(path: str | Path, result: Outcome, flex: "Flexibility | None" = None) -> Path:
    """Write the report as one HTML file that opens offline, whole or not at all."""
    path = Path(path)
    with sealed_file(path, "html") as draft:
        draft.write_text(render(result, flex), encoding="utf-8")
    return path


def figures(
    result: "Outcome | Flexibility", *, vehicle: str | None = None, slot: datetime | str | None = None
) -> dict[str, "Figure"]:
    """The report's figures by name, as Plotly figures.

    `vehicle` is the car of the close-up. For a flexibility result, `slot` is the start of the slot whose
    calls are shown: by default the one nearest to noon.
    """
    from plotly.graph_objects import Figure

    baseline = result if isinstance(result, Outcome) else result.baseline
    cars = baseline.scenario.vehicles.index
    if vehicle is not None and vehicle not in cars:
        raise InputError(f'there is no vehicle "{vehicle}".{did_you_mean(str(vehicle), cars)}')
    specs, _ = schedule_figures(
        baseline, cars_by_interest(baseline)[0] if vehicle is None else cars.get_loc(vehicle)
    )
    if not isinstance(result, Outcome):
        specs["envelope"] = flex_figures.envelope(result)
        specs |= flex_figures.slot_figures(result, _chosen_slot(result, slot))
    return {name: Figure(spec).update_layout(template="none") for name, spec in specs.items()}


def _chosen_slot(flex: "Flexibility", slot: datetime | str | None) -> pd.Timestamp:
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
