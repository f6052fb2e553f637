"""Warns where two columns disagree, for the steps that compare values which no finished table holds."""

from dataclasses import dataclass

import polars as pl

from roadrisk.pipeline.core.notices import Notices
from roadrisk.pipeline.feeds.intake import first_row

NO_MEDIAN = r"^(\d+\W+)?(none|no|no median|undivided|not divided|non-?divided)\b"
# Any large file has a few slips, which move no ranking.
_USUAL_SLIPS = 0.01
_DEGREES_APART = 0.01


@dataclass(frozen=True)
class Comparison:
    disagree: pl.Expr
    """Null for a row that lacks either value."""
    finding: str
    remedy: str
    tolerated_share: float = _USUAL_SLIPS


def report(comparison: Comparison, table: pl.DataFrame, feed: str, notices: Notices) -> None:
    disagree = table.select(comparison.disagree).to_series()
    if disagree.sum() > comparison.tolerated_share * disagree.count():
        notices.warn(
            "columns_disagree",
            f"In {disagree.sum():,} of {disagree.count():,} rows of the {feed}, such as "
            f"{first_row(table.filter(disagree))}, {comparison.finding}. {comparison.remedy}",
        )


def lie_apart(one: pl.Expr, other: pl.Expr) -> pl.Expr:
    """By about a kilometre, in latitude or longitude. A lost sign is corrected elsewhere, and 0 is no position."""
    return pl.when((one != 0) & (other != 0)).then((one.abs() - other.abs()).abs() > _DEGREES_APART)
