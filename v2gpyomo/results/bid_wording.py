"""A bid's figures in words, the same on the terminal and in the report."""

from collections.abc import Mapping
from typing import Any

import pandas as pd

from v2gpyomo.results.wording import amount


def revenue(figures: Mapping[str, Any], currency: str) -> str:
    if not figures["revenue_if_awarded"]:
        return "Nothing is offered: too few cars are sure to be there, or no block pays for holding them."
    expected = f"The expected revenue is {amount(figures['expected_revenue'])} {currency}"
    if figures["revenue_std"] < 0.005:
        return f"{expected}."
    return (
        f"{expected}, with a standard deviation of {amount(figures['revenue_std'])}. On nine days in ten it "
        f"lies between {amount(figures['revenue_p05'])} and {amount(figures['revenue_p95'])}. If every bid "
        f"is awarded and held, it is {amount(figures['revenue_if_awarded'])}."
    )


def grounds(figures: Mapping[str, Any]) -> str:
    made = f"The bids for {figures['day']} are made as of {pd.Timestamp(figures['now']):%Y-%m-%d %H:%M}."
    if figures["reliability"]:
        return (
            f"{made} Judged from {figures['history_days']:,} past days, each block's volume is there "
            f"throughout with a probability of {100 * figures['reliability']:g}%."
        )
    if figures["forecast"] == "perfect":
        return f"{made} They know every booking."
    return f"{made} They allow for no booking that is made later."
