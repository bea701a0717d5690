"""From one window to the next: new orders for the chargers, or the old ones if no plan comes."""

from collections.abc import Set
from dataclasses import dataclass, field, replace

import numpy as np

from v2gpyomo import clock
from v2gpyomo.engine import Engine, WarmStart
from v2gpyomo.errors import SolveError
from v2gpyomo.operation.keeping import Grounds, can_keep, demands, stale_stations
from v2gpyomo.operation.record import Orders, Record
from v2gpyomo.operation.warm_start import shifted_price
from v2gpyomo.results.result import Result
from v2gpyomo.results.yardsticks import charge_on_arrival
from v2gpyomo.scenario.scenario import Scenario
from v2gpyomo.verification import costs

LAST_PLAN, ON_ARRIVAL, BEST_SO_FAR = "the last valid plan", "charging on arrival", "its best plan so far"
_TIME_UP = "the time limit was reached"


@dataclass
class Log:
    """Plain data, to be saved as JSON."""

    plans: int = 0
    iterations: int = 0
    stations_solved: int = 0
    seconds: list[float] = field(default_factory=list)  # for each plan
    methods: list[str] = field(default_factory=list)
    solvers: list[str] = field(default_factory=list)
    setbacks: list[dict[str, str]] = field(default_factory=list)  # time, cause, and what was used


@dataclass
class Memory:
    """All that one window hands to the next."""

    orders: Orders | None = None  # the last valid plan
    grounds: Grounds | None = None  # of those orders, if they can be kept
    price: np.ndarray | None = None  # of fleet power, over the steps of those orders
    rho: float | None = None
    log: Log = field(default_factory=Log)


class Planner:
    def __init__(self, engine: Engine, memory: Memory, altered: Set[str]) -> None:
        self.engine, self.memory, self.altered = engine, memory, altered

    def orders_for(self, window: Scenario, power: np.ndarray, steps: int) -> Orders:
        """Orders for at least so many steps. `power` is each car's in the steps before the window."""
        memory, first = self.memory, power.shape[1]
        standing = memory.orders if memory.orders and memory.orders.end >= first + steps else None
        try:
            orders, grounds, result = self._plan(window, power)
        except (SolveError, clock.OutOfTimeError) as error:
            _stop_if_interrupted()
            self._note(window, str(error) or _TIME_UP, LAST_PLAN if standing else ON_ARRIVAL)
            return standing or Orders.of(window, charge_on_arrival(window, to_full=True), first)
        _stop_if_interrupted()
        if result and result.stopped:
            if standing and self._cost(window, standing, first) <= self._cost(window, orders, first):
                self._note(window, _TIME_UP, LAST_PLAN)
                return standing
            self._note(window, _TIME_UP, BEST_SO_FAR)
            grounds = None
        memory.orders, memory.grounds = orders, grounds
        if result:
            self._remember(result)
        return orders

    def _plan(self, window: Scenario, power: np.ndarray) -> tuple[Orders, Grounds | None, Result | None]:
        last, grounds, first = self.memory.orders, self.memory.grounds, power.shape[1]
        if not (last and grounds and last.end == first + window.steps):
            result = self.engine.solve(window, self._warm_start(window, first))
            grounds = Grounds(demands(window), result.plan.energy) if can_keep(window) else None
            return Orders.of(window, result.plan, first), grounds, result

        strayed = np.abs(power[:, last.first :] - last.power[:, : first - last.first]).max(axis=1)
        stale = window.stations.index[stale_stations(window, grounds, strayed)]
        orders = replace(last.since(first), location=window.location)
        grounds = Grounds(demands(window), grounds.energy[:, first - last.first :].copy())
        if stale.empty:
            return orders, grounds, None
        result = self.engine.solve(window.only_stations(stale))
        cars = window.vehicles.index.get_indexer(result.scenario.vehicles.index)
        orders.power[cars] = result.plan.charge - result.plan.discharge
        grounds.energy[cars] = result.plan.energy
        return orders, grounds, result

    def _warm_start(self, window: Scenario, first: int) -> WarmStart:
        memory = self.memory
        if memory.price is None or memory.orders is None:
            return WarmStart()
        price = shifted_price(memory.price, first - memory.orders.first, window.steps, window.dt)
        return WarmStart(price, memory.rho)

    def _remember(self, result: Result) -> None:
        memory, log, run = self.memory, self.memory.log, self.engine.last_run
        memory.price, memory.rho = (run.price, run.rho) if run and run.fleet else (None, None)
        log.iterations += result.iterations
        log.stations_solved += len(result.scenario.stations)
        log.methods = sorted({*log.methods, result.method})
        log.solvers = sorted({*log.solvers, *result.solver.split("+")})

    def _cost(self, window: Scenario, orders: Orders, first: int) -> float:
        trial = Record(window, self.altered)
        trial.follow(replace(orders.since(first), first=0), window.steps)
        return sum(costs.terms(window, trial.plan, skip=self.altered).values())

    def _note(self, window: Scenario, cause: str, used: str) -> None:
        self.memory.log.setbacks.append({"time": window.times[0].isoformat(), "cause": cause, "used": used})


def _stop_if_interrupted() -> None:
    """A plan that Ctrl-C cut short is dropped, so that the resumed run makes it in full."""
    if clock.interrupted.is_set():
        raise KeyboardInterrupt
