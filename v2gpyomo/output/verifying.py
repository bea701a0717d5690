"""Verify a result, in memory or as a folder, against a scenario."""

from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

from v2gpyomo.formulation.loading import with_options
from v2gpyomo.output.reading import read_fields, read_summary
from v2gpyomo.output.result import Result
from v2gpyomo.results.settlement import net_earnings
from v2gpyomo.results.verification.check import check
from v2gpyomo.results.verification.delivery import check_delivered, lacking_tables
from v2gpyomo.results.verification.replay import RULES, TOLERANCE, Breach, breaches
from v2gpyomo.scenario.positions import without_reserve
from v2gpyomo.scenario.reserve import TERM
from v2gpyomo.scenario.scenario import Scenario


def verify(
    scenario: Scenario | str | Path, result: Result | str | Path, model: str | Path | None = None
) -> list[Breach]:
    """Every rule of the scenario that the result breaks, and every figure in it that is not true.

    model: the model file that it was solved with, as for `solve`.

    An empty list means a valid schedule. A folder that cannot be read is an InputError.
    """
    scenario = with_options(scenario, {"model": model})
    found: list[Breach] = []
    if isinstance(result, Result):
        plan, summary, tables = result.plan, result.summary, result.extra_tables
    else:
        summary = read_summary(Path(result))
        stored, faults = read_fields(scenario, Path(result))
        found = [Breach("files", str(fault)) for fault in faults]
        if not stored:
            return found
        plan, tables = stored["plan"], stored["extra_tables"]
    settled = {}
    if "simulation" in summary and "settlement" in tables:  # calls have moved the powers that holds rest on
        if lacking := lacking_tables(tables):
            return found + lacking
        found += check_delivered(scenario, plan, tables)
        settled = {TERM: -net_earnings(tables["settlement"])}
        scenario, plan = without_reserve(scenario), replace(plan, holds={}, volumes={})
    if unusable := breaches(scenario, plan, skip=set(RULES)):  # what is left: wrong shapes and NaN
        return found + unusable
    verdict = check(scenario, plan)
    claims = _false_claims(summary, verdict.terms | settled)
    return found + verdict.breaches + [Breach("summary", f"summary.json: {claim}") for claim in claims]


def _false_claims(summary: dict[str, Any], terms: dict[str, float]) -> Iterator[str]:
    objective = sum(terms.values())
    # Terms can cancel, but their rounding errors do not.
    allowed = TOLERANCE * max(1.0, sum(map(abs, terms.values())))

    def differs(stated: float | None, true: float, by: float = allowed) -> bool:
        return stated is None or not abs(stated - true) <= by

    if differs(summary["objective"], objective):
        yield f"the objective is {summary['objective']}, but the schedule costs {objective:.6f}"
    for name in terms | summary["terms"]:
        stated, true = summary["terms"].get(name, 0.0), terms.get(name, 0.0)
        if differs(stated, true):
            yield f'the term "{name}" is {stated}, but the schedule gives {true:.6f}'
    bound, stated = summary["bound"], summary["objective"]
    if bound is not None and stated is not None:
        # A relaxed schedule is not valid, so it may cost less than every valid one.
        if summary["status"] != "relaxed" and bound > objective + allowed:
            yield f"the bound {bound} lies above the schedule's cost of {objective:.6f}"
        gap = (stated - bound) / max(1.0, abs(stated))
        if differs(summary["gap"], gap, TOLERANCE):
            yield f"the gap is {summary['gap']}, but objective and bound give {gap:.6f}"
