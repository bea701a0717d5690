"""`v2gpyomo export`."""

from pathlib import Path
from typing import Annotated, Any

import typer

import v2gpyomo
from v2gpyomo.cli import common
from v2gpyomo.errors import InputError, count

_OCPP = {"ocpp2.1": "2.1", "ocpp2.0.1": "2.0.1", "ocpp1.6": "1.6"}
_OCPP_CHOICES = "--format ocpp2.1, ocpp2.0.1 or ocpp1.6"


def _ocpp_option(help: str, *names: str, metavar: str | None = None) -> Any:
    return typer.Option(*names, metavar=metavar, help=help, rich_help_panel="OCPP")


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
    model: common.Model = None,
    max_periods: Annotated[
        int | None, _ocpp_option("The most periods in one profile. A longer plan is split.", metavar="N")
    ] = None,
    unit: Annotated[
        str | None, _ocpp_option("Watts (the default), or amperes on each phase.", metavar="W|A")
    ] = None,
    voltage: Annotated[
        float | None,
        _ocpp_option("From phase to neutral, where no column gives it. Default: 230.", metavar="V"),
    ] = None,
    phases: Annotated[
        int | None, _ocpp_option("1 to 3, or 0 for DC, where no column gives them. Default: 3.", metavar="N")
    ] = None,
    profile_id: Annotated[
        int | None, _ocpp_option("The first id at a station; each EVSE takes two. Default: 1.", metavar="N")
    ] = None,
    stack_level: Annotated[
        int | None, _ocpp_option("A split plan also takes the level below. Default: 1.", metavar="N")
    ] = None,
    valid_from: Annotated[
        bool | None,
        _ocpp_option("Give each profile a validFrom, which some backends refuse.", "--valid-from"),
    ] = None,
    previous: Annotated[
        Path | None,
        _ocpp_option("The last export: cars keep their EVSEs, and profiles expire later.", metavar="FILE"),
    ] = None,
) -> None:
    """Write a result as OCPP charging profiles, or a scenario as Pyomo data, LP or MPS."""
    options = common.given(max_periods=max_periods, unit=unit, voltage=voltage, phases=phases)
    options |= common.given(profile_id=profile_id, stack_level=stack_level)
    options |= common.given(valid_from=valid_from, previous=previous)
    if (format or "").lower().startswith("ocpp") or Path(source, "summary.json").is_file():
        if station is not None or overrides or model:
            raise InputError(
                "--station, --set and --model are for exporting a scenario. Leave them out for a result."
            )
        _export_profiles(source, out, (format or "").lower(), options)
        return
    if options:
        flag = "--" + next(iter(options)).replace("_", "-")
        raise InputError(f"{flag} is for charging profiles. Name a result folder, and {_OCPP_CHOICES}.")
    v2gpyomo.export(common.load_scenario(source, overrides, model), out, format, station)
    common.say(f"Written to {out}.")


def _export_profiles(folder: str, out: Path, format: str, options: dict[str, Any]) -> None:
    if format not in _OCPP:
        raise InputError(f"a result is exported as charging profiles. Give {_OCPP_CHOICES}.")
    document = v2gpyomo.export_ocpp(folder, out, _OCPP[format], **options)
    common.warn(document["warnings"])
    common.say(f"{count(len(document['requests']), 'request')} for OCPP {document['ocpp']} written to {out}.")
