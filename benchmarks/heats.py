"""Who runs on which fleet, for how long, and what is left out."""

from collections.abc import Iterable, Sequence

from benchmarks.process import MEMORY_LIMIT, TIME_LIMIT
from benchmarks.records import Heat, Record

OURS = ("auto", "monolithic", "admm")
PEERS = ("pyomo-miqp", "pyomo-admm", "pypsa")
ENTRANTS = (*OURS, "baseline", *PEERS, "flex")
HARD = "surplus"
REGIMES = ("cost", "tracking", HARD)
SIZES = (144, 1_440, 14_400)
MAIN_CARS, WEEK = 1_440, 7


def nearest(sizes: Iterable[int], wanted: int) -> int:
    """A run without the main size takes its nearest one."""
    return min(sizes, key=lambda size: max(size / wanted, wanted / size))


def plan(
    entrants: Sequence[str],
    regimes: Sequence[str],
    sizes: Sequence[int],
    days: Sequence[int],
    everything: bool,
) -> list[Heat]:
    """Small fleets first, since what fails there is skipped on the larger ones."""
    main_size = nearest(sizes, MAIN_CARS)
    heats = [
        Heat(entrant, regime, cars, length)
        for length in sorted(days)
        for cars in sorted(sizes)
        for regime in regimes
        for entrant in entrants
        if regime == "cost" or entrant not in ("pypsa", "flex")
        if entrant != "flex" or (cars, length) == (main_size, 1)
    ]
    return [heat for heat in heats if everything or _worth_its_time(heat, main_size, min(days))]


def _worth_its_time(heat: Heat, main_size: int, fewest_days: int) -> bool:
    if heat.days > fewest_days:
        return heat.entrant == "auto" and heat.cars == main_size and heat.regime != HARD
    if heat.cars > main_size and heat.regime == HARD:
        return False
    slow = heat.cars > main_size or (heat.regime == HARD and heat.cars >= MAIN_CARS)
    return not slow or heat.entrant not in ("monolithic", "admm")  # `auto` is one of them


def time_limit(heat: Heat) -> float:
    if heat.entrant in PEERS:
        return 20 if heat.cars < MAIN_CARS else 30
    if heat.entrant == "flex":
        return 400
    return 300


def reason_to_skip(heat: Heat, records: Iterable[Record]) -> str | None:
    for earlier in records:
        entrant, regime, cars, days = earlier.heat
        smaller = (entrant, regime) == heat[:2] and cars <= heat.cars and days <= heat.days
        if smaller and earlier.ended in (TIME_LIMIT, MEMORY_LIMIT):
            return f"hit its {earlier.ended} at {cars:,} cars"
    return None
