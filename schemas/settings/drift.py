"""What happens when a drop differs from the last good run's, or from the one that trained the bundle."""

from typing import Literal

from pydantic import Field, PositiveInt

from roadrisk.schemas.record import Record

Reaction = Literal["ignore", "warn", "refuse"]


class DriftSettings(Record):
    """Checks of a drop against the last good run and the bundle."""

    warn_shrink_share: float = Field(0.1, gt=0, le=1)
    """Losing over this share of the network's length, intersections, located crashes or AADT gets a warning."""
    refuse_shrink_share: float = Field(0.4, gt=0, le=1)
    """Losing over this share of them since the last good run refuses the drop; 1 never refuses."""
    warn_optional_shrink_share: float = Field(0.5, gt=0, le=1)
    """An optional feed that loses over this share of its rows gets a warning."""
    on_lost_column: Reaction = "warn"
    """What to do when a feed or column has gone, or over half of a column's values."""
    on_stale: Reaction = "warn"
    """What to do when a feed ends earlier than it did, or is old and has not advanced."""
    stale_crash_days: PositiveInt = 180
    """Crashes that have not advanced since the last run are stale when they end over this many days ago."""
    stale_hourly_days: PositiveInt = 7
    """Weather and speeds that have not advanced are stale when they end over this many days before `--as-of`."""
    stale_years: PositiveInt = 5
    """Roads and volumes are stale when their newest year is over this many years before `--as-of`."""
    on_drift: Reaction = "warn"
    """What to do when the roads, traffic or crashes are far from those that trained the bundle."""
    drift_share: float = Field(0.3, gt=0, le=1)
    """A column has drifted when over this share of its distribution has moved."""
    drift_ratio: float = Field(1.5, gt=1)
    """Crashes a mile and year, or the share that is fatal or serious, have drifted when this many times off."""
