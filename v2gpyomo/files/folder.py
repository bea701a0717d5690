"""Output written whole or not at all. A folder never replaces anything that is the user's."""

import json
import os
import shutil
import uuid
import zlib
from collections.abc import Collection, Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path

from v2gpyomo.errors import InputError

# Lists what was written, so that a later run can tell its own files from the user's.
MANIFEST = ".v2gpyomo"
_FILE_MANAGER_LITTER = {".DS_Store", "Thumbs.db", "desktop.ini"}


def check_destination(
    out: str | Path, *, kind: str = "result", inputs: Iterable[str | Path] = (), carried: Collection[str] = ()
) -> Path:
    """The folder's full path; an InputError unless it is new, empty, or earlier output of this kind.

    Any kind other than "result" is meant to be edited, and is replaced only while it is unchanged.
    `carried` names files there whose edits the new output takes over.
    """
    folder = Path(out).resolve()
    for path in inputs:
        if Path(path).resolve().is_relative_to(folder):
            raise InputError(f"{out} holds the input {Path(path).name}. Write to another folder.")
    if Path.cwd().resolve().is_relative_to(folder):
        raise InputError(f"{out} holds the working directory. Write to a folder of its own.")
    parent = next(path for path in folder.parents if path.exists())
    if not parent.is_dir():
        raise InputError(f"cannot create {out}: {parent} is a file.")
    if not os.access(parent, os.W_OK | os.X_OK):
        raise InputError(f"cannot create {out}: no permission to write in {parent}.")
    if folder.exists():
        if not folder.is_dir():
            raise InputError(f"{out} is a file. Name a folder.")
        if foreign := _first_foreign_file(folder, kind, carried):
            raise InputError(
                f"{out} holds {foreign}, which would be lost. Write to another folder, or empty this one."
            )
    return folder


@contextmanager
def whole_folder(
    out: str | Path, *, kind: str = "result", inputs: Iterable[str | Path] = (), carried: Collection[str] = ()
) -> Iterator[Path]:
    """A new directory to fill. It takes the place of `out` if the block ends without an exception."""
    inputs = tuple(inputs)
    folder = check_destination(out, kind=kind, inputs=inputs, carried=carried)
    draft = _draft_beside(folder)
    draft.mkdir()
    try:
        yield draft
        files = {name: _fingerprint(draft / name, kind) for name in _file_names(draft)}
        manifest = json.dumps({"kind": kind, "files": files}, sort_keys=True)
        (draft / MANIFEST).write_text(manifest + "\n", encoding="utf-8")
        # Again, since the block may have run for a long time.
        check_destination(out, kind=kind, inputs=inputs, carried=carried)
        _swap(draft, folder)
    finally:
        shutil.rmtree(draft, ignore_errors=True)


@contextmanager
def whole_file(path: Path, draft_suffix: str = "") -> Iterator[Path]:
    """A new file to write. It takes the place of `path` if the block ends without an exception."""
    draft = _draft_beside(path).with_suffix(draft_suffix)
    try:
        yield draft
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)


def _draft_beside(path: Path) -> Path:
    path.parent.mkdir(parents=True, exist_ok=True)
    return path.with_name(f".v2gpyomo-{uuid.uuid4().hex[:12]}")


def _swap(draft: Path, folder: Path) -> None:
    earlier = draft.with_name(draft.name + "-earlier")
    try:
        if folder.exists():
            folder.rename(earlier)
        draft.rename(folder)
    finally:
        if earlier.exists() and not folder.exists():
            earlier.rename(folder)
        shutil.rmtree(earlier, ignore_errors=True)


def _file_names(folder: Path) -> Iterator[str]:
    for path in folder.rglob("*"):
        if path.is_symlink() or not path.is_dir():
            yield path.relative_to(folder).as_posix()


def _fingerprint(path: Path, kind: str) -> int | None:
    return None if kind == "result" else zlib.crc32(path.read_bytes())


def _first_foreign_file(folder: Path, kind: str, carried: Collection[str]) -> str | None:
    try:
        manifest = json.loads((folder / MANIFEST).read_text(encoding="utf-8"))
        written = dict(manifest["files"]) if manifest["kind"] == kind else {}
    except (OSError, ValueError, KeyError, TypeError):
        written = {}
    if written and kind == "result":
        written["report.html"] = None  # `report` may have added it since
    for name in _file_names(folder):
        if name == MANIFEST or name in _FILE_MANAGER_LITTER or name in carried:
            continue
        if name not in written:
            return name
        if written[name] != _fingerprint(folder / name, kind):
            return f"an edited {name}"
    return None
