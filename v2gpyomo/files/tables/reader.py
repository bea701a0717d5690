"""Read a CSV, TSV, xlsx or JSON file to text cells."""

from __future__ import annotations

from collections.abc import Callable, Collection, Iterator
from functools import cache
from itertools import chain, islice
from pathlib import Path

import numpy as np
import pandas as pd

from v2gpyomo.errors import InputError, Problem
from v2gpyomo.files.limits import MAX_COLUMNS, MAX_FILE_BYTES, MAX_ROWS
from v2gpyomo.files.tables import layout
from v2gpyomo.files.tables.encoding import WESTERN, check_file, count_lines, detect_encoding
from v2gpyomo.files.tables.format import TableFormat
from v2gpyomo.files.tables.json_table import is_json, read_json_table
from v2gpyomo.files.tables.layout import Record
from v2gpyomo.files.tables.records import SAMPLE_ROWS, detect_separator, text_records
from v2gpyomo.files.tables.table import MOST_OF_A_KIND, Table, clean, quoted
from v2gpyomo.files.tables.workbook import is_workbook, workbook_records

_CELLS_AT_ONCE = 5_000  # few enough to stay in the processor's cache
_MOST_SHARED = 100_000  # distinct cells remembered for each column
_LONGEST_FOOTER = 60


def read_table(
    path: str | Path,
    format: TableFormat | None = None,
    *,
    expect: Collection[str] = (),
    ids: Collection[str] = (),
    keep: Callable[[str], bool] | None = None,
    first_rows: int | None = None,
    name: str | None = None,
    settings: str = "under [format]",
) -> Table:
    """Read a table however it was saved, or raise InputError.

    `expect` holds names that the header may have, which helps to find it. A row that starts with one of
    `ids` is never taken for a remark or a total. `keep` chooses columns by their header, to save memory.
    Messages call the file `name`, and tell the user to put a key of `format` where `settings` says.
    """
    path, format = Path(path), format or TableFormat()
    name = name or path.name
    check_file(path, name, MAX_FILE_BYTES)
    separator, warnings = None, []
    if is_workbook(path, name):
        records = workbook_records(path, name, format.sheet, expect, settings)
    else:
        remedy = f'Save it as UTF-8, or set its code page, such as encoding = "cp1250", {settings}.'
        encoding = detect_encoding(path, name, format.encoding, remedy)
        if is_json(path, encoding):
            return read_json_table(path, name, encoding, format, settings)
        if encoding == WESTERN and not format.encoding:
            warnings.append(
                f"{name} is not UTF-8, and was read as Windows Western. If letters look wrong: {remedy}"
            )
        if count_lines(path) > MAX_ROWS:
            raise _too_many_rows(name)
        separator = format.separator or detect_separator(path, encoding, expect)
        records = text_records(path, name, encoding, separator)

    top = list(islice(records, SAMPLE_ROWS + min(format.header_line or 0, MAX_ROWS)))
    at = _header_position(top, name, format, expect, settings)
    header_line, header = top[at][0], [clean(cell) for cell in top[at][1]]
    if len(header) > MAX_COLUMNS:
        raise InputError(
            Problem(f"has {len(header):,} columns; the limit is {MAX_COLUMNS:,}.", name, header_line)
        )
    headers = _distinct(header)
    notes = _notes(top[:at])
    below = top[at + 1 :]
    units = {}
    first = next((i for i, (_, cells) in enumerate(below) if layout.filled(cells)), None)
    if first is not None and layout.is_unit_row(below[first][1]) and below[first][1][0] not in ids:
        units = dict(zip(headers, map(clean, below.pop(first)[1]), strict=False))

    kept = [i for i, title in enumerate(headers) if keep is None or keep(title)]
    lines, columns = _read_body(islice(chain(below, records), first_rows), header, kept, name, notes, ids)
    # A separator at the end of each line makes a column with no name and no content.
    named = {headers[i]: cells for i, cells in zip(kept, columns, strict=True) if header[i] or cells.any()}
    cells = pd.DataFrame(named, index=pd.Index(lines, name="line"), dtype=object, copy=False)
    return Table(name, cells, header_line, separator, format, settings, units, notes, tuple(warnings))


def _too_many_rows(name: str) -> InputError:
    return InputError(Problem(f"has more than {MAX_ROWS:,} rows. Cut it to what you need.", name))


