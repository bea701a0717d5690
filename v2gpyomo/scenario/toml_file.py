"""One TOML file: read however it was saved, with help for the usual slips and the line of each key."""

import re
import tomllib
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from v2gpyomo.errors import InputError, Problem
from v2gpyomo.files.limits import MAX_SCENARIO_BYTES
from v2gpyomo.files.tables.encoding import check_file, detect_encoding
from v2gpyomo.files.tables.table import quoted

_SLIPS = (
    (r"[\u2018\u2019\u201c-\u201e]", "Use straight quotation marks."),
    (r'"[^"]*\\', "Write a path with / or in single quotation marks."),
    (r"= *-?\d+,\d", "Write numbers with a decimal point."),
    (r"= *(True|False|TRUE|FALSE|yes|no)\b", "Write true or false."),
    (r"= *\d+[-./]\d+[-./]\d", "Write a time like 2024-06-04T00:00:00."),
    (r"= *\d\d?:\d\d", 'Write a time of day like "07:30".'),
    (r"^\s*[\w.]+ *:", "Write key = value."),
    (r"= *(?!true|false)[^\W\d]", "Put text in quotation marks."),
)
_MOST_LINES_TRIED = 200


def read_toml(path: Path, name: str) -> tuple[str, dict[str, Any]]:
    """The text and its keys, or InputError."""
    check_file(path, name, MAX_SCENARIO_BYTES)
    text = path.read_text(detect_encoding(path, name, None, "Save it as UTF-8."))
    text = text.lstrip("\ufeff").rstrip("\x1a")
    # Text pasted from a web page has no-break spaces, which TOML allows only inside strings.
    text = re.sub(r"(?m)^[^\n\"'#]*", lambda start: start[0].replace("\N{NO-BREAK SPACE}", " "), text)
    try:
        return text, tomllib.loads(text)
    except RecursionError:
        raise InputError(Problem("is nested too deeply to be a scenario.", name)) from None
    except ValueError as error:
        lines = text.split("\n")
        place = re.search(r"\(at line (\d+)", str(error))
        line = int(place[1]) if place else len(text.rstrip().split("\n"))
        cause, written = str(error).split(" (at ")[0], lines[line - 1].strip()
        slips = (remedy for slip, remedy in _SLIPS if re.search(slip, written))
        remedy = (
            "Give each key and table once."
            if cause.startswith("Cannot")
            else next(slips, "Correct the line.")
        )
        message = f"{quoted(written)} is not valid TOML ({cause[:1].lower()}{cause[1:]}). {remedy}"
        raise InputError(Problem(message, name, line)) from None


def line_of_key(text: str, key: Sequence[str]) -> int | None:
    """The line that sets a key. TOML parsers keep no places, so find the shortest start that has it."""
    lines = text.split("\n")
    mentions = [at for at, line in enumerate(lines) if key[-1] in line.split("#")[0]]
    for at in mentions[:_MOST_LINES_TRIED]:
        for until in range(at + 1, min(len(lines), at + _MOST_LINES_TRIED) + 1):
            try:
                keys: Any = tomllib.loads("\n".join(lines[:until]))
            except ValueError:
                continue  # inside a value that spans lines
            for part in key:
                keys = keys.get(part) if isinstance(keys, dict) else None
            if keys is not None:
                return at + 1
            break
    return None
