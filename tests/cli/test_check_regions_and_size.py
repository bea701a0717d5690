"""`check` on regions, and on a scenario too large to build."""

from input_files import write_scenario
from typer.testing import CliRunner

from v2gpyomo.cli import app


def test_regions_are_shown_inside_their_parents():
    output = CliRunner().invoke(app, ["check", "example:feeders"]).output
    assert (
        "  Town: 3 stations, 5 cars of 55 kW; may draw 15 to 60 kW, and feed in 60 kW\n"
        "    Hill Feeder: 2 stations, 3 cars of 33 kW; may draw 14 kW, and feed in 14 kW\n"
    ) in output


def test_a_large_scenario_is_checked_without_building_its_model(tmp_path):
    cars = "".join(f"c{number},north,40,20,11\n" for number in range(120))
    vehicles = f"vehicle,station,capacity_kwh,initial_kwh,max_charge_kw\n{cars}"
    write_scenario(tmp_path, horizon="[horizon]\nstart = 2024-06-04\ndays = 200\n", vehicles=vehicles)
    done = CliRunner().invoke(app, ["check", str(tmp_path)])
    assert done.exit_code == 0
    assert "too large to build" in done.output
    assert "The scenario is valid." in done.output
