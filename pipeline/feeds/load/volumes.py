"""Tells the volumes of segments from the counts at points."""

from datetime import date

import polars as pl

from roadrisk.pipeline.feeds.intake import Intake
from roadrisk.pipeline.feeds.quality.limits import check_size


def split_volumes(table: pl.DataFrame | None, intake: Intake) -> tuple[pl.DataFrame | None, pl.DataFrame | None]:
    """The rows with measures, and those with a position."""
    if table is None:
        return None, None
    segments = points = None
    if "from_measure" in table:
        segments = table.drop_nulls("from_measure").drop("latitude", "longitude", "date", strict=False)
    if "latitude" in table:
        points = table.drop_nulls("latitude").drop("from_measure", "to_measure", strict=False)
        # Why the count is unusable is listed already.
        intake.ledger.set_aside("volumes", points.filter(pl.col("aadt").is_null()), "filtered")
        points = points.drop_nulls("aadt")
        with intake.going_on():
            check_size(points, "volumes")
    return segments, points


def counts_up_to(points: pl.DataFrame, as_of: date, intake: Intake) -> pl.DataFrame:
    """Counts without a date or a year stay."""
    later = pl.col("year") > as_of.year if "year" in points else pl.repeat(False, pl.len())
    later = (later | (pl.col("date") > as_of) if "date" in points else later).fill_null(False)
    intake.ledger.set_aside("volumes", points.filter(later), "outside_period")
    points = points.filter(~later).drop("date", strict=False)
    return points if "route_id" not in points or points["route_id"].count() else points.drop("route_id")
