"""Columns that nothing reads: a limit under a name of one's own would be ignored in silence."""

import re
from collections.abc import Collection, Iterator

from v2gpyomo.errors import did_you_mean
from v2gpyomo.files.series.elcom import ELCOM_HEADERS
from v2gpyomo.files.tables.headers import header_key, listing, match_headers
from v2gpyomo.files.tables.table import quoted
from v2gpyomo.scenario.columns import TABLES
from v2gpyomo.scenario.typed_table import TypedTable

# Read by a built-in block or by another command, or written by `import` and `generate` to describe a row.
OTHER_USES = {
    "stations": ("peak_so_far_kw", "interval_so_far_kwh", "phases", "voltage", "tariff", *ELCOM_HEADERS),
    "vehicles": ("ready_kwh", "evse", "phases", "voltage", "category", "model"),
    "bookings": (),
    "regions": (),
}
# The columns of vehicles.csv that only a block of blocks/extras.py reads.
_OF_EXTRAS = {
    "standby_losses": ("standby_kw",),
    "one_or_three_phases": ("one_phase_min_kw", "one_phase_max_kw", "three_phase_min_kw"),
    "one_session": ("session_min_kw", "session_state"),
}
_REMARK = "note"
_LEVEL = "(soc|energy|level|kwh|battery|stateofcharge)"
_LIMITS = (
    ("export|feedin|inject", "max_export_kw"),
    ("limit|connection|grid|fuse|transformer|maxk?w|maxpower|capacity|rating|kva", "max_import_kw"),
)
# What people call the known columns, as patterns on a header's key. The first that fits holds.
_MEANINGS = {
    "vehicles": (
        (f"reserve|floor|buffer|(min|lower).*{_LEVEL}|{_LEVEL}.*min", "min_kwh"),
        (f"ceiling|chargelimit|(max|upper).*{_LEVEL}|{_LEVEL}.*(max|limit)", "max_kwh"),
        (f"(target|final|end|terminal).*{_LEVEL}|{_LEVEL}.*(target|final|end)", "final_kwh"),
        ("(initial|start|current).*(soc|energy|level|kwh)|^soc", "initial_kwh"),
        ("consumption|per(100)?km|kwh(100)?km", "kwh_per_km"),
        ("selfdischarge|leak", "self_discharge_hours"),
        ("(efficiency|^eta).*(dis|d$)|dis.*eff", "discharge_efficiency"),
        ("efficiency|^eta|^eff", "charge_efficiency"),
        ("min.*dis", "min_discharge_kw"),
        ("min.*(power|kw$|current|amp)|(power|^p)min", "min_charge_kw"),
        ("v2g|bidirect|discharg", "max_discharge_kw"),
        ("power|kw$", "max_charge_kw"),
        ("battery|capacity", "capacity_kwh"),
    ),
    "stations": (
        ("curtail|spill", "curtail"),
        ("(sell|feedin|export).*(price|tariff|rate)|remuneration", "sell_price"),
        ("price|tariff|cost", "buy_price"),
        ("charger|plug|socket|connector|chargepoint|wallbox|evses", "chargers"),
        ("^pv|solar|kwp", "pv_kwp"),
        ("load|demand|consumption|building", "load_kw"),
        ("feeder|substation", "region"),
        *_LIMITS,
    ),
    "bookings": (
        ("cancel", "cancelled_at"),
        ("destination|dropoff|(end|return|to).*station", "to_station"),
        ("return|actual.*end", "returned_at"),
        ("booked|created|reservedat", "booked_at"),
        (f"need|require|(min|target|departure).*{_LEVEL}", "required_kwh"),
        ("distance|mileage|miles", "km"),
        ("kwh|energy|consumption", "energy_kwh"),
    ),
    "regions": (("parent|upstream|substation", "parent"), *_LIMITS),
}


def unread_columns(kind: str, typed: TypedTable, read: Collection[str]) -> Iterator[str]:
    """Warnings for the columns with values that neither `read` nor anything built in names."""
    table, known = typed.table, [column.name for column in TABLES[kind]]
    used = {header_key(name) for name in (*known, *OTHER_USES[kind], *read, *typed.queried)}
    if "buy_price" not in typed.headers:  # then it is no label of the prices, but meant to give them
        used.discard("tariff")
    unread = [
        header
        for header in table.headers
        if header_key(header) not in used
        and not header_key(header).startswith(_REMARK)
        and (table.text(header) != "").any()
    ]
    hints = {header: _hint(kind, header, known) for header in unread}
    own = "read it in a block of your own, or " if kind in ("stations", "vehicles") else ""
    remedy = f'To keep a column without this warning, {own}start its name with "{_REMARK}".'
    messages = [
        f"nothing reads the column {quoted(header)}, so it has no effect.{hint}"
        for header, hint in hints.items()
        if hint
    ]
    if others := [header for header in unread if not hints[header]]:
        names = (
            f"column {listing(others)}, so it has"
            if len(others) == 1
            else f"columns {listing(others)}, so they have"
        )
        messages.append(f"nothing reads the {names} no effect.")
    for message in messages:
        last = f" {remedy}" if message is messages[-1] else ""
        yield str(table.problem(message + last, table.header_line))


def unread_region(stations: TypedTable, read: Collection[str]) -> list[str]:
    """For a scenario without regions, in which the column is the user's own."""
    table = stations.table
    headers = match_headers(table.headers, ["region"]).get("region", [])
    if not headers or "region" in map(header_key, read) or not (table.text(headers[0]) != "").any():
        return []
    message = (
        f"nothing reads the column {quoted(headers[0])}, so it limits nothing. Give the regions' limits in "
        "regions.csv, or set regions = false under [files]."
    )
    return [str(table.problem(message, table.header_line))]


def _hint(kind: str, header: str, known: list[str]) -> str:
    key = header_key(header)
    if "taper" in key:
        return " example:charge-taper has a block for it: list that under [model] blocks."
    for block, columns in _OF_EXTRAS.items() if kind == "vehicles" else ():
        if key in map(header_key, columns):
            return f' List "v2gpyomo.blocks.extras:{block}" under [model] blocks.'
    for pattern, name in _MEANINGS[kind]:
        if re.search(pattern, key):
            unit = next(column.unit for column in TABLES[kind] if column.name == name)
            return f' Did you mean "{name}"{f" ({unit})" if unit else ""}?'
    return did_you_mean(header.lower(), [name for name in known if "_" in name and name[:3] == key[:3]])
