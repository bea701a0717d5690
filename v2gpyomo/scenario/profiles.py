"""Gather a scenario's series, and tie them to the stations and the terms that name them."""

import re
from collections.abc import Iterable
from dataclasses import dataclass, field

import numpy as np

from v2gpyomo.errors import InputError, Problem, did_you_mean
from v2gpyomo.files.series.columns import Series
from v2gpyomo.files.series.elcom import ELCOM_HEADERS, ElcomTariffs
from v2gpyomo.files.series.grid import Grid
from v2gpyomo.files.series.plain import plain_series
from v2gpyomo.files.series.sources import ElcomSeries
from v2gpyomo.files.tables.headers import header_key, match_headers
from v2gpyomo.files.tables.table import Table, quoted
from v2gpyomo.scenario.columns import PROFILE_COLUMNS
from v2gpyomo.scenario.config import Config
from v2gpyomo.scenario.declared_series import DeclaredSeries, NoOperatorError
from v2gpyomo.scenario.inputs import Inputs
from v2gpyomo.scenario.typed_table import TypedTable

_TERM_PROFILES = (
    ("tracking", "reference_kw"),
    ("flexibility_call", "reference_kw"),
    ("intraday_cost", "buy_price"),
    ("intraday_cost", "sell_price"),
)


@dataclass
class Profiles:
    """The series by name. `complete` is false if a file that could not be read may have held more."""

    usable: dict[str, Series] = field(default_factory=dict)
    unusable: dict[str, list[Problem]] = field(default_factory=dict)
    elcom: dict[str, tuple[ElcomSeries, ElcomTariffs]] = field(default_factory=dict)
    complete: bool = True
    declared: DeclaredSeries | None = None

    @property
    def names(self) -> list[str]:
        return [*self.usable, *self.unusable]


def read_profiles(inputs: Inputs, grid: Grid, given: Profiles | None = None) -> Profiles:
    """A fault in a column of `files.series` waits until it is used; one in `[series.NAME]` is a problem.

    The `given` series take the place of those of the same name, in sums too.
    """
    given = given or Profiles()
    profiles, settled = Profiles(dict(given.usable), dict(given.unusable)), set(given.names)
    homes: dict[str, Table] = {}
    for path in dict.fromkeys(inputs.files("series")):
        try:
            table = inputs.listed_table(path, "series", ["time"])
            found = plain_series(table, grid)
        except InputError as error:
            inputs.problems += error.problems
            profiles.complete = False
            continue
        for name, series in found.items():
            if name in settled:
                continue
            if name in homes:
                series = [
                    table.problem(
                        f'series "{name}" is also in {homes[name].name}. Rename one.', table.header_line
                    )
                ]
            homes[name] = table
            _store(profiles, name, series)
    profiles.declared = declared = DeclaredSeries(inputs, grid, homes, {**given.unusable, **given.usable})
    declared.elcom.update(given.elcom)
    profiles.elcom = declared.elcom
    for name in inputs.config.series:
        if name in settled:
            continue
        if name in homes and not declared.builds_on_column(name):
            inputs.warnings.append(
                f'[series.{name}] takes the place of the column "{name}" of {homes[name].name}.'
            )
        try:
            _store(profiles, name, declared.series(name))
        except NoOperatorError as error:  # each station may have its own
            _store(profiles, name, error.problems)
        except InputError as error:
            inputs.problems += error.problems
            _store(profiles, name, error.problems)
    return profiles


def respell(profiles: Profiles, wanted: Iterable[str]) -> None:
    """Let `price` find the column `Price`: a series takes the spellings under which it is asked for."""
    names = list(dict.fromkeys(wanted))
    spellings: dict[str, list[str]] = {}
    for known in profiles.names:
        spellings.setdefault(header_key(known), []).append(known)
    for name in names:
        if len(alike := spellings.get(header_key(name), [])) == 1 and name != alike[0]:
            _store(profiles, name, profiles.usable.get(alike[0]) or profiles.unusable[alike[0]])
            if alike[0] in profiles.elcom:
                profiles.elcom[name] = profiles.elcom[alike[0]]
    asked = set(map(header_key, names))
    for key, alike in spellings.items():
        if key in asked and len(alike) == 1 and alike[0] not in names:
            profiles.usable.pop(alike[0], None)
            profiles.unusable.pop(alike[0], None)


