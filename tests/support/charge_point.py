"""A charge point on the `ocpp` package, and a backend that sends it an export over a local websocket.

It refuses what docs/ocpp.md lists of real stacks, and delivers nothing below 6 A.
"""

import asyncio
from contextlib import suppress
from dataclasses import dataclass, field
from datetime import datetime, timedelta
from importlib import import_module

from ocpp.charge_point import camel_to_snake_case
from ocpp.routing import on
from websockets.asyncio.client import connect
from websockets.asyncio.server import serve
from websockets.exceptions import ConnectionClosed

TICK = timedelta(minutes=1)


@dataclass
class Hardware:
    """One station. `sockets` has the phases and volts of each EVSE; the others have three of 230 V."""

    sockets: dict = field(default_factory=dict)
    units: tuple = ("A", "W")
    most_periods: int = 42
    v2x: bool = False
    default_level: int | None = None  # of a station-wide default profile
    now: datetime | None = None
    profiles: dict = field(default_factory=dict)  # by id
    kwh: dict = field(default_factory=dict)  # by EVSE

    def install(self, evse, profile):
        schedule = profile["charging_schedule"]
        schedule = schedule[0] if isinstance(schedule, list) else schedule
        periods, number = (
            schedule["charging_schedule_period"],
            profile.get("id") or profile["charging_profile_id"],
        )
        start, expiry = map(datetime.fromisoformat, (schedule["start_schedule"], profile["valid_to"]))
        valid_from = profile.get("valid_from") and datetime.fromisoformat(profile["valid_from"])
        if (
            schedule["charging_rate_unit"] not in self.units
            or len(periods) > self.most_periods
            or profile["stack_level"] == self.default_level
            or (valid_from and (valid_from >= start or valid_from > self.now))
            or (number in self.profiles and expiry <= self.profiles[number]["expiry"])
            or (not self.v2x and any(each.get("operation_mode") == "CentralSetpoint" for each in periods))
        ):
            return "Rejected"
        self.profiles[number] = {
            **schedule, "evse": evse, "level": profile["stack_level"], "start": start, "expiry": expiry
        }  # fmt: skip
        return "Accepted"

    def tick(self):
        running = {}
        for each in sorted(self.profiles.values(), key=lambda each: each["level"]):
            seconds = (self.now - each["start"]).total_seconds()
            if 0 <= seconds < each["duration"] and self.now < each["expiry"]:
                period = [p for p in each["charging_schedule_period"] if p["start_period"] <= seconds][-1]
                running[each["evse"]] = period, each["charging_rate_unit"]
        for evse, (period, unit) in running.items():
            phases, volts = self.sockets.get(evse, (3, 230))
            rate, allowed = float(period.get("setpoint", period.get("limit"))), period.get("number_phases", 3)
            amps = rate if unit == "A" else rate / allowed / volts
            watts = amps * min(phases, allowed) * volts if abs(amps) >= 6 else 0
            self.kwh[evse] = self.kwh.get(evse, 0) + watts / 1000 * (TICK / timedelta(hours=1))


def deliver(document, stations, start, end):
    """Send each request when it is due, and let the `stations` (by id) run. Gives the answers' statuses."""
    return asyncio.run(asyncio.wait_for(_deliver(document, stations, start, end), 60))


async def _deliver(document, stations, now, end):
    version = import_module("ocpp.v" + document["ocpp"].replace(".", ""))
    protocols, backends, arrived = ["ocpp" + document["ocpp"]], {}, asyncio.Queue()

    class Charger(version.ChargePoint):
        @on("SetChargingProfile")
        def set_charging_profile(self, **message):
            evse = message.get("evse_id") or message["connector_id"]
            profile = message.get("charging_profile") or message["cs_charging_profiles"]
            return version.call_result.SetChargingProfile(stations[self.id].install(evse, profile))

    async def listen(party):
        with suppress(ConnectionClosed):
            await party.start()

    async def accept(socket):
        backend = version.ChargePoint(socket.request.path[1:], socket)
        arrived.put_nowait(backend)
        await listen(backend)

    statuses, waiting, chargers = [], list(document["requests"]), []
    async with serve(accept, "127.0.0.1", 0, subprotocols=protocols) as server:
        port = server.sockets[0].getsockname()[1]
        for name in stations:
            socket = await connect(f"ws://127.0.0.1:{port}/{name}", subprotocols=protocols, proxy=None)
            chargers.append(asyncio.create_task(listen(Charger(name, socket))))
            backends[name] = await arrived.get()
        while now < end:
            for station in stations.values():
                station.now = now
            for request in [each for each in waiting if _is_due(each, now)]:
                waiting.remove(request)
                call = getattr(version.call, request["action"])(**camel_to_snake_case(request["payload"]))
                statuses.append((await backends[request["station"]].call(call, suppress=False)).status)
            for station in stations.values():
                station.tick()
            now += TICK
    await asyncio.gather(*chargers)
    return statuses


def _is_due(request, now):
    return request["send_after"] is None or datetime.fromisoformat(request["send_after"]) <= now
