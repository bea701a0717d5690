"""What the built-in blocks say of each car, for the heuristics that propose integers."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class Facts:
    """Empty where a block that they rest on has been changed."""

    cars: dict[str, np.ndarray]  # by car, or by car and step
    known_blocks: tuple[int, ...] = ()  # those whose rows the heuristics keep by themselves

    def take(self, rows: slice | np.ndarray) -> "Facts":
        return Facts({name: values[rows] for name, values in self.cars.items()}, self.known_blocks)


NO_FACTS = Facts({})


def joined(facts: Sequence[Facts]) -> Facts:
    """The fleet's side has none, and no cars."""
    given = [each for each in facts if each.cars]
    if not given:
        return NO_FACTS
    return Facts(
        {name: np.concatenate([each.cars[name] for each in given]) for name in given[0].cars},
        given[0].known_blocks,
    )
