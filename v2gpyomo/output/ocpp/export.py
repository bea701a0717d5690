"""A schedule as `SetChargingProfile` requests for OCPP 2.1, 2.0.1 and 1.6."""

import json
from collections.abc import Iterator
from numbers import Integral
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from v2gpyomo.errors import InputError, Problem, count
from v2gpyomo.files.folder import whole_file
from v2gpyomo.output.reading import read_result
from v2gpyomo.output.result import Result
from v2gpyomo.results.verification.replay import breaches
from v2gpyomo.scenario.scenario import Scenario

VERSIONS = ("2.1", "2.0.1", "1.6")
MOST_PERIODS = 1024  # what the schemas of 2.1 and 2.0.1 allow


def export_ocpp(
    result: Result | str | Path,
    out: str | Path | None = None,
    version: str = "2.1",
    max_periods: int | None = None,
) -> dict[str, Any]:
    """The requests that make chargers follow a result, as a document that `out` receives as JSON.

    result: a `Result` or its folder.
    max_periods: the most that a charger takes in one schedule. A car with more gets several profiles, one
        after the other, and a warning says so. The schedule itself is never changed.
    """
    _check_arguments(version, max_periods)
    folder = None if isinstance(result, Result) else Path(result)
    result = result if isinstance(result, Result) else read_result(result)
    scenario, watts = result.scenario, _watts(result, version)
    cap = min(max_periods or MOST_PERIODS, MOST_PERIODS)
    outlets = _outlets(scenario)
    requests = [
        request
        for outlet in outlets.itertuples()
        for request in _requests(scenario, outlet, watts, version, cap)
    ]
    document = {
        "ocpp": version,
        "warnings": _warnings(scenario, outlets, requests, cap),
        "requests": requests,
    }
    if out is not None:
        _write(document, Path(out), folder)
    return document


def _check_arguments(version: str, max_periods: int | None) -> None:
    if version not in VERSIONS:
        raise InputError(f'OCPP version {version!r} is not supported. Use "2.1", "2.0.1" or "1.6".')
    if max_periods is not None and (not isinstance(max_periods, Integral) or max_periods < 1):
        raise InputError(f"the cap on periods is {max_periods!r}. Give a whole number of at least 1.")


def _watts(result: Result, version: str) -> np.ndarray:
    """Each car's power in whole watts; negative to discharge."""
    scenario, model = result.scenario, result.scenario.config.model
    if result.status == "relaxed":
        raise InputError(
            'a relaxation is no schedule that chargers can run. Solve with complementarity "auto".'
        )
    # A folder keeps users' blocks by name only, so a changed model cannot be replayed from it.
    if not (model.blocks or model.replace or model.drop) and (found := breaches(scenario, result.plan)):
        raise InputError(f"the schedule is not valid: {found[0]}. Solve the scenario again.")
    watts = np.rint(1000 * (result.plan.charge - result.plan.discharge)).astype(np.int64)
    if version != "2.1" and (watts < 0).any():
        step, car = np.argwhere(watts.T < 0)[0]
        raise InputError(
            f'OCPP {version} cannot discharge, but car "{scenario.vehicles.index[car]}" does at '
            f"{scenario.times[step].isoformat()}. Export for OCPP 2.1, or plan again with "
            "--set model.bidirectional=false."
        )
    return watts