def _header_position(
    top: list[Record], name: str, format: TableFormat, expect: Collection[str], settings: str
) -> int:
    if not any(layout.filled(cells) for _, cells in top):
        raise InputError(Problem("is empty. It needs at least a row of column names.", name))
    if format.header_line:
        at = next((i for i, (line, cells) in enumerate(top) if line == format.header_line and cells), None)
    else:
        at = layout.find_header(top, expect)
    if at is None:
        message = f"has no row of column names. Add one, or give its line as header_line {settings}."
        raise InputError(Problem(message, name, format.header_line or 1))
    return at


def _distinct(header: list[str]) -> list[str]:
    """Give every column its own name. A repeat gains a star, which `match_headers` sees through."""
    names: dict[str, None] = {}
    for position, title in enumerate(header, start=1):
        title = " ".join(title.split()) or f"column {position}"
        while title in names:
            title += "*"
        names[title] = None
    return list(names)


def _notes(records: list[Record]) -> dict[int, str]:
    return {line: ", ".join(texts) for line, cells in records if (texts := layout.filled(cells))}


def _read_body(
    records: Iterator[Record],
    header: list[str],
    kept: list[int],
    name: str,
    notes: dict[int, str],
    ids: Collection[str],
) -> tuple[np.ndarray, list[np.ndarray]]:
    """Lines and columns. Rows are taken in batches, so that equal cells soon share one string."""
    width = len(header)
    batch_size = _CELLS_AT_ONCE // width + _LONGEST_FOOTER
    lines: list[np.ndarray] = []
    columns: list[list[np.ndarray]] = [[] for _ in kept]
    shared: list[dict[str, str]] = [{} for _ in kept]
    problems: list[Problem] = []
    held: list[Record] = []  # the last rows so far: they may be the footer
    done, count = False, 0
    while not done:
        fresh = list(islice(records, batch_size))
        batch, done = held + fresh, len(fresh) < batch_size
        cut = max(0, len(batch) - _LONGEST_FOOTER)
        if done:
            cut += layout.footer_start(batch[cut:], width, ids)
            notes.update(_notes(batch[cut:]))
        batch, held = batch[:cut], batch[cut:]
        rows = _regular_rows(batch, header, name, ids, problems)
        lines.append(np.array([line for line, _ in rows], dtype=np.int64))
        if (count := count + len(rows)) > MAX_ROWS:
            raise _too_many_rows(name)
        grid = [cells for _, cells in rows]
        for parts, position, seen in zip(columns, kept, shared, strict=True):
            parts.append(_clean_column([cells[position] for cells in grid], seen))
    if problems:
        more = len(problems) - MOST_OF_A_KIND
        rest = [Problem(f"and {more:,} more of this kind.", name)] if more > 0 else []
        raise InputError(problems[:MOST_OF_A_KIND] + rest)
    return np.concatenate(lines), [np.concatenate(columns.pop(0)) for _ in kept]


def _clean_column(cells: list[str], seen: dict[str, str]) -> np.ndarray:
    """`seen` holds the column's earlier cells, so that equal ones share one string."""
    if len(seen) > _MOST_SHARED:
        seen.clear()
    together = "".join(cells)
    plain = together.isascii() and together.isprintable() and "'" not in together and '"' not in together
    texts = list(map(str.strip if plain else cache(clean), cells))
    return np.fromiter(map(seen.setdefault, texts, texts), dtype=object, count=len(cells))


def _regular_rows(
    batch: list[Record], header: list[str], name: str, ids: Collection[str], problems: list[Problem]
) -> list[Record]:
    """Rows of the header's width, without empty rows, remarks and repeats of the header."""
    width, rows = len(header), []
    for record in batch:
        line, cells = record
        if len(cells) == width and cells[0][:1].isalnum() and cells[0].rstrip() != header[0]:
            rows.append(record)
            continue
        texts = [clean(cell) for cell in cells]
        if not any(texts) or (layout.is_comment(texts) and texts[0] not in ids) or texts == header:
            continue
        if not any(texts[width:]):
            rows.append((line, (cells + [""] * width)[:width]))
        elif len(problems) >= MOST_OF_A_KIND:
            problems.append(problems[-1])  # only counted
        else:
            extra = quoted(next(filter(None, texts[width:])))
            message = (
                f"the row has more cells than the header's {width}: {extra} is left over. "
                "Put quotation marks around a cell that holds the separator."
            )
            problems.append(Problem(message, name, line))
    return rows
