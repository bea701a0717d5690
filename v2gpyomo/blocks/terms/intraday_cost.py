import numpy as np
import pyomo.core as pyo

from v2gpyomo.blocks.terms.bill import declare_bill
from v2gpyomo.model.declare import block
from v2gpyomo.model.sources import from_scenario, key, profile_key
from v2gpyomo.scenario.scenario import Scenario


def _reach(scenario: Scenario) -> np.ndarray:
    """The most that the fleet can draw or feed in. Only a sell price above the buy price needs it."""
    from v2gpyomo.engine.compile.fleet import fleet_power_range

    keys = scenario.config.terms["intraday_cost"]
    if (scenario.profile(keys["sell_price"]) <= scenario.profile(keys["buy_price"])).all():
        return np.zeros(scenario.steps)
    return np.abs(fleet_power_range(scenario)).max(axis=0)


@block(level="fleet")
def intraday_cost(model: pyo.AbstractModel) -> None:
    """The fleet's bill when it trades as one party (section II-B)."""
    model.intraday_weight = key("weight", 1.0, at_least=0, doc="Factor on the bill")
    model.intraday_buy = profile_key(model, "buy_price", doc="Per kWh drawn")
    model.intraday_sell = profile_key(model, "sell_price", doc="Per kWh fed in")
    model.fleet_reach = from_scenario(model.steps, read=_reach, doc="No fleet power is larger [kW]")
    declare_bill(
        model,
        "intraday",
        (model.steps,),
        power=lambda m, t: m.fleet_power[t],
        buy=lambda m, t: m.intraday_weight * m.intraday_buy[t],
        sell=lambda m, t: m.intraday_weight * m.intraday_sell[t],
        reach=lambda m, t: (-m.fleet_reach[t], m.fleet_reach[t]),
    )
