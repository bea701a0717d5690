"""Column names as people write them."""

import unicodedata
from collections.abc import Collection, Iterable
from difflib import get_close_matches
from functools import lru_cache

from v2gpyomo.errors import InputError, Problem
from v2gpyomo.files.tables.table import Table, quoted

_MOST_LISTED = 20


@lru_cache(maxsize=4096)
def header_key(header: str) -> str:
    """What is left of a header without case, accents, spaces and punctuation."""
    return "".join(filter(str.isalnum, unicodedata.normalize("NFKD", header).casefold()))


def match_headers(headers: Iterable[str], known: Iterable[str]) -> dict[str, list[str]]:
    """For each known name that the table has, the headers that spell it: more than one is a fault."""
    names = {header_key(name): name for name in known}
    matches: dict[str, list[str]] = {}
    for header in headers:
        if name := names.get(header_key(header)):
            matches.setdefault(name, []).append(header)
    return matches


def near_misses(headers: Iterable[str], known: Iterable[str], cutoff: float = 0.8) -> dict[str, str]:
    """For each header that resembles a known name, that name."""
    names = {header_key(name): name for name in known}
    nearest = {header: get_close_matches(header_key(header), names, 1, cutoff) for header in headers}
    return {header: names[keys[0]] for header, keys in nearest.items() if keys}


def find_column(table: Table, part: str, prefer: Collection[str] = ()) -> str:
    """The header that `part` spells or is a unique part of, or InputError. `prefer` settles a tie."""
    key = header_key(part)
    for fitting in (
        [header for header in table.headers if header.rstrip("*") == part],
        [header for header in table.headers if key and header_key(header) == key],
        [header for header in table.headers if part.casefold() in header.casefold()],
        [header for header in table.headers if key and key in header_key(header)],
    ):
        fitting = [header for header in fitting if header in prefer] or fitting
        if len(fitting) == 1:
            return fitting[0]
        if fitting:
            message = f'"{part}" fits several columns: {listing(fitting)}. Give more of the header.'
            break
    else:
        message = f'has no column "{part}". It has {listing(table.headers)}.'
    raise InputError(Problem(message, table.name, table.header_line))


def listing(texts: Iterable[str]) -> str:
    """Names for a message; a long list is cut short."""
    names = list(texts)
    more = f" and {len(names) - _MOST_LISTED:,} more" if len(names) > _MOST_LISTED else ""
    return ", ".join(map(quoted, names[:_MOST_LISTED])) + more
