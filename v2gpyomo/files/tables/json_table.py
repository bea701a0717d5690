"""JSON as a table: its longest list of records, or its parallel lists."""

import json
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import pandas as pd

from v2gpyomo.errors import InputError, Problem
from v2gpyomo.files.limits import MAX_COLUMNS, MAX_JSON_BYTES
from v2gpyomo.files.tables.encoding import check_file
from v2gpyomo.files.tables.format import TableFormat
from v2gpyomo.files.tables.table import Table, clean
from v2gpyomo.files.tables.workbook import typed_text

_DEEPEST = 6


def is_json(path: Path, encoding: str) -> bool:
    with path.open(encoding=encoding) as file:
        head = "".join(file.read(200).split())
    return path.suffix.lower() == ".json" or head.startswith(('{"', '[{"'))


def read_json_table(path: Path, name: str, encoding: str, format: TableFormat, settings: str) -> Table:
    """Rows are numbered by record from 1, since JSON is often one long line."""
    check_file(path, name, MAX_JSON_BYTES)
    try:
        document = json.loads(path.read_text(encoding).lstrip("\ufeff"), parse_constant=lambda _: None)
    except json.JSONDecodeError as error:
        message = (
            f"is not valid JSON: {error.msg}, at column {error.colno}. Download it again, or correct it."
        )
        raise InputError(Problem(message, name, error.lineno)) from None
    except (RecursionError, ValueError):
        raise InputError(Problem("is nested too deeply, or holds a number that is too long.", name)) from None
    records = max(_record_lists(document, 0), key=len, default=[])
    headers = list(dict.fromkeys(key for record in records for key in record))
    if not headers or len(headers) > MAX_COLUMNS:
        raise InputError(Problem("holds no table: no list of records, and no lists of equal length.", name))
    columns = {clean(key): [clean(typed_text(record.get(key))) for record in records] for key in headers}
    cells = pd.DataFrame(columns, index=pd.RangeIndex(1, len(records) + 1, name="line"), dtype=object)
    top = document.items() if isinstance(document, dict) else ()
    notes = {-at: f"{key}: {value}" for at, (key, value) in enumerate(top) if isinstance(value, str)}
    return Table(name, cells, 1, None, format, settings, notes=notes, numbered="record")


def _record_lists(node: Any, depth: int) -> Iterator[list[dict[str, Any]]]:
    if depth > _DEEPEST:
        return
    if isinstance(node, list) and node and all(isinstance(item, dict) for item in node):
        yield node
        if len(node) == 1:
            yield from _record_lists(node[0], depth + 1)
    elif isinstance(node, dict):
        lists = {
            k: v for k, v in node.items() if isinstance(v, list) and v and not isinstance(v[0], dict | list)
        }
        longest = max(map(len, lists.values()), default=0)
        parallel = {key: values for key, values in lists.items() if len(values) == longest}
        if len(parallel) > 1:
            yield [dict(zip(parallel, row, strict=True)) for row in zip(*parallel.values(), strict=True)]
        for child in node.values():
            yield from _record_lists(child, depth + 1)
