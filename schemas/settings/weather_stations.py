"""What a weather service's file may leave unsaid about a station."""

from pydantic import Field

from roadrisk.schemas.record import Record


class WeatherStation(Record):
    """Where a station of a NOAA LCD or IEM file lies, under its id in that file. A run says when one is needed."""

    latitude: float = Field(ge=-90, le=90)
    """WGS 84 latitude. It overrides the file's."""
    longitude: float = Field(ge=-180, le=180)
    """WGS 84 longitude, negative in the west."""
