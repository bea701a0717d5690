"""What a total adds up, and what it refuses."""

import pyomo.environ as pyo
import pytest
from zoned_fleet import STATIONS, at_least, ranged, sums, zoned

import v2gpyomo
from v2gpyomo import block, total
from v2gpyomo.engine.compile.fleet import compile_fleet


@pytest.fixture(scope="module")
def scenario(tmp_path_factory):
    return zoned(tmp_path_factory.mktemp("zoned"))


def summing(rule, *index, by=None, name="summed"):
    def mine(model):
        model.vans = pyo.Set(within=model.vehicles, initialize=lambda m: [v for v in m.vehicles if v != "e"])
        model.van_steps = v2gpyomo.subset(model.steps, model.vans, where=lambda m, t, v: t == 0)
        rule.__name__ = name
        total(model, *(model.component(each) for each in index), by=by)(rule)

    return mine


def at_start(m):
    return sum(m.energy[v, 0] for v in m.vehicles)


def summed(scenario, *arguments, **options):
    return v2gpyomo.solve(scenario, blocks=[summing(*arguments, **options)]).table("summed").to_dict()


@pytest.mark.parametrize(
    ("rule", "north", "south"),
    [
        (at_start, 60, 20),
        (lambda m: sum(m.energy[v, 0] for v in m.vans), 40, 20),
        (lambda m: sum(m.energy[v, t] for t, v in m.van_steps), 40, 20),
        (lambda m: sum(m.draw[trip] for trip in m.trips), 32, 0),
        (lambda m: sum(m.capacity[v] for s in m.stations for v in m.parked[s, 3]), 100, 100),
        (lambda m, zone: len(m.stations) * (10 if zone == "north" else 1), 20, 1),
    ],
    ids=["cars", "own set", "subset", "trips", "parked", "key"],
)
def test_a_key_has_its_own_stations_though_a_one_way_trip_joins_two(scenario, rule, north, south):
    assert summed(scenario, rule, by="zone") == pytest.approx({"north": north, "south": south})


def test_keys_are_text_and_an_empty_cell_counts_for_none(tmp_path):
    stations = [row | {"zone": zone} for row, zone in zip(STATIONS, ("007", "7", "", "7"), strict=True)]
    assert summed(zoned(tmp_path, stations=stations), at_start, by="zone") == pytest.approx(
        {"007": 40, "7": 40}
    )


def test_by_station_has_a_sum_for_each(scenario):
    assert summed(scenario, at_start, by="station") == pytest.approx(
        {"n1": 40, "n2": 20, "s1": 20, "far": 20}
    )


@pytest.mark.parametrize("declared_again", [False, True])
def test_the_fleet_sees_a_set_that_indexes_a_total(scenario, declared_again):
    def early(model):
        model.hours = pyo.RangeSet(0, 1)

        @total(model, model.hours)
        def drawn(m, t):
            return sum(m.charge[v, t] for v in m.vehicles)

    @block(level="fleet")
    def quiet(model):
        if declared_again:
            model.hours = pyo.Set(initialize=[0, 1])
        model.little = pyo.Constraint(model.hours, rule=lambda m, t: m.drawn[t] <= 2)

    drawn = v2gpyomo.solve(scenario, blocks=[early, quiet]).table("drawn")
    assert drawn.to_dict() == pytest.approx({0: 2, 1: 2}, abs=1e-4)


def test_only_entries_that_something_reads_tie_the_stations(scenario):
    def read(*blocks):
        entries = compile_fleet(v2gpyomo.derive(scenario, {"model.blocks": [sums, *blocks]})).entries
        return entries.count, list(entries.numbers)

    assert read() == (0, [])
    assert read(at_least) == (1, ["stock"])
    assert read(at_least, ranged) == (9, ["stock", "zone_power"])


def limiting(rule):
    @block(level="fleet")
    def limit(model):
        model.kept = pyo.Constraint(rule=rule)

    return limit


def without_model(model):
    total(model.steps)


FAULTS = {
    "is not linear": [summing(lambda m: sum(m.charge[v, 0] ** 2 for v in m.vehicles))],
    "must return a sum": [summing(lambda m: at_start(m) <= 5)],
    "not finite": [summing(lambda m: float("nan") * at_start(m))],
    "its rule takes the model and": [summing(lambda m: 0, "steps")],
    r'counts energy\[.,0\] for both "north" and "south"': [summing(lambda m: sum(m.energy[:, 0]), by="zone")],
    '"vehicles" cannot index it': [summing(lambda m, v: 0, "vehicles")],
    '"trips" cannot index it': [summing(lambda m, v, t: 0, "trips")],
    '"vans" cannot index it': [summing(lambda m, v: 0, "vans")],
    "by names one column": [summing(lambda m: 0, by=["zone", "station"])],
    'has "dt" already': [summing(lambda m: 0, name="dt")],
    'has "energy" already': [summing(lambda m: 0, name="energy")],
    "takes the model first": [without_model],
    "a station-level block must declare it": [block(level="fleet")(lambda model: total(model))],
    "keys are text": [sums, limiting(lambda m: m.zone_power[7, 0] <= 1)],
    'Did you mean "stock"': [sums, limiting(lambda m: m.stok[0] <= 1)],
    "Declare any other with @v2gpyomo.total": [limiting(lambda m: m.stock[0] <= 1)],
}


@pytest.mark.parametrize("message", FAULTS)
def test_a_fault_is_told_with_its_line(scenario, message):
    with pytest.raises(v2gpyomo.InputError, match=rf"(?s)test_totals\.py, line \d+.*{message}"):
        v2gpyomo.solve(scenario, blocks=FAULTS[message])


def test_a_missing_column_gets_the_nearest(scenario):
    with pytest.raises(v2gpyomo.InputError, match=r'no column "zon"\. Did you mean "zone"'):
        summed(scenario, at_start, by="zon")


@pytest.mark.parametrize("method", ["monolithic", "admm"])
def test_a_limit_out_of_reach_is_named_with_the_distance(scenario, method):
    with pytest.raises(v2gpyomo.SolveError, match=r"(?s)miss its rows by 20 in all.*kept"):
        v2gpyomo.solve(scenario, blocks=[sums, limiting(lambda m: m.stock[0] >= 120)], method=method)
