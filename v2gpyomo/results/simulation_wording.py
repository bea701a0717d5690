"""A simulation's figures in words, the same on the terminal and in the report."""

from collections.abc import Mapping
from typing import Any

from v2gpyomo.errors import count
from v2gpyomo.results.wording import amount

_FORECASTS = {
    "perfect": "every booking known",
    "known": "only the bookings made so far",
    "history": "the bookings made so far, and a buffer of energy",
}


def share(value: float) -> str:
    """Rounded down, so that one short trip in many is not 100%."""
    return f"{int(value * 1000 + 1e-9) / 10:g}%"


def rows(figures: Mapping[str, Any], currency: str) -> list[tuple[str, str]]:
    def outcome(prefix: str) -> str:
        cost, served = figures[f"{prefix}cost"], figures[f"{prefix}service_level"]
        return "unknown" if cost is None else f"{amount(cost)} {currency}, {share(served)} of trips served"

    target, kept = figures["service_level_target"], figures["saving_kept"]
    forecast = f"{figures['forecast']}: {_FORECASTS[figures['forecast']]}"
    plans = (
        f"{count(figures['plans'], 'plan')}, one every {figures['replan_hours']:g} h, "
        f"looking {figures['look_ahead_hours']:g} h ahead"
    )
    return [
        ("Forecast", forecast + (f" for {100 * target:g}% of trips" if target else "")),
        ("Planning", plans + (f"; {len(figures['setbacks']):,} fell back" if figures["setbacks"] else "")),
        ("What happened", outcome("")),
        ("Charging to full on arrival", outcome("on_arrival_")),
        ("Perfect knowledge", outcome("perfect_knowledge_")),
        ("Saving kept", "unknown" if kept is None else f"{kept:.0%} of what perfect knowledge saves"),
        *_reserve_rows(figures, currency),
    ]


def _reserve_rows(figures: Mapping[str, Any], currency: str) -> list[tuple[str, str]]:
    if "blocks_bid" not in figures:
        return []
    bids = f"{figures['blocks_awarded']:,} of {figures['blocks_bid']:,} awarded"
    if figures["reliability"]:
        bids += f", each made to be there with a probability of {100 * figures['reliability']:g}%"
    pay, best = f"{amount(figures['capacity_revenue'])} {currency}", figures["hindsight_capacity_revenue"]
    if best and best > 0.005:
        pay += f", {figures['capacity_revenue'] / best:.0%} of what perfect knowledge earns"
    return [("Bids for reserve", bids), ("Capacity pay", pay)]
