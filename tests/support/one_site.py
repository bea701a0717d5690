"""A scenario in one call: lossless cars of 50 kWh at a station "s", unless the rows say otherwise."""

import pandas as pd

import v2gpyomo

CAR = {
    "station": "s",
    "capacity_kwh": 50,
    "initial_kwh": 0,
    "max_charge_kw": 10,
    "charge_efficiency": 1,
    "discharge_efficiency": 1,
}


def site(
    folder, price, toml="", *, cars=({},), stations=({},), trips=(), regions=(), series=None,
    start="2026-06-01T00:00", minutes=60, zone="UTC",
):  # fmt: skip
    """`price` has a value for each step. A trip is a car, its start and end in steps, and its energy."""
    first, step = pd.Timestamp(start, tz=zone), pd.Timedelta(minutes=minutes)
    times = [(first + number * step).isoformat() for number in range(len(price))]
    tables = {
        "series": {"time": times, "price": price, **(series or {})},
        "stations": [{"station": "s", "buy_price": "price", "sell_price": "price"} | row for row in stations],
        "vehicles": [CAR | {"vehicle": name} | row for name, row in zip("abcdef", cars, strict=False)],
        "bookings": [
            {
                "vehicle": car,
                "start": first + a * step,
                "end": first + b * step,
                "energy_kwh": kwh,
                **dict(*more),
            }
            for car, a, b, kwh, *more in trips
        ],
        "regions": list(regions),
    }
    folder.mkdir(parents=True, exist_ok=True)
    for name, rows in tables.items():
        if len(rows):
            pd.DataFrame(rows).to_csv(folder / f"{name}.csv", index=False)
    horizon = f'start = {times[0]}\ntimezone = "{zone}"\nsteps = {len(price)}\nstep_minutes = {minutes}'
    (folder / "scenario.toml").write_text(f"[horizon]\n{horizon}\n{toml}")
    return v2gpyomo.load(folder)


def solved(scenario, **options):
    """The proven optimum, verified, and built on the fast path."""
    result = v2gpyomo.solve(scenario, workers=1, gap=1e-6, **options)
    assert result.status == "optimal" and v2gpyomo.verify(result.scenario, result) == []
    assert "model_edits" not in result.terms and not any("one by one" in note for note in result.notes)
    return result
