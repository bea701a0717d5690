"""The whole `solve` command with an ordinary block, over none: python -m benchmarks.own_block"""

import argparse
import json
import sys
import tempfile
from collections.abc import Sequence
from pathlib import Path

import v2gpyomo
from benchmarks.markdown import DOCS, machine, rewrite, table
from benchmarks.process import DONE, run_limited

_LIMITS = 900, 16  # seconds and GB
_BLOCKS = {
    "daily_cap": "a daily cap on each car's discharge, with an `if` on the step",
    "no_early_discharge": "a row for each car and step, with an `if` on the step",
    "taper": "a row for each car and step, which branches on the car's data",
    "wear_above_half": "a variable, a row and a cost for each car and step, and a parameter by id",
    "stock": "a total over the steps, with a fleet-level limit on it",
}


def main(arguments: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser("python -m benchmarks.own_block", description=__doc__)
    parser.add_argument("--cars", type=int, default=1_440, help="default: %(default)s")
    parser.add_argument("--repeats", type=int, default=2, help="the quickest counts; default: %(default)s")
    parser.add_argument("--blocks", nargs="+", choices=list(_BLOCKS), default=list(_BLOCKS))
    parser.add_argument("--docs", action="store_true", help="write the table into docs/benchmarks.md")
    options = parser.parse_args(arguments)
    with tempfile.TemporaryDirectory() as scratch:
        rows = measure(Path(scratch), options.cars, options.blocks, options.repeats)
    print(f"{machine()}\n\n{options.cars:,} synthetic cars, with the report.\n")
    print(text := table(("Block", "Seconds", "Over none", "Compile", "Solve", "Verify", "Cost"), rows))
    if options.docs:
        rewrite(DOCS / "benchmarks.md", {"own blocks": text})


def measure(scratch: Path, cars: int, blocks: Sequence[str], repeats: int) -> list[list[str]]:
    fleet, source = v2gpyomo.generate(cars, scratch / "fleet"), Path(__file__).with_name("ordinary_blocks.py")
    runs = {}
    for name in ("none", *blocks):
        names = {"none": [], "stock": ["stock", "evening_stock"]}.get(name, [name])
        setting = f"model.blocks={json.dumps([f'{source}:{each}' for each in names])}"
        runs[name] = min(
            (_solve(fleet, setting, scratch / name) for _ in range(repeats)), key=lambda run: run[0]
        )
    return [
        [
            _BLOCKS.get(name, name),
            f"{seconds:.1f}",
            f"{seconds / runs['none'][0]:.2f}",
            *(f"{summary['phases'][phase]:.1f}" for phase in ("compile", "solve", "verify")),
            f"{summary['objective']:,.2f}",
        ]
        for name, (seconds, summary) in runs.items()
    ]


def _solve(fleet: Path, setting: str, out: Path) -> tuple[float, dict]:
    command = [sys.executable, "-m", "v2gpyomo", "solve", fleet, "--set", setting, "--out", out]
    measured = run_limited(command, *_LIMITS)
    if measured.ended != DONE:
        raise SystemExit(f"{setting}: {measured.ended}. {measured.complaint}")
    return measured.seconds, json.loads((out / "summary.json").read_text())


if __name__ == "__main__":
    main()
