"""Puts right the rows that describe a segment of road by its measures."""

import polars as pl

from roadrisk.pipeline.feeds.intake import Intake

SWAPPED_ENDS = "from and to were swapped"
ZERO_LENGTH = "the segment has no length"


def correct_segments(table: pl.DataFrame, feed: str, intake: Intake) -> pl.DataFrame:
    if "from_measure" not in table or feed == "projects":
        return table
    start, end = pl.col("from_measure"), pl.col("to_measure")
    written = pl.format("{} to {}", start, end)
    intake.ledger.set_aside(feed, table.filter(start == end), "rejected", ZERO_LENGTH, "to_measure", written)
    intake.ledger.note_values(feed, table.filter(start > end), "repaired", SWAPPED_ENDS, "from_measure", written)
    return table.filter(start != end).with_columns(
        from_measure=pl.min_horizontal(start, end), to_measure=pl.max_horizontal(start, end)
    )
