"""The schema of `scenario.toml`."""

import datetime as dt
from typing import Annotated, Any, Literal

from pydantic import BeforeValidator, Field

from v2gpyomo.files.limits import MAX_DAYS, MAX_STEPS
from v2gpyomo.files.series.sources import SeriesSource
from v2gpyomo.files.tables.format import TableFormat, ZoneName
from v2gpyomo.scenario.options import FlexOptions, ModelOptions, Section, SolveOptions
from v2gpyomo.scenario.products import Product


def _moment(value: Any) -> Any:
    """A date stands for its midnight. Pydantic would take a bare number for seconds since 1970."""
    try:
        moment = value if isinstance(value, dt.datetime) else dt.datetime.fromisoformat(str(value).strip())
    except ValueError:
        raise ValueError(f'"{value}" is not a time. Write it like 2024-06-04T00:00:00.') from None
    if not 1970 <= moment.year < 2180:
        raise ValueError(f"the year {moment.year} is out of range. Use one from 1970 to 2179.")
    return moment


class Horizon(Section):
    """The time grid. Give `steps` or `days`."""

    start: Annotated[dt.datetime, BeforeValidator(_moment)] = Field(
        description="The start of the first step."
    )
    timezone: ZoneName = Field(
        default="UTC", description="Of times with no offset, here and in tables, and of results."
    )
    steps: int | None = Field(default=None, ge=1, le=MAX_STEPS, description="The number of steps.")
    days: int | None = Field(
        default=None,
        ge=1,
        le=MAX_DAYS,
        description="Calendar days, so 92 or 100 quarter-hours when the clocks change.",
    )
    step_minutes: int = Field(default=15, ge=1, le=1440, description="The length of a step.")


class Files(Section):
    """The tables. One that is not named is looked for beside the scenario, then beside what it extends."""

    stations: str = Field(default="stations.csv", description="The table of stations.")
    vehicles: str = Field(default="vehicles.csv", description="The table of cars.")
    bookings: str | Literal[False] = Field(
        default="bookings.csv", description="May be absent; `false` for none."
    )
    regions: str | Literal[False] = Field(
        default="regions.csv", description="Feeders and substations. May be absent; `false` for none."
    )
    series: str | list[str] | Literal[False] = Field(
        default="series.csv", description="One file or a list. May be absent; `false` for none."
    )


class Formats(TableFormat):
    """How tables are written. Each key is detected unless it is given."""

    stations: TableFormat | None = Field(default=None, description="The same keys, for this table alone.")
    vehicles: TableFormat | None = Field(default=None, description="The same keys, for this table alone.")
    bookings: TableFormat | None = Field(default=None, description="The same keys, for this table alone.")
    regions: TableFormat | None = Field(default=None, description="The same keys, for this table alone.")
    series: TableFormat | None = Field(
        default=None, description="The same keys, for the files of `files.series`."
    )

    def of(self, table: str) -> TableFormat:
        return (getattr(self, table) or self).over(self)


class Config(Section):
    """A scenario file, after `extends` and overrides."""

    extends: str | None = Field(default=None, description="A scenario to build on. Tables merge key by key.")
    currency: str = Field(default="CHF", description="A label for prices and costs.")
    horizon: Horizon = Field(description="The time grid.")
    # model_construct: defaults need no checking, and building a validator for each would slow the start.
    files: Files = Field(default_factory=Files.model_construct, description="The tables.")
    format: Formats = Field(default_factory=Formats.model_construct, description="How tables are written.")
    series: dict[str, SeriesSource] = Field(default={}, description="Series by name; `false` removes one.")
    model: ModelOptions = Field(default_factory=ModelOptions.model_construct, description="What is modelled.")
    objective: dict[str, dict[str, Any] | Literal[False]] = Field(
        default={}, description="Terms and their keys, which each term's block checks; `false` removes one."
    )
    solve: SolveOptions = Field(default_factory=SolveOptions.model_construct, description="How it is solved.")
    flex: FlexOptions = Field(
        default_factory=FlexOptions.model_construct, description="How the fleet is called."
    )
    products: dict[str, Product | Literal[False]] = Field(
        default={}, description="Market products to bid for, by name; `false` removes one."
    )

    @property
    def product_list(self) -> dict[str, Product]:
        return {name: product for name, product in self.products.items() if product}

    @property
    def terms(self) -> dict[str, dict[str, Any]]:
        """The objective terms in force, with their keys."""
        chosen = {name: keys for name, keys in self.objective.items() if keys is not False}
        return chosen if chosen or "energy_cost" in self.objective else {"energy_cost": {}}
