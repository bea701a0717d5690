"""Edits and objectives that could give a surprising result without a word."""

import pytest
from random_fleets import near
from two_cars import two_cars

import v2gpyomo


def test_a_term_added_in_place_warns_of_the_dropped_bill():
    scenario = two_cars()
    scenario.config.objective["degradation"] = {"price": 0.02}
    assert "energy is not billed" in v2gpyomo.solve(scenario).warnings[0]
    scenario.config.objective["energy_cost"] = {}
    result = v2gpyomo.solve(scenario)
    assert (result.objective, result.warnings) == (near(-7.6), [])


def test_a_derived_array_cannot_be_edited():
    with pytest.raises(ValueError, match="read-only"):
        two_cars().base_kw[:] = 5


def test_no_penalty_is_blamed_where_none_is_paid():
    result = v2gpyomo.solve(two_cars(), drop=["terminal"])
    assert (result.objective, result.warnings) == (near(-12), [])


def test_a_simulation_that_leaves_cars_uncharged_claims_no_saving():
    """A kWh costs at least 0.1 + 10 / 2, and missing it costs 1."""
    keys = {"vehicles.final_kwh": 30, "objective.demand_charge.price": 10, "objective.energy_cost.weight": 1}
    result = v2gpyomo.simulate(v2gpyomo.derive(two_cars(), keys))
    assert result.objective == near(20) and result.saving is None
    assert "raise terminal_price" in result.warnings[-1]
