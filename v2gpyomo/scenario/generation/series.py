"""Synthetic prices and sunshine."""

import numpy as np
import pandas as pd

# Per kWh, by hour: a morning peak, a solar dip, and an evening peak high enough for discharge to pay.
_SPOT_BY_HOUR = 0.001 * np.array(
    [
        92,
        82,
        76,
        73,
        75,
        86,
        120,
        150,
        138,
        105,
        80,
        64,
        55,
        50,
        54,
        68,
        96,
        145,
        205,
        245,
        230,
        180,
        135,
        105,
    ]
)
_GRID_FEE = 0.07


def make_series(start: pd.Timestamp, days: int, rng: np.random.Generator) -> pd.DataFrame:
    times = pd.date_range(start, start + pd.DateOffset(days=days), freq="15min", inclusive="left")
    day = pd.factorize(times.date)[0]
    hour = times.hour.to_numpy()
    luck = rng.uniform(-1, 1, (days, 26))  # a row a day, so that more days leave the first ones as they were
    spot = _SPOT_BY_HOUR[hour] * (1 + 0.12 * luck[day, 24]) * (1 + 0.05 * luck[day, hour])
    since_sunrise = hour + (times.minute.to_numpy() + 7.5) / 60 - 6
    clear_sky = 0.8 * np.sin(np.pi * np.clip(since_sunrise / 15, 0, 1)) ** 2
    return pd.DataFrame(
        {
            "time": times,
            "day_night": np.where((hour >= 6) & (hour < 22), 0.31, 0.19),
            "spot": spot.round(4),
            "dynamic": (spot + _GRID_FEE).round(4),
            "sun": (clear_sky * (0.85 + 0.15 * luck[day, 25])).round(4),
        }
    )
