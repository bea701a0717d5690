import numpy as np
import pyomo.core as pyo

from v2gpyomo.model.declare import block, subset
from v2gpyomo.model.sources import station_column


@block(vectorised=True)
def grid_connection(model: pyo.AbstractModel) -> None:
    """The meter stays within the station's connection (equations 6 and 11).

    The paper limits the cars' sum, but the fuse sees load and solar power too. Where those alone break a
    limit, the cars may not make it worse.
    """
    model.max_import = station_column(model, "max_import_kw", doc="Most power drawn [kW]")
    model.max_export = station_column(model, "max_export_kw", doc="Most power fed in [kW]")
    model.import_limited = subset(
        model.stations, where=lambda m, s: m.max_import[s] < np.inf, doc="Stations with an import limit"
    )
    model.export_limited = subset(
        model.stations, where=lambda m, s: m.max_export[s] < np.inf, doc="Stations with an export limit"
    )

    @model.Constraint(model.import_limited, model.steps, doc="At most max(max_import, base_power)")
    def import_limit(m, s, t):
        return m.station_power[s, t] <= np.maximum(m.max_import[s], m.base_power[s, t])

    @model.Constraint(model.export_limited, model.steps, doc="At least min(-max_export, base_power)")
    def export_limit(m, s, t):
        return m.station_power[s, t] >= np.minimum(-m.max_export[s], m.base_power[s, t])