def named_series(stations: TypedTable) -> list[str]:
    cells = (cell for column in PROFILE_COLUMNS for cell in stations.values[column])
    return list(dict.fromkeys(cell for cell in cells if isinstance(cell, str)))


def check_station_profiles(stations: TypedTable, profiles: Profiles) -> None:
    """Put in the stations' own ElCom prices, and report the series that are unknown or at fault."""
    for column in PROFILE_COLUMNS:
        cells = stations.values[column]
        _put_elcom_prices(stations, cells, profiles)
        if profiles.complete:
            stations.problems += _unknown_series(stations.table, column, cells, profiles.names)
    for name in named_series(stations):
        stations.problems += profiles.unusable.get(name, [])
    for name in dict.fromkeys(stations.values["pv_profile"]):
        kwp = profiles.usable[name].kwp if name in profiles.usable else None
        if kwp and abs(kwp - 1) > 0.01:
            scale = profiles.declared.scale(name) if profiles.declared else 1
            stations.warnings.append(
                f'series "{name}" is for a plant of {kwp:g} kWp, and pv_kwp multiplies it again. '
                f"Set scale = {scale / kwp:.6g} under [series.{name}], and give each station its own pv_kwp."
            )


def term_series_problems(config: Config, profiles: Profiles) -> list[Problem]:
    """The built-in terms' series. The blocks check theirs too, but only once the tables are sound."""
    problems = []
    for term, key in _TERM_PROFILES:
        name = config.terms.get(term, {}).get(key)
        if not isinstance(name, str) or term in config.model.replace:
            continue
        problems += profiles.unusable.get(name, [])
        if profiles.complete and name not in profiles.names:
            problems.append(Problem(_no_such_series(key, name, profiles.names), key=("objective", term, key)))
    return problems


def _no_such_series(key: str, name: str, names: list[str]) -> str:
    hint = did_you_mean(name, names) or " Add it to series.csv or as [series.NAME]."
    if len(parts := re.split(r" *\+ *", name)) > 1 and set(parts) & set(names):
        listed = ", ".join(part if re.fullmatch(r"\d+(\.\d+)?", part) else f'"{part}"' for part in parts)
        hint = f" To add series, write sum = [{listed}] under [series.NAME], and put that NAME here."
    return f"{key} is {quoted(name)}, which is neither a number nor a series.{hint}"


def _unknown_series(table: Table, column: str, cells: np.ndarray, names: list[str]) -> list[Problem]:
    known = set(names)
    unknown = np.array([isinstance(cell, str) and cell not in known for cell in cells], dtype=bool)
    return table.problems(unknown, lambda row: _no_such_series(column, cells[row], names))


def _store(profiles: Profiles, name: str, series: Series | list[Problem]) -> None:
    profiles.usable.pop(name, None)
    profiles.unusable.pop(name, None)
    if isinstance(series, Series):
        profiles.usable[name] = series
    else:
        profiles.unusable[name] = series


def _put_elcom_prices(stations: TypedTable, cells: np.ndarray, profiles: Profiles) -> None:
    """A station's own operator and category hold in an ElCom series, and in any sum that has one in it."""
    table, declared = stations.table, profiles.declared
    if declared is None or not profiles.elcom:
        return
    own = {name: table.text(found[0]) for name, found in match_headers(table.headers, ELCOM_HEADERS).items()}
    blank = np.full(len(table), "", dtype=object)
    groups: dict[tuple[str, str, str], list[int]] = {}
    for row, group in enumerate(
        zip(cells, own.get("operator", blank), own.get("category", blank), strict=True)
    ):
        if isinstance(group[0], str) and any(group[1:]):
            groups.setdefault(group, []).append(row)
    causes: dict[int, str] = {}
    for (name, operator, category), members in groups.items():
        try:
            series = declared.for_station(name, operator, category)
        except InputError as error:
            cells[members], causes[members[0]] = np.nan, str(error.problems[0])
            continue
        if series is None or (
            name in profiles.usable and (series.values == profiles.usable[name].values).all()
        ):
            continue
        if np.ptp(series.values) == 0:
            cells[members] = float(series.values[0])
        else:
            cells[members] = own_name = f"{name} ({', '.join(filter(None, [operator, category]))})"
            _store(profiles, own_name, series)
    stations.problems += table.problems(np.isin(np.arange(len(table)), list(causes)), causes.__getitem__)
