"""The kinds of crash that corridors and before-after studies count: all, KA and the patterns."""

import polars as pl

from roadrisk.pipeline.core.severity import LEVELS
from roadrisk.pipeline.features.site_history import SiteHistory


def crash_kinds(history: SiteHistory, marks: pl.DataFrame) -> pl.DataFrame:
    """A row for each of the history's events, as `marks` has, and a column for each kind; null where not recorded."""
    level = pl.col("level")
    kinds = {"all": level >= 0}
    if history.has_severity and history.tells_serious:
        kinds["ka"] = pl.when(level != LEVELS.index("unknown")).then(level <= LEVELS.index("A"))
    return history.events.select(**kinds).with_columns(*(mark for mark in marks if mark.any()))
