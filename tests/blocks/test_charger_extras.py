"""Standby losses, phases and unbroken sessions. Every value is worked out by hand."""

import pytest
from one_site import site, solved
from random_fleets import near

SELLER = {"initial_kwh": 20, "max_discharge_kw": 10}


def with_block(folder, name, price, **tables):
    return solved(site(folder, price, f'[model]\nblocks = ["v2gpyomo.blocks.extras:{name}"]', **tables))


@pytest.mark.parametrize(
    ("price", "cars", "optimum"),
    [
        ([0.2] * 4, [{"final_kwh": 10}], 0.2 * 10.3),
        ([0.2] * 4, [{"final_kwh": 10, "standby_kw": 0}, {"final_kwh": 15, "standby_kw": 0.5}], 0.2 * 26),
        ([0.2, 0.2], [SELLER | {"final_kwh": 10}], -0.2 * 9.7),
        ([-0.5], [{"initial_kwh": 50}], 0),  # a full car does not stay awake to be paid
    ],
)
def test_standby_losses(tmp_path, price, cars, optimum):
    assert with_block(tmp_path, "standby_losses", price, cars=cars).objective == near(optimum)


@pytest.mark.parametrize(
    ("car", "net"),
    [
        ({"final_kwh": 3.9}, 4.14),
        ({"final_kwh": 3}, 3),
        ({"final_kwh": 1}, 1.38),
        ({"final_kwh": 3.9, "three_phase_min_kw": 0}, 3.9),
        ({"final_kwh": 3.9, "one_phase_max_kw": 7.36}, 3.9),
        (SELLER | {"final_kwh": 16.1}, -3.68),
    ],
)
def test_one_or_three_phases(tmp_path, car, net):
    assert with_block(tmp_path, "one_or_three_phases", [0.1], cars=[car]).plan.station_power[0, 0] == near(
        net
    )


@pytest.mark.parametrize(
    ("tables", "optimum"),
    [
        ({"cars": [{"final_kwh": 20, "min_charge_kw": 10}]}, 1.2 + 2),
        # With no minimum power of its own, the car bridges the dear hour at 1.38 kW.
        ({"cars": [{"final_kwh": 20}]}, 1 + 0.3 * 1.38 + 0.12 * 8.62),
        ({"cars": [{"final_kwh": 20, "session_min_kw": 0}]}, 1 + 1.2),
        ({"cars": [{"final_kwh": 19}], "trips": [("a", 1, 2, 1)]}, 1 + 1.2),
        ({"cars": [{"final_kwh": 10, "max_discharge_kw": 10}]}, 1 - 3 + 1.2),
        # One charger: b takes the first hour, and a the last two.
        (
            {
                "cars": [{"final_kwh": 20, "min_charge_kw": 10}, {"final_kwh": 10}],
                "stations": [{"chargers": 1}],
            },
            1 + 1.2 + 2,
        ),
    ],
)
def test_one_session(tmp_path, tables, optimum):
    assert with_block(tmp_path, "one_session", [0.1, 0.3, 0.12, 0.2], **tables).objective == near(optimum)
