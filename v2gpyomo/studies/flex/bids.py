"""From firm power to what a market takes."""

import numpy as np
import pandas as pd

from v2gpyomo.results.flexibility import BID_COLUMNS
from v2gpyomo.scenario.products import Product


def make_bids(name: str, product: Product, firm: pd.DataFrame, cars: int) -> tuple[pd.DataFrame, str | None]:
    """The steps at which the volume rises, and a note on the blocks in which the fleet is too small.

    `firm` has start, end, direction, price_per_mwh and firm_kw. A volume is the total offered at its price.
    """
    if product.symmetric:
        firm = firm.groupby(["start", "end", "price_per_mwh"], as_index=False)["firm_kw"].min()
        firm = firm.assign(direction="both")
    offers = firm.sort_values(["start", "direction", "price_per_mwh"], ignore_index=True).assign(product=name)
    safe = (1 - product.margin) * offers["firm_kw"] / 1000
    increments = np.floor((safe - product.min_mw) / product.step_mw + 1e-6)
    offers["volume_mw"] = np.where(increments >= 0, product.min_mw + increments * product.step_mw, 0.0).round(
        9
    )
    block = [offers["start"], offers["direction"]]
    bids = offers[offers["volume_mw"] > offers["volume_mw"].groupby(block).shift(fill_value=0.0)]

    most = safe.groupby(block).max()
    short = most[offers["volume_mw"].groupby(block).max() == 0]
    note = None
    if len(short):
        best = float(short.max())
        note = (
            f'"{name}": no bid in {len(short)} of {len(most)} blocks and directions. The best of those holds '
            f"{best:.3f} MW after the margin, {product.min_mw - best:.3f} MW short of the least size of "
            f"{product.min_mw:g} MW."
        )
        if best > 0:
            note += f" That would take about {np.ceil(cars * product.min_mw / best):,.0f} such cars."
    return bids[BID_COLUMNS], note
