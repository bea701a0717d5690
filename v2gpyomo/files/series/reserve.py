"""Files of reserve markets: regelleistung.net's capacity results, and columns that name a direction."""

import re
from collections.abc import Callable
from dataclasses import replace

import numpy as np
import pandas as pd

from v2gpyomo.errors import InputError
from v2gpyomo.files.series.columns import Column
from v2gpyomo.files.series.sources import FileSeries
from v2gpyomo.files.series.stamps import Intervals
from v2gpyomo.files.series.time_columns import Stamps
from v2gpyomo.files.series.units import Unit, find_unit, parse_unit, timeless_capacity_unit
from v2gpyomo.files.tables.headers import header_key, listing, match_headers
from v2gpyomo.files.tables.table import Table, is_missing, quoted
from v2gpyomo.files.tables.times import CENTRAL_EUROPE, parse_clock_times

_HEADERS = ("DATE_FROM", "DATE_TO", "PRODUCT", "PRODUCTNAME", "TENDER_NUMBER")
_PRODUCT = re.compile(r"(NEGPOS|POS|NEG)_([01]\d|2[0-3])_([01]\d|2[0-4])", re.IGNORECASE)
_DIRECTIONS = {"POS": "inject", "NEG": "absorb", "NEGPOS": "both"}
_DIRECTION_WORDS = {
    "inject": {"pos", "positiv", "positive", "up", "upward", "upwards", "upp", "hausse"},
    "absorb": {"neg", "negativ", "negative", "down", "downward", "downwards", "ned", "baisse"},
    "both": {"symmetric", "symmetrisch", "negpos"},
}
# Older files have the codes.
_COUNTRIES = {
    **{"at": "austria", "be": "belgium", "ch": "switzerland", "cz": "czech", "de": "germany"},
    **{"dk": "denmark", "fr": "france", "nl": "netherlands", "si": "slovenia", "deutschland": "germany"},
}


def is_capacity_result(table: Table) -> bool:
    found = match_headers(table.headers, _HEADERS)
    return "DATE_FROM" in found and bool({"PRODUCT", "PRODUCTNAME"} & set(found)) and bool(_prices(table))


def capacity_column(
    source: FileSeries, table: Table, choose: Callable[[Table, dict[str, str]], Table]
) -> Column:
    """One direction's price in each block, or InputError. `choose` keeps the rows that `where` asks for."""
    headers = {name: found[0] for name, found in match_headers(table.headers, _HEADERS).items()}
    product = headers.get("PRODUCT") or headers["PRODUCTNAME"]
    if not len(table):
        raise _fault(table, "has no rows under its header.")
    if any(text.upper().strip("_*") in _DIRECTIONS for text in source.where.values()):
        raise _fault(
            table, f'In place of `where`, set direction = "inject" (POS) or "absorb" (NEG) {table.settings}.'
        )
    tender = headers.get("TENDER_NUMBER")
    chosen = any(header_key(key) in header_key(tender or "") for key in source.where)
    table = choose(table, source.where | ({tender: "1"} if tender and not chosen else {}))
    table = _rows_in_direction(table, product, source.direction)
    header = _price_column(table, source.column)

    days, problems = parse_clock_times(table, headers["DATE_FROM"])
    empty = np.array([is_missing(text) for text in table.text(headers["DATE_FROM"])])
    problems += table.problems(empty, lambda _: f"{headers['DATE_FROM']} is empty. Fill it in.")
    if "DATE_TO" in headers and not problems:
        problems += table.problems(
            parse_clock_times(table, headers["DATE_TO"])[0].clock > days.clock,
            lambda _: "the product lasts for several days, and only daily ones are read. Remove the row.",
        )
    if problems:
        raise InputError(problems)
    zone = source.timezone or CENTRAL_EUROPE  # the market's clock, whatever the scenario's other files keep
    hours = np.array([text.split("_")[1:] for text in table.text(product)], dtype=int).astype(
        "timedelta64[h]"
    )
    start, end = (
        pd.DatetimeIndex(days.clock.astype("datetime64[D]") + hours[:, side])
        .tz_localize(zone, ambiguous=np.ones(len(table), bool), nonexistent="shift_forward")
        .as_unit("us")
        .asi8
        for side in (0, 1)
    )
    stamps = Stamps(table, headers["DATE_FROM"], [*headers.values()], days, None, [zone], pvgis=False)
    return Column(stamps, Intervals(start, end, end > start, zone), header, _unit(table, header, source.unit))


