"""Find the encoding of a text file, and refuse what is not one."""

import codecs
from pathlib import Path

from v2gpyomo.errors import InputError, Problem

_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]
_BLOCK = 1 << 20
WESTERN = "cp1252"


def check_file(path: Path, name: str, most_bytes: int) -> None:
    """Refuse a file that is missing, unreadable or too large, before any of it is read."""
    try:
        if not path.is_file():
            cause = "this is a folder, not a file" if path.is_dir() else "there is no such file"
            raise InputError(Problem(f"{cause} ({path}).", name))
        size = path.stat().st_size
        path.open("rb").close()
    except OSError as error:
        raise InputError(Problem(f"cannot be read: {error.strerror}.", name)) from None
    if size > most_bytes:
        message = (
            f"has {size / 1e6:,.0f} MB; the limit is {most_bytes / 1e6:,.0f} MB. Cut it to what you need."
        )
        raise InputError(Problem(message, name))


def count_lines(path: Path) -> int:
    with path.open("rb") as file:
        return sum(block.count(b"\n") for block in iter(lambda: file.read(_BLOCK), b""))


def detect_encoding(path: Path, name: str, given: str | None, remedy: str) -> str:
    """What a byte-order mark says; else Unicode if it fits; else the given code page, or Windows Western."""
    with path.open("rb") as file:
        head = file.read(4096)
    if marked := next((encoding for mark, encoding in _MARKS if head.startswith(mark)), None):
        candidates = [marked]
    elif head.count(0) > len(head) / 4 and not (head[::2].count(0) > len(head) / 8 < head[1::2].count(0)):
        candidates = ["utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"]
    elif given and 0 in "a".encode(given):
        candidates = [given]
    elif head.startswith(b"%PDF") or sum(byte < 9 for byte in head) > max(2, len(head) / 100):
        raise InputError(Problem("is not a text file. Save it as CSV or xlsx.", name))
    else:
        candidates = ["utf-8", given or WESTERN]  # hardly any text in a code page is valid UTF-8
    for encoding in candidates:
        line = _first_undecodable_line(path, encoding)
        if line is None:
            return encoding
    raise InputError(Problem(f"the text is not {' or '.join(candidates)}. {remedy}", name, line))


def _first_undecodable_line(path: Path, encoding: str) -> int | None:
    decoder = codecs.getincrementaldecoder(encoding)()
    line = 1
    with path.open("rb") as file:
        try:
            while block := file.read(_BLOCK):
                line += decoder.decode(block).count("\n")
            decoder.decode(b"", final=True)
        except UnicodeDecodeError as error:
            return line + error.object[: error.start].count(b"\n")
        except UnicodeError:
            return line
    return None
