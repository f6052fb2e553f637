"""A drop once it is read and checked.

Every table has the registry's names and units, and `source_file` and `source_row`. An optional column that no
file supplies is absent. Text and categories are String, numbers Float64, integers Int32, dates Date, clock times
Time, timestamps Datetime("us", "UTC"), and geometry is WKB in longitude and latitude, M values kept.
Route ids are spelled as the base layer spells them.
"""

from dataclasses import dataclass, field
from datetime import date

import polars as pl

from roadrisk.pipeline.core.periods import Period
from roadrisk.pipeline.core.sites import Spellings
from roadrisk.pipeline.feeds.ledger import Ledger
from roadrisk.schemas.record import Record

Feeds = dict[str, pl.DataFrame | None]
"""Tables by their name on `Drop`."""


CORRECTED_PLACE = "corrected_place"
"""A column of the crashes, where any correction gives a place: coordinates, measure, intersection or names."""
CORRECTED_FIELDS = "corrected_fields"
"""A column of the crashes, where any is corrected: the names of its corrected fields."""

LACKS_MOVEMENTS = "lacks_movements"
"""A column of the crashes: whether `left_turn` is worked out from drivers of whom something is not recorded."""


class InputFile(Record):
    path: str
    """Relative to the drop."""
    feed: str
    size_bytes: int
    sha256: str


class UnusedColumns(Record):
    feed: str
    file: str
    """With the member, sheet or layer where the file has several."""
    columns: tuple[str, ...]
    """As the file spells them. An HPMS item counts as a column."""


@dataclass(frozen=True)
class EarlierHistory:
    """What the last night, or the bundle's training, had of the crashes."""

    period: Period
    crashes_by_month: dict[str, int]


@dataclass(frozen=True)
class RoadLayer:
    """One layer with all its years up to `as_of`, or else its earliest. Point events have `measure`."""

    name: str
    table: pl.DataFrame
    attributes: tuple[str, ...]
    """The columns to carry onto sites: registry fields and the configuration's own features."""
    is_points: bool = False
    holds_until_next: bool = False
    """A point's values last until the route's next point, as a grade does."""
    own_features: tuple[str, ...] = ()
    """The configuration's own. A `facility_type` or `direction` among them is the agency's feature, not our field."""
    is_streets: bool = False
    """Lines with no measures. Every row has a line in `geometry`, and `route_id` is the street's name or null.

    `one_way` (forward, backward or no) and `is_roundabout` are there where the file tells them, and are no attributes.
    """


@dataclass(frozen=True)
class Drop:
    as_of: date
    history: Period
    """The years up to `as_of` that the crash feed covers. A missing month inside it does not end it."""
    roads: tuple[RoadLayer, ...]
    """The base layer comes first. Empty for a drop of intersections alone."""
    crashes: pl.DataFrame
    """One row per crash in the history. `date_precision` is day, month or year; `date` is then the first day.

    `severity_from_counts` is there, all true, only where casualty counts alone supply the severity.
    `from_summary` is there where rows with a `crash_count` were repeated, and marks those; they share a `source_row`.
    A null circumstance was not recorded. `pedestrian` and `bicycle` hold all that `crash_group` says of them.
    Where the vehicles have headings or manoeuvres, `movement` and the `PARTY_FIELDS` are there, as Enums.
    """
    ledger: Ledger = field(default_factory=Ledger)
    inputs: tuple[InputFile, ...] = ()
    volumes: pl.DataFrame | None = None
    markers: pl.DataFrame | None = None
    weather: pl.DataFrame | None = None
    """Not cut at `as_of`, nor are the speeds: later hours feed the outlook."""
    counts: pl.DataFrame | None = None
    speeds: pl.DataFrame | None = None
    speed_segments: pl.DataFrame | None = None
    vehicles: pl.DataFrame | None = None
    """The drivers and their vehicles."""
    parties: pl.DataFrame | None = None
    """The whole vehicles feed, where it has `unit_type`. Not cut at `as_of`, nor are the people."""
    people: pl.DataFrame | None = None
    barriers: pl.DataFrame | None = None
    as_of_was_given: bool = False
    unused_columns: tuple[UnusedColumns, ...] = ()
    intersections: pl.DataFrame | None = None
    """All years up to `as_of`. An intersection may have several rows: for its years, its routes or its signals."""
    intersection_features: tuple[str, ...] = ()
    """The configuration's own columns of `intersections`: Float64 for numbers, String for categories."""
    count_points: pl.DataFrame | None = None
    """The volumes at points, up to `as_of`: `latitude`, `longitude` and `aadt`, none null, and perhaps `year`."""
    projects: pl.DataFrame | None = None
    """Not cut at `as_of`. A start given as a month or a year is its first day, and an end its last. Every row has a
    `project_id` and a `start_date`."""
    other_crashes: pl.DataFrame = field(default_factory=pl.DataFrame)
    """The crashes before and after the history, laid out as `crashes`."""
    covered_from: date = date.max
    """The first day that the crash feed covers, which may be before the history."""
    covered_until: date | None = None
    """The last day that it covers, where that is after a given `as_of`."""
    spellings: Spellings = field(default_factory=dict)
    is_from_openstreetmap: bool = False
    """Whether any of the roads' lines are."""
    keeps_left: bool = False
    """Whether traffic keeps to the left, where the turn across oncoming traffic is a right turn."""

    @property
    def has_later_crashes(self) -> bool:
        return self.covered_until is not None


def is_excluded(crashes: pl.DataFrame) -> pl.Expr:
    """Such a crash is listed, and never counted."""
    return pl.col("exclude").fill_null(False) if "exclude" in crashes else pl.repeat(False, pl.len())


def is_corrected(crashes: pl.DataFrame, *fields: str) -> pl.Expr:
    """Whether a correction has set any of the fields. Such a value says nothing of what the export records."""
    if CORRECTED_FIELDS not in crashes:
        return pl.repeat(False, pl.len())
    return pl.col(CORRECTED_FIELDS).cast(pl.String).str.contains(rf"\b({'|'.join(fields)})\b").fill_null(False)
