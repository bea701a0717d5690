"""Figures that are allowed, but look as if they were given in another unit."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from v2gpyomo.scenario.scenario import Scenario

# Table, column, the range of real values (0 always is one), and the likely slip above and below it.
_PLAUSIBLE = (
    ("vehicles", "capacity_kwh", 1, 1000, "Is it in Wh?", "Is it in MWh?"),
    ("vehicles", "max_charge_kw", 0.1, 1000, "Is it in W?", "Is it in MW?"),
    ("vehicles", "max_discharge_kw", 0.1, 1000, "Is it in W?", "Is it in MW?"),
    ("vehicles", "kwh_per_km", 0.01, 3, "Is it per 100 km, or in Wh?", "Is it per metre?"),
    ("vehicles", "charge_efficiency", 0.3, 1, "", "Is it the loss?"),
    ("vehicles", "discharge_efficiency", 0.3, 1, "", "Is it the loss?"),
    ("vehicles", "self_discharge_hours", 24, np.inf, "", "It is a time constant, not a rate."),
    ("stations", "max_import_kw", 0.5, 10_000, "Is it in W?", "Is it in MW?"),
    ("stations", "pv_kwp", 0.1, 2000, "Is it in Wp?", "Is it in MWp?"),
)
# Profiles are judged by their mean size, since real prices have spikes.
_PLAUSIBLE_PROFILES = {
    "buy_price": (0.001, 5, "Is it in cents, or per MWh?", "Was it converted twice?"),
    "sell_price": (0.001, 5, "Is it in cents, or per MWh?", "Was it converted twice?"),
    "load_kw": (0, 2000, "Is it in W?", ""),
    "pv_profile": (0, 1.2, "It is multiplied by pv_kwp: is it in W, or for the whole plant?", ""),
}
_MOST_KWH_AN_HOUR = 100


def unit_slips(scenario: Scenario) -> list[str]:
    return [*_columns(scenario), *_profiles(scenario), *_shares(scenario), *_distances(scenario)]


def _first_of(values: pd.Series, what: str, question: str) -> Iterator[str]:
    if len(values):
        more = f" and {len(values) - 1:,} more" if len(values) > 1 else ""
        figure = f'{what} is {values.iloc[0]:g} for "{values.index[0]}"{more}'
        yield f"{figure}, which looks like a unit slip. {question}"


def _columns(scenario: Scenario) -> Iterator[str]:
    for table, column, least, most, above, below in _PLAUSIBLE:
        values = pd.to_numeric(getattr(scenario, table)[column], errors="coerce")  # a limit may name a series
        yield from _first_of(values[(values > most) & np.isfinite(values)], column, above)
        yield from _first_of(values[(values < least) & (values > 0)], column, below)


def _profiles(scenario: Scenario) -> Iterator[str]:
    intraday = scenario.config.terms.get("intraday_cost", {})
    for column, (least, most, above, below) in _PLAUSIBLE_PROFILES.items():
        uses = scenario.stations[column].drop_duplicates()
        if column in intraday:
            uses = pd.concat([uses, pd.Series({"intraday_cost": intraday[column]}, dtype=object)])
        sizes = uses.map(lambda profile: np.abs(scenario.profile(profile)).mean())
        yield from _first_of(sizes[sizes > most], f"{column} on average", above)
        yield from _first_of(sizes[(sizes < least) & (sizes > 0)], f"{column} on average", below)


def _shares(scenario: Scenario) -> Iterator[str]:
    cars = scenario.vehicles
    if (cars["initial_kwh"] <= 1).all() and (cars["capacity_kwh"] > 10).all():
        yield from _first_of(cars["initial_kwh"][cars["initial_kwh"] > 0], "initial_kwh", "Is it a share?")


def _distances(scenario: Scenario) -> Iterator[str]:
    bookings = scenario.bookings
    hours = ((bookings["end"] - bookings["start"]) / pd.Timedelta(hours=1)).clip(lower=1)
    energy = bookings["energy_kwh"].set_axis(bookings["vehicle"])
    too_fast = (bookings["energy_kwh"] > _MOST_KWH_AN_HOUR * hours).to_numpy()
    yield from _first_of(energy[too_fast], "a booking's energy", "Is it in Wh, or its distance in metres?")