def in_direction(table: Table, direction: str, wanted: str | None) -> Table:
    """Only the columns whose header names the direction, or InputError."""
    kept = [header for header in table.headers if _words(header) & _DIRECTION_WORDS[direction]]
    if not any(header_key(wanted or "") in header_key(header) for header in kept):
        which = f' with "{wanted}" in its header' if wanted else ""
        raise _fault(
            table,
            f'no column{which} names the direction "{direction}". It has {listing(table.headers)}. Remove '
            f"direction {table.settings}, and choose with `column` or `where`.",
        )
    return replace(table, cells=table.cells[kept])


def _fault(table: Table, message: str) -> InputError:
    return InputError(table.problem(message, table.header_line))


def _words(text: str) -> set[str]:
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z][a-z])", " ", text)
    return {_COUNTRIES.get(word, word) for word in re.findall(r"[^\W_]+", spaced.casefold())}


def _prices(table: Table) -> list[str]:
    return [header for header in table.headers if "capacityprice" in header_key(header)]


def _rows_in_direction(table: Table, product: str, direction: str | None) -> Table:
    cells = table.text(product)
    blocks = [_PRODUCT.fullmatch(text) for text in cells]
    if problems := table.problems(
        np.array([not block or block[2] >= block[3] for block in blocks]),
        lambda row: (
            f"{product} is {quoted(cells[row])}, but only blocks like POS_00_04 are read. Remove the row."
        ),
    ):
        raise InputError(problems)
    directions = np.array([_DIRECTIONS[block[1].upper()] for block in blocks if block])
    there = [name for name in _DIRECTIONS.values() if name in directions]
    if direction not in there and (direction or len(there) > 1):
        options = " or ".join(f'"{name}" ({code})' for code, name in _DIRECTIONS.items() if name in there)
        cause = f'has no product in the direction "{direction}"' if direction else "has several directions"
        raise _fault(table, f"{cause}. Set direction = {options} {table.settings}.")
    return replace(table, cells=table.cells[directions == (direction or there[0])])


def _price_column(table: Table, wanted: str | None) -> str:
    """By words in any order, so that "Germany marginal" serves files of any year."""
    prices = _prices(table)
    fitting = [
        header
        for header in prices
        if _words(re.sub(r"\[.*", "", wanted or "")) <= _words(header) | {"capacity", "settlement"}
    ] or [header for header in prices if header_key(wanted or "") in header_key(header)]
    if wanted in fitting:
        return str(wanted)
    if len(fitting) == 1:
        return fitting[0]
    names = [re.sub(r"_?(SETTLEMENT)?CAPACITY_PRICE.*", "", header) for header in fitting or prices]
    if len(set(names)) < len(names):
        names = fitting or prices
    cause = "has several capacity prices" if fitting else f'has no capacity price "{wanted}"'
    raise _fault(table, f"{cause}. Set column {table.settings} to one of {listing(names)}.")


def _unit(table: Table, header: str, given: str | None) -> Unit:
    """This publisher adds /h to a price for an hour, so one without it is for the block."""
    timeless = timeless_capacity_unit(header)
    if timeless and re.search(rf"{re.escape(timeless)}[\])]?$", header):
        header = f"{timeless}/block"
    unit = parse_unit(given) if given else find_unit(header)
    if unit is None or unit.kind != "price":
        raise _fault(
            table,
            f'the unit of "{header}" is not understood. '
            f'Set unit = "EUR/MW/h" or "EUR/MW/block" {table.settings}.',
        )
    return unit
