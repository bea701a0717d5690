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


def test_what_reserve_adds():
    runs = found("reserve-value").set_index(["variant", "cars"])
    alone, sold = runs.loc["energy_only"], runs.loc["reserve"]
    gain = (alone["objective"] - sold["objective"]) / alone.index
    table = np.column_stack([alone["objective"], sold["objective"], sold["reserve_revenue"], gain])
    assert table == pytest.approx(published("reserve-value"), abs=0.2)
