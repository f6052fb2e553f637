"""What a bundle keeps of the hourly models."""

import io
from typing import Literal

import polars as pl

from roadrisk.pipeline.bundle.part import Part
from roadrisk.schemas.record import Record
from roadrisk.schemas.settings.outlook import ClassifierName

SITES_FILE = "site_profiles.parquet"
TRAFFIC_FILE = "traffic_profiles.parquet"
TYPICAL_WEATHER_FILE = "typical_weather.parquet"
USUAL_SPEEDS_FILE = "usual_speeds.parquet"
DRIVER_INJURY_FILE = "driver_injury.onnx"

Task = Literal["odds", "likelihood", "severity"]


def graph_file(task: Task, *, speeds: bool) -> str:
    return f"{task}_with_speeds.onnx" if speeds else f"{task}.onnx"


class OddsRatio(Record):
    """An estimate with its 95 % interval."""

    term: str
    ratio: float
    low: float
    high: float


class OddsModel(Record):
    """A conditional logistic regression."""

    matched_sets: int
    ratios: list[OddsRatio]
    later_matched_auc: float | None
    """On the latest quarter of the sets, when fitted to the rest."""


class ClassifierModel(Record):
    task: Task
    with_speeds: bool
    name: ClassifierName
    columns: list[str]
    auc: float
    matched_auc: float | None


class DriverModel(Record):
    observed_shares: list[float]
    injury_chances: list[float]
    ratios: list[OddsRatio]


class TimeProfile(Record):
    """The network's pattern of crashes on the local clock; each list averages 1."""

    week: list[float]
    """From Monday 00:00."""
    year: list[float]
    """By day of a leap year."""
    week_shapes: list[list[float]]
    """The ways in which a site's week can differ, on the log scale. Each site stores how much of each it has."""
    year_shapes: list[list[float]]


class OutlookRecord(Record):
    format_version: Literal[1] = 1
    timed_crashes: int
    crash_types: tuple[str, ...]
    profile: TimeProfile
    by_direction: bool
    """Whether the crashes' directions were known, so that each direction is scored on its own."""
    routes: list[str]
    """`route_number` is the position here, counted from 1."""
    road_medians: dict[str, float]
    """The road columns that the classifiers were offered, and what stands in for an unknown value."""
    usual_sun: list[list[float]] | None = None
    """The sun's share of the odds that the network's profile already holds, by month and local hour."""
    odds: OddsModel | None = None
    odds_with_speeds: OddsModel | None = None
    classifiers: list[ClassifierModel] = []
    injury_share: float | None = None
    """Stands in for `p_injury` where no classifier could be fitted."""
    drivers: DriverModel | None = None


def table_bytes(table: pl.DataFrame) -> bytes:
    buffer = io.BytesIO()
    table.rechunk().write_parquet(buffer)
    return buffer.getvalue()


def stored_table(part: Part, name: str) -> pl.DataFrame | None:
    return pl.read_parquet(io.BytesIO(part.files[name])) if name in part.files else None
