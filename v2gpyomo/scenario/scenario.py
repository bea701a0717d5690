"""A checked scenario on its time grid: what every later stage reads."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from v2gpyomo.errors import InputError, Problem, did_you_mean
from v2gpyomo.scenario.columns import OUTCOME_COLUMNS, TABLES
from v2gpyomo.scenario.config import Config
from v2gpyomo.scenario.notebook import summary_html
from v2gpyomo.scenario.origin import Contents, Origin
from v2gpyomo.scenario.regions import members, no_regions
from v2gpyomo.scenario.trips import AWAY, full_levels, locate_vehicles, trips_on_grid

T = TypeVar("T")
_KNOWN, _HANDED_OUT = "_known", "_handed_out"


class _Derived(cached_property[T]):
    """Cached for good in a settled scenario. In one that a user may edit, only while its contents stay."""

    def __get__(self, scenario: Any, owner: Any = None) -> Any:
        if scenario is None or scenario.origin is None or scenario.settled:
            return super().__get__(scenario, owner)
        contents, known = vars(scenario).get(_KNOWN, (scenario.origin.contents, {}))
        if not contents.matches(scenario):
            contents, known = Contents.of(scenario), {}
        vars(scenario)[_KNOWN] = contents, known
        if self.attrname not in known:
            known[self.attrname] = value = self.func(scenario)
            if isinstance(value, np.ndarray) and value.flags.owndata:  # no solve would see an edit to it
                value.flags.writeable = False
        return known[self.attrname]


@dataclass(frozen=True, eq=False, repr=False)
class Scenario:
    """Stations, cars, bookings and series, with every default filled in.

    `stations`, `vehicles` and `regions` are indexed by id and have the known columns: "no limit", "enough"
    and "none" are infinity, and a profile is a float or the name of a series. Unknown columns are text.
    `max_kwh`, `curtail` and `region` are there only if they were given.
    `bookings` has `vehicle`, `start`, `end`, `energy_kwh`, `required_kwh`, `to_station` (empty for a round
    trip), `booked_at`, `returned_at` and `cancelled_at` (NaT if none), also outside the horizon.

    The tables and series can be edited in place. Every command checks the edits, and works on a copy.
    """

    config: Config
    times: pd.DatetimeIndex  # the start of each step, in the scenario's time zone
    dt: float  # hours
    stations: pd.DataFrame
    vehicles: pd.DataFrame
    bookings: pd.DataFrame
    series: Mapping[str, np.ndarray]  # one value a step
    unusable_series: Mapping[str, Sequence[Problem]] = field(default_factory=dict)  # an error only if used
    path: Path | None = None  # the scenario file
    inputs: tuple[Path, ...] = ()  # every file that was read
    warnings: tuple[str, ...] = ()
    regions: pd.DataFrame = field(default_factory=no_regions)
    origin: Origin | None = None  # what it was when it was checked
    settled: bool = False  # a command's own copy, which it does not edit

    def __post_init__(self) -> None:
        if missing := [name for name in OUTCOME_COLUMNS if name not in self.bookings]:
            never = pd.Series(pd.NaT, self.bookings.index, self.times.dtype)
            object.__setattr__(self, "bookings", self.bookings.assign(**dict.fromkeys(missing, never)))

    def __repr__(self) -> str:
        return (
            f"<Scenario: {len(self.vehicles)} cars at {len(self.stations)} stations, "
            f"{len(self.trips)} trips, {self.steps} steps from {self.times[0].isoformat()}>"
        )

    def _repr_html_(self) -> str:
        tables = {kind: getattr(self, kind) for kind in TABLES}
        return summary_html(self.config, self.times, self.end, tables, self.series, self.warnings)

    def __getstate__(self) -> dict[str, Any]:
        state = {name: value for name, value in vars(self).items() if name != _KNOWN}
        return state | {"origin": None} if self.is_working_copy else state

    def handed_out(self) -> Scenario:
        """Mark a settled scenario as one that a user may come to hold, and edit, through a result."""
        vars(self)[_HANDED_OUT] = True
        return self

    @property
    def is_working_copy(self) -> bool:
        """Whether a command made it from a settled one, as a window or a part. It needs no checking."""
        return self.settled and _HANDED_OUT not in vars(self)

    @property
    def steps(self) -> int:
        return len(self.times)

    @property
    def end(self) -> pd.Timestamp:
        return self.times[-1] + pd.Timedelta(seconds=round(self.dt * 3600))

    def profile(self, value: float | str) -> np.ndarray:
        """A number or the name of a series, as one value a step."""
        if not isinstance(value, str):
            return np.full(self.steps, float(value))
        if value in self.unusable_series:
            raise InputError(self.unusable_series[value])
        if value not in self.series:
            hint = did_you_mean(value, self.series) or " Add it to series.csv or as [series.NAME]."
            raise InputError(f'there is no series "{value}".{hint}')
        return self.series[value]

    def station_profiles(self, column: str) -> np.ndarray:
        """A profile column of the stations, as stations by steps."""
        return self._profiles(self.stations[column])

    def region_profiles(self, column: str) -> np.ndarray:
        """A limit of the regions, as regions by steps."""
        return self._profiles(self.regions[column])

    def _profiles(self, cells: pd.Series) -> np.ndarray:
        codes, values = pd.factorize(cells)
        return np.array([self.profile(value) for value in values]).reshape(-1, self.steps)[codes]

    @_Derived
    def region_members(self) -> np.ndarray:
        """Whether a region holds a station, also through the regions inside it, as regions by stations."""
        return members(self.regions, self.stations)

    @property
    def max_kwh(self) -> np.ndarray:
        """The level up to which each car is charged. A column of the user's own is text, and not this."""
        return full_levels(self.vehicles)

    @property
    def may_curtail(self) -> np.ndarray:
        """Whether each station's solar power may be turned down."""
        given = "curtail" in self.stations and pd.api.types.is_bool_dtype(self.stations["curtail"])
        return self.stations["curtail"].to_numpy(bool) if given else np.zeros(len(self.stations), dtype=bool)

    @_Derived
    def base_kw(self) -> np.ndarray:
        """Load less solar power, as stations by steps."""
        solar = self.stations["pv_kwp"].to_numpy(float)[:, None] * self.station_profiles("pv_profile")
        return self.station_profiles("load_kw") - solar

    @_Derived
    def ready_kwh(self) -> np.ndarray:
        """The vehicles' optional profile column `ready_kwh`, as cars by steps."""
        if "ready_kwh" not in self.vehicles:
            return np.zeros((len(self.vehicles), self.steps))
        cells = self.vehicles["ready_kwh"].astype(object).replace("", 0.0)
        numbers = pd.to_numeric(cells, errors="coerce")
        try:
            return np.array([self.profile(value) for value in cells.mask(np.isfinite(numbers), numbers)])
        except InputError as error:
            raise InputError(f"the vehicles' ready_kwh is a number or a series, but {error}") from None

    @_Derived
    def trips(self) -> pd.DataFrame:
        """The bookings as trips on the grid, in the order of the vehicles and then of time.

        Columns: `vehicle`, `row` (its position in `vehicles`), `start`, `end`, `departure` and `arrival`
        (steps), `draw_kwh`, `need_kwh`, `on_road_kwh`, `to_station`.
        """
        return trips_on_grid(self.bookings, self.vehicles, self.times[0], self.steps, self.dt)

    @_Derived
    def location(self) -> np.ndarray:
        """Each car's station (its position in `stations`) in each step, or -1 while it is away."""
        return locate_vehicles(self.trips, self.vehicles, self.stations, self.steps)

    @property
    def parked(self) -> np.ndarray:
        return self.location != AWAY

    def at_stations(self, per_vehicle: np.ndarray) -> np.ndarray:
        """Sum values by car and step over the cars that are at each station."""
        cells = (self.location * self.steps + np.arange(self.steps))[self.parked]
        size = len(self.stations) * self.steps
        return np.bincount(cells, per_vehicle[self.parked], size).reshape(-1, self.steps).astype(float)

    def only_stations(self, stations: Sequence[str]) -> Scenario:
        """These stations with their cars. No one-way trip may lead out of them. Regions hold only these."""
        vehicles = self.vehicles[self.vehicles["station"].isin(stations)]
        bookings = self.bookings[self.bookings["vehicle"].isin(vehicles.index)]
        return replace(self, stations=self.stations.loc[list(stations)], vehicles=vehicles, bookings=bookings)
