"""The table of regions: telling it from a file that only shares its name, and who lies inside whom."""

import numpy as np
import pandas as pd

from v2gpyomo.files.tables.headers import header_key, near_misses
from v2gpyomo.files.tables.table import Table, quoted
from v2gpyomo.scenario.columns import LIMIT_COLUMNS
from v2gpyomo.scenario.typed_table import TypedTable


def no_regions() -> pd.DataFrame:
    columns = {"parent": np.array([], object)} | {name: np.array([], float) for name in LIMIT_COLUMNS}
    return pd.DataFrame(columns, index=pd.Index([], name="region", dtype=object))


def describes_regions(table: Table) -> bool:
    """Whether a file that was found by its name alone is the grid's regions, and not a list of one's own."""
    keys = set(map(header_key, table.headers))
    return bool(near_misses(table.headers, LIMIT_COLUMNS)) or keys in ({"region"}, {"region", "parent"})


def check_circles(regions: TypedTable) -> None:
    """One problem for each circle of parents, on its first line."""
    ids = regions.values["region"]
    parent = dict(zip(ids, regions.values["parent"], strict=True))
    circles, seen = {}, {""}
    for name in ids:
        chain = []
        while name in parent and name not in seen:
            seen.add(name)
            chain.append(name)
            name = parent[name]
        if name in chain:
            circles[name] = [*chain[chain.index(name) :], name]
    regions.problems += regions.table.problems(
        pd.Index(ids, dtype=object).isin(circles),
        lambda row: (
            f"the parents form a circle: {' -> '.join(map(quoted, circles[ids[row]]))}. "
            "Leave the parent of the outermost region empty."
        ),
    )


def members(regions: pd.DataFrame, stations: pd.DataFrame) -> np.ndarray:
    """Whether a region holds a station, itself or through the regions inside it."""
    inside = np.zeros((len(regions), len(stations)), dtype=bool)
    if regions.empty or "region" not in stations:
        return inside
    parent = regions.index.get_indexer(regions["parent"])
    region, station = regions.index.get_indexer(stations["region"]), np.arange(len(stations))
    for _ in range(len(regions)):
        region, station = region[region >= 0], station[region >= 0]
        if not len(region):
            break
        inside[region, station] = True
        region = parent[region]
    return inside
