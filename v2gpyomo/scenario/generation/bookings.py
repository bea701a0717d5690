"""Synthetic bookings: each car waits, is booked, returns, and waits again."""

import numpy as np
import pandas as pd

ONE_WAY_SHARE = 0.003
_CANCELLED_SHARE, _LATE_SHARE, _MEDIAN_MINUTES_OFF = 0.15, 0.5, 12
_MINUTE = pd.Timedelta(minutes=1)
_QUARTERS_A_DAY = 96
_WARM_UP_DAYS = 5  # longer than any booking, so that the first day is like every other

# How often bookings start, by hour of the day and by day of the week (Monday first).
_BY_HOUR = np.array(
    [2, 1, 1, 1, 2, 6, 18, 42, 68, 80, 78, 72, 72, 78, 74, 66, 62, 62, 58, 42, 24, 14, 8, 4.0]
)
_BY_WEEKDAY = np.array([0.88, 0.92, 0.96, 0.98, 1.1, 1.22, 0.94])
# Requests a day for the median car, and the spread between cars (of the logarithm). Together with the
# durations they give the paper's 21% of cars booked, and 48% of cars used on under half of the days.
_MEDIAN_REQUESTS, _SPREAD = 0.58, 1.7
_MEDIAN_HOURS, _LONG_SHARE, _MEDIAN_LONG_HOURS = 5.5, 0.045, 28.0
# Minutes from booking to departure, by quantile: 20% under an hour, 34% over a day.
_LEAD_QUANTILES, _LEAD_MINUTES = [0, 0.2, 0.66, 0.92, 1], [2, 60, 1441, 7 * 1440, 30 * 1440]


def make_bookings(
    homes: np.ndarray, start: pd.Timestamp, days: int, history_days: int, rng: np.random.Generator
) -> pd.DataFrame:
    """Bookings of cars that start at `homes`; `vehicle` and `to_station` are positions, -1 for none."""
    origin = start - pd.DateOffset(days=history_days + _WARM_UP_DAYS)
    quarters = pd.date_range(origin, start + pd.DateOffset(days=days), freq="15min", inclusive="left")
    demand = _BY_HOUR[quarters.hour] / _BY_HOUR.mean() * _BY_WEEKDAY[quarters.day_of_week] / _QUARTERS_A_DAY
    # On this clock, which runs fast by day and stands almost still at night, requests come at an even rate.
    clock = np.concatenate([[0], np.cumsum(demand)])
    first_kept = quarters.searchsorted(start - pd.DateOffset(days=history_days))
    horizon_start = quarters.searchsorted(start)

    count, stations = len(homes), homes.max() + 1
    requests_a_day = np.clip(rng.lognormal(np.log(_MEDIAN_REQUESTS), _SPREAD, count), 0.05, 6)
    free_from = np.zeros(count, int)
    location = homes
    rounds = []
    while (free_from < len(quarters)).any():
        request = clock[free_from] + rng.exponential(1 / requests_a_day)
        departure = clock.searchsorted(request, side="right") - 1
        hours = _durations(count, rng)
        arrival = departure + np.round(4 * hours).astype(int)
        # Only trips that reach the horizon move a car, so that it starts where the fleet table says.
        one_way = (rng.random(count) < ONE_WAY_SHARE) & (arrival > horizon_start) & (stations > 1)
        elsewhere = (location + rng.integers(1, max(stations, 2), count)) % stations
        location = np.where(one_way, elsewhere, location)
        km = np.clip(rng.lognormal(np.log(11 * hours**0.65), 0.6), 1, 70 * hours)
        lead = np.exp(np.interp(rng.random(count), _LEAD_QUANTILES, np.log(_LEAD_MINUTES)))
        columns = [np.arange(count), departure, arrival, km, np.where(one_way, location, -1), lead]
        rounds.append(np.array(columns)[:, (departure < len(quarters)) & (arrival > first_kept)])
        free_from = np.minimum(arrival + 1, len(quarters))

    rows = np.concatenate(rounds, axis=1)
    vehicle, departure, arrival, km, to_station, lead = rows[:, np.lexsort((rows[0], rows[1]))]

    def moment(minutes: np.ndarray) -> pd.DatetimeIndex:
        return origin + pd.to_timedelta(minutes.astype("timedelta64[m]"))

    return pd.DataFrame(
        {
            "vehicle": vehicle.astype(int),
            "start": moment(15 * departure),
            "end": moment(15 * arrival),
            "km": km.round(1),
            "to_station": to_station.astype(int),
            "booked_at": moment(15 * departure - np.floor(lead)),
        }
    )


def cancellation_times(bookings: pd.DataFrame, rng: np.random.Generator) -> pd.Series:
    """Between booking and departure, mostly late. One-way trips are kept, since later ones start there."""
    chosen, share = rng.random((2, len(bookings)))
    notice = ((bookings["start"] - bookings["booked_at"]) / _MINUTE * share**2).clip(lower=1) // 1
    times = bookings["start"] - notice * _MINUTE
    return times.where((chosen < _CANCELLED_SHARE) & (bookings["to_station"] < 0))


def return_times(bookings: pd.DataFrame, rng: np.random.Generator) -> pd.Series:
    """Late, but before the car's next booking; or early, by no more than half of the booking."""
    late = rng.random(len(bookings)) < _LATE_SHARE
    minutes = np.ceil(rng.lognormal(np.log(_MEDIAN_MINUTES_OFF), 1.0, len(bookings)))
    room = (bookings.groupby("vehicle")["start"].shift(-1) - bookings["end"]) / _MINUTE
    half = (bookings["end"] - bookings["start"]) / _MINUTE // 2
    return bookings["end"] + pd.to_timedelta(
        np.where(late, np.fmin(minutes, room), -np.minimum(minutes, half)), unit="min"
    )


def _durations(count: int, rng: np.random.Generator) -> np.ndarray:
    """Hours: mostly errands and day trips, and a few that last overnight or a weekend."""
    short = rng.lognormal(np.log(_MEDIAN_HOURS), 0.6, count)
    long = rng.lognormal(np.log(_MEDIAN_LONG_HOURS), 0.45, count)
    return np.clip(np.where(rng.random(count) < _LONG_SHARE, long, short), 0.5, 96)
