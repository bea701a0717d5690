"""Markdown tables, the machine that they were measured on, and their place in the docs."""

import os
import platform
import re
from collections.abc import Iterable, Mapping, Sequence
from importlib import metadata
from pathlib import Path

import psutil

from v2gpyomo import __version__

DOCS = Path(__file__).parents[1] / "docs"
NOTHING = "-"
_PACKAGES = {
    "pyomo": "Pyomo",
    "piqp": "PIQP",
    "highspy": "HiGHS",
    "pyscipopt": "PySCIPOpt",
}


def table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join("| " + " | ".join(str(cell).replace("|", "/") for cell in line) + " |" for line in lines)


def number(value: float | None, form: str) -> str:
    return NOTHING if value is None else format(value, form)


def rewrite(page: Path, sections: Mapping[str, str]) -> None:
    """Put each section between `<!-- begin NAME -->` and `<!-- end NAME -->`."""
    text = page.read_text(encoding="utf-8")
    for name, content in sections.items():
        begin, end = f"<!-- begin {name} -->", f"<!-- end {name} -->"
        if begin not in text or end not in text:
            raise SystemExit(f"{page} lacks the markers {begin} and {end}")
        text = f"{text[: text.index(begin)]}{begin}\n\n{content}\n\n{text[text.index(end) :]}"
    page.write_text(text, encoding="utf-8")


def machine() -> str:
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    cpuinfo = Path("/proc/cpuinfo")
    model = re.search(r"model name\s*: (.+)", cpuinfo.read_text()) if cpuinfo.exists() else None
    libraries = (f"{name} {metadata.version(package)}" for package, name in _PACKAGES.items())
    versions = ", ".join([f"v2gpyomo {__version__}", *libraries])
    return (
        f"{model[1] if model else platform.machine()}, {cores} cores, "
        f"{psutil.virtual_memory().total / 2**30:.0f} GB, {platform.system()}, "
        f"{psutil.cpu_percent(0.5):.0f}% busy before the run. Python {platform.python_version()}, {versions}."
    )
