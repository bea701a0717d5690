"""The settings that settle what a table itself leaves open."""

import codecs
from typing import Annotated, Literal
from zoneinfo import ZoneInfo, available_timezones

from pydantic import AfterValidator, BaseModel, ConfigDict, Field

from v2gpyomo.errors import did_you_mean


def _known_zone(name: str) -> str:
    try:
        ZoneInfo(name)
    except (KeyError, ValueError, OSError):
        zones = sorted(available_timezones())
        by_city = [zone for zone in zones if name.lower() in (zone.lower(), zone.lower().split("/")[-1])]
        hint = f' Did you mean "{by_city[0]}"?' if by_city else did_you_mean(name, zones)
        raise ValueError(f'"{name}" is not a time zone.{hint or " Use a name like Europe/Zurich."}') from None
    return name


def _known_encoding(name: str) -> str:
    try:
        "".encode(codecs.lookup(name).name)
    except (LookupError, ValueError):
        raise ValueError(f'"{name}" is not an encoding. Use a name like "utf-8" or "cp1252".') from None
    return name


ZoneName = Annotated[str, AfterValidator(_known_zone)]


class TableFormat(BaseModel):
    """How a table is written. Each key is detected unless it is given."""

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False, defer_build=True)

    encoding: Annotated[str, AfterValidator(_known_encoding)] | None = Field(
        default=None, description='The code page of a file that is not Unicode, such as "cp1250".'
    )
    separator: Literal[",", ";", "\t", "|", " "] | None = Field(
        default=None, description="Between the cells."
    )
    sheet: str | None = Field(default=None, description="The sheet of a workbook.")
    header_line: int | None = Field(default=None, ge=1, description="The line that holds the column names.")
    decimal: Literal[".", ","] | None = Field(default=None, description="The decimal mark: settles `1,234`.")
    date_order: Literal["dmy", "mdy", "ymd"] | None = Field(default=None, description="Settles `03/04/2024`.")
    timezone: ZoneName | None = Field(
        default=None, description="Of times with no offset. Default: what the file says, else the horizon's."
    )
    repeated_hour: Literal["first", "second"] | None = Field(
        default=None, description="Settles a time with no offset in the hour that occurs twice in autumn."
    )

    def over(self, general: "TableFormat") -> "TableFormat":
        """These settings, with the general ones where none is given."""
        given = {key: getattr(self, key) or getattr(general, key) for key in TableFormat.model_fields}
        return TableFormat.model_construct(**given)
