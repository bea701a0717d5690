"""The page of each shipped study gives the figures that the study finds."""

import re

import numpy as np
import pytest

import v2gpyomo
from v2gpyomo.scenario.examples import scenario_path


def published(name):
    """The numbers of the page's table, less its first column."""
    page = (scenario_path(f"example:{name}") / "README.md").read_text("utf-8")
    rows = re.findall(r"^\|[^|]+\|((?: -?[\d.]+ \|)+)$", page, re.MULTILINE)
    return np.array([row.split("|")[:-1] for row in rows], float)


def found(name):
    study = v2gpyomo.study(f"example:{name}", workers=0)
    assert (study.failed, study.warnings) == ({}, [])
    return study.comparison


def test_what_v2g_is_worth():
    rows = [
        [runs["on_arrival_cost"].iloc[0], *runs["objective"].iloc[2:]]
        for _, runs in found("v2g-value").groupby("variant", sort=False)
    ]
    assert np.array(rows) == pytest.approx(published("v2g-value"), abs=0.1)


def test_the_size_of_a_station():
    runs = found("station-size")
    assert runs["objective"].to_numpy().reshape(4, 3) == pytest.approx(published("station-size"), rel=0.02)
    enough = (runs["stations.chargers"] >= 2) & (runs["stations.max_import_kw"] >= 22)
    assert (runs["short_trips"] == 0).tolist() == enough.tolist()


def test_what_reserve_adds(tmp_path):
    """One of its six simulations of a week."""
    folder = scenario_path("example:reserve-value")
    text = (folder / "study.toml").read_text("utf-8").partition("[variants")[0].replace("[6, 24]", "[6]")
    base = (folder / "scenario.toml").as_posix()
    (tmp_path / "study.toml").write_text(text.replace("scenario.toml", base), "utf-8")
    run = v2gpyomo.study(tmp_path / "study.toml", workers=0).comparison.iloc[0]
    row = [run["objective"], run["reserve_revenue"], 100 * run["availability"]]
    assert row == pytest.approx(published("reserve-value")[1, :3], rel=0.03, abs=2)
