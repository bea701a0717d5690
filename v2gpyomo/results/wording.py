"""A result in sentences, the same on the terminal and in the report."""

from typing import TYPE_CHECKING

from v2gpyomo.errors import count

if TYPE_CHECKING:
    from v2gpyomo.results.outcome import Outcome

_STOPPED = {
    "time_limit": "The time limit ended the search. ",
    "interrupted": "The search was interrupted. ",
    "memory": "Memory ran short. ",
}


def amount(value: float, decimals: int = 2) -> str:
    return f"{round(value, decimals) + 0.0:,.{decimals}f}"


def gap(value: float) -> str:
    return "under 0.001%" if value < 1e-5 else f"{value:.3%}" if value < 0.01 else f"{value:.1%}"


def proof(result: "Outcome") -> str:
    stopped = _STOPPED.get(str(result.stopped), "")
    if result.status == "relaxed":
        return stopped + "This is a relaxation, not a schedule that chargers can run."
    if result.bound is None or result.gap is None:
        return stopped + "The schedule is valid. No lower bound on its cost is known."
    least = f"{amount(result.bound)} {result.scenario.config.currency}"
    return stopped + f"The schedule is valid, and none can cost less than {least} (gap {gap(result.gap)})."


def method(result: "Outcome") -> str:
    iterations = f", {count(result.iterations, 'iteration')}" if result.iterations > 1 else ""
    return (
        f"{result.method}, complementarity {result.complementarity}, solver {result.solver}"
        f"{iterations}, {result.seconds:.1f} s."
    )


def saving(result: "Outcome") -> str:
    rule = "charging to full on arrival" if "simulation" in result.extra else "charging on arrival"
    if result.saving is None or result.on_arrival_cost is None:
        return f"There is no comparison with {rule}."
    if abs(result.saving) < 0.005:
        return f"It costs the same as {rule}."
    money = f"{amount(abs(result.saving))} {result.scenario.config.currency}"
    if result.saving < 0:
        return f"It costs {money} more than {rule}."
    # A share means nothing once either cost is an income.
    share = f" ({result.saving / result.on_arrival_cost:.0%})" if result.objective > 0 else ""
    return f"It saves {money}{share} against {rule}."


def trips_at_risk(result: "Outcome") -> str:
    trips, short = result.trips, result.short_trips
    if trips.empty:
        return "No car is booked."
    if short.empty:
        text = "No trip leaves short of energy."
    else:
        verb = "leaves" if len(short) == 1 else "leave"
        missing = amount(short["shortfall_kwh"].sum())
        text = f"{len(short):,} of {count(len(trips), 'trip')} {verb} short, by {missing} kWh in all."
    if beyond_range := int((trips["on_road_kwh"] > 0).sum()):
        text += f" Even a full battery does not last for {count(beyond_range, 'trip')}."
    return text
