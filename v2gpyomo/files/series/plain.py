"""`series.csv`: a `time` column, and one column for each series."""

import re

from v2gpyomo.errors import InputError, Problem
from v2gpyomo.files.series.columns import Column, Series, columns_on_grid
from v2gpyomo.files.series.grid import Grid
from v2gpyomo.files.series.stamps import find_intervals
from v2gpyomo.files.series.time_columns import read_stamps
from v2gpyomo.files.series.units import find_unit, timeless_capacity_unit
from v2gpyomo.files.tables.table import Table

_BRACKETS = re.compile(r"\s*[(\[]((?:[^()\[\]]|\([^()]*\))*)[)\]]$")


def plain_series(table: Table, grid: Grid, only: str | None = None) -> dict[str, Series | list[Problem]]:
    """Each column (or `only` the one of that name) by name, or why it cannot be used.

    Raises InputError if the times are at fault.
    A unit in brackets, as in `spot (EUR/MWh)`, is converted and is no part of the name.
    """
    stamps = read_stamps(table)
    intervals = find_intervals(stamps, grid, "start")
    found: dict[str, Series | list[Problem]] = {}
    for header in table.headers:
        if header in stamps.used:
            continue
        name = header.rstrip("*")
        brackets = _BRACKETS.search(name)
        if unit := find_unit(brackets[1] if brackets else ""):
            name = _BRACKETS.sub("", name)
        if only not in (None, name):
            continue
        if name in found:
            found[name] = [
                Problem(f'two columns are called "{name}". Rename one.', table.name, table.header_line)
            ]
            continue
        try:
            unit = unit or find_unit(table.units.get(header, ""))
            stated = f"{header} {table.units.get(header, '')}"
            series = columns_on_grid(name, [Column(stamps, intervals, header, unit)], grid)
            if timeless := timeless_capacity_unit(stated):
                series.warnings.append(
                    f'{table.name}: "{header}" is not converted, since {timeless} does not say for how long. '
                    f"For a price of reserve, write {timeless}/h or {timeless}/block."
                )
            found[name] = series
        except InputError as error:
            found[name] = error.problems
    return found
