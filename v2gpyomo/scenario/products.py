"""The schema of `[products.NAME]`."""

import datetime as dt
import re
from typing import Annotated, Any, Literal

from pydantic import BeforeValidator, Field, ValidationInfo, field_validator

from v2gpyomo.scenario.options import Section

Direction = Literal["inject", "absorb", "both"]
Profile = float | str
# A symmetric product has each of these once; any other has them as inject_... and absorb_...
_BY_VOLUME = ("price", "sold_kw", "max_kw", "marginal_price")
_ONE_WAY = tuple(f"{direction}_{what}" for what in _BY_VOLUME for direction in ("inject", "absorb"))
_BY_CALL = ("inject_called", "absorb_called", "inject_energy_price", "absorb_energy_price")


def _time_of_day(value: Any) -> str:
    text = value.isoformat() if isinstance(value, dt.time) else str(value).strip()
    if not (found := re.fullmatch(r"([01]?\d|2[0-3]):([0-5]\d)(:00)?", text)):
        raise ValueError(f'"{value}" is not a time of day. Write it like "09:00".')
    return f"{int(found[1]):02d}:{found[2]}"


def _profile(description: str) -> Any:
    return Field(default=None, description=description)


class Product(Section):
    """A market product, for `flex`, `bid` and the term `reserve_market`. Check the market's current rules."""

    block_hours: float = Field(ge=0.25, le=24, description="The length of a block, counted from midnight.")
    min_mw: float = Field(ge=0, description="The least size of a bid; 0 for a share in a larger pool.")
    step_mw: float = Field(ge=0, description="The increment above that; 0 for any size.")
    symmetric: bool = Field(default=False, description="One volume must hold in both directions.")
    margin: float = Field(
        default=0.1, ge=0, lt=1, description="The share of the firm power that is kept back."
    )
    sustain_minutes: float = Field(default=60, gt=0, le=1440, description="How long a full call can be held.")

    inject_price: Profile | None = _profile("Profile, per kW and hour held to draw less or feed in.")
    absorb_price: Profile | None = _profile("Profile, per kW and hour held to draw more.")
    price: Profile | None = _profile("The same, for a symmetric product.")
    inject_sold_kw: Profile | None = _profile("Profile: a volume that is sold already, and is to be held.")
    absorb_sold_kw: Profile | None = _profile("The same, for drawing more.")
    sold_kw: Profile | None = _profile("The same, for a symmetric product.")
    inject_max_kw: Profile | None = _profile("Profile: the most that may be offered.")
    absorb_max_kw: Profile | None = _profile("The same, for drawing more.")
    max_kw: Profile | None = _profile("The same, for a symmetric product.")
    penalty: float = Field(
        default=3.0,
        ge=0,
        description="Missing capacity loses its pay, and costs this many times its price. "
        "The default is a caution, not an operator's rule.",
    )

    gate_closure: Annotated[str, BeforeValidator(_time_of_day)] = Field(
        default="09:00", description="When bids are due, on the local clock."
    )
    gate_days_before: int = Field(default=1, ge=0, le=14, description="How many days before delivery.")
    pricing: Literal["as_bid", "as_cleared"] = Field(
        default="as_bid", description="An awarded block earns its own bid, or the marginal price."
    )
    inject_marginal_price: Profile | None = _profile(
        "Profile of the dearest bid awarded, never seen ahead. Without it, every bid is awarded."
    )
    absorb_marginal_price: Profile | None = _profile("The same, for drawing more.")
    marginal_price: Profile | None = _profile("The same, for a symmetric product.")
    inject_called: Profile | None = _profile(
        "Profile from 0 to 1: the share of the volume that is called, never seen ahead."
    )
    absorb_called: Profile | None = _profile("The same, for drawing more.")
    inject_energy_price: Profile | None = _profile("Profile, per kWh delivered; positive pays the fleet.")
    absorb_energy_price: Profile | None = _profile("The same, for drawing more.")

    @field_validator(*_BY_VOLUME, *_ONE_WAY)
    @classmethod
    def _fits_the_product(cls, value: Profile | None, info: ValidationInfo) -> Profile | None:
        key, symmetric = str(info.field_name), info.data.get("symmetric")
        if value is None or symmetric is None:
            return value
        if symmetric and key in _ONE_WAY:
            raise ValueError(
                f"a symmetric product has one volume for both directions. Write {key.partition('_')[2]}, "
                "or set symmetric = false."
            )
        if not symmetric and key in _BY_VOLUME:
            raise ValueError(
                f"only a symmetric product has this key. Write inject_{key} or absorb_{key}, "
                "or set symmetric = true."
            )
        if key.endswith("sold_kw") and info.data.get(price := key.replace("sold_kw", "price"), 0) is None:
            raise ValueError(f"a sold volume needs the price that it earns. Add {price}.")
        return value

    @property
    def directions(self) -> tuple[Direction, ...]:
        """The directions that have a volume of their own."""
        return ("both",) if self.symmetric else ("inject", "absorb")

    @property
    def profiles(self) -> dict[str, Profile]:
        """The profile keys that are given."""
        values = {key: getattr(self, key) for key in (*_BY_VOLUME, *_ONE_WAY, *_BY_CALL)}
        return {key: value for key, value in values.items() if value is not None}

    def of(self, direction: str, what: str) -> Profile | None:
        """A direction's profile: `of("inject", "price")` is `inject_price`, and "both" gives `price`."""
        return getattr(self, product_key(direction, what))


def product_key(direction: str, what: str) -> str:
    return what if direction == "both" else f"{direction}_{what}"
