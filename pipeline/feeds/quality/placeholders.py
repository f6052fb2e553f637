"""Takes as blank the dates, counts, costs and positions that only stand for unknown."""

import polars as pl

from roadrisk.pipeline.feeds.intake import Intake
from roadrisk.pipeline.feeds.quality.detectors import Subject
from roadrisk.pipeline.feeds.quality.rules import apply_rules


def without_placeholders(feeds: dict[str, pl.DataFrame | None], intake: Intake) -> dict[str, pl.DataFrame | None]:
    """Before the period is cut and a summary's rows are repeated, after which they would no longer show."""
    return feeds | {
        name: apply_rules("as_read", Subject("volumes" if name == "count_points" else name, table, intake))
        for name, table in feeds.items()
        if table is not None
    }
