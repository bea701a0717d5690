"""From bookings that overlap, come back late or are cancelled, to trips."""

import pytest
from one_site import site


def at(hour):
    return f"2026-06-01T{hour:02d}:00:00+00:00"


@pytest.mark.parametrize(
    ("bookings", "trips", "warning"),
    [
        ([(1, 3, 4), (3, 5, 2)], [[1, 3, 4], [3, 5, 2]], None),
        ([(1, 4, 4), (3, 5, 2)], [[1, 3, 4], [3, 5, 2]], "is cut"),
        ([(1, 5, 4), (3, 5, 2)], [[1, 3, 4], [3, 5, 2]], "is cut"),
        ([(1, 7, 4), (2, 3, 2), (5, 6, 1)], [[1, 7, 7]], "inside a longer one"),
        ([(1, 7, 4), (2, 6, 2), (5, 8, 1)], [[1, 5, 6], [5, 8, 1]], "is cut"),
        ([(1, 3, 4, {"returned_at": at(5)})], [[1, 5, 4]], None),
        ([(1, 7, 4, {"cancelled_at": at(0)}), (2, 3, 2)], [[2, 3, 2]], None),
    ],
)
def test_the_trips(tmp_path, bookings, trips, warning):
    scenario = site(tmp_path, [0] * 8, trips=[("a", *each) for each in bookings])
    assert scenario.trips[["departure", "arrival", "draw_kwh"]].to_numpy().tolist() == trips
    assert warning in " ".join(scenario.warnings) if warning else not scenario.warnings


def test_the_longer_booking_says_where_the_car_ends_up(tmp_path):
    trips = [("a", 0, 3, 1, {"to_station": "t"}), ("a", 1, 2, 1, {"to_station": "s"})]
    scenario = site(tmp_path, [0] * 4, stations=[{}, {"station": "t"}], trips=trips)
    assert scenario.location.tolist() == [[-1, -1, -1, 1]]
