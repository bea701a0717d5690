"""The targets, each as a ratio within one run."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from math import inf

from benchmarks.entrants.common import GAP
from benchmarks.heats import HARD, HARD_CARS, TARGET_CARS, WEEK, nearest
from benchmarks.markdown import NOTHING, number, table
from benchmarks.records import Heat, Record
from benchmarks.tables import outcome

Records = Mapping[Heat, Record]
_EASY = ("cost", "tracking")
_BEST_ROUNDING = 0.17
_DECIMALS = 1e-6  # of a gap that is worked out again from six decimals


@dataclass(frozen=True)
class Target:
    name: str
    measured: float | None
    most: float | None  # None where the figure is only an aim
    aim: float | None = None
    flaw: str = ""  # why the run does not count, whatever its figure
    form: str = ".2f"

    @property
    def verdict(self) -> str:
        if self.flaw or self.measured is None:
            return f"**missed**: {self.flaw or 'no figure'}"
        if self.aim is not None and self.measured <= self.aim:
            return "met, aim too" if self.most else "aim met"
        if self.most is None:
            return "aim missed"
        return "met" if self.measured <= self.most else "**missed**"


def targets_table(records: Records) -> str:
    rows = [
        [t.name, *(number(value, t.form) for value in (t.measured, t.most, t.aim)), t.verdict]
        for t in targets(records)
    ]
    return table(("Target", "Measured", "At most", "Aim", ""), rows or [["None was run", *[NOTHING] * 4]])


def targets(records: Records) -> list[Target]:
    """Those whose entrants ran."""
    if not records:
        return []
    sizes = {heat.cars for heat in records}
    cars = nearest(sizes, TARGET_CARS)
    return [*_speed(records, cars), *_hard(records, nearest(sizes, HARD_CARS)), *_flex(records, cars)]


def _speed(records: Records, cars: int) -> Iterator[Target]:
    def ratio(name: str, over: Heat, under: Heat, most: float, aim: float) -> Iterator[Target]:
        if over in records and under in records:
            top, bottom = records[over], records[under]
            measured = top.seconds / bottom.seconds if top.seconds and bottom.seconds else None
            yield Target(
                f"`{over.entrant}`, {over.regime}: {name}", measured, most, aim, _flaw(top) or _flaw(bottom)
            )

    for entrant, regime, most, aim in [
        *(("auto", r, 1.5, 0.25) for r in _EASY),
        ("admm", "tracking", 4, 0.5),
    ]:
        name = f"time over the baseline's, {cars:,} cars"
        yield from ratio(name, Heat(entrant, regime, cars), Heat("baseline", regime, cars), most, aim)
    for day in (Heat("auto", regime, cars) for regime in _EASY):
        large = day._replace(cars=10 * cars)
        yield from ratio(f"time for {large.cars:,} cars over {cars:,}", large, day, 13, 10)
        if large in records:
            name = f"`auto`, {day.regime}: GB for {large.cars:,} cars"
            yield Target(name, records[large].peak_gb, 6, flaw=_flaw(records[large]))
        yield from ratio(f"time for a week over a day, {cars:,} cars", day._replace(days=WEEK), day, 10, WEEK)


def _hard(records: Records, cars: int) -> Iterator[Target]:
    ours, relaxed = records.get(Heat("auto", HARD, cars)), records.get(Heat("baseline", HARD, cars))
    if ours is None or relaxed is None:
        return
    flaw = "no valid schedule" if not ours.valid else "over a minute" if (ours.wall or inf) > 60 else ""
    excess = ours.objective / relaxed.bound - 1 if ours.objective and relaxed.bound else None
    least = ours.bound / relaxed.bound - 1 if ours.bound and relaxed.bound else 0
    beyond = f"no schedule can meet it, since the proven bound is {least:.1%} above" * (
        least > _BEST_ROUNDING
    )
    name = f"`auto`, {HARD}, {cars:,} cars, within a minute: "
    yield Target(
        name + "cost above the tightened relaxation", excess, _BEST_ROUNDING, None, flaw or beyond, ".1%"
    )
    yield Target(name + "proven gap", ours.gap, None, 0.01, flaw, ".1%")


def _flex(records: Records, cars: int) -> Iterator[Target]:
    flex = records.get(Heat("flex", "cost", cars))
    for entrant, what in ("baseline", "the baseline"), ("auto", "our own, in-process"):
        one = records.get(Heat(entrant, "cost", cars))
        if flex is None or one is None:
            continue
        seconds = one.seconds if entrant == "baseline" else sum(one.phases.values())
        calls = flex.iterations
        measured = flex.wall / (calls * seconds) if flex.wall and calls and seconds else None
        name = f"`flex`, {cars:,} cars: time over {calls or 'as many'} solves of {what}"
        yield Target(name, measured, 1 / 5, 1 / 50, "" if flex.done else outcome(flex), ".3f")


def _flaw(record: Record) -> str:
    if not record.done:
        return f"`{record.heat.entrant}`, {outcome(record)}"
    if record.heat.entrant == "baseline":
        return ""
    if not record.valid:
        return "no valid schedule"
    return "" if record.gap is not None and record.gap <= GAP + _DECIMALS else "gap not proven"
