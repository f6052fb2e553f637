"""The report, the workbook and the GIS files."""

import re

from pydantic import Field, field_validator

from roadrisk.schemas.record import Record

# The origin goes into the page's content security policy, so it may hold nothing but a host and a port.
TILE_URL = re.compile(r"(?P<origin>https?://(\{s\}\.)?[\w.-]+(:\d+)?)/\S*", re.ASCII)


class ReportSettings(Record):
    """The report, the workbook and the GIS files."""

    legal_notice: str = ""
    """Shown at the head of the report and in the `notices` table of the GIS files. US agencies cite 23 U.S.C. 407."""
    crash_ids: bool = False
    """Puts the crashes' report numbers and exact times in the report, which is then not fit to mail."""
    map_credit: str = ""
    """The credit that the roads' lines ask for, shown on every map. OpenStreetMap's is added without it."""
    listed_sites: int = Field(500, ge=1, le=2000)
    """How many sites each of the report's lists shows at first. They have a full card on any network."""
    outlook_hours: int = Field(48, ge=1, le=168)
    """The most hours of the outlook that the report shows, from its start."""
    tile_url: str = ""
    """Your own tile server, as `https://host/{z}/{x}/{y}.png`, for the map's background. Empty requests nothing."""
    tile_attribution: str = ""
    """The credit that those tiles ask for, as plain text."""
    workbook_rows: int = Field(20_000, ge=1, le=1_048_575)
    """The most rows of patterns, of treatments and of crashes in the workbook, worst sites first."""

    @field_validator("tile_url")
    @classmethod
    def _is_a_tile_address(cls, url: str) -> str:
        parts = set(re.findall(r"\{([^}]*)\}", url.replace("{-y}", "{y}"))) - {"s", "r"}
        if url and not (TILE_URL.fullmatch(url) and parts == {"z", "x", "y"}):
            raise ValueError("write it as https://host/path/{z}/{x}/{y}.png, with no user name or password")
        return url
