"""`sum` and `average_minutes`."""

import pandas as pd
import pytest
from input_files import loaded, refusal, write
from pytest import approx

import v2gpyomo

CAR = "vehicle,station,capacity_kwh,initial_kwh,final_kwh,max_charge_kw,charge_efficiency\na,s,40,0,{},10,1\n"


def column(values, start="2024-06-04", minutes=60, zone="Europe/Zurich"):
    times = pd.date_range(start, periods=len(values), freq=f"{minutes}min", tz=zone)
    return "time,p\n" + "".join(
        f"{time.isoformat()},{value}\n" for time, value in zip(times, values, strict=True)
    )


def test_a_spot_price_plus_a_timed_fee(tmp_path):
    toml = """
        series.retail.sum = ["p", "fee"]
        series.fee = {value = 0.12, periods = [{start = "02:00", end = "04:00", value = 0.03}]}
    """
    tables = {"series": column([0.12, 0.1, 0.18, 0.2]), "vehicles": CAR.format(10)}
    assert 'sum = ["p", "fee"]' in refusal(
        loaded, tmp_path, toml, stations="station,buy_price\ns,p + fee\n", **tables
    )
    scenario = loaded(tmp_path, toml, stations="station,buy_price\ns,retail\n", **tables)
    assert v2gpyomo.solve(scenario, workers=1).objective == approx(2.10, abs=1e-5)


def test_quarter_hours_billed_by_the_hour(tmp_path):
    scenario = loaded(
        tmp_path,
        "series.p.average_minutes = 60",
        overrides={"horizon": {"steps": 8, "step_minutes": 15}},
        series=column([0.4, 0.1, 0.4, 0.1, 0.2, 0.2, 0.2, 0.2], minutes=15),
        stations="station,buy_price\ns,p\n",
        vehicles=CAR.format(5),
    )
    assert not any("series" in warning for warning in scenario.warnings)
    assert v2gpyomo.solve(scenario, workers=1).objective == approx(1.0, abs=1e-5)


def test_sums_of_sums_in_any_order(tmp_path):
    toml = """
        series.a = {sum = ["B", "b", 1], scale = 2, offset = 1}
        series.b.sum = ["p", -0.5]
        series.p.sum = ["p", 1]
    """
    assert loaded(tmp_path, toml, series=column([0, 1, 2, 3])).series["a"].tolist() == [5, 9, 13, 17]


@pytest.mark.parametrize(
    ("toml", "message"),
    [
        ('series.a.sum = ["b"]\nseries.b.sum = ["p", "a"]', "circle: a -> b -> a"),
        ('series.a.sum = ["a"]', "circle: a -> a"),
        ('series.a.sum = ["pp"]', 'line 1: series "a" adds "pp", which is not a series. Did you mean "p"?'),
        ("series.a.sum = []", "must be a list of series and numbers"),
        ("series.a.sum = [true]", "neither the name of a series nor a number"),
        ("series.a.average_minutes = 60", "has nothing to average"),
        ("series.p.average_minutes = 50", "a day does not divide"),
        ('series.a.sum = ["p"]', 'series "p" has no value from 2024-06-04T03:00'),
    ],
)
def test_faulty_sums(tmp_path, toml, message):
    assert message in refusal(
        loaded, tmp_path, toml, series=column([0, 1, 2, ""] if "no value" in message else range(4))
    )


def averaged(folder, data, start, steps, step_minutes, minutes, zone="Europe/Zurich"):
    horizon = {"start": start, "steps": steps, "step_minutes": step_minutes, "timezone": zone}
    toml = f'series.inner.sum = ["p"]\nseries.x = {{sum = ["inner"], average_minutes = {minutes}}}'
    return loaded(folder, toml, overrides={"horizon": horizon}, series=data)


@pytest.mark.parametrize(
    ("day", "data_minutes", "start", "step", "minutes", "zone", "expected"),
    [
        ("2024-06-04", 15, "00:30", 15, 60, "Europe/Zurich", [1.5, 1.5, 5.5]),
        ("2024-06-04", 15, "00:30", 15, 60, "Asia/Kathmandu", [1.5, 1.5, 5.5]),
        ("2024-06-04", 15, "00:00", 45, 60, "Europe/Zurich", [1.5, (1.5 + 2 * 5.5) / 3]),
        ("2024-06-04", 15, "00:00", 60, 30, "Europe/Zurich", [1.5, 5.5]),
        ("2024-10-27", 30, "01:00", 60, 60, "Europe/Zurich", [2.5, 4.5, 6.5, 8.5]),
        ("2024-10-27", 60, "01:00", 60, 240, "Europe/Zurich", [2, 2, 2, 2, 6.5]),
        ("2024-03-31", 60, "01:00", 60, 240, "Europe/Zurich", [1, 1, 4.5]),
        ("2024-10-27", 60, "12:00", 60, 1440, "Europe/Zurich", [12]),
    ],
)
def test_means_follow_the_clock(tmp_path, day, data_minutes, start, step, minutes, zone, expected):
    data = column(range(30), day, data_minutes, zone)
    scenario = averaged(tmp_path, data, f"{day}T{start}", len(expected), step, minutes, zone)
    assert scenario.series["x"].tolist() == approx(expected)


def test_data_that_stops_inside_an_interval_gives_a_warning(tmp_path):
    scenario = averaged(tmp_path, column(range(6), minutes=15), "2024-06-04T00:45", 3, 15, 60)
    assert scenario.series["x"].tolist() == [1.5, 4.5, 4.5]
    assert sum("around the horizon's" in warning for warning in scenario.warnings) == 1


def test_a_stations_own_operator_holds_in_a_sum(tmp_path):
    write(tmp_path / "elcom.csv", "operatorLabel,category,total (cts./kWh)\nNord,C2,10\nSued,C2,20\n")
    toml = 'series.grid = {file = "elcom.csv", category = "C2"}\nseries.retail.sum = ["p", "grid"]'
    stations = "station,buy_price,operator\nnorth,retail,Nord\nsouth,retail,Sued\n"
    scenario = loaded(tmp_path, toml, series=column([0, 0.1, 0, 0]), stations=stations)
    assert scenario.station_profiles("buy_price")[:, :2].ravel() == approx([0.1, 0.2, 0.2, 0.3])
