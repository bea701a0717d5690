"""`v2gpyomo export`."""

from pathlib import Path
from typing import Annotated

import typer

import v2gpyomo
from v2gpyomo.cli import common
from v2gpyomo.errors import InputError, count

_OCPP = {"ocpp2.1": "2.1", "ocpp2.0.1": "2.0.1", "ocpp1.6": "1.6"}
_OCPP_CHOICES = "--format ocpp2.1, ocpp2.0.1 or ocpp1.6"


def export(
    source: Annotated[
        str,
        typer.Argument(metavar="SOURCE", help="A scenario for dat, lp and mps; a result folder for OCPP."),
    ],
    out: Annotated[Path, typer.Option("--out", "-o", metavar="FILE", help="The file to write.")],
    format: Annotated[
        str | None,
        typer.Option(
            metavar="NAME", help="dat, lp or mps (default: the file's ending); ocpp2.1, ocpp2.0.1 or ocpp1.6."
        ),
    ] = None,
    station: Annotated[str | None, typer.Option(metavar="ID", help="Only this station's model.")] = None,
    overrides: common.Overrides = None,
    max_periods: Annotated[
        int | None,
        typer.Option(metavar="N", help="OCPP: the most periods in one profile. A longer plan is split."),
    ] = None,
) -> None:
    """Write a result as OCPP charging profiles, or a scenario as Pyomo data, LP or MPS."""
    if (format or "").lower().startswith("ocpp") or Path(source, "summary.json").is_file():
        if station is not None or overrides:
            raise InputError("--station and --set are for exporting a scenario. Leave them out for a result.")
        _export_profiles(source, out, (format or "").lower(), max_periods)
        return
    if max_periods is not None:
        raise InputError(
            f"--max-periods is for charging profiles. Name a result folder, and {_OCPP_CHOICES}."
        )
    v2gpyomo.export(common.load_scenario(source, overrides), out, format, station)
    common.say(f"Written to {out}.")


def _export_profiles(folder: str, out: Path, format: str, max_periods: int | None) -> None:
    if format not in _OCPP:
        raise InputError(f"a result is exported as charging profiles. Give {_OCPP_CHOICES}.")
    document = v2gpyomo.export_ocpp(folder, out, _OCPP[format], max_periods)
    common.warn(document["warnings"])
    common.say(f"{count(len(document['requests']), 'request')} for OCPP {document['ocpp']} written to {out}.")
