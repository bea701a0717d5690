"""A notice time: until the fleet hears of a call, it runs its baseline."""

from v2gpyomo.scenario.scenario import Scenario


def steps_of_notice(scenario: Scenario) -> int | None:
    """Rounded down, since a step that has begun is not changed. None if there is no notice time."""
    minutes = scenario.config.flex.notice_minutes
    return None if minutes is None else minutes // round(scenario.dt * 60)


def notice_note(scenario: Scenario) -> str:
    """What the answers assume."""
    steps, asked = steps_of_notice(scenario), scenario.config.flex.notice_minutes
    if steps is None:
        return (
            "No notice time is set: each answer assumes that the call and all bookings are known from the "
            "start, so cars prepare for it. For a call at short notice, give --notice-minutes."
        )
    minutes = steps * round(scenario.dt * 60)
    until = f"{minutes} minutes before a call" if minutes else "a call begins"
    rounded = f" (the notice of {asked} minutes, rounded down to whole steps)" if minutes != asked else ""
    return f"The fleet keeps its baseline until {until}{rounded}. All bookings are known from the start."
