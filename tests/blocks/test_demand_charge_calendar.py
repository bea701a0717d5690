"""The demand charge by month, in a window, and on mean power. Every value is worked out by hand."""

from dataclasses import replace

import numpy as np
import pytest
from one_site import site, solved
from random_fleets import near

import v2gpyomo
from v2gpyomo.scenario.billing import billed_peaks, with_billing_past


def tariff(keys, price=1):
    terms = f"[objective.energy_cost]\n[objective.demand_charge]\nprice = {price}\n{keys}"
    return f"[model]\nterminal_price = 100\n{terms}"


@pytest.mark.parametrize(("station", "keys"), [({"peak_so_far_kw": 10}, ""), ({}, "peak_kw = 10")])
def test_a_new_month_does_not_inherit_the_paid_peak(tmp_path, station, keys):
    scenario = site(
        tmp_path, [0.2, 0.2, 0.1, 0.1], tariff(f'period = "month"\n{keys}', 10),
        cars=[{"final_kwh": 20}], stations=[station], start="2026-06-30T22:00", zone="Europe/Zurich",
    )  # fmt: skip
    result = solved(scenario)
    assert result.objective == near(4 + 100) and result.plan.charge[0] == near([10, 10, 0, 0])


@pytest.mark.parametrize(
    ("keys", "steps", "warns"),
    [("", 3, True), ("", 2, False), ('period = "once"', 3, False), ('period = "month"', 3, False)],
)
def test_a_horizon_over_two_months_asks_for_the_period(tmp_path, keys, steps, warns):
    scenario = site(tmp_path, [0.1] * steps, tariff(keys), start="2026-06-30T22:00", zone="Europe/Zurich")
    assert any("paid only once" in warning for warning in scenario.warnings) == warns


@pytest.mark.parametrize(
    ("keys", "start", "minutes", "load", "station", "peak"),
    [
        ("", "00:00", 5, [12, 0, 0], {}, 12),
        ("average_minutes = 15", "00:00", 5, [12, 0, 0], {}, 4),
        ("average_minutes = 15", "00:10", 5, [12, 0, 0], {}, 12),  # all that is known of the first interval
        ("average_minutes = 15", "00:10", 5, [12, 0, 0], {"interval_so_far_kwh": 0.5}, 6),
        ("average_minutes = 15", "00:00", 5, [0, 0, 0, 6, 2], {}, 4),
        ("average_minutes = 15", "00:00", 10, [3, 12, 6], {}, 8),  # (5 x 12 + 10 x 6) / 15
        ("average_minutes = 15", "00:00", 60, [3, 12, 6], {}, 12),
        ('window = "open"', "00:00", 5, [12, 5, 7, 9, 9, 9], {}, 5),
        ('window = "open"\naverage_minutes = 15', "00:00", 5, [12, 5, 7, 9, 9, 9], {}, 8),
        ("window = 0\npeak_kw = 2", "00:00", 5, [12, 5], {}, 2),
    ],
)
def test_the_billed_peak_of_a_load(tmp_path, keys, start, minutes, load, station, peak):
    scenario = site(
        tmp_path, [0] * len(load), tariff(keys), cars=[{"max_charge_kw": 0}],
        stations=[{"load_kw": "load"} | station], start=f"2026-06-01T{start}", minutes=minutes,
        series={"load": load, "open": 1 * (np.arange(len(load)) == 1)},
    )  # fmt: skip
    result = solved(scenario)
    assert result.terms["demand_charge"] == near(peak) and result.bound == near(peak)


def test_a_car_shares_the_interval_with_the_load(tmp_path):
    scenario = site(
        tmp_path, [0.2] * 3, tariff("average_minutes = 15"), cars=[{"final_kwh": 1, "max_charge_kw": 12}],
        stations=[{"load_kw": "load"}], series={"load": [12, 0, 0]}, minutes=5,
    )  # fmt: skip
    assert solved(scenario).terms["demand_charge"] == near(8)


def test_the_hour_that_comes_twice_is_two_intervals(tmp_path):
    scenario = site(
        tmp_path, [0] * 6, tariff("average_minutes = 60"), stations=[{"load_kw": "load"}],
        series={"load": [0, 0, 8, 4, 0, 2]}, start="2026-10-25T01:00", minutes=30, zone="Europe/Zurich",
    )  # fmt: skip
    assert solved(scenario).objective == near(6)


def test_an_interval_that_the_clock_does_not_have_is_refused(tmp_path):
    with pytest.raises(v2gpyomo.InputError, match="does not divide a day"):
        v2gpyomo.solve(site(tmp_path, [0] * 3, tariff("average_minutes = 7"), minutes=5))


@pytest.mark.parametrize("now", range(1, 12))
def test_a_window_that_knows_its_past_bills_what_the_whole_run_bills(tmp_path, now):
    keys = {"period": "month", "window": "open", "average_minutes": 15, "peak_kw": 3}
    scenario = site(
        tmp_path, [0] * 12, tariff("\n".join(f"{key} = {value!r}" for key, value in keys.items())),
        series={"open": [1] * 9 + [0] * 3}, start="2026-06-30T23:30", minutes=5,
    )  # fmt: skip
    power = np.array([[9.0, 0, 3, 1, 12, 2, 6, 0, 0, 20, 20, 20]])  # means of 4 and 5 in June, and 2 in July
    assert billed_peaks(scenario, keys, power).ravel() == near([5, 2])
    series = {name: values[now:] for name, values in scenario.series.items()}
    later = with_billing_past(
        scenario, replace(scenario, times=scenario.times[now:], series=series), power[:, :now]
    )
    peaks = billed_peaks(later, later.config.terms["demand_charge"], power[:, now:])
    assert peaks.ravel() == near([5, 2] if now < 6 else [2])
