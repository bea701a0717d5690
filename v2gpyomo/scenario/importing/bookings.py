"""The paper's preprocessing (section III-A): from the rows of booking exports to each car's trips."""

import numpy as np
import pandas as pd

from v2gpyomo.errors import InputError, count
from v2gpyomo.scenario.importing.ledger import Ledger
from v2gpyomo.scenario.importing.mapping import Mapping
from v2gpyomo.scenario.importing.repeats import drop_repeats

TRIP_COLUMNS = ["vehicle", "start", "end", "km", "kwh", "station", "to_station", "booked_at", "category"]


def clean_bookings(ledger: Ledger, mapping: Mapping) -> pd.DataFrame:
    """Trips with TRIP_COLUMNS, by car and time, that do not overlap."""
    rows = ledger.rows
    rows["start"] = rows["start"].fillna(rows["ride_start"])
    rows["end"] = rows["end"].fillna(rows["ride_end"])
    drop_repeats(ledger)
    ledger.drop("cancelled", rows["state"] == "cancelled")
    ledger.drop("no ride", _without_ride(rows))
    drop_unusable(ledger)

    trips = by_car_and_time(ledger, [*TRIP_COLUMNS, "ride_end", "state"])
    _assume_distances(trips, ledger, mapping)
    booked_end = trips["end"].copy()
    # The latest return so far: a car that is still out does not come back with the next booking's end.
    returned = trips["ride_end"].fillna(trips["start"]).groupby(trips["car"]).cummax()
    trips["end"] = np.maximum(booked_end, returned)
    trips = _join_same_start(trips, ledger)
    next_start = trips.groupby("car")["start"].shift(-1)
    ledger.note_change("extended by a late return", trips["end"] > booked_end[trips.index])
    ledger.note_change("cut where the car's next booking starts", next_start < trips["end"])
    ledger.note_change("with 0 km, in which the car is only blocked", trips["km"] == 0)
    trips["end"] = trips["end"].mask(next_start < trips["end"], next_start)
    return trips[["car", *TRIP_COLUMNS]].reset_index(drop=True)


def drop_unusable(ledger: Ledger) -> None:
    """Drop the rows, of bookings or sessions, that do not say which car or when."""
    rows = ledger.rows
    ledger.drop("unreadable time or number", rows["unreadable"])
    ledger.drop("no car", rows["vehicle"] == "")
    ledger.drop("no start", rows["start"].isna())
    ledger.drop("no end", rows["end"].isna())
    ledger.drop("end is not after start", rows["end"] <= rows["start"])
    ledger.drop("negative distance or energy", (rows["km"] < 0) | (rows["kwh"] < 0))


def by_car_and_time(ledger: Ledger, columns: list[str]) -> pd.DataFrame:
    """The kept rows, sorted, with the car's rank as `car`, which is faster to group by than its id."""
    if not ledger.kept.any():
        reasons = ", ".join(f"{number:,} {reason}" for reason, number in ledger.dropped_counts().items())
        cause = f"every row was dropped ({reasons}). Check the columns" if reasons else "there are no rows"
        raise InputError(f"nothing to import: {cause}.")
    kept = ledger.rows.loc[ledger.kept, columns]
    kept["car"] = pd.factorize(kept["vehicle"], sort=True)[0]
    return kept.iloc[np.lexsort((kept["end"], kept["start"], kept["car"]))]


def _without_ride(rows: pd.DataFrame) -> pd.Series:
    """Where the export has driven times, those tell; else the distance does."""
    moved = (rows["km"].abs() > 0) | (rows["kwh"].abs() > 0)
    opened = rows["ride_start"].notna() | rows["ride_end"].notna()
    unmeasured = rows["km"].isna() & rows["kwh"].isna()
    # With no record of either kind in a whole file, or in a finished booking, a ride is taken on trust.
    trusted = unmeasured & (unmeasured.groupby(rows["file"]).transform("all") | (rows["state"] == "done"))
    ridden = moved | opened | (trusted & ~rows["records_rides"]) | rows["unreadable"]
    return (rows["state"] == "no ride") | ~(ridden | rows["state"].isin(["open", "service"]))


def _assume_distances(trips: pd.DataFrame, ledger: Ledger, mapping: Mapping) -> None:
    # Until a booking is over, 0 stands for "not yet known".
    pending = (trips["state"] == "open") & ~(trips["km"] > 0) & ~(trips["kwh"] > 0)
    unknown = pending | (trips["km"].isna() & trips["kwh"].isna())
    blocked = unknown & (trips["state"] == "service")
    trips.loc[blocked, "km"] = 0.0
    unknown &= ~blocked
    if not unknown.any():
        return
    km = mapping.default_km
    if km is None:
        km = round(trips["km"][trips["km"] > 0].median(), 1)
    if np.isnan(km):
        raise InputError(
            f"no distance is known for {count(int(unknown.sum()), 'booking')}, and none to go by. "
            "Assume one with --set default_km=30."
        )
    trips.loc[unknown, ["km", "kwh"]] = km, np.nan
    source = "the median of the others" if mapping.default_km is None else "default_km"
    ledger.note_change(f"planned, under way or unmeasured: taken as {km:g} km ({source})", unknown)


def _join_same_start(trips: pd.DataFrame, ledger: Ledger) -> pd.DataFrame:
    """Cutting would leave nothing of a booking that starts with the next. The longest takes its distance."""
    shared = trips.duplicated(["car", "start"], keep=False)
    if not shared.any():
        return trips
    together = trips[shared].groupby(["car", "start"])[["km", "kwh"]]
    trips.loc[shared, ["km", "kwh"]] = together.transform("sum", min_count=1)
    shorter = trips.duplicated(["car", "start"], keep="last")
    ledger.drop("added to a booking of the same car and start", shorter)
    return trips[~shorter]
