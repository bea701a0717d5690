"""Six hours of one lossless car at prices of 0.1 to 0.6, for the tests of simulating and planning."""

from typer.testing import CliRunner

from v2gpyomo import load
from v2gpyomo.cli import app

HORIZON = '[horizon]\nstart = 2024-06-04T00:00:00\ntimezone = "Europe/Zurich"\nsteps = 6\nstep_minutes = 60\n'
STATIONS = "station,buy_price\nnorth,price\nsouth,price"
FLAT = "vehicle,station,capacity_kwh,initial_kwh,max_charge_kw,charge_efficiency\na,north,40,10,10,1"
BOOKING_COLUMNS = ["vehicle", "start", "end", "energy_kwh", "booked_at", "required_kwh", "to_station"]


def write_day(folder, toml="", stations=STATIONS, vehicles=FLAT, bookings="", prices=(1, 2, 3, 4, 5, 6)):
    """`bookings` are rows that may leave out the last of `BOOKING_COLUMNS`; `prices` are tenths."""
    rows = [row + "," * (len(BOOKING_COLUMNS) - 1 - row.count(",")) for row in bookings.splitlines()]
    series = [f"2024-06-04T{hour:02}:00,{price / 10}" for hour, price in enumerate(prices)]
    files = {
        "scenario.toml": HORIZON + toml,
        "stations.csv": stations,
        "vehicles.csv": vehicles,
        "bookings.csv": "\n".join([",".join(BOOKING_COLUMNS), *rows]),
        "series.csv": "\n".join(["time,price", *series]),
    }
    folder.mkdir(exist_ok=True)
    for name, text in files.items():
        (folder / name).write_text(text + "\n", encoding="utf-8")
    return folder


def load_day(folder, *texts, **tables):
    return load(write_day(folder, *texts, **tables))


def run(*arguments):
    return CliRunner().invoke(app, [str(argument) for argument in arguments], catch_exceptions=False)
