"""Properties that hold for any fleet, against an independent statement of the exact problem."""

import numpy as np
import pytest
from oracle import Oracle
from random_fleets import near, random_fleet

import v2gpyomo
from v2gpyomo.engine.compile import fleet

EXACT = [{}, {"method": "monolithic", "complementarity": "integer"}]
HEURISTIC = [
    {"method": "monolithic", "complementarity": "taylor"},
    {"method": "monolithic", "complementarity": "wang"},
    *({"method": "admm", "complementarity": each} for each in ("auto", "integer", "taylor", "wang")),
]


@pytest.fixture(autouse=True)
def a_part_for_each_station(monkeypatch):
    monkeypatch.setattr(fleet, "PART_SIZE", 1)


@pytest.mark.parametrize("seed", range(18))
def test_every_method_is_valid_and_brackets_the_optimum(tmp_path, seed):
    scenario = random_fleet(tmp_path, seed)
    optimum = Oracle(scenario).optimum()
    slack = 2e-5 * max(1, abs(optimum))
    for options in EXACT + HEURISTIC[seed % 3 :: 3]:  # so each heuristic meets a third of the fleets
        result = v2gpyomo.solve(scenario, admm={"max_iterations": 8}, **options)
        assert v2gpyomo.verify(scenario, result) == [], options
        assert result.bound - slack <= optimum <= result.objective + slack, options
        assert "model_edits" not in result.terms, options
        if options in EXACT or result.status == "optimal":
            assert (result.status, result.objective) == ("optimal", near(optimum, 1.1e-3)), options
    method = ("monolithic", "admm")[seed % 2]
    relaxed = v2gpyomo.solve(scenario, method=method, complementarity="relaxed", admm={"max_iterations": 20})
    assert relaxed.bound <= optimum + slack
    assert (relaxed.status == "relaxed") == bool(v2gpyomo.verify(scenario, relaxed))


@pytest.mark.parametrize(("seed", "complementarity"), [(5, "auto"), (7, "taylor")])
def test_the_number_of_workers_changes_nothing(tmp_path, seed, complementarity):
    random_fleet(tmp_path, seed)
    scenario = v2gpyomo.load(tmp_path, {"objective.tracking.weight": 0.01})
    assert len(fleet.compile_fleet(scenario).parts) > 1
    options = {"method": "admm", "complementarity": complementarity, "admm": {"max_iterations": 15}}
    one, two = (v2gpyomo.solve(scenario, workers=workers, **options) for workers in (1, 2))
    assert (one.objective, one.bound, one.iterations) == (two.objective, two.bound, two.iterations)
    np.testing.assert_array_equal(one.plan.charge, two.plan.charge)
