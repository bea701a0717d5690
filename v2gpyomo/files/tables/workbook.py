"""The rows of an xlsx sheet, as text."""

import datetime as dt
import re
import warnings
import zipfile
from collections.abc import Collection, Iterator
from itertools import chain, islice
from pathlib import Path
from typing import Any

from v2gpyomo.errors import InputError, Problem, did_you_mean
from v2gpyomo.files.limits import MAX_FILE_BYTES
from v2gpyomo.files.tables.layout import Record, filled, known_names
from v2gpyomo.files.tables.records import SAMPLE_ROWS

_DAMAGED = "is not an xlsx workbook, or is damaged. Save it again as xlsx or CSV."
_LITERAL = re.compile(r'"[^"]*"|[\\_*].')  # in a number format: text that is only shown


def is_workbook(path: Path, name: str) -> bool:
    """By its first bytes, whatever the file is called."""
    with path.open("rb") as file:
        head = file.read(4)
    if head == b"\xd0\xcf\x11\xe0":
        raise InputError(Problem("is an old or encrypted Excel file. Save it as xlsx or CSV.", name))
    return head == b"PK\x03\x04"


def workbook_records(
    path: Path, name: str, sheet: str | None, expect: Collection[str], settings: str
) -> Iterator[Record]:
    import openpyxl

    try:
        with zipfile.ZipFile(path) as archive:
            if sum(entry.file_size for entry in archive.infolist()) > MAX_FILE_BYTES:
                message = f"unpacks to more than {MAX_FILE_BYTES / 1e6:,.0f} MB. Cut it to what you need."
                raise InputError(Problem(message, name))
            has_formulas = any(_holds_formulas(archive, part) for part in archive.namelist())
        with path.open("rb") as file, path.open("rb") as again:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")  # about styles, which are not read
                book = openpyxl.load_workbook(file, read_only=True, data_only=True)
                formulas = openpyxl.load_workbook(again, read_only=True) if has_formulas else None
            chosen = _choose_sheet(book, name, sheet, expect, settings)
            if formulas is not None:
                _require_results(chosen, formulas[chosen.title], name)
            yield from _rows(chosen)
    except InputError:
        raise
    except Exception:  # openpyxl passes on whatever its zip and XML readers raise
        raise InputError(Problem(_DAMAGED, name)) from None


def _holds_formulas(archive: zipfile.ZipFile, part: str) -> bool:
    if "worksheets/" not in part:
        return False
    with archive.open(part) as file:
        return any(b"f>" in block for block in iter(lambda: file.read(1 << 22), b""))


def _require_results(results: Any, formulas: Any, name: str) -> None:
    """A formula that was never calculated would read as an empty cell, and so take a default."""
    for sheet in (results, formulas):
        sheet.reset_dimensions()
    for result, cell in zip(
        *(chain.from_iterable(sheet.iter_rows()) for sheet in (results, formulas)), strict=True
    ):
        if cell.data_type == "f" and result.value is None and result.data_type == "n":
            message = f"the formula in {cell.coordinate} has no result. Open and save the workbook."
            raise InputError(Problem(message, name, cell.row))


def _choose_sheet(book: Any, name: str, wanted: str | None, expect: Collection[str], settings: str) -> Any:
    sheets = {sheet.title: sheet for sheet in book.worksheets}
    if wanted is not None:
        if wanted not in sheets:
            hint = did_you_mean(wanted, sheets) or f" It has: {', '.join(sheets)}."
            raise InputError(Problem(f'has no sheet "{wanted}".{hint}', name))
        return sheets[wanted]
    scores = {}
    for title, sheet in sheets.items():
        rows = [cells for _, cells in islice(_rows(sheet), SAMPLE_ROWS) if len(filled(cells)) > 1]
        hits = max((known_names(cells, expect) for cells in rows), default=0)
        scores[title] = (hits, len(rows) > 1, sheet.sheet_state == "visible")
    best = [title for title, score in scores.items() if score == max(scores.values())]
    if len(best) > 1 and scores[best[0]][1]:
        message = f'has several sheets that fit ({", ".join(best)}). Set sheet = "{best[0]}" {settings}.'
        raise InputError(Problem(message, name))
    return sheets[best[0]]


def _rows(sheet: Any) -> Iterator[Record]:
    sheet.reset_dimensions()  # some programs record a wrong size
    for line, cells in enumerate(sheet.iter_rows(), start=1):
        yield line, [_cell_text(cell) for cell in cells]


def _cell_text(cell: Any) -> str:
    value = cell.value
    if type(value) is int and re.fullmatch("00+", cell.number_format or ""):
        return str(value).zfill(len(cell.number_format))  # an id shown as 007
    if type(value) in (int, float) and "%" in _LITERAL.sub("", cell.number_format or ""):
        return f"{typed_text(round(value * 100.0, 12))}%"
    return typed_text(value)


def typed_text(value: Any) -> str:
    """A value of a workbook or of JSON as text that reads back as that value under any settings."""
    if value is None:
        return ""
    if isinstance(value, dt.datetime):
        # Spreadsheets keep times as fractions of a day, so 08:00 can come back as 07:59:59.999.
        return (value + dt.timedelta(milliseconds=500)).isoformat(timespec="seconds")
    if isinstance(value, float):
        text = str(int(value)) if value.is_integer() else repr(value)
        return f"{text}0" if re.fullmatch(r"-?[1-9]\d{0,2}\.\d{3}", text) else text  # not a thousands mark
    return str(value)
