"""The regions' power, and when each is at its limit."""

import numpy as np
import pandas as pd

from v2gpyomo.results.plan import Plan
from v2gpyomo.scenario.scenario import Scenario

_NEAR = 1e-3  # of the limit, and in kW: an iterative method ends a little inside it


def region_power(scenario: Scenario, plan: Plan) -> np.ndarray:
    """The sum of each region's meters, as regions by steps."""
    return scenario.region_members.astype(float) @ plan.station_power


def at_limit(scenario: Scenario, plan: Plan) -> np.ndarray:
    """As regions by steps: 1 at the import limit, -1 at the export limit, else 0."""
    power = region_power(scenario, plan)
    drawing, feeding = (
        sign * power >= (1 - _NEAR) * scenario.region_profiles(column) - _NEAR
        for sign, column in ((1, "max_import_kw"), (-1, "max_export_kw"))
    )
    return np.where(drawing, 1, np.where(feeding, -1, 0))


def region_limits(scenario: Scenario, plan: Plan) -> pd.DataFrame:
    """A row for each region, the longest at a limit first."""
    power, binding = region_power(scenario, plan), at_limit(scenario, plan)
    table = pd.DataFrame(
        {
            "region": scenario.regions.index,
            "stations": scenario.region_members.sum(axis=1),
            "peak_import_kw": power.max(axis=1, initial=0.0),
            "peak_export_kw": (-power).max(axis=1, initial=0.0) + 0.0,
            "hours_at_import_limit": scenario.dt * (binding > 0).sum(axis=1),
            "hours_at_export_limit": scenario.dt * (binding < 0).sum(axis=1),
        }
    )
    return table.iloc[np.argsort(-(binding != 0).sum(axis=1), kind="stable")].reset_index(drop=True)
