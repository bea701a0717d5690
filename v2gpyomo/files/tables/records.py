"""The rows of a delimited text file, each with the line on which it starts."""

import csv
import re
from collections.abc import Collection, Iterable, Iterator
from itertools import islice
from pathlib import Path

from v2gpyomo.errors import InputError, Problem
from v2gpyomo.files.tables.layout import Record, filled, find_header, is_value, known_names

SAMPLE_ROWS = 120
_SEPARATORS = "\t;|,"  # in a tie the comma loses, since it is also a decimal mark


def text_records(path: Path, name: str, encoding: str, separator: str) -> Iterator[Record]:
    with path.open(encoding=encoding, newline="") as file:
        yield from _split(file, name, separator)


def _split(lines: Iterable[str], name: str, separator: str) -> Iterator[Record]:
    ended = False

    def watched() -> Iterator[str]:
        nonlocal ended
        yield from lines
        ended = True

    reader = csv.reader(watched(), delimiter=separator, skipinitialspace=True)
    line = 1
    try:
        for cells in reader:
            if ended:  # only an open quotation makes the reader look past the last line
                raise csv.Error
            yield line, cells
            line = reader.line_num + 1
    except csv.Error:
        message = 'a quotation mark (") opens a cell that never ends, or a cell is far too long. Correct it.'
        raise InputError(Problem(message, name, line)) from None


def detect_separator(path: Path, encoding: str, expect: Collection[str]) -> str:
    """The separator under which the header has the known names, and the rows have the header's width."""
    with path.open(encoding=encoding, newline="") as file:
        lines = list(islice(iter(lambda: file.readline(100_000), ""), SAMPLE_ROWS))
    if lines and (declared := re.fullmatch(r'"?sep=(.)"?\s*', lines[0], re.IGNORECASE)):
        return declared[1]
    present = [mark for mark in _SEPARATORS if any(mark in line for line in lines)]
    if not present:
        return " " if _fit(lines, " ", expect)[0] > 1 else ","
    if len(present) == 1:
        return present[0]
    return max(present, key=lambda mark: _fit(lines, mark, expect))


def _fit(lines: list[str], separator: str, expect: Collection[str]) -> tuple[int, float, int]:
    """Known names in the header, the share of rows that fit it, and cells that are whole values."""
    records: list[Record] = []
    try:
        for record in _split(lines, "", separator):
            records.append(record)
    except InputError:
        pass  # the sample may end inside a quoted cell
    at = find_header(records, expect)
    if at is None or len(header := records[at][1]) < 2:
        return 0, 0.0, 0
    rows = [cells for _, cells in records[at + 1 :] if filled(cells)]
    fitting = sum(len(cells) > 1 and not filled(cells[len(header) :]) for cells in rows)
    values = sum(is_value(text) for cells in rows[:10] for text in filled(cells[: len(header)]))
    return known_names(header, expect), round((fitting + 1) / (len(rows) + 1), 1), values
