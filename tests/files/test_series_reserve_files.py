"""Synthetic files in the layouts of regelleistung.net and netztransparenz.de."""

import datetime as dt
import re

import openpyxl
import pytest
from input_files import downloaded, loaded, refusal, write
from pytest import approx

BLOCKS = [f"{hour:02}_{hour + 4:02}" for hour in range(0, 24, 4)]


def afrr(day="2024-06-04", unit="(EUR/MW)/h"):
    """POS costs 8, 16, ... on average and twice that at the margin. NEG costs a half."""
    prices = ",".join(
        f"{place}_CAPACITY_PRICE_[{unit}]"
        for place in ("TOTAL_AVERAGE", "GERMANY_AVERAGE", "GERMANY_MARGINAL")
    )
    rows = [
        f"{day},{day},aFRR,{side}_{block},1,{size * number},{2 * size * number}"
        for side, size in (("POS", 8), ("NEG", 4))
        for number, block in enumerate(BLOCKS, start=1)
    ]
    return "\n".join([f"DATE_FROM,DATE_TO,TYPE_OF_RESERVES,PRODUCT,{prices}", *rows, ""])


def fcr(folder, day, germany="GERMANY"):
    book = openpyxl.Workbook()
    prices = [f"{place}_SETTLEMENTCAPACITY_PRICE_[EUR/MW]" for place in ("CROSSBORDER", germany, "DENMARK")]
    book.active.append(["DATE_FROM", "DATE_TO", "PRODUCT_TYPE", "TENDER_NUMBER", "PRODUCTNAME", *prices])
    for tender, cells in ((1, [50, 60, 70]), (2, [3000, "-", 3000])):
        for block in BLOCKS:
            book.active.append(
                [*[dt.datetime.fromisoformat(day)] * 2, "FCR", tender, f"NEGPOS_{block}", *cells]
            )
    book.save(folder / "fcr.xlsx")
    return (folder / "fcr.xlsx").read_bytes()


def values(*args, **keys):
    return downloaded(*args, **keys).series["x"].tolist()


@pytest.mark.parametrize(
    ("unit", "column", "direction", "expected"),
    [
        ("(EUR/MW)/h", "Germany average", "inject", [0.008, 0.016]),
        ("(EUR/MW)/h", "GERMANY_MARGINAL", "inject", [0.016, 0.032]),
        ("(EUR/MW)/h", "GERMANY_AVERAGE_CAPACITY_PRICE_[(EUR/MW)/h]", "absorb", [0.004, 0.008]),
        ("EUR/MW", "average DE", "inject", [0.002, 0.004]),
    ],
)
def test_afrr_prices_are_per_kw_and_hour(tmp_path, unit, column, direction, expected):
    found = values(tmp_path, afrr(unit=unit), "2024-06-04T03:00", column=column, direction=direction)
    assert found == approx(expected)


@pytest.mark.parametrize(("day", "hours"), [("2025-03-30", 3), ("2025-06-04", 4), ("2025-10-26", 5)])
@pytest.mark.parametrize("germany", ["GERMANY", "DE"])
def test_an_fcr_block_pays_its_price_whatever_its_length(tmp_path, day, hours, germany):
    found = values(tmp_path, fcr(tmp_path, day, germany), day, steps=hours + 20, column="Germany")
    assert found == approx([0.06 / hours] * hours + [0.015] * 20)


def test_blocks_are_on_the_german_clock_and_a_second_tender_is_read_on_request(tmp_path):
    keys = {"column": "Germany average", "direction": "inject"}
    assert values(tmp_path, afrr(), "2024-06-04T01:00", zone="UTC", **keys) == approx([0.008, 0.016])
    second = {"column": "Denmark", "where": {"TENDER_NUMBER": 2}}
    assert values(tmp_path, fcr(tmp_path, "2024-06-04"), **second) == approx([0.75, 0.75])


def test_files_per_block_and_per_hour_make_one_series(tmp_path):
    files = [write(tmp_path / "a.csv", afrr("2024-06-03", "EUR/MW")), write(tmp_path / "b.csv", afrr())]
    keys = {"file": files, "column": "Germany average", "direction": "inject"}
    assert values(tmp_path, "", "2024-06-03T23:00", **keys) == approx([0.012, 0.008])


def test_direction_and_column_are_asked_for_and_the_advice_works(tmp_path):
    direction = re.search(r'direction = "(\w+)"', refusal(downloaded, tmp_path, afrr()))[1]
    columns = re.findall(r'"(\w+)"', refusal(downloaded, tmp_path, afrr(), direction=direction))
    found = [values(tmp_path, afrr(), direction=direction, column=column)[0] for column in columns]
    assert found == approx([0.001, 0.008, 0.016])


