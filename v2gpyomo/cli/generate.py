"""`v2gpyomo generate`."""

from typing import Annotated

import typer

import v2gpyomo
from v2gpyomo.cli import common
from v2gpyomo.errors import count


def generate(
    vehicles: Annotated[int, typer.Option(metavar="N", help="The number of cars.")],
    out: common.Out,
    seed: Annotated[int, typer.Option(metavar="S", help="The same seed gives the same files.")] = 0,
    days: Annotated[int, typer.Option(metavar="D", help="The length of the horizon.")] = 1,
    history_days: Annotated[
        int, typer.Option(metavar="D", help="Days of bookings before the horizon, to learn forecasts from.")
    ] = 0,
    regime: Annotated[
        str,
        typer.Option(
            metavar="NAME",
            help="`cost`: energy cost alone. `tracking`: also a flat fleet profile. "
            "`surplus`: the same with more solar power than the fleet can take, which is hard to solve.",
        ),
    ] = "cost",
) -> None:
    """Write a synthetic scenario with the statistics of the paper's fleet."""
    with common.live_status("Generating the fleet"):
        v2gpyomo.generate(vehicles, out, seed, days, history_days=history_days, regime=regime)
    common.say(f"A synthetic fleet of {count(vehicles, 'car')} over {count(days, 'day')} is in {out}.")
