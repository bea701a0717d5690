"""`.dat` files with the files in models/, in plain Pyomo."""

import json
import runpy
import shutil
import subprocess
import sys
from pathlib import Path

import pyomo.environ as pyo
import pytest
from random_fleets import CASES, near
from two_cars import two_cars

import v2gpyomo

MONOLITHIC = Path(__file__).parents[2] / "models" / "monolithic.py"
RELEASED = Path(__file__).parents[1] / "released" / "models"
IDS = [
    *(
        "1086",
        "007",
        "7",
        "-5",
        "1e3",
        "1.50",
        "True",
        "false",
        "[1,2]",
        "(a)",
        "a b",
        "a,b",
        "a;b",
        "a#b",
        "a:b",
    ),
    *(
        'a"b',
        '"a"',
        "'a'",
        "it's",
        'say "hi"',
        "Zürich",
        "東京",
        "set",
        "default",
        "end",
        "*",
        ".",
        ":",
        ":=",
        "(tr)",
    ),
    *("inf", "/* a */", "a\\b", "a[1]", "[a b]", ",", "("),
]


def optimum_of(file, data):
    instance = runpy.run_path(file)["model"].create_instance(str(data))
    pyo.SolverFactory("highs").solve(instance)
    return instance.total_cost()


def fleet_named(ids):
    """Each car is away in the first hour, and must then buy back 1 kWh at 0.5."""
    trips = [
        {"vehicle": v, "start": "2024-06-04 00:00", "end": "2024-06-04 01:00", "energy_kwh": 1} for v in ids
    ]
    return two_cars(ids, ids, trips)


def test_any_id_is_read_back(tmp_path):
    data = v2gpyomo.export(fleet_named(IDS), tmp_path / "fleet.dat")
    instance = runpy.run_path(MONOLITHIC)["model"].create_instance(str(data))
    assert [car.strip() for car in instance.vehicles] == IDS
    assert all(list(instance.parked[each, 1]) == [each] for each in instance.stations)


@pytest.mark.parametrize("solver", ["highs", "cbc", "glpk"])
def test_pyomo_solve_saves_a_schedule(tmp_path, solver):
    if solver != "highs" and not shutil.which({"glpk": "glpsol"}.get(solver, solver)):
        pytest.skip(f"{solver} is not installed")
    v2gpyomo.export(fleet_named(["007", "7", 'Zürich "HB"', "a b", "a_b"]), tmp_path / "fleet.dat")
    command = [Path(sys.executable).with_name("pyomo"), "solve", MONOLITHIC, "fleet.dat", "--solver", solver]
    subprocess.run([*command, "--save-results", "solution.json"], cwd=tmp_path, check=True)
    solution = json.loads((tmp_path / "solution.json").read_text())["Solution"][1]
    assert solution["Objective"]["total_cost"]["Value"] == near(2.5)
    charged = [each["Value"] for name, each in solution["Variable"].items() if name.startswith("charge[")]
    assert [each for each in charged if each > 1e-6] == [near(1)] * 5


@pytest.mark.parametrize(
    "name", ["level-below-reserve", "level-timed-limit", "region-feeder", "reserve-two-products"]
)
def test_a_released_file_is_right_or_refuses(tmp_path, name):
    data = v2gpyomo.export(CASES / name, tmp_path / "fleet.dat")
    optimum = json.loads((CASES / name / "expected.json").read_text())["objective"]
    assert optimum_of(MONOLITHIC, data) == near(optimum)
    if name.startswith("level"):
        assert optimum_of(RELEASED / "monolithic.py", data) == near(optimum)
    else:
        with pytest.raises(v2gpyomo.InputError, match="newer than this model file"):
            optimum_of(RELEASED / "monolithic.py", data)


def test_curtailment_is_in_the_data(tmp_path):
    """30 kW of solar power that costs 0.1 to feed in: all that no car takes is given up."""
    roofs = {"pv_kwp": 30, "pv_profile": 1, "sell_price": -0.1, "curtail": True}
    scenario = v2gpyomo.derive(two_cars(), {f"stations.{name}": value for name, value in roofs.items()})
    data = v2gpyomo.export(scenario, tmp_path / "fleet.dat")
    assert optimum_of(MONOLITHIC, data) == near(0)
    with pytest.raises(v2gpyomo.InputError, match="curtailment"):
        optimum_of(RELEASED / "monolithic.py", data)
    assert v2gpyomo.solve(scenario, model=RELEASED / "monolithic.py").objective == near(0)


@pytest.mark.parametrize("file", [MONOLITHIC, RELEASED / "monolithic.py"])
def test_released_data_still_loads(file):
    optimum = json.loads((CASES / "demand-charge" / "expected.json").read_text())["objective"]
    assert optimum_of(file, RELEASED / "demand-charge.dat") == near(optimum)


def test_a_files_own_keys_are_exported(tmp_path):
    lines = """
from v2gpyomo import cost, key
model.rate = key("price")
cost(model, model.vehicles, model.steps)(lambda m, v, t: m.rate * m.discharge[v, t])
"""
    (file := tmp_path / "mine.py").write_text(MONOLITHIC.read_text() + lines)
    terms = {"energy_cost": {}, "model_edits": {"price": 0.1}}
    scenario = two_cars(model={"file": file}, objective=terms)
    assert optimum_of(file, v2gpyomo.export(scenario, tmp_path / "fleet.dat")) == near(-6)
    assert (
        "0.6"
        in v2gpyomo.export(
            v2gpyomo.derive(scenario, {"objective.model_edits.price": 0.6}), tmp_path / "f.lp"
        ).read_text()
    )
