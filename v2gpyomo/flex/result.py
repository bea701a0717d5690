"""What `flexibility` returns, and its folder."""

import json
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
import pandas as pd

from v2gpyomo.errors import InputError, Problem
from v2gpyomo.flex.bids import COLUMNS as BID_COLUMNS
from v2gpyomo.results.csv_text import write_csv
from v2gpyomo.results.folder import whole_folder
from v2gpyomo.results.reading import read_result
from v2gpyomo.results.result import FORMAT, Result
from v2gpyomo.results.stored_table import StoredTable
from v2gpyomo.results.writing import write_files

CALL_COLUMNS = ["start", "direction", "price_per_mwh"]
ENVELOPE_COLUMNS = [
    *CALL_COLUMNS,
    *("power_kw", "firm_kw", "revenue", "energy_cost_change", "shortfall_cost_change", "total_change"),
]


@dataclass(frozen=True, eq=False, repr=False)
class FlexResult:
    """The baseline, and the fleet's answer to each call. Each slot is offered on its own."""

    baseline: Result
    envelope: pd.DataFrame
    profiles: np.ndarray  # fleet power under each call: the envelope's rows by steps
    slot_hours: float
    bids: pd.DataFrame | None = None  # None if the scenario describes no product
    notes: list[str] = field(default_factory=list)

    def __repr__(self) -> str:
        return f"<FlexResult: {len(self.envelope)} calls of {self.slot_hours:g} h on {self.baseline!r}>"

    @property
    def responses(self) -> pd.DataFrame:
        """A row for each call and step: the fleet's power, which shows the rebound."""
        times = self.baseline.scenario.times
        calls = self.envelope[CALL_COLUMNS].iloc[np.repeat(np.arange(len(self.envelope)), len(times))]
        steps = np.tile(np.arange(len(times)), len(self.envelope))
        return calls.reset_index(drop=True).assign(time=times[steps], power_kw=self.profiles.ravel())

    def write(self, out: str | Path, report: bool = True) -> Path:
        """Write the baseline's result folder with the envelope in it, whole or not at all."""
        with whole_folder(out, inputs=self.baseline.scenario.inputs) as folder:
            write_files(self.baseline, folder)
            write_csv(folder / "envelope.csv", self.envelope)
            write_csv(folder / "profiles.csv", self.responses)
            if self.bids is not None:
                write_csv(folder / "bids.csv", self.bids)
            about = {"format": FORMAT, "slot_hours": self.slot_hours, "notes": self.notes}
            (folder / "flex.json").write_text(json.dumps(about, indent=2) + "\n", encoding="utf-8")
            if report:
                from v2gpyomo.report import write_report

                write_report(folder / "report.html", self.baseline, self)
        return Path(out)


def read_flex(folder: str | Path) -> FlexResult:
    """Open a folder that `flex` wrote."""
    folder = Path(folder)
    baseline = read_result(folder)

    def table(name: str, columns: list[str]) -> pd.DataFrame:
        stored = StoredTable(folder / name, columns, [])

        def column(key: str) -> object:
            if key in ("start", "end"):
                return pd.to_datetime(stored.seconds(key), unit="s", utc=True).tz_convert(
                    baseline.scenario.times.tz
                )
            return stored.text(key) if key in ("product", "direction") else stored.numbers(key)

        return pd.DataFrame({key: column(key) for key in columns})

    envelope, power = table("envelope.csv", ENVELOPE_COLUMNS), table("profiles.csv", ["power_kw"])["power_kw"]
    bids = table("bids.csv", BID_COLUMNS) if (folder / "bids.csv").exists() else None
    try:
        about = json.loads((folder / "flex.json").read_text(encoding="utf-8"))
        profiles = power.to_numpy().reshape(len(envelope), baseline.scenario.steps)
        return FlexResult(
            baseline, envelope, profiles, float(about["slot_hours"]), bids, list(about["notes"])
        )
    except (OSError, ValueError, KeyError, TypeError) as error:
        raise InputError(
            Problem(f"is not a whole flex result ({error}). Run flex again.", str(folder))
        ) from None
