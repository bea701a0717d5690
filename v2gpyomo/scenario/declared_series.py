"""The values of each `[series.NAME]`, on the horizon or on the wider span that a mean needs."""

import glob
import os
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np

from v2gpyomo.errors import InputError, Problem, did_you_mean
from v2gpyomo.files.series.averaging import clock_averaged
from v2gpyomo.files.series.columns import Series
from v2gpyomo.files.series.download import downloaded_series
from v2gpyomo.files.series.elcom import ELCOM_HEADERS, ElcomTariffs
from v2gpyomo.files.series.grid import Grid
from v2gpyomo.files.series.plain import plain_series
from v2gpyomo.files.series.sources import ElcomSeries, FileSeries, SumSeries, TariffSeries
from v2gpyomo.files.series.tariff import tariff_series
from v2gpyomo.files.tables.headers import header_key
from v2gpyomo.files.tables.table import Table
from v2gpyomo.scenario.inputs import Inputs

_DEEPEST_SUM = 50
_Customer = tuple[str, str]  # a station's own ElCom operator and category; "" where it has none


class NoOperatorError(InputError):
    """An ElCom series has no price until a station names its operator."""


class DeclaredSeries:
    """`columns` has the table of each series of `files.series`; `given` are there already."""

    def __init__(
        self, inputs: Inputs, grid: Grid, columns: dict[str, Table], given: dict[str, Series | list[Problem]]
    ) -> None:
        self._inputs, self._grid, self._columns = inputs, grid, columns
        self._given = given
        self._sources = {name: source for name, source in inputs.config.series.items() if name not in given}
        self._names = {*self._sources, *columns, *given}
        self._known: dict[tuple, Series | InputError] = {}
        self.elcom: dict[str, tuple[ElcomSeries, ElcomTariffs]] = {}

    def series(self, name: str) -> Series:
        """The series on the horizon, or InputError."""
        return self._read(name, self._grid, ("", ""), ())

    def for_station(self, name: str, operator: str, category: str) -> Series | None:
        """The series for a station's own operator and category; None if it holds no ElCom tariff."""
        name = self._spelled(name)
        if not any(isinstance(self._sources.get(part), ElcomSeries) for part in self._within(name, set())):
            return None
        return self._read(name, self._grid, (operator, category), ())

    def builds_on_column(self, name: str) -> bool:
        """Whether a sum adjusts the column of its own name."""
        return name in self._parts(name)

    def scale(self, name: str) -> float:
        source = self._sources.get(self._spelled(name))
        return source.scale if source else 1.0

    def _spelled(self, name: str) -> str:
        if name in self._names:
            return name
        alike = [known for known in self._names if header_key(known) == header_key(name)]
        return alike[0] if len(alike) == 1 else name

    def _parts(self, name: str) -> list[str]:
        if not isinstance(source := self._sources.get(name), SumSeries):
            return []
        return [self._spelled(part) for part in source.sum or [name] if isinstance(part, str)]

    def _within(self, name: str, seen: set[str]) -> Iterator[str]:
        waiting = [name]
        while waiting:
            if (part := waiting.pop()) not in seen:
                seen.add(part)
                waiting += self._parts(part)
                yield part

    def _read(self, name: str, grid: Grid, customer: _Customer, sums: tuple[str, ...]) -> Series:
        """`sums` are those that wait for this series."""
        source = self._sources.get(name)
        if not isinstance(source, SumSeries | ElcomSeries):
            customer = ("", "")
        key = (name, grid.starts[0], grid.step, len(grid.starts), customer)
        if key not in self._known:
            try:
                self._known[key] = (
                    self._adjusted(name, grid, customer, sums) if source else self._column(name, grid)
                )
            except InputError as error:
                self._known[key] = error
        if isinstance(known := self._known[key], InputError):
            raise known
        return known

    def _adjusted(self, name: str, grid: Grid, customer: _Customer, sums: tuple[str, ...]) -> Series:
        source, config = self._sources[name], self._inputs.config

        def plain(on: Grid) -> Series:
            if isinstance(source, SumSeries):
                return self._sum(name, source, on, customer, sums)
            if isinstance(source, TariffSeries):
                return tariff_series(name, source, on)
            if isinstance(source, ElcomSeries):
                return self._elcom(name, source, on, customer)
            return downloaded_series(name, source, self._tables(name, source), on)

        minutes = source.average_minutes
        series = clock_averaged(name, plain, minutes, grid) if minutes else plain(grid)
        theirs, ours = series.unit and series.unit.currency, config.currency.upper()
        labelled = "currency" in config.model_fields_set and len(ours) == 3
        if theirs and labelled and theirs != ours and source.scale == 1:
            self._inputs.warnings.append(
                f'series "{name}" is in {theirs}, not {ours}. Give the exchange rate as its scale.'
            )
        kwp = series.kwp and series.kwp * source.scale
        return replace(series, values=series.values * source.scale + source.offset, kwp=kwp)

    def _column(self, name: str, grid: Grid) -> Series:
        given = name in self._given
        series = self._given[name] if given else plain_series(self._columns[name], grid, only=name)[name]
        if isinstance(series, list):
            raise InputError(series)
        if not given:
            return series
        steps = (grid.starts - self._grid.starts[0]) // self._grid.step
        if steps[0] < 0 or steps[-1] >= len(series.values):
            raise InputError(f'series "{name}" has values for the horizon alone.')
        return replace(series, values=series.values[steps])

    def _sum(
        self, name: str, source: SumSeries, grid: Grid, customer: _Customer, sums: tuple[str, ...]
    ) -> Series:
        def fault(message: str) -> InputError:
            return InputError(Problem(message, key=("series", name, "sum")))

        if len(sums) > _DEEPEST_SUM:
            raise fault(f"sums are nested more than {_DEEPEST_SUM} deep. List their parts in one sum.")
        parts = []
        for part in self._parts(name):
            if part == name and name in self._columns:
                parts.append(self._column(name, grid))
            elif source.sum is None:
                raise fault(f'series "{name}" has nothing to average. Give it a file, or sum = ["OTHER"].')
            elif part in (chain := [*sums, name]):
                circle = " -> ".join([*chain[chain.index(part) :], part])
                raise fault(f"the sums run in a circle: {circle}. Take one of them out.")
            elif part in self._names:
                parts.append(self._read(part, grid, customer, (*sums, name)))
            else:
                hint = did_you_mean(part, self._names - {name})
                remedy = hint or " Add it to series.csv or as [series.NAME]; a number has no quotation marks."
                raise fault(f'series "{name}" adds "{part}", which is not a series.{remedy}')
        constant = sum(part for part in source.sum or () if not isinstance(part, str))
        values = sum((part.values for part in parts), np.full(len(grid.times), float(constant)))
        warnings = [warning for part in parts for warning in part.warnings] + self._mixtures(name, parts)
        origin = " + ".join(part if isinstance(part, str) else f"{part:g}" for part in source.sum or [name])
        units = [part.unit for part in parts if part.unit]
        # The parts are converted already, and each has had its own word about its currency.
        unit = (
            replace(units[0], text="per kWh" if units[0].kind == "price" else "kW", currency=None)
            if units
            else None
        )
        return Series(np.round(values, 12), origin, unit, warnings, parts[0].kwp if len(parts) == 1 else None)

    def _mixtures(self, name: str, parts: list[Series]) -> list[str]:
        """Warnings about parts that do not add up. A part with a scale is taken to be converted."""
        named = zip(self._parts(name), parts, strict=True)
        units = [part.unit for each, part in named if part.unit and (each == name or self.scale(each) == 1)]
        if len({unit.kind == "price" for unit in units}) > 1:
            return [f'series "{name}" adds a price and a power. Check its sum.']
        if len(currencies := sorted({unit.currency for unit in units if unit.currency})) > 1:
            return [
                f'series "{name}" adds {" and ".join(currencies)}. Give the exchange rate as a part\'s scale.'
            ]
        return []

    def _elcom(self, name: str, source: ElcomSeries, grid: Grid, customer: _Customer) -> Series:
        if name not in self.elcom:
            (table,) = self._tables(name, source)
            self.elcom[name] = (source, ElcomTariffs(source, table, self._grid.times[0].year))
            self._inputs.warnings += self.elcom[name][1].warnings
        tariffs = self.elcom[name][1]
        operator, category = customer[0] or source.operator, customer[1] or source.category
        if operator is None:
            message = f'series "{name}" has no operator. Give one here, or to each station that uses it.'
            raise NoOperatorError(Problem(message, key=("series", name)))
        prices = np.full(len(grid.times), tariffs.price(operator, category))
        return Series(prices, f"{tariffs.file}, {operator}, {category}, without VAT", tariffs.unit)

    def _tables(self, name: str, source: FileSeries | ElcomSeries) -> list[Table]:
        files = [source.file] if isinstance(source.file, str) else source.file
        if isinstance(source, FileSeries):
            files = [match for file in files for match in _matches(file)]
        expect = ELCOM_HEADERS if isinstance(source, ElcomSeries) else ()
        format, key = source.over(self._inputs.config.format), ("series", name, "file")
        return [
            self._inputs.table(Path(file), format, key, f"under [series.{name}]", expect)
            for file in dict.fromkeys(files)
        ]


def _matches(file: str) -> list[str]:
    """The files that a name with a star stands for. With none, the name, to be reported as missing."""
    if "*" not in file or os.path.exists(file):
        return [file]
    return sorted(glob.glob("*".join(map(glob.escape, file.split("*"))))) or [file]
