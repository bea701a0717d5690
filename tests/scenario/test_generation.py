"""Synthetic fleets have the paper's statistics, as measured on the files."""

import numpy as np
import pandas as pd
import pytest

from v2gpyomo import InputError, generate, load

CARS, DAYS = 4000, 28


@pytest.fixture(scope="module")
def large(tmp_path_factory):
    folder = generate(CARS, tmp_path_factory.mktemp("large") / "fleet", days=DAYS)
    bookings = pd.read_csv(folder / "bookings.csv", dtype=str)
    for name in ("start", "end", "booked_at"):
        # All in summer time, so the clock time will do.
        bookings[name] = pd.to_datetime(bookings[name].str.removesuffix("+02:00"))
    return pd.read_csv(folder / "vehicles.csv"), bookings


def test_station_sizes(large):
    sizes = large[0]["station"].value_counts()
    assert sizes.sum() == CARS
    assert (sizes == 1).mean() == pytest.approx(0.73, abs=0.025)
    assert (sizes == 2).mean() == pytest.approx(0.15, abs=0.02)
    assert (sizes >= 5).mean() == pytest.approx(0.05, abs=0.012)


def test_use_of_the_cars(large):
    cars, bookings = large
    first, last = (
        ((bookings[name] - pd.Timestamp("2024-06-04")) // pd.Timedelta("15min")).clip(lower=0)
        for name in ("start", "end")
    )
    booked = np.zeros((CARS, DAYS * 96), np.int8)
    for car, a, b in zip(
        pd.Index(cars["vehicle"]).get_indexer(bookings["vehicle"]), first, last, strict=True
    ):
        booked[car, a:b] += 1
    booked = booked.reshape(CARS, DAYS, 96)
    assert booked.max() == 1
    assert booked.mean() == pytest.approx(0.21, abs=0.012)
    assert (booked.any(axis=2).mean(axis=1) < 0.5).mean() == pytest.approx(0.48, abs=0.025)
    by_time_of_day = booked.mean(axis=(0, 1))
    assert 13 <= by_time_of_day.argmax() / 4 <= 18
    assert by_time_of_day.max() > 3 * by_time_of_day.min()
    by_day = booked.mean(axis=(0, 2))
    assert by_day[4::7].mean() > 1.05 * by_day[0::7].mean()  # Saturdays and Tuesdays
    assert booked[:, 0, 0].mean() == pytest.approx(booked[:, 7::7, 0].mean(), abs=0.03)


def test_lead_times_and_one_way_trips(large):
    bookings = large[1]
    lead = bookings["start"] - bookings["booked_at"]
    assert lead.min() > pd.Timedelta(0)
    assert (lead > pd.Timedelta("1D")).mean() == pytest.approx(0.34, abs=0.01)
    assert (lead < pd.Timedelta("1h")).mean() == pytest.approx(0.20, abs=0.01)
    assert bookings["to_station"].notna().mean() == pytest.approx(0.003, abs=0.001)


@pytest.mark.parametrize("regime", ["cost", "tracking", "surplus"])
def test_regimes(tmp_path, regime):
    scenario = load(generate(120, tmp_path / "fleet", regime=regime))
    assert (len(scenario.vehicles), scenario.steps, scenario.warnings) == (120, 96, ())
    assert ("tracking" in scenario.config.terms) == (regime != "cost")
    buy, sell = scenario.station_profiles("buy_price"), scenario.station_profiles("sell_price")
    assert (sell > 0).all() and (buy >= sell).all() and buy.max() < 0.5
    assert 0.1 < (sell.max(axis=1) * 0.95**2 > buy.min(axis=1)).mean() < 0.9  # where V2G pays
    solar = -scenario.base_kw.sum() * scenario.dt
    driven = scenario.trips["draw_kwh"].sum()
    room = (scenario.vehicles["capacity_kwh"] - scenario.vehicles["initial_kwh"]).sum()
    assert solar > driven + room if regime == "surplus" else 0 < solar < driven


@pytest.mark.parametrize("cars", [1, 2, 7])
def test_tiny_fleets_load(tmp_path, cars):
    assert len(load(generate(cars, tmp_path / "fleet")).vehicles) == cars


def test_history_lies_before_the_horizon_and_across_a_clock_change(tmp_path):
    scenario = load(generate(20, tmp_path / "fleet", history_days=70))
    age = scenario.times[0] - scenario.bookings["end"]
    assert pd.Timedelta("68D") < age.max() < pd.Timedelta("70D")
    assert scenario.steps == 96


def test_the_seed_decides(tmp_path):
    def files(name, seed):
        return {path.name: path.read_bytes() for path in generate(30, tmp_path / name, seed).iterdir()}

    assert files("a", 1) == files("b", 1)
    assert files("a", 1)["bookings.csv"] != files("a", 2)["bookings.csv"]


def test_an_edited_scenario_is_not_replaced(tmp_path):
    folder = generate(3, tmp_path / "fleet")
    (folder / "scenario.toml").write_text("mine")
    with pytest.raises(InputError, match=r"an edited scenario\.toml"):
        generate(3, folder)
    assert (folder / "scenario.toml").read_text() == "mine"


def test_bad_arguments_are_listed_together(tmp_path):
    with pytest.raises(InputError) as caught:
        generate(0, tmp_path / "fleet", seed=-1, days=1.5, regime="sunny")
    assert len(caught.value.problems) == 4
    assert list(tmp_path.iterdir()) == []
