"""`v2gpyomo export`."""

from pathlib import Path
from typing import Annotated

import typer

import v2gpyomo
from v2gpyomo.cli import common


def export(
    source: common.ScenarioArgument,
    out: Annotated[Path, typer.Option("--out", "-o", metavar="FILE", help="The file to write.")],
    format: Annotated[
        str | None, typer.Option(metavar="NAME", help="dat, lp or mps. Default: the file's ending.")
    ] = None,
    station: Annotated[str | None, typer.Option(metavar="ID", help="Only this station's model.")] = None,
    overrides: common.Overrides = None,
) -> None:
    """Write a scenario as Pyomo data for the files in models/, or as LP or MPS for any solver."""
    v2gpyomo.export(common.load_scenario(source, overrides), out, format, station)
    common.say(f"Written to {out}.")
