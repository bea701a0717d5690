"""The schema of `[products.NAME]`."""

from pydantic import Field

from v2gpyomo.scenario.options import Section


class Product(Section):
    """A market product that `flex` makes bids for. Check the market's current rules."""

    block_hours: float = Field(ge=0.25, le=4, description="The length of a block, counted from midnight.")
    min_mw: float = Field(gt=0, description="The least size of a bid.")
    step_mw: float = Field(gt=0, description="The increment above that.")
    symmetric: bool = Field(default=False, description="One volume must hold in both directions.")
    margin: float = Field(
        default=0.1, ge=0, lt=1, description="The share of the firm power that is kept back."
    )
