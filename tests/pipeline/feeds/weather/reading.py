"""Reads a weather file as the feed reader does."""

from datetime import UTC, datetime

from roadrisk.pipeline.feeds.files.raw import Request
from roadrisk.pipeline.feeds.ledger import Ledger
from roadrisk.pipeline.feeds.weather.formats import read_known_format
from roadrisk.schemas.settings.feeds import WeatherSource
from roadrisk.schemas.settings.weather_stations import WeatherStation

CENTRAL_PARK = {"NYC": WeatherStation(latitude=40.779, longitude=-73.969)}


def read(path, stations=None, **source):
    ledger = Ledger()
    return read_known_format(path, path.name, ledger, stations, Request(WeatherSource(**source))), ledger


def read_text(folder, text, stations=None, name="weather.csv", encoding="utf-8", **source):
    (folder / name).write_bytes(text.encode(encoding))
    return read(folder / name, stations, **source)


def utc(*parts):
    return datetime(*parts, tzinfo=UTC)


def fates(ledger):
    return ledger.accounts()["weather"].model_dump(exclude_defaults=True)
