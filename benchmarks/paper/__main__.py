"""Rerun the paper's experiments on synthetic fleets. See docs/paper.md."""

import argparse
import sys
import tempfile
import time
from collections.abc import Sequence
from functools import partial
from pathlib import Path

from benchmarks.markdown import DOCS, machine, rewrite, table
from benchmarks.paper.convergence import figure_5
from benchmarks.paper.selling import figures_6_to_9
from benchmarks.paper.setting import FULL, QUICK
from benchmarks.paper.timing import figure_3, figure_4

_FIGURES = ("3", "4", "5", "6-9")
_VERDICTS = {True: "yes", False: "**no**", None: "open"}


def main(arguments: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser("python -m benchmarks.paper", description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("out/paper"), help="default: %(default)s")
    parser.add_argument("--figures", nargs="+", choices=_FIGURES, default=_FIGURES, help="default: all")
    parser.add_argument("--quick", action="store_true", help="tiny fleets, to see that everything runs")
    parser.add_argument("--docs", action="store_true", help="write the tables into docs/paper.md")
    options = parser.parse_args(arguments)
    if options.docs and (options.quick or set(options.figures) != set(_FIGURES)):
        parser.error("--docs needs the full run")
    options.out.mkdir(parents=True, exist_ok=True)

    experiments = {
        "3": figure_3,
        "4": figure_4,
        "5": figure_5,
        "6-9": partial(figures_6_to_9, out=options.out),
    }
    sections, claims = {"machine": machine(), "claims": ""}, []
    with tempfile.TemporaryDirectory() as scratch:
        for name in sorted(set(options.figures)):
            began = time.perf_counter()
            findings = experiments[name](QUICK if options.quick else FULL, Path(scratch))
            print(f"Figure {name}: {time.perf_counter() - began:.0f} s", file=sys.stderr)
            for file, figure in findings.figures.items():
                figure.write_html(options.out / f"{file}.html", include_plotlyjs="directory")
            claims += [(*claim[:3], _VERDICTS[claim.holds]) for claim in findings.claims]
            sections["claims"] = table(("Figure", "The paper", "Here", "Holds"), claims)
            sections[f"figure {name}"] = findings.tables
            text = "\n\n".join(f"## {title.capitalize()}\n\n{body}" for title, body in sections.items())
            (options.out / "tables.md").write_text(text + "\n", encoding="utf-8")
    print(f"{text}\n\nThe figures are in {options.out}.")
    if options.docs:
        rewrite(DOCS / "paper.md", sections)


if __name__ == "__main__":
    main()
