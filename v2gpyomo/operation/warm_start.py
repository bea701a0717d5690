"""An earlier plan's fleet price, as the start of a later one."""

import numpy as np


def shifted_price(price: np.ndarray, by: int, steps: int, dt: float) -> np.ndarray:
    """The price from step `by` on. Beyond its end it repeats the day before, or else its last value."""
    wanted, day = np.arange(by, by + steps), max(1, round(24 / dt))
    days_beyond = np.maximum((wanted - len(price)) // day + 1, 0)
    earlier = wanted - day * days_beyond
    return price[np.where(earlier >= 0, earlier, len(price) - 1)]
