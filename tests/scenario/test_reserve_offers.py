"""Products' keys, and their blocks on the local clock."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from small_fleet import write_fleet

import v2gpyomo
from v2gpyomo import InputError
from v2gpyomo.scenario.reserve import offers

PRODUCTS = Path(__file__).parents[2] / "scenarios" / "products.toml"
MARKET = "[objective.reserve_market]\n[products.p]\nblock_hours = 2\nmin_mw = 0\nstep_mw = 0\n"


def load(folder, keys="inject_price = 0.01", start="2024-06-04T00:00:00", steps=4, **overrides):
    horizon = f'[horizon]\nstart = {start}\ntimezone = "Europe/Zurich"\nsteps = {steps}\nstep_minutes = 60\n'
    plain = (
        {}
        if "06-04T00:00" in start and steps == 4
        else {"series": None, "stations": "station\nnorth\nsouth\n"}
    )
    return v2gpyomo.load(write_fleet(folder, MARKET + keys, horizon, **plain), overrides, check_blocks=False)


@pytest.mark.parametrize(
    ("start", "steps", "hours", "blocks"),
    [
        ("2024-06-04T01:00:00", 12, 4, [(3, 7), (7, 11)]),
        ("2024-06-04T01:00:00", 3, 4, []),
        ("2024-06-04T23:00:00", 26, 24, [(1, 25)]),
        ("2024-03-31T00:00:00", 7, 4, [(0, 3), (3, 7)]),
        ("2024-03-31T03:00:00", 3, 2, [(0, 1), (1, 3)]),
        ("2024-10-27T00:00:00", 9, 4, [(0, 5), (5, 9)]),
        ("2024-10-27T00:00:00", 5, 2, [(0, 2), (2, 5)]),
        ("2024-10-27T01:00:00", 3, 1, [(0, 1), (1, 2), (2, 3)]),
    ],
)
def test_blocks_follow_the_local_clock(tmp_path, start, steps, hours, blocks):
    (offer,) = offers(load(tmp_path, start=start, steps=steps, **{"products.p.block_hours": hours}))
    assert offer.blocks == blocks


def test_a_sold_block_counts_where_the_horizon_cuts_it(tmp_path):
    scenario = load(tmp_path, "symmetric = true\nprice = 1\nsold_kw = 5\nmax_kw = 7", "2024-06-04T01:00:00")
    product = scenario.config.products["p"].model_copy(update={"sold_kw": "sold", "max_kw": "most"})
    series = {"sold": np.array([5, np.nan, np.nan, np.nan]), "most": np.array([1.0, 7, 6, 9])}
    config = scenario.config.model_copy(update={"products": {"p": product}})
    (offer,) = offers(replace(scenario, config=config, series=series))
    assert (offer.key, offer.held, offer.blocks) == (("p", "both"), ("inject", "absorb"), [(0, 1), (1, 3)])
    np.testing.assert_equal(offer.sold, [5, np.nan, np.nan, np.nan])
    assert offer.most[1:].tolist() == [6, 6, 0]


def test_only_the_built_in_term_makes_offers(tmp_path):
    assert [offer.direction for offer in offers(load(tmp_path, 'absorb_price = "Price"'))] == ["absorb"]
    assert offers(load(tmp_path, **{"objective.reserve_market": False})) == []
    assert offers(load(tmp_path, "", **{"model.blocks": ["mine:reserve_market"]})) == []


@pytest.mark.parametrize(
    ("keys", "line", "message"),
    [
        ("price = 1", 11, "Write inject_price or absorb_price"),
        ("inject_price = 1\nsymmetric = true", 11, "Write price, or set symmetric = false"),
        ("inject_price = 1\nabsorb_sold_kw = 5", 12, "Add absorb_price"),
        ('inject_price = "prize"', 11, 'Did you mean "price"'),
        ("inject_prize = 1", 11, 'Did you mean "inject_price"'),
        ("inject_price = 1\ninject_called = 40", 12, "a share from 0 to 1"),
        ("inject_price = 1\ninject_max_kw = -1", 12, "at least 0"),
        ('inject_price = 1\ninject_sold_kw = "price"', 12, "changes within the block from 2024-06-04 00:00"),
        ('inject_price = 1\ngate_closure = "9 am"', 12, "not a time of day"),
        ("", 6, "needs a product with a price"),
    ],
)
def test_keys_that_do_not_fit_are_errors_with_their_line(tmp_path, keys, line, message):
    with pytest.raises(InputError, match=message) as error:
        load(tmp_path, keys)
    assert [problem.line for problem in error.value.problems] == [line]


def test_blocks_must_fit_the_steps(tmp_path):
    with pytest.raises(InputError, match="90 minutes must be whole steps"):
        load(tmp_path, **{"products.p.block_hours": 1.5})
    with pytest.raises(InputError, match=r"line 8: .* Move the horizon's start"):
        load(tmp_path, start="2024-06-04T00:10:00")


def test_the_shipped_products_can_be_extended(tmp_path):
    folder = write_fleet(tmp_path, "[objective.reserve_market]\n[products.mfrr]\nabsorb_price = 0.01\n")
    scenario = v2gpyomo.load(folder, {"extends": str(PRODUCTS)}, check_blocks=False)
    assert list(scenario.config.products) == ["fcr", "afrr", "mfrr"]
    assert [(offer.key, offer.product.gate_closure) for offer in offers(scenario)] == [
        (("mfrr", "absorb"), "10:00")
    ]
