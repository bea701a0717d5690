"""What a sweep of calls finds, as data."""

from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from v2gpyomo.results.outcome import Outcome

BID_COLUMNS = ["product", "start", "end", "direction", "price_per_mwh", "volume_mw"]
CALL_COLUMNS = ["start", "direction", "price_per_mwh"]
ENVELOPE_COLUMNS = [
    *CALL_COLUMNS,
    *("power_kw", "firm_kw", "revenue", "energy_cost_change", "shortfall_cost_change", "total_change"),
]


@dataclass(frozen=True, eq=False, repr=False)
class Flexibility:
    """The baseline, and the fleet's answer to each call. Each slot is offered on its own."""

    baseline: Outcome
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
