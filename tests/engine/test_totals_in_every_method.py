"""Blocks on totals give the oracle's optimum, with a bound below it, wherever they are solved."""

import highspy
import pytest
from one_site import site
from random_fleets import CASES as KNOWN
from zoned_fleet import CASES, at_least, heaters, of_integers, optimum, ranged, sums, zoned

import v2gpyomo
from benchmarks.loopback import LoopbackCluster
from v2gpyomo.engine.compile import fleet

SWITCHED = {"min_charge_kw": 4, "min_discharge_kw": 4}
METHODS = [
    (method, way) for method in ("monolithic", "admm") for way in ("auto", "integer", "taylor", "wang")
]
CAR = {"initial_kwh": 20, "max_discharge_kw": 10}


@pytest.fixture(autouse=True)
def a_part_for_each_group(monkeypatch):
    monkeypatch.setattr(fleet, "PART_SIZE", 1)


@pytest.fixture(scope="module")
def scenario(tmp_path_factory):
    return zoned(tmp_path_factory.mktemp("zoned"))


def check(scenario, case, **options):
    (limit, add), options = CASES[case], {"workers": 1} | options
    result, best = v2gpyomo.solve(scenario, blocks=[sums, limit], **options), optimum(scenario, add)
    assert result.status == "optimal" and v2gpyomo.verify(result.scenario, result) == []
    assert result.objective == pytest.approx(best, rel=1e-3) and result.bound <= best + 1e-5
    assert "model_edits" not in result.terms


@pytest.mark.parametrize("case", CASES)
def test_the_default_reaches_the_optimum(scenario, case):
    check(scenario, case)


@pytest.mark.parametrize("case", ["with_constants", "own_variable"])
def test_admm_reaches_the_optimum(scenario, case):
    check(scenario, case, method="admm")


@pytest.mark.parametrize(("method", "complementarity"), METHODS[1:])
def test_every_method_and_complementarity(scenario, method, complementarity):
    check(scenario, "at_least", method=method, complementarity=complementarity)


@pytest.mark.parametrize(("case", "method"), [("at_least", "auto"), ("at_most", "admm")])
def test_with_minimum_powers(tmp_path, case, method):
    check(zoned(tmp_path, car=SWITCHED), case, method=method)


def test_a_total_of_integers_behind_the_meter(scenario):
    """In each step one heater runs, at the station where that is cheapest."""
    scenario = v2gpyomo.derive(scenario, {"stations.sell_price": "price"})
    result = v2gpyomo.solve(scenario, blocks=[heaters, of_integers])
    assert result.objective == pytest.approx(optimum(scenario) + 3 * (0.10 + 0.32 + 0.21 + 0.47), abs=1e-4)
    assert result.table("heaters_on").tolist() == pytest.approx([1] * 4)


def test_on_local_workers(scenario):
    check(scenario, "quadratic_cost", method="admm", workers=2)


def test_on_dask(scenario):
    with LoopbackCluster() as cluster:
        cluster.scale(1)
        check(scenario, "quadratic_cost", scheduler=cluster.address)


@pytest.mark.parametrize(("case", "ending"), [("ranged", "lp"), ("with_constants", "mps")])
def test_an_exported_file_holds_the_same_problem(scenario, tmp_path, case, ending):
    limit, add = CASES[case]
    path = v2gpyomo.export(
        v2gpyomo.derive(scenario, {"model.blocks": [sums, limit]}), tmp_path / f"f.{ending}"
    )
    solver = highspy.Highs()
    solver.silent()
    solver.readModel(str(path))
    solver.run()
    assert solver.getObjectiveValue() == pytest.approx(optimum(scenario, add), abs=1e-3)


def test_verify_finds_a_broken_limit(scenario):
    free, held = (
        v2gpyomo.solve(scenario),
        v2gpyomo.derive(scenario, {"model.blocks": [sums, at_least, ranged]}),
    )
    assert {breach.block for breach in v2gpyomo.verify(held, free)} == {"at_least", "ranged"}


def test_flex_stays_within_a_limit_on_a_total(tmp_path):
    """Two cars could draw 20 kW, but their zone takes 13. At one price their baseline does not matter."""
    stations = [{"zone": "z"}, {"station": "t", "zone": "z"}]
    cars = [CAR | {"charge_efficiency": 0.9, "station": name} for name in "st"]
    scenario = site(tmp_path, [0.2, 0.2], cars=cars, stations=stations)
    envelope = v2gpyomo.flexibility(scenario, [900], [0], blocks=[sums, ranged], workers=1).envelope
    assert envelope.set_index("direction")["power_kw"].to_dict() == pytest.approx(
        {"absorb": 13, "inject": 3}, abs=0.05
    )


def test_simulate_and_plan_keep_a_limit_on_a_total(scenario):
    best = optimum(scenario, CASES["ranged"][1])
    played = v2gpyomo.simulate(scenario, "perfect", blocks=[sums, ranged], workers=1)
    assert played.objective == pytest.approx(best, abs=0.02)
    assert played.table("zone_power").between(-3.001, 13.001).all()
    levels = dict.fromkeys(scenario.vehicles.index, 20)
    planned = v2gpyomo.plan(scenario, levels, scenario.times[0], "perfect", blocks=[sums, ranged], workers=1)
    assert planned.table("zone_power").agg(["min", "max"]).tolist() == pytest.approx([-3, 13], abs=1e-3)


@pytest.mark.parametrize(
    ("method", "complementarity"), [("monolithic", "taylor"), ("admm", "auto"), ("admm", "wang")]
)
def test_the_feeder_case_is_exact(method, complementarity):
    result = v2gpyomo.solve(
        KNOWN / "region-feeder", method=method, complementarity=complementarity, workers=1
    )
    assert (result.status, result.objective) == ("optimal", pytest.approx(-6.4, rel=1e-3))


def test_a_base_above_a_regions_limit_is_not_made_worse(tmp_path):
    """The load alone takes 12 of 10 kW in the cheap step, so the car waits."""
    scenario = site(
        tmp_path,
        [0.1, 0.5],
        cars=[{"final_kwh": 5}],
        stations=[{"region": "r"}, {"station": "shop", "region": "r", "load_kw": "load"}],
        regions=[{"region": "r", "max_import_kw": 10}],
        series={"load": [12, 0]},
    )
    result = v2gpyomo.solve(scenario)
    assert result.region_power["power_kw"].tolist() == pytest.approx([12, 5], abs=1e-5)
    assert any('"r"' in warning for warning in result.warnings)


def test_a_region_column_of_ones_own_can_key_a_total(tmp_path):
    def mine(model):
        @v2gpyomo.total(model, model.steps, by="region")
        def region_power(m, t):
            return sum(m.station_power[s, t] for s in m.stations)

    @v2gpyomo.block(level="fleet")
    def regions(model):
        model.Constraint(model.region_power_keys, model.steps)(within)

    def within(m, region, t):
        return m.region_power[region, t] <= 4

    scenario = site(tmp_path, [0.1, 0.5], cars=[{"final_kwh": 6}], stations=[{"region": "west"}])
    result = v2gpyomo.solve(scenario, blocks=[mine, regions])
    assert result.objective == pytest.approx(0.4 + 1.0, abs=1e-5) and result.warnings == []
    assert v2gpyomo.verify(result.scenario, result) == []
