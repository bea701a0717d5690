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
    regions: Annotated[
        int, typer.Option(metavar="N", help="Feeders and substations, a third of them weak.")
    ] = 0,
    minimum_power: Annotated[
        bool, typer.Option("--minimum-power", help="Chargers stop below 6 A, as real ones do.")
    ] = False,
    shared_chargers: Annotated[
        bool,
        typer.Option("--shared-chargers", help="Three or more cars have chargers for two thirds of them."),
    ] = False,
    cancellations: Annotated[
        bool, typer.Option("--cancellations", help="15% of the bookings are cancelled.")
    ] = False,
    late_returns: Annotated[
        bool, typer.Option("--late-returns", help="Half of the trips end late, the rest early.")
    ] = False,
) -> None:
    """Write a synthetic scenario with the statistics of the paper's fleet."""
    with common.live_status("Generating the fleet"):
        v2gpyomo.generate(
            vehicles,
            out,
            seed,
            days,
            history_days=history_days,
            regime=regime,
            regions=regions,
            minimum_power=minimum_power,
            shared_chargers=shared_chargers,
            cancellations=cancellations,
            late_returns=late_returns,
        )
    common.say(f"A synthetic fleet of {count(vehicles, 'car')} over {count(days, 'day')} is in {out}.")
