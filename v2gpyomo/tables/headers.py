"""Column names as people write them."""

import unicodedata
from collections.abc import Iterable
from difflib import get_close_matches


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
