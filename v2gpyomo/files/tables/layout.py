"""Tell a table's header and rows from the title, units and footer around them."""

import re
from collections.abc import Collection, Sequence
from itertools import pairwise

from v2gpyomo.files.tables.headers import header_key

Record = tuple[int, list[str]]  # the line on which a row starts, and its cells

_NUMBER = re.compile(r"[-+\N{MINUS SIGN}]?[\d.,'\s]*\d(?:[eE][-+]?\d+)?\s?%?")
_DATE = re.compile(
    r"(?:\w+[.,]+ )?(?:\d{1,4}[-./] ?\d\d?[-./] ?\d|\d{8}|\d\d?\W{1,2}[^\W\d]{3,}\W{1,2}\d\d"
    r"|[^\W\d]{3,}\.? \d\d?,? \d{4})"
)
_UNIT = re.compile(
    r"[(\[].*[)\]]|[-%°]\w?|[€$£]|[kM]?W[hp]?|km|h|min|hours?|text|id|EUR|CHF|USD|UTC"
    r"|\S+ ?/ ?(?:[kM]?Wh?|(?:100 ?)?km)"
    r"|[dmyjt]{2,4}[-./][dmyjt]{2}.*|hh:mm.*",
    re.IGNORECASE,
)
_TOTAL = re.compile(
    r"(?:(?:grand |sub)?totals?|totale|sum|summe|somme|gesamt\w*|average|mittelwert)\b:?", re.I
)


def filled(cells: Sequence[str]) -> list[str]:
    return [text for cell in cells if (text := cell.strip())]


def is_value(text: str) -> bool:
    """Whether a cell looks like a number or a date."""
    return bool(_NUMBER.fullmatch(text) or _DATE.match(text))


def is_comment(cells: Sequence[str]) -> bool:
    """A remark on a line of its own. An id such as `#12` has other cells beside it, and no space."""
    first = cells[0].lstrip() if cells else ""
    return first.startswith("#") and (
        len(filled(cells)) == 1 or (first[1:2] == " " and not first[2:].isdigit())
    )


def is_unit_row(cells: Sequence[str]) -> bool:
    """A row under the header that holds units: no values, and no id or time in its first cell."""
    texts = filled(cells)
    if not texts or any(map(is_value, texts)):
        return False
    first = cells[0].strip()
    if first.lower() in ("unit", "units", "einheit"):
        return True
    units = [text for text in texts if _UNIT.fullmatch(text) or re.search(r"\(.*[kM]?W.*\)", text)]
    return bool(units) and (not first or len(units) == len(texts))


def known_names(cells: Sequence[str], expect: Collection[str]) -> int:
    return len({header_key(cell) for cell in cells}.intersection(map(header_key, expect)))


def find_header(records: Sequence[Record], expect: Collection[str]) -> int | None:
    """The position of the header among a file's first rows; None if there are only values."""
    rows = [(at, texts) for at, (_, cells) in enumerate(records) if (texts := filled(cells))]
    rows = _without_remarks(rows, records)
    units = {
        at
        for (_, above), (at, texts) in pairwise(rows)
        if is_unit_row(records[at][1]) and len(above) >= max(2, len(texts)) and not any(map(is_value, above))
    }
    rows = [(at, texts) for at, texts in rows if at not in units]
    if expect and rows:
        keys = set(map(header_key, expect))
        hits = [
            len(keys.intersection(header_key(t) for t in texts if not t[0].isdigit())) for _, texts in rows
        ]
        if max(hits):
            # A title may hold one known word; the header is the wider of the two.
            best = max(range(len(rows)), key=lambda i: (hits[i], len(rows[i][1]) if hits[i] == 1 else 0))
            return rows[best][0]

    dated = [(at, len(texts) > 1 and any(map(_DATE.match, texts))) for at, texts in rows]
    body = next(
        (at for (at, this), (_, following) in pairwise([*dated, (0, True)]) if this and following), None
    )
    wordy = [
        (at, len(texts))
        for at, texts in rows
        if sum(map(is_value, texts[:2])) < min(2, len(texts))
        and not any(map(_DATE.match, texts))
        and not is_unit_row(records[at][1])
    ]
    if body is not None and (above := [(at, width) for at, width in wordy if at < body and width > 1]):
        return max(reversed(above), key=lambda row: row[1])[0]
    if body is not None:
        wordy = [(at, width) for at, width in wordy if at < body]
    valued = {at for at, texts in rows if any(map(is_value, texts))}
    last = max(valued, default=len(records))
    wordy = [(at, width) for at, width in wordy if at not in valued and at < last and width > 1] or wordy
    return max(wordy, key=lambda row: row[1])[0] if wordy else None


def _without_remarks(rows: list[Record], records: Sequence[Record]) -> list[Record]:
    """Some programs write the header itself as a remark, so only those above another header are left out."""
    plain = [(at, texts) for at, texts in rows if not is_comment(records[at][1])]
    if len(plain) == len(rows):
        return rows
    valued = [any(map(is_value, texts)) for _, texts in plain]
    headers = [
        at
        for i, (at, texts) in enumerate(plain)
        if len(texts) > 1 and not valued[i] and any(valued[i + 1 : i + 3])
    ]
    return [row for row in rows if row in plain or not headers or row[0] > headers[0]]


def footer_start(tail: Sequence[Record], width: int, ids: Collection[str]) -> int:
    """Where the footer starts among a table's last rows: totals, and remarks that fill too few cells."""
    start = len(tail)
    for at in reversed(range(len(tail))):
        cells = tail[at][1]
        texts = filled(cells)
        if not texts:
            continue
        after_gap = any(not filled(earlier) for _, earlier in tail[max(0, at - 20) : at])
        prose = bool(re.search(r"\S[\s:]+\S|:$|^\W+$", texts[0])) and not is_value(texts[0])
        alone = len(texts) == 1 and width > 1
        apart = after_gap and len(cells) != width and not is_value(texts[-1])
        label = re.match(r"[^\W\d][\w ]*:( |$)", texts[0]) and (
            len(cells) != width or len(texts) <= 2 < width
        )
        remark = _TOTAL.fullmatch(texts[0]) or label or (prose and (alone or apart))
        if not remark or texts[0] in ids:
            break
        start = at
    return start
