"""Warnings about a scenario that is valid, but may not do what its author means."""

import numpy as np

from v2gpyomo.scenario.scenario import Scenario

_TOLERANCE = 1e-9


def cautions(scenario: Scenario) -> list[str]:
    return [*_base_beyond_limits(scenario), *_prices_above_penalties(scenario), *_no_trips(scenario)]


def _base_beyond_limits(scenario: Scenario) -> list[str]:
    found = []
    for column, sign, cause in (("max_import_kw", 1, "load"), ("max_export_kw", -1, "solar power")):
        limit = scenario.stations[column].to_numpy(float)
        rows, steps = np.nonzero(sign * scenario.base_kw > limit[:, None] + _TOLERANCE)
        if len(rows):
            row, step, others = rows[0], steps[0], len(set(rows)) - 1
            more = f" and {others:,} more" if others else ""
            found.append(
                f'at station "{scenario.stations.index[row]}"{more}, the '
                f"{cause} alone passes the limit {column}: {abs(scenario.base_kw[row, step]):g} kW against "
                f"{limit[row]:g} kW at {scenario.times[step].isoformat()}. The cars will not make it worse."
            )
    return found


def _prices_above_penalties(scenario: Scenario) -> list[str]:
    config = scenario.config
    profiles: list[tuple[str, object, float]] = []
    for column in ("buy_price", "sell_price"):
        if (
            "energy_cost" in config.terms
            or config.terms.get("peak_shaving", {}).get("after") == "energy_cost"
        ):
            profiles += [(column, value, 1.0) for value in scenario.stations[column].unique()]
        profiles.append((f"intraday_cost's {column}", config.terms.get("intraday_cost", {}).get(column), 1.0))
    profiles.append(
        ("flexibility_call's price", config.terms.get("flexibility_call", {}).get("price_per_mwh"), 1e-3)
    )
    peaks = [
        (factor * float(scenario.series[value].max() if isinstance(value, str) else value), name)
        for name, value, factor in profiles
        if isinstance(value, int | float) or (isinstance(value, str) and value in scenario.series)
    ]
    price, name = max(peaks, default=(0.0, ""))
    effects = {
        "terminal_price": "sell the batteries empty, or not refill them",
        "shortfall_price": "let cars leave short of energy",
    }
    return [
        f"{name} reaches {price:g} per kWh, above {key} ({penalty:g}), so it pays to {effect}. "
        f"Check the price's unit, or raise {key} under [model]."
        for key, effect in effects.items()
        if price > (penalty := getattr(config.model, key))
    ]


def _no_trips(scenario: Scenario) -> list[str]:
    start, end = scenario.bookings["start"], scenario.bookings["end"]
    if start.empty or ((start < scenario.end) & (end > scenario.times[0])).any():
        return []
    return [f"no booking lies in the horizon: they run from {start.min():%Y-%m-%d} to {end.max():%Y-%m-%d}."]
