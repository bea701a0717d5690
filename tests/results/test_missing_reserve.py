"""A solve says when reserve that is sold is not held. Every value is worked out by hand."""

import pytest
from one_site import site, solved
from random_fleets import near

import v2gpyomo

CAR = {"initial_kwh": 30, "max_discharge_kw": 10}


def market(folder, keys, price=(0.1,) * 4, car=CAR, **tables):
    product = f"[products.p]\nblock_hours = 4\nmin_mw = 0\nstep_mw = 0\nmargin = 0\n{keys}"
    return site(
        folder, price, f"[objective.energy_cost]\n[objective.reserve_market]\n{product}", cars=[car], **tables
    )


@pytest.mark.parametrize("sold", ["", "inject_sold_kw = 4"])
def test_what_is_held_gets_no_warning(tmp_path, sold):
    assert solved(market(tmp_path, f"inject_price = 0.02\n{sold}")).warnings == []


@pytest.mark.parametrize(
    ("keys", "direction"),
    [
        ("absorb_price = 0.02\nabsorb_sold_kw = 4", "absorb"),
        ("symmetric = true\nprice = 0.02\nsold_kw = 4", "both"),
    ],
)
def test_a_car_that_is_away_leaves_the_volume_uncovered(tmp_path, keys, direction):
    result = solved(market(tmp_path, keys, trips=[("a", 1, 3, 1)]))
    (warning,) = result.warnings
    assert f'"p" ({direction}) is not fully held in 2 steps: at worst 4 of 4 kW' in warning
    assert "at 2026-06-01 01:00" in warning
    assert result.reserve_earnings["net"].sum() == near(0.02 * (8 - 3 * 8))


@pytest.mark.parametrize(
    ("price", "remedy", "followed"),
    [(0.001, "raise products.p.penalty", {"penalty": 1000}), (0, "a price above 0", {"absorb_price": 1})],
)
def test_the_remedy_has_the_volume_held(tmp_path, price, remedy, followed):
    """Charging at full power in the one cheap hour leaves nothing to absorb with."""
    keys, car = f"absorb_price = {price}\nabsorb_sold_kw = 4", {"final_kwh": 10}
    (warning,) = solved(market(tmp_path, keys, [0.3, 0.1, 0.3, 0.3], car)).warnings
    assert "4 of 4 kW are missing" in warning and remedy in warning
    settings = {f"products.p.{key}": value for key, value in followed.items()}
    assert solved(v2gpyomo.load(tmp_path, settings)).warnings == []
