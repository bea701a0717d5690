"""Gather a scenario's series, and tie them to the stations and the terms that name them."""

from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np

from v2gpyomo.errors import InputError, Problem, did_you_mean
from v2gpyomo.files.series.columns import Series
from v2gpyomo.files.series.download import downloaded_series
from v2gpyomo.files.series.elcom import ELCOM_HEADERS, ElcomTariffs
from v2gpyomo.files.series.grid import Grid
from v2gpyomo.files.series.plain import plain_series
from v2gpyomo.files.series.sources import ElcomSeries, FileSeries, TariffSeries
from v2gpyomo.files.series.tariff import tariff_series
from v2gpyomo.files.tables.headers import header_key, match_headers
from v2gpyomo.files.tables.table import Table, quoted
from v2gpyomo.scenario.columns import PROFILE_COLUMNS
from v2gpyomo.scenario.config import Config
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

    @property
    def names(self) -> list[str]:
        return [*self.usable, *self.unusable]


def read_profiles(inputs: Inputs, grid: Grid) -> Profiles:
    """A fault in a column of `files.series` waits until it is used; one in `[series.NAME]` is a problem."""
    profiles = Profiles()
    homes: dict[str, str] = {}
    for path in dict.fromkeys(inputs.files("series")):
        try:
            table = inputs.listed_table(path, "series", ["time"])
            found = plain_series(table, grid)
        except InputError as error:
            inputs.problems += error.problems
            profiles.complete = False
            continue
        for name, series in found.items():
            if name in homes:
                series = [
                    table.problem(f'series "{name}" is also in {homes[name]}. Rename one.', table.header_line)
                ]
            homes[name] = table.name
            _store(profiles, name, series)
    for name, source in inputs.config.series.items():
        if name in homes:
            inputs.warnings.append(
                f'[series.{name}] takes the place of the column "{name}" of {homes[name]}.'
            )
        try:
            _store(profiles, name, _declared(name, source, inputs, grid, profiles))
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
        for name in profiles.elcom:
            _put_elcom_prices(stations, cells, np.flatnonzero(cells == name), *profiles.elcom[name])
        if profiles.complete:
            stations.problems += _unknown_series(stations.table, column, cells, profiles.names)
    for name in named_series(stations):
        stations.problems += profiles.unusable.get(name, [])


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


def _declared(
    name: str, source: FileSeries | TariffSeries | ElcomSeries, inputs: Inputs, grid: Grid, profiles: Profiles
) -> Series | list[Problem]:
    if isinstance(source, TariffSeries):
        series = tariff_series(name, source, grid)
    else:
        expect = ELCOM_HEADERS if isinstance(source, ElcomSeries) else ()
        format, key = source.over(inputs.config.format), ("series", name, "file")
        table = inputs.table(Path(source.file), format, key, f"under [series.{name}]", expect)
        if isinstance(source, FileSeries):
            series = downloaded_series(name, source, table, grid)
        else:
            tariffs = ElcomTariffs(source, table, grid.times[0].year)
            profiles.elcom[name] = (source, tariffs)
            inputs.warnings += tariffs.warnings
            if source.operator is None:
                message = f'series "{name}" has no operator. Give one here, or to each station that uses it.'
                return [Problem(message, key=("series", name))]
            prices = np.full(len(grid.times), tariffs.price(source.operator, source.category))
            series = Series(prices, f"{table.name}, {source.operator}, {source.category}", tariffs.unit)

    theirs, ours = series.unit and series.unit.currency, inputs.config.currency.upper()
    labelled = "currency" in inputs.config.model_fields_set and len(ours) == 3
    if theirs and labelled and theirs != ours and source.scale == 1:
        inputs.warnings.append(
            f'series "{name}" is in {theirs}, not {ours}. Give the exchange rate as its scale.'
        )
    return replace(series, values=series.values * source.scale + source.offset)


def _put_elcom_prices(
    stations: TypedTable, cells: np.ndarray, rows: np.ndarray, source: ElcomSeries, tariffs: ElcomTariffs
) -> None:
    table = stations.table
    own = {name: table.text(found[0]) for name, found in match_headers(table.headers, ELCOM_HEADERS).items()}
    blank = np.full(len(table), "", dtype=object)
    groups: dict[tuple[str | None, str], list[int]] = {}
    for row, operator, category in zip(
        rows, own.get("operator", blank)[rows], own.get("category", blank)[rows], strict=True
    ):
        groups.setdefault((operator or source.operator, category or source.category), []).append(row)
    causes: dict[int, str] = {}
    for (operator, category), members in groups.items():
        try:
            if operator is not None and (operator, category) != (source.operator, source.category):
                cells[members] = tariffs.price(operator, category) * source.scale + source.offset
        except InputError as error:
            cells[members], causes[members[0]] = np.nan, str(error.problems[0])
    stations.problems += table.problems(np.isin(np.arange(len(table)), list(causes)), causes.__getitem__)
