"""A scenario whose products have given prices and volumes, and nothing that is never seen ahead."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from v2gpyomo.scenario.products import product_key
from v2gpyomo.scenario.reserve import TERM, offers
from v2gpyomo.scenario.scenario import Scenario

Key = tuple[str, str]  # a product and a direction


@dataclass(frozen=True)
class Position:
    """The fleet's side of one product and direction. Each is a number, or one value a step."""

    price: np.ndarray | float
    sold_kw: np.ndarray | float  # NaN where the volume is still to be chosen
    max_kw: np.ndarray | None = None


def with_positions(scenario: Scenario, positions: Mapping[Key, Position], **rules: Any) -> Scenario:
    """The scenario with these positions alone. `rules` are keys that change in every product."""
    config, series = scenario.config, dict(scenario.series)
    keys = {name: dict.fromkeys(product.profiles) | rules for name, product in config.product_list.items()}
    for (name, direction), position in positions.items():
        for what, values in vars(position).items():
            if values is not None:
                keys[name][product_key(direction, what)] = label = f"{what} of {name}, {direction}"
                series[label] = np.full(scenario.steps, values, float)
    products = {name: product.model_copy(update=keys[name]) for name, product in config.product_list.items()}
    objective = config.objective | config.terms | {TERM: config.terms.get(TERM, {}) if positions else False}
    config = config.model_copy(update={"products": products, "objective": objective})
    return replace(scenario, config=config, series=series)


def without_reserve(scenario: Scenario) -> Scenario:
    """Nothing is sold. Blocks of one's own may read the holds, so with such blocks they stay, at 0."""
    model = scenario.config.model
    kept = offers(scenario) if model.blocks or model.replace else []
    return with_positions(scenario, {offer.key: Position(0.0, 0.0) for offer in kept})
