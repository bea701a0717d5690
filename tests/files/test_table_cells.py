"""Numbers and times in their usual spellings; an ambiguous one gets a message, not a guess."""

import numpy as np
import pandas as pd
import pytest
from input_files import table_of

from v2gpyomo.files.tables.numbers import parse_numbers
from v2gpyomo.files.tables.times import parse_times


def column(folder, cells, other="x", **settings):
    text = "id;value;other\n" + "".join(f"a;{cell};{other}\n" for cell in cells)
    return table_of(folder, text, ["id", "value"], **settings)


def numbers(folder, *cells, **options):
    values, problems = parse_numbers(
        column(folder, cells, **options), "value", unit="" if "%" in str(cells) else "kW"
    )
    return values.tolist(), "\n".join(map(str, problems))


def times(folder, *cells, **options):
    values, problems = parse_times(column(folder, cells, **options), "value", "Europe/Zurich")
    return [time.isoformat() for time in values], "\n".join(map(str, problems))


@pytest.mark.parametrize(
    ("cell", "value"),
    [
        *[(text, 1022.27) for text in ("1022.27", "1.022,27", "1,022.27", "1'022.27", "1\u202f022,27")],
        *[(text, -0.5) for text in ("-0,5", "\u22120.5", "-.5", "(0.5)", "0,5-", "-5E-1")],
        ("0,125", 0.125),
        ("1.234.567", 1234567),
        ("95 %", 0.95),
        ("22 kW", 22),
    ],
)
def test_number_spellings(tmp_path, cell, value):
    assert numbers(tmp_path, cell) == ([value], "")


@pytest.mark.parametrize("cell", ["NaN", "inf", "1e999", "#DIV/0!", "about 5", "1,2,3", "22 W", "12 34"])
def test_what_is_no_number_is_named_with_its_line(tmp_path, cell):
    assert numbers(tmp_path, "1", cell)[1] == f't.csv, line 3: value is "{cell}", which is not a number.'


def test_a_mark_before_three_digits_needs_evidence_or_the_setting(tmp_path):
    values, message = numbers(tmp_path, "1,234")
    assert np.isnan(values[0])
    assert 'Set decimal = ","' in message
    assert numbers(tmp_path, "1,234", "2,5")[0] == [1.234, 2.5]
    assert numbers(tmp_path, "1,234", "2.5", other="0,1")[0] == [1234, 2.5]  # its own column comes first
    assert numbers(tmp_path, "1.234", other="0,1")[0] == [1234]
    assert "ambiguous" in numbers(tmp_path, "1,234", "2.5", "2,5")[1]
    assert numbers(tmp_path, "1,234", decimal=",")[0] == [1.234]
    assert numbers(tmp_path, "1,234", decimal=".")[0] == [1234]
    assert parse_numbers(table_of(tmp_path, "id,value\na,1.234\n"), "value")[0] == [1.234]


def test_a_flood_is_cut_short(tmp_path):
    lines = numbers(tmp_path, *["x"] * 100)[1].splitlines()
    assert (len(lines), lines[-1]) == (9, "t.csv, line 10: and 92 more of this kind, up to line 101.")


@pytest.mark.parametrize(
    "cell",
    [
        *("2024-06-14T15:30:00", "2024-06-14 15:30", "2024/6/14 15:30", "20240614T153000", "20240614:1530"),
        *(
            "14.06.2024 15:30",
            "14.6.24, 15.30 Uhr",
            "14/06/2024 15h30",
            "6/14/2024 3:30 PM",
            "14-06-2024 15:30",
        ),
        *("14-Jun-24 15:30", "June 14, 2024 3:30 p.m.", "Freitag, 14. Juni 2024 15:30", "14 juin 2024 15:30"),
        *(
            "2024-06-14T13:30Z",
            "2024-06-14T09:30:00-04:00",
            "2024-06-14 15:30:00+0200",
            "14.06.2024 14:30 (CET)",
        ),
        *("Fri, 14 Jun 2024 13:30:00 GMT", "2024-06-14 15:30:00.000000000"),
        *("1718371800", "1718371800000", "45457.6458333"),
    ],
)
def test_time_spellings(tmp_path, cell):
    assert times(tmp_path, cell) == (["2024-06-14T15:30:00+02:00"], "")


@pytest.mark.parametrize("cell", ["2024-06-14", "13.06.2024 24:00", "6/14/2024 12:00 AM"])
def test_midnight(tmp_path, cell):
    assert times(tmp_path, cell)[0] == ["2024-06-14T00:00:00+02:00"]


@pytest.mark.parametrize("cell", ["2024-02-30 08:00", "2024-06-14 25:00", "08:30", "soon", "0001-01-01", "5"])
def test_what_is_no_time(tmp_path, cell):
    assert f'line 2: value is "{cell}", which is not a time' in times(tmp_path, cell)[1]


def test_dates_agree_with_pandas_over_many_years(tmp_path):
    expected = pd.date_range("1999-01-01", "2041-01-01", freq="4999min", unit="us", tz="UTC")
    table = column(tmp_path, expected.strftime("%m/%d/%Y %I:%M %p"))
    assert parse_times(table, "value", "UTC")[0].equals(expected)


def test_day_and_month_need_evidence_or_the_setting(tmp_path):
    april, march = "2024-04-03T00:00:00+02:00", "2024-03-04T00:00:00+01:00"
    assert times(tmp_path, "03/04/2024")[0] == ["NaT"]
    assert 'Set date_order = "dmy"' in times(tmp_path, "03/04/2024")[1]
    assert times(tmp_path, "03/04/2024", "13/04/2024")[0][0] == april
    assert times(tmp_path, "03/04/2024", other="04/13/2024")[0] == [march]
    assert "ambiguous" in times(tmp_path, "03/04/2024", "13/04/2024", "04/13/2024")[1]
    assert times(tmp_path, "03/04/2024", date_order="mdy")[0] == [march]
    assert times(tmp_path, "03.04.2024")[0] == [april]
    assert "ambiguous" in times(tmp_path, "24-04-03")[1]
    assert times(tmp_path, "24-04-03", date_order="ymd")[0] == [april]


def test_clock_changes(tmp_path):
    assert "does not exist in Europe/Zurich" in times(tmp_path, "2024-03-31 02:30")[1]
    assert times(tmp_path, "2024-03-31 02:30", timezone="UTC")[0] == ["2024-03-31T04:30:00+02:00"]
    assert 'repeated_hour = "first"' in times(tmp_path, "2024-10-27 02:30")[1]
    assert times(tmp_path, "2024-10-27 02:30", repeated_hour="first")[0] == ["2024-10-27T02:30:00+02:00"]
    assert times(tmp_path, "2024-10-27 02:30", repeated_hour="second")[0] == ["2024-10-27T02:30:00+01:00"]
