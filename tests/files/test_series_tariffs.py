"""Time-of-use tariffs, and synthetic tariffs in ElCom's layout."""

import pytest
from input_files import loaded, refusal
from pytest import approx


def tariff(folder, start, steps, minutes=60, **keys):
    horizon = {"start": start, "steps": steps, "step_minutes": minutes}
    return loaded(folder, overrides={"horizon": horizon, "series.x": keys}).series["x"].tolist()


PEAK = {"days": "mon-fri", "start": "07:30", "end": 9, "value": 30}


def test_hours_weekdays_and_a_step_that_holds_a_change(tmp_path):
    keys = {"value": 10, "unit": "Rp./kWh", "periods": [PEAK]}
    assert tariff(tmp_path, "2024-06-07T06:00", 4, **keys) == approx([0.1, 0.2, 0.3, 0.1])  # a Friday
    assert tariff(tmp_path, "2024-06-08T06:00", 4, **keys) == approx([0.1] * 4)


def test_a_night_belongs_to_the_day_on_which_it_starts(tmp_path):
    night = {"days": ["Friday"], "start": "22:00", "end": "06:00", "value": 1}
    assert tariff(tmp_path, "2024-06-07T02:00", 8, 240, value=0, periods=[night]) == [0, 0, 0, 0, 0, 1, 1, 0]


def test_months_wrap_and_the_clock_is_local(tmp_path):
    winter = {"months": "oct-mar", "start": 2, "end": 3, "value": 1}
    assert tariff(tmp_path, "2024-10-27T01:00", 4, value=0, periods=[winter]) == [0, 1, 1, 0]
    assert tariff(tmp_path, "2024-09-27T01:00", 4, value=0, periods=[winter]) == [0, 0, 0, 0]


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"periods": [PEAK]}, "no value for 2024-06-07T06:00+02:00"),
        ({"value": 1, "periods": [PEAK, {"start": 8, "value": 5}]}, "two values for 2024-06-07T08:00+02:00"),
        ({"periods": [PEAK | {"days": "weekly"}]}, 'series.x.periods[1].days: "weekly" is not understood'),
        ({"periods": [PEAK | {"end": "25:00"}]}, "25:00 is not a time of day"),
        ({"periods": [{"valeu": 1}]}, 'Did you mean "value"?'),
        ({"value": 1, "unit": "furlong"}, "is not a known unit"),
    ],
)
def test_faulty_tariffs(tmp_path, keys, message):
    assert message in refusal(tariff, tmp_path, "2024-06-07T06:00", 4, **keys)


ELCOM = """period, operator, operatorLabel, product, category, energy (cts./kWh), total (cts./kWh)
2024,CHE-1,Werk Obersee (WO),standard,C1,10,25
2024,CHE-1,Werk Obersee (WO),cheapest,C1,9,24
2024,CHE-1,Werk Obersee (WO),standard,C2,8,20
2023,CHE-1,Werk Obersee (WO),standard,C1,7,19
2024,CHE-2,"Werk Untersee, AG",standard,C1,11,30
2024,CHE-2,"Werk Untersee, AG",standard,C1,11,32
"""


def elcom(folder, stations="station,buy_price\nnorth,x\n", **keys):
    source = {"file": folder / "elcom.csv", "category": "C1", **keys}
    scenario = loaded(folder, overrides={"series.x": source}, elcom=ELCOM, stations=stations)
    return scenario.station_profiles("buy_price")[:, 0].tolist()


@pytest.mark.parametrize(
    ("keys", "price"),
    [
        ({"operator": "obersee"}, 0.25),
        ({"operator": "CHE-1", "category": "c2"}, 0.20),
        ({"operator": "(WO)", "product": "cheapest"}, 0.24),
        ({"operator": "CHE-1", "year": 2023}, 0.19),
        ({"operator": "CHE-1", "column": "energy", "offset": 0.01}, 0.11),
        ({"operator": "Untersee", "several": "mean"}, 0.31),
    ],
)
def test_elcom_price(tmp_path, keys, price):
    assert elcom(tmp_path, **keys) == approx([price])


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"operator": "Werk"}, "Give more of its name"),
        ({"operator": "Werk Obersea (WO)"}, 'Did you mean "Werk Obersee (WO)"?'),
        ({"operator": "Untersee"}, 'from 0.3000 to 0.3200 per kWh (lines 6, 7). Set several = "mean"'),
        ({"operator": "CHE-1", "category": "H4"}, 'has no category "H4", only "C1", "C2"'),
        ({}, "has no operator. Give one here, or to each station"),
    ],
)
def test_elcom_faults(tmp_path, keys, message):
    assert message in refusal(elcom, tmp_path, **keys)


def test_each_station_may_have_its_own_operator_and_category(tmp_path):
    stations = "station,buy_price,operator,category\nnorth,x,Obersee,\nb,x,Obersee,C2\nc,x,CHE-2,\nd,0.5,,\n"
    assert elcom(tmp_path, stations, several="highest") == approx([0.25, 0.20, 0.32, 0.5])
    assert refusal(elcom, tmp_path, stations).startswith("stations.csv, line 4: elcom.csv, line 6:")
