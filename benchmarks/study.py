"""A study of price variants against a command for each: python -m benchmarks.study"""

import argparse
import json
import sys
import tempfile
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pandas as pd

import v2gpyomo
from benchmarks.markdown import DOCS, machine, rewrite, table
from benchmarks.process import DONE, Measured, run_limited

_LIMITS = 1_800, 16  # seconds and GB


def main(arguments: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser("python -m benchmarks.study", description=__doc__)
    parser.add_argument("--cars", type=int, default=1_440, help="default: %(default)s")
    parser.add_argument("--variants", type=int, default=12, help="default: %(default)s")
    parser.add_argument("--docs", action="store_true", help="write the table into docs/studies.md")
    options = parser.parse_args(arguments)
    setting = f"{machine()}\n\n{options.variants} price variants of {options.cars:,} synthetic cars."
    with tempfile.TemporaryDirectory() as scratch:
        rows = measure(Path(scratch), options.cars, options.variants)
    text = f"{setting}\n\n" + table(("Way", "Seconds", "Over separate commands", "Peak memory, GB"), rows)
    print(text)
    if options.docs:
        rewrite(DOCS / "studies.md", {"speed": text})


def measure(scratch: Path, cars: int, variants: int) -> list[list[str]]:
    """Each variant has its own file of series, with the spot price scaled."""
    fleet = v2gpyomo.generate(cars, scratch / "fleet")
    series, files = pd.read_csv(fleet / "series.csv"), []
    for number, scale in enumerate(np.linspace(0.5, 2, variants)):
        files.append(scratch / f"prices-{number}.csv")
        rise = (scale - 1) * series["spot"]
        scaled = series.assign(spot=series["spot"] + rise, dynamic=series["dynamic"] + rise)
        scaled.round(4).to_csv(files[-1], index=False)
    names = json.dumps([file.name for file in files])
    (scratch / "study.toml").write_text(f'base = "fleet"\n[vary]\n"files.series" = {names}\n')

    def separately(*flags: str) -> list[Measured]:
        return [
            _command("solve", fleet, "--set", f"files.series={file}", "--out", scratch / file.stem, *flags)
            for file in files
        ]

    ways = {"separate commands": separately(), "the same with --no-report": separately("--no-report")}
    for way in ("study", "study, nothing changed"):
        ways[way] = [_command("study", scratch, "--out", scratch / "study")]
    alone = [json.loads((scratch / file.stem / "summary.json").read_text())["objective"] for file in files]
    together = pd.read_csv(scratch / "study" / "comparison.csv")["objective"]
    if not np.allclose(together, alone, rtol=1e-3, atol=1e-3):
        raise SystemExit(f"The costs differ: {list(together)} in the study, and {alone} alone.")
    seconds = {way: sum(each.seconds for each in runs) for way, runs in ways.items()}
    return [
        [
            way,
            f"{seconds[way]:.1f}",
            f"{seconds[way] / seconds['separate commands']:.2f}",
            f"{max(each.peak_gb for each in runs):.2f}",
        ]
        for way, runs in ways.items()
    ]


def _command(*arguments: object) -> Measured:
    measured = run_limited([sys.executable, "-m", "v2gpyomo", *arguments], *_LIMITS)
    if measured.ended != DONE:
        raise SystemExit(f"{arguments[0]}: {measured.ended}. {measured.complaint}")
    return measured


if __name__ == "__main__":
    main()
