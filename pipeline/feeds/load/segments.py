"""Rules for rows that describe a segment of road in a year."""

from datetime import date

import polars as pl

from roadrisk.pipeline.feeds.intake import Intake

SWAPPED_ENDS = "from and to were swapped"
ZERO_LENGTH = "the segment has no length"


def correct_segments(table: pl.DataFrame, feed: str, intake: Intake) -> pl.DataFrame:
    if "from_measure" not in table:
        return table
    start, end = pl.col("from_measure"), pl.col("to_measure")
    written = pl.format("{} to {}", start, end)
    intake.ledger.set_aside(feed, table.filter(start == end), "rejected", ZERO_LENGTH, "to_measure", written)
    intake.ledger.note_values(feed, table.filter(start > end), "repaired", SWAPPED_ENDS, "from_measure", written)
    return table.filter(start != end).with_columns(
        from_measure=pl.min_horizontal(start, end), to_measure=pl.max_horizontal(start, end)
    )


def years_up_to(
    table: pl.DataFrame, as_of: date, feed: str, title: str, intake: Intake, *, each_line: bool = False
) -> pl.DataFrame:
    """The years up to `as_of`, or else the earliest: the table's, or that of `each_line`. Rows without a year stay."""
    if "year" not in table or not table["year"].count():
        return table.drop("year", strict=False)
    earliest = table.select(pl.col("year").min()).item()
    if earliest > as_of.year:
        intake.notices.warn(
            "later_year_used",
            f"{title} has no year up to {as_of}, so its earliest, {earliest}, is used. Add earlier years if you can.",
        )
    first = pl.col("year").min().over("geometry") if each_line else pl.lit(earliest)
    later = (pl.col("year") > first.clip(as_of.year)).fill_null(False)
    intake.ledger.set_aside(feed, table.filter(later), "outside_period")
    return table.filter(~later)
