"""From bookings in clock time to trips in steps."""

import numpy as np
import pandas as pd

AWAY = -1


def trips_on_grid(
    bookings: pd.DataFrame, vehicles: pd.DataFrame, first: pd.Timestamp, steps: int, dt: float
) -> pd.DataFrame:
    """Cut overlaps, drop what lies outside the horizon, and merge bookings that share a step."""
    rows = bookings.assign(row=vehicles.index.get_indexer(bookings["vehicle"]))
    rows = rows.sort_values(["row", "start", "end"], kind="stable")
    next_start = rows.groupby("row")["start"].shift(-1)
    rows["end"] = rows["end"].mask(next_start < rows["end"], next_start)

    step = pd.Timedelta(seconds=round(dt * 3600))
    departure = (rows["start"] - first) // step
    # A booking that was cut to nothing still has its energy to add to the next one.
    arrival = np.maximum(-((first - rows["end"]) // step), departure + 1)
    rows = rows.assign(departure=departure.clip(0, steps), arrival=arrival.clip(0, steps))
    rows = rows[rows["departure"] < rows["arrival"]]

    shares_step = (rows["row"] == rows["row"].shift()) & (rows["departure"] < rows["arrival"].shift())
    rows["to_station"] = rows["to_station"].mask(rows["to_station"] == "")
    merged = rows.groupby((~shares_step).cumsum())
    trips = merged[["vehicle", "row", "start"]].first()
    trips["end"] = merged["end"].last()
    trips["departure"] = merged["departure"].first()
    trips["arrival"] = merged["arrival"].last()

    capacity = vehicles["capacity_kwh"].to_numpy(float)[trips["row"]]
    reserve = vehicles["min_kwh"].to_numpy(float)[trips["row"]]
    energy = merged["energy_kwh"].sum()
    trips["draw_kwh"] = np.minimum(energy, capacity - reserve)
    wanted = np.maximum(reserve + trips["draw_kwh"], merged["required_kwh"].max())
    trips["need_kwh"] = np.minimum(capacity, wanted)
    trips["on_road_kwh"] = energy - trips["draw_kwh"]
    trips["to_station"] = merged["to_station"].last().fillna("")
    return trips.reset_index(drop=True)


def locate_vehicles(
    trips: pd.DataFrame, vehicles: pd.DataFrame, stations: pd.DataFrame, steps: int
) -> np.ndarray:
    """The paper's location matrix, as positions in `stations`."""
    home = stations.index.get_indexer(vehicles["station"])
    location = np.repeat(home[:, None], steps, axis=1)
    destinations = stations.index.get_indexer(trips["to_station"])
    for row, departure, arrival, destination in zip(
        trips["row"], trips["departure"], trips["arrival"], destinations, strict=True
    ):
        location[row, departure:arrival] = AWAY
        if destination >= 0:
            location[row, arrival:] = destination
    return location