@pytest.mark.parametrize(
    ("content", "direction", "message"),
    [
        (afrr(), "both", 'no product in the direction "both"'),
        (afrr(unit="EUR/MW/week"), "inject", "is not understood"),
        (afrr().replace("POS_00_04", "POS_HT"), "inject", 'line 2: PRODUCT is "POS_HT"'),
        (afrr().replace("04,aFRR", "10,aFRR"), "inject", "lasts for several days"),
        (afrr().replace("POS_00_04,1,8", "POS_00_04,1,-"), "inject", 'line 2: series "x" has no value'),
        (afrr("2024-06-05"), "inject", "It runs from 2024-06-05T00:00+02:00"),
    ],
)
def test_what_is_not_understood_is_refused(tmp_path, content, direction, message):
    assert message in refusal(downloaded, tmp_path, content, column="Germany average", direction=direction)


def test_another_operators_price_needs_its_time_and_direction(tmp_path):
    content = "time,Up (EUR/MW),Down (EUR/MW)\n2024-06-04 00:00,8,4\n2024-06-04 04:00,12,2\n"
    units = re.findall(r'unit = "(.*?)"', refusal(downloaded, tmp_path, content, direction="inject"))
    found = [values(tmp_path, content, direction="inject", unit=unit)[0] for unit in units]
    assert found == approx([0.008, 0.002])
    unnamed = content.replace("Up", "A").replace("Down", "B")
    assert "names the direction" in refusal(downloaded, tmp_path, unnamed, direction="absorb")


@pytest.mark.parametrize(("unit", "scale"), [("EUR/MW/h", 1), ("EUR/MW/h", 0.001), ("EUR/MW", 0.001)])
def test_a_price_of_capacity_is_converted_once(tmp_path, unit, scale):
    content = f"time,Price ({unit})\n2024-06-04 00:00,8\n2024-06-04 01:00,12\n"
    assert values(tmp_path, content, scale=scale) == approx([0.008, 0.012])


def test_series_csv_takes_a_price_of_capacity(tmp_path):
    scenario = loaded(tmp_path, series="time,afrr [(EUR/MW)/h]\n2024-06-04 00:00,8\n2024-06-04 04:00,12\n")
    assert scenario.series["afrr"].tolist() == approx([0.008] * 4)


def activated(*rows):
    header = "Datum;Zeitzone;von;bis;Einheit;Amprion (Positiv);Deutschland (Positiv);Deutschland (Negativ)\n"
    return header + "".join(f"{when};MW;0,000;{power}\n" for when, power in rows)


CALLED = {"minutes": 15, "column": "Deutschland", "direction": "inject", "share_of_mw": 2000}


def test_monthly_activation_files_give_a_share(tmp_path):
    write(tmp_path / "afrr-06.csv", activated(("30.06.2024;CEST;23:45;00:00", "500,000;20,000")))
    write(tmp_path / "afrr-07.csv", activated(("01.07.2024;CEST;00:00;00:15", "2500,000;1,000")))
    keys = CALLED | {"file": tmp_path / "afrr-*.csv", "start": "2024-06-30T23:45"}
    scenario = downloaded(tmp_path, "", **keys)
    assert scenario.series["x"].tolist() == [0.25, 1] and "reaches 2500 MW" in "".join(scenario.warnings)
    assert values(tmp_path, "", **keys | {"direction": "absorb"}) == approx([0.01, 0.0005])
    write(tmp_path / "afrr-08.csv", activated(("01.07.2024;CEST;00:00;00:15", "7,000;0,000")))
    assert "here and on line 2 of afrr-07.csv" in refusal(downloaded, tmp_path, "", **keys)


@pytest.mark.parametrize(
    "times",
    [
        ["CEST;02:30;02:45", "CEST;02:45;02:00", "CET;02:00;02:15"],
        ["UTC;00:30;00:45", "UTC;00:45;01:00", "UTC;01:00;01:15"],
    ],
)
@pytest.mark.parametrize("zone", ["UTC", "Europe/Zurich"])
def test_the_column_of_zones_places_each_row(tmp_path, times, zone):
    content = activated(*((f"27.10.2024;{time}", f"{200 * n},000;0,000") for n, time in enumerate(times)))
    assert values(tmp_path, content, "2024-10-27T00:30Z", 3, zone=zone, **CALLED) == approx([0, 0.1, 0.2])


def test_a_share_needs_a_unit_and_the_right_sign(tmp_path):
    content = "time,called\n2024-06-04 00:00,-10\n2024-06-04 01:00,0\n"
    assert 'unit = "MW"' in refusal(downloaded, tmp_path, content, share_of_mw=100)
    assert "share_of_mw = -100" in refusal(downloaded, tmp_path, content, share_of_mw=100, unit="MW")
    assert values(tmp_path, content, share_of_mw=-100, unit="MW") == [0.1, 0]