def _outlets(scenario: Scenario) -> pd.DataFrame:
    """A row for each station and car that parks there, with the number of its EVSE."""
    cars = scenario.vehicles
    home = scenario.stations.index.get_indexer(cars["station"])
    row, step = np.nonzero(scenario.parked)
    pairs = np.unique(
        np.r_[home * len(cars) + np.arange(len(cars)), scenario.location[row, step] * len(cars) + row]
    )
    table = pd.DataFrame({"place": pairs // len(cars), "car": pairs % len(cars)})
    visits = table["place"] != home[table["car"]]
    table["evse"] = np.where(visits, 0, _stated_evses(scenario)[table["car"]])
    stated = table[table["evse"] > 0]
    if (twice := stated[stated.duplicated(["place", "evse"])]).size:
        place, car, evse = twice.iloc[0]
        raise InputError(
            f'car "{cars.index[car]}" and another have evse {evse} at station '
            f'"{scenario.stations.index[place]}". Give each its own in the vehicles table, and solve again.'
        )
    # The others are numbered on from the highest that is stated: first the station's own cars, then visitors.
    highest = table.groupby("place")["evse"].transform("max")
    rest = table[table["evse"] == 0].assign(visits=visits).sort_values(["visits", "car"])
    table.loc[rest.index, "evse"] = highest[rest.index] + rest.groupby("place").cumcount() + 1
    return table


def _stated_evses(scenario: Scenario) -> np.ndarray:
    """The vehicles' optional column `evse`, with 0 where it is empty."""
    cars = scenario.vehicles
    header = next((name for name in cars if name.lower() == "evse"), None)
    if header is None:
        return np.zeros(len(cars), int)
    numbers = pd.to_numeric(cars[header], errors="coerce")
    wrong = (cars[header] != "") & ~(numbers.between(1, 10**6) & (numbers % 1 == 0))
    if wrong.any():
        remedy = "Write a whole number from 1 in the vehicles table, and solve again."
        raise InputError(
            Problem(f'car "{car}" has evse "{cell}". {remedy}') for car, cell in cars[header][wrong].items()
        )
    return numbers.fillna(0).to_numpy(int)


def _requests(
    scenario: Scenario, outlet: Any, watts: np.ndarray, version: str, cap: int
) -> Iterator[dict[str, Any]]:
    power = watts[outlet.car] * (scenario.location[outlet.car] == outlet.place)
    changes = np.flatnonzero(np.r_[True, power[1:] != power[:-1]])
    edges, seconds = [*changes[::cap].tolist(), scenario.steps], round(scenario.dt * 3600)
    origin = scenario.times[0].tz_convert("UTC").to_pydatetime()
    stamps = [f"{origin + pd.Timedelta(seconds=edge * seconds):%Y-%m-%dT%H:%M:%SZ}" for edge in edges]
    for part in range(len(edges) - 1):
        first, steps = edges[part], changes[part * cap : (part + 1) * cap].tolist()
        schedule = {
            "startSchedule": stamps[part],
            "duration": (edges[part + 1] - first) * seconds,
            "chargingRateUnit": "W",
            "chargingSchedulePeriod": [
                _period((step - first) * seconds, int(power[step]), version) for step in steps
            ],
        }
        # Two profiles take turns, so the next can be sent while one runs. The first has the higher level,
        # so that a new plan prevails over what is left of an old one.
        number, level = 2 * int(outlet.evse) - 1 + part % 2, 1 - part % 2
        profile = {
            "stackLevel": level,
            "chargingProfilePurpose": "TxDefaultProfile",
            "chargingProfileKind": "Absolute",
            "validFrom": stamps[part],
            "validTo": stamps[part + 1],
        }
        yield {
            "station": scenario.stations.index[outlet.place],
            "vehicle": scenario.vehicles.index[outlet.car],
            "part": part + 1,
            "send_after": stamps[part - 1] if part >= 2 else None,
            "action": "SetChargingProfile",
            "payload": _payload(version, int(outlet.evse), number, profile, schedule),
        }


def _period(start: int, watts: int, version: str) -> dict[str, Any]:
    if version == "2.1":
        return {"startPeriod": start, "operationMode": "CentralSetpoint", "setpoint": watts}
    return {"startPeriod": start, "limit": watts}


def _payload(version: str, evse: int, number: int, profile: dict, schedule: dict) -> dict[str, Any]:
    if version == "1.6":
        profile = {"chargingProfileId": number, **profile, "chargingSchedule": schedule}
        return {"connectorId": evse, "csChargingProfiles": profile}
    profile = {"id": number, **profile, "chargingSchedule": [{"id": number, **schedule}]}
    return {"evseId": evse, "chargingProfile": profile}


def _warnings(
    scenario: Scenario, outlets: pd.DataFrame, requests: list[dict[str, Any]], cap: int
) -> list[str]:
    warnings = []
    if split := {request["vehicle"] for request in requests if request["part"] > 1}:
        warnings.append(
            f"The plan has more than {count(cap, 'period')} for {count(len(split), 'car')}, so it is split "
            "into profiles that follow each other. Send no request before its send_after."
        )
    cars = np.bincount(outlets["place"], minlength=len(scenario.stations))
    if shared := scenario.stations.index[cars > scenario.stations["chargers"]].tolist():
        warnings.append(
            f'Cars share chargers at {count(len(shared), "station")}, such as "{shared[0]}". There, address '
            "each request to the EVSE at which its vehicle is plugged in."
        )
    return warnings


def _write(document: dict[str, Any], out: Path, folder: Path | None) -> None:
    if out.is_dir() or (out.exists() and not _is_export(out)):
        raise InputError(
            f"{out} is there already, and is no OCPP export. Name a new file, such as profiles.json."
        )
    if folder and out.resolve().is_relative_to(folder.resolve()):
        raise InputError(
            f"{out} lies in the result folder, which the next plan replaces. Write it elsewhere."
        )
    with whole_file(out) as draft:
        draft.write_text(json.dumps(document, indent=1) + "\n", encoding="utf-8")


def _is_export(path: Path) -> bool:
    with path.open("rb") as file:
        head = b"".join(file.read(64).split())
    return not head or head.startswith(b'{"ocpp":')
