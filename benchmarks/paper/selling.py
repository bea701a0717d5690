"""Figures 6 to 9: what the fleet can sell, by hour and by price."""

from pathlib import Path

import pandas as pd

import v2gpyomo
from benchmarks.markdown import table
from benchmarks.paper.setting import Claim, Findings, Sizes
from benchmarks.running import FLEX_PRICES

NOON = 12
_ENVELOPE_PRICES = FLEX_PRICES[3::3]  # with 255 and 377.5, which the paper compares
_PAPER_SATURATION = {"absorb": 210, "inject": 250}
_LITTLE = 0.05  # a share that counts as "no significant change", or as "negligible"


def figures_6_to_9(sizes: Sizes, scratch: Path, out: Path) -> Findings:
    scenario = sizes.flex.load(scratch)
    noon = v2gpyomo.flexibility(scenario, prices=FLEX_PRICES, hours=[NOON], firm=False)
    noon.write(out / "figures-6-8-9")
    day = v2gpyomo.flexibility(scenario, prices=_ENVELOPE_PRICES, hours=sizes.flex_hours, firm=False)
    day.write(out / "figure-7")
    return Findings([*envelope_claims(day.envelope), *noon_claims(noon.envelope)], _noon_table(noon.envelope))


def saturation(power: pd.Series) -> float | None:
    """The first price with 95% of the most power. None if only the last has it: the curve is still rising."""
    price = power.index[power >= (1 - _LITTLE) * power.max()][0]
    return None if price == power.index[-1] else float(price)


def envelope_claims(envelope: pd.DataFrame) -> list[Claim]:
    power = envelope.pivot_table("power_kw", "start", ["direction", "price_per_mwh"]).abs()
    lower, top = _ENVELOPE_PRICES[-2:]
    absorbed = power["absorb", top] / 1000
    first, typical = absorbed.iloc[0], absorbed.iloc[1:].median()
    rises = {way: power[way, top].sum() / power[way, lower].sum() - 1 for way in _PAPER_SATURATION}
    return [
        Claim(
            "7",
            "The fleet is not prepared to absorb in the first hour",
            f"{first:.2f} MW, against a median of {typical:.2f} MW later",
            bool(first < typical / 2),
        ),
        Claim(
            "7",
            f"The envelope hardly grows from {lower:g} to {top:g} CHF/MWh",
            ", ".join(f"{way} {rise:+.0%}" for way, rise in rises.items()) + " over the day",
            bool(max(rises.values()) < _LITTLE),
        ),
    ]


def noon_claims(envelope: pd.DataFrame) -> list[Claim]:
    claims, one_step = [], FLEX_PRICES[1] - FLEX_PRICES[0]
    curves = {
        way: rows.set_index("price_per_mwh").sort_index() for way, rows in envelope.groupby("direction")
    }
    for way, expected in _PAPER_SATURATION.items():
        found = saturation(curves[way]["power_kw"].abs())
        ours = f"still rising at {FLEX_PRICES[-1]:g}" if found is None else f"at {found:.0f}"
        holds = found is not None and abs(found - expected) <= one_step
        claims.append(Claim("8", f"At noon, {way} saturates near {expected} CHF/MWh", ours, holds))
    rising = [
        (curve[["revenue", "energy_cost_change"]].diff().iloc[1:] > -1e-3 * curve["revenue"].max()).all(
            axis=None
        )
        for curve in curves.values()
    ]
    share = envelope["shortfall_cost_change"].abs().max() / envelope["energy_cost_change"].abs().max()
    return [
        *claims,
        Claim(
            "9",
            "Revenue and charging cost rise with the price",
            f"in {sum(rising)} of 2 directions",
            all(rising),
        ),
        Claim(
            "9",
            "The cost of lost charge is negligible",
            f"{share:.1%} of the change in charging cost",
            bool(share < _LITTLE),
        ),
    ]


def _noon_table(envelope: pd.DataFrame) -> str:
    columns = {"power_kw": "kW", "revenue": "revenue", "energy_cost_change": "charging cost"}
    wide = envelope.pivot_table(list(columns), "price_per_mwh", "direction")
    cells = [(name, way) for way in _PAPER_SATURATION for name in columns]
    rows = [[f"{price:.1f}", *(f"{round(row[cell]):,}" for cell in cells)] for price, row in wide.iterrows()]
    return table(["CHF/MWh", *(f"{way.title()}: {columns[name]}" for name, way in cells)], rows)
