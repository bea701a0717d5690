"""Keeping stations' plans where a fleet-level term ties them to the others.

News at one station then moves every station's optimum a little. So the stations with news are solved against
the rest as it was planned, and the outcome counts only if a bound on the whole window proves it.
"""

from dataclasses import replace

import numpy as np
import pandas as pd

from v2gpyomo.clock import Deadline
from v2gpyomo.compile.fleet import checked_formulation
from v2gpyomo.engine import Engine
from v2gpyomo.methods.integer_bound import fleet_side
from v2gpyomo.methods.run import Run
from v2gpyomo.scenario.scenario import Scenario

_OTHERS = "\0others"  # no table can hold this id


def among_others(window: Scenario, stations: pd.Index, power: np.ndarray) -> Scenario:
    """These stations, and one without cars whose load is what all others draw at this power of the cars."""
    others = (window.base_kw + window.at_stations(power))[~window.stations.index.isin(stations)].sum(axis=0)
    few = window.only_stations(stations)
    stand_in = window.stations.iloc[:1].set_axis(pd.Index([_OTHERS], name=stations.name))
    stand_in = stand_in.assign(
        max_import_kw=np.inf, max_export_kw=np.inf, buy_price=0.0, sell_price=0.0, load_kw=_OTHERS, pv_kwp=0.0
    )
    return replace(few, stations=pd.concat([few.stations, stand_in]), series={**few.series, _OTHERS: others})


def bound_at(engine: Engine, window: Scenario, price: np.ndarray) -> float:
    """At any fleet price, the stations' optima and the fleet's add up to a lower bound, in one sweep."""
    compiled = engine.compile(window, checked_formulation(window))
    toolbox = engine.toolbox(Deadline(engine.options.time_limit))
    cars, pool = window.at_stations(window.parked), engine.pool(window.location.size)
    run = Run(compiled.parts, compiled.fleet, cars, engine.options, toolbox, pool, engine.progress)
    run.place_agents()
    return run.sweep("bound", price).bound + fleet_side(run).bound(price)
