"""The exact problem, written straight into SCIP with no block and no compiler: the tests' second opinion."""

import math
from itertools import product

import numpy as np
import pandas as pd
from pyscipopt import Model, quicksum


def limits(max_export, max_import, lowest, highest):
    """Those in force where curtailing spans `lowest` to `highest`, and what they leave of that span."""
    least, most = np.minimum(-max_export, highest), np.maximum(max_import, lowest)
    return least, most, np.array([np.maximum(least, lowest), np.minimum(most, highest)])


class Oracle:
    def __init__(self, scenario, fleet_terms=True):
        self.scenario, self.model, self.costs = scenario, Model(), []
        self.model.hideOutput()
        self.steps = range(scenario.steps)
        self.charge, self.discharge, self.energy, self.active = {}, {}, {}, {}
        self.idle_range = []
        for row, car in enumerate(scenario.vehicles.itertuples()):
            self._add_car(row, car)
        self.power = [self._add_station(row, each) for row, each in enumerate(scenario.stations.itertuples())]
        self._add_regions()
        self.fleet_power = [quicksum(power[t] for power in self.power) for t in self.steps]
        for name, keys in scenario.config.terms.items():
            if fleet_terms or name not in ("intraday_cost", "tracking", "flexibility_call"):
                self.costs.append(keys.get("weight", 1.0) * getattr(self, name)(keys))

    def optimum(self, extra=0.0):
        """None if there is no schedule."""
        self.model.setObjective(quicksum(self.costs) + extra)
        self.model.optimize()
        if self.model.getStatus() == "infeasible":
            return None
        assert self.model.getStatus() == "optimal"
        return self.model.getObjVal()

    def _add_car(self, row, car):
        model, options, dt = self.model, self.scenario.config.model, self.scenario.dt
        tau = car.self_discharge_hours
        keep, gain = (1.0, dt) if math.isinf(tau) else (math.exp(-dt / tau), tau * (1 - math.exp(-dt / tau)))
        full = self.scenario.max_kwh[row]
        x = self.energy[row] = [
            model.addVar(lb=min(car.min_kwh, car.initial_kwh) * keep**t, ub=max(full, car.initial_kwh))
            for t in range(self.scenario.steps + 1)
        ]
        model.addCons(x[0] == car.initial_kwh)
        on_return = {}
        for trip in self.scenario.trips.query("row == @row").itertuples():
            short = model.addVar(ub=trip.need_kwh)
            model.addCons(x[trip.departure] + short >= trip.need_kwh)
            on_return[trip.arrival] = short - trip.draw_kwh
            self.costs += [options.shortfall_price * short, options.shortfall_quadratic * self.square(short)]
        for t in self.steps:
            up, down = (model.addVar(vtype="B", ub=int(self.scenario.parked[row, t])) for _ in range(2))
            c, d = self.charge[row, t], self.discharge[row, t] = model.addVar(), model.addVar()
            self.active[row, t] = up + down
            model.addCons(up + down <= 1)
            model.addCons(c <= car.max_charge_kw * up)
            model.addCons(c >= car.min_charge_kw * up)
            model.addCons(d <= car.max_discharge_kw * options.bidirectional * down)
            model.addCons(d >= car.min_discharge_kw * down)
            flow = car.charge_efficiency * c - d / car.discharge_efficiency
            model.addCons(x[t + 1] == keep * x[t] + gain * flow + on_return.get(t + 1, 0))
            model.addCons(x[t + 1] >= car.min_kwh * keep ** (t + 1) * down)
            model.addCons(x[t + 1] <= full + car.capacity_kwh * (1 - up))
        self.costs.append(options.terminal_price * self.largest(0, car.final_kwh - x[-1]))

    def _add_station(self, row, station):
        power, profile = [], self.scenario.profile
        solar = station.pv_kwp * profile(station.pv_profile)
        base = profile(station.load_kw) - solar
        spare = np.maximum(solar, 0) * self.scenario.may_curtail[row]
        least, most, idle = limits(
            profile(station.max_export_kw), profile(station.max_import_kw), base, base + spare
        )
        self.idle_range.append(idle)
        for t in self.steps:
            here = np.flatnonzero(self.scenario.location[:, t] == row)
            power.append(self.model.addVar(lb=max(least[t], -1e3), ub=min(most[t], 1e3)))
            cars = quicksum(self.charge[v, t] - self.discharge[v, t] for v in here)
            self.model.addCons(power[t] == base[t] + self.model.addVar(ub=spare[t]) + cars)
            if len(here) > station.chargers:
                self.model.addCons(quicksum(self.active[v, t] for v in here) <= station.chargers)
        return power

    def _add_regions(self):
        regions = self.scenario.regions
        for name in regions.index[~regions["parent"].isin(regions.index)]:
            self._add_region(name)

    def _add_region(self, name):
        """Returns its power, and the range of that with no car."""
        regions, profile = self.scenario.regions, self.scenario.profile
        own = np.flatnonzero(self.scenario.stations["region"] == name)
        parts = [(self.power[row], self.idle_range[row]) for row in own]
        parts += [self._add_region(inner) for inner in regions.index[regions["parent"] == name]]
        lowest, highest = sum((idle for _, idle in parts), np.zeros((2, len(self.steps))))
        given = (profile(regions.at[name, column]) for column in ("max_export_kw", "max_import_kw"))
        least, most, idle = limits(*given, lowest, highest)
        power = [self.model.addVar(lb=max(least[t], -1e3), ub=min(most[t], 1e3)) for t in self.steps]
        for t in self.steps:
            self.model.addCons(power[t] == quicksum(part[t] for part, _ in parts))
        return power, idle

    def largest(self, *values):
        top = self.model.addVar(lb=None)
        for value in values:
            self.model.addCons(top >= value)
        return top

    def square(self, value):
        plain, top = self.model.addVar(lb=None), self.model.addVar()
        self.model.addCons(plain == value)
        self.model.addCons(top >= plain * plain)
        return top

    def bill(self, power, buy, sell):
        total = 0
        for t in self.steps:
            drawn, fed, drawing = self.model.addVar(), self.model.addVar(), self.model.addVar(vtype="B")
            self.model.addCons(drawn - fed == power[t])
            self.model.addCons(drawn <= 200 * drawing)
            self.model.addCons(fed <= 200 * (1 - drawing))
            total += self.scenario.dt * (buy[t] * drawn - sell[t] * fed)
        return total

    def energy_cost(self, keys):
        prices = (self.scenario.station_profiles(name) for name in ("buy_price", "sell_price"))
        return quicksum(self.bill(*each) for each in zip(self.power, *prices, strict=True))

    def self_consumption(self, keys):
        return quicksum(self.scenario.dt * self.largest(p, 0) for power in self.power for p in power)

    def fast_charging(self, keys):
        late = [self.scenario.dt * ((t + 1) / len(self.steps)) ** 2 for t in self.steps]
        return quicksum(late[t] * (c + self.discharge[v, t]) for (v, t), c in self.charge.items())

    def peak_shaving(self, keys):
        return quicksum(self.square(p) for power in self.power for p in power)

    def demand_charge(self, keys):
        """For intervals that are whole steps, and with no clock change."""
        times, window = self.scenario.times, self.scenario.profile(keys.get("window", 1))
        interval = times.floor(f"{keys['average_minutes']}min") if "average_minutes" in keys else times
        period = times.month * (keys.get("period") == "month")
        total = 0
        for power, month in product(self.power, period.unique()):
            spans = [np.flatnonzero(interval == each) for each in interval[(period == month) & (window > 0)]]
            means = [quicksum(power[t] for t in span) / len(span) for span in spans]
            total += self.largest(keys.get("peak_kw", 0) if month == period[0] else 0, *means)
        return keys["price"] * total

    def degradation(self, keys):
        return keys["price"] * self.scenario.dt * quicksum(self.discharge.values())

    def intraday_cost(self, keys):
        return self.bill(
            self.fleet_power, *(self.scenario.profile(keys[key]) for key in ("buy_price", "sell_price"))
        )

    def tracking(self, keys):
        reference = self.scenario.profile(keys.get("reference_kw", 0))
        return quicksum(self.square(self.fleet_power[t] - reference[t]) for t in self.steps)

    def flexibility_call(self, keys):
        times, reference = self.scenario.times, self.scenario.profile(keys["reference_kw"])
        start, end = (pd.Timestamp(keys[edge]).tz_localize(times.tz) for edge in ("start", "end"))
        misses = [self.fleet_power[t] - reference[t] for t in self.steps if start <= times[t] < end]
        return (
            keys["price_per_mwh"]
            / 1000
            * self.scenario.dt
            * quicksum(self.largest(miss, -miss) for miss in misses)
        )
