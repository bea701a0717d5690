"""Lossless cars of 10 kW and 100 kWh, half full, with free energy and hourly steps, that sell reserve."""

import pandas as pd

import v2gpyomo

ZONE = "Europe/Berlin"
START = pd.Timestamp("2024-06-04", tz=ZONE)  # a Tuesday
PRODUCT = {"block_hours": 12, "min_mw": 0, "step_mw": 0, "margin": 0, "inject_price": 0.02}
HOUR, DAY = pd.Timedelta(hours=1), pd.Timedelta(days=1)


def cars(count=1, **columns):
    car = {
        "capacity_kwh": 100,
        "initial_kwh": 50,
        "final_kwh": 0,
        "max_charge_kw": 10,
        "max_discharge_kw": 10,
    }
    car |= {"charge_efficiency": 1, "discharge_efficiency": 1, "station": "depot"}
    return [{"vehicle": "abcdefgh"[number], **car, **columns} for number in range(count)]


def trip(vehicle, day, start, end, notice=1, kwh=0.0, **more):
    """On the day `day` after the start, between these hours, and booked so many hours before."""
    leaves = START + day * DAY + start * HOUR
    times = {"start": leaves, "end": leaves + (end - start) * HOUR, "booked_at": leaves - notice * HOUR}
    return {"vehicle": vehicle, "energy_kwh": kwh, **times, **more}


def hourly(values, first_day=0):
    return pd.Series(values, pd.date_range(START + first_day * DAY, periods=len(values), freq="h"), float)


def fleet(
    vehicles=None, bookings=None, *, days=2, station=None, series=None, start=START, keys=None, **product
):
    """`product` changes the keys of the product "afrr"; None removes one."""
    product = {key: value for key, value in (PRODUCT | product).items() if value is not None}
    keys = {
        "horizon": {"start": start.isoformat(), "timezone": ZONE, "days": days, "step_minutes": 60},
        # A little wear keeps cars from moving for nothing.
        "objective": {"energy_cost": {}, "degradation": {"price": 0.5}, "reserve_market": {}},
        "products": {"afrr": product},
        "solve": {"workers": 1},
    } | (keys or {})
    return v2gpyomo.make_scenario(
        stations=[{"station": "depot", "buy_price": 1.0, **(station or {})}],
        vehicles=vehicles or cars(),
        bookings=bookings,
        series=series,
        **keys,
    )
