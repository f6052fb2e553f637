"""One row for each crash, however often it was reported."""

import polars as pl

from roadrisk.pipeline.feeds.intake import Intake
from roadrisk.pipeline.feeds.ledger import SOURCE_FILE, SOURCE_ROW, content_of
from roadrisk.pipeline.feeds.load.copies import file_order, without_copies
from roadrisk.pipeline.feeds.load.same_crash import CRASH, HAS_PARTIES, identified, is_superseded
from roadrisk.pipeline.feeds.quality.rules import apply_rules
from roadrisk.pipeline.feeds.values.cells import has_values
from roadrisk.schemas.fields.feeds import CASUALTY_COUNTS, ROAD_USERS, SEVERITIES

_OF_ANYONE = ("unbelted", "speeding", *ROAD_USERS, *CASUALTY_COUNTS)
_IS_REPEATED = pl.col(CRASH).is_not_null()


def one_row_per_crash(crashes: pl.DataFrame, intake: Intake) -> pl.DataFrame:
    """The last file's report wins; within a file, the latest version, and then the worst severity."""
    if not has_values(crashes, "crash_id"):
        return without_copies(crashes, intake)
    rows, self_numbered = identified(crashes, intake)
    if not has_values(rows, CRASH):
        return without_copies(rows.drop(CRASH), intake)
    rows = intake.ledger.take_out("crashes", rows, _IS_REPEATED & is_superseded(rows, CRASH), "duplicate")
    apply_rules("ids", "crashes", rows.rename({CRASH: "crash"}), intake)
    repeated = rows.filter(_IS_REPEATED)
    order = [-file_order(repeated)]
    if "severity" in crashes:
        order.append(pl.col("severity").cast(pl.Enum(SEVERITIES)).alias("worst"))
    ordered = repeated.sort(*order, *content_of(crashes), SOURCE_ROW, nulls_last=True)
    # The people feed, if there is one, counts them better.
    by_party = rows.filter(HAS_PARTIES & (not intake.settings.people))[SOURCE_FILE].unique()
    flags = [_of_the_crash(name, by_party) for name in _OF_ANYONE if name in crashes]
    is_replaced = ~pl.col(CRASH).is_first_distinct()
    latest = intake.ledger.take_out("crashes", ordered.with_columns(flags), is_replaced, "duplicate")
    return without_copies(pl.concat([rows.filter(~_IS_REPEATED), latest]).drop(CRASH), intake, self_numbered)


def _of_the_crash(name: str, files: pl.Series) -> pl.Expr:
    """The most that any of its rows says. Where most casualty crashes' rows differ, each counts its own party's."""
    most, least = (value.over(CRASH, SOURCE_FILE) for value in (pl.col(name).max(), pl.col(name).min()))
    if name not in CASUALTY_COUNTS:
        return most
    differs = (most > least).sum().over(SOURCE_FILE)
    is_by_party = differs > (most > 0).sum().over(SOURCE_FILE) / 2
    is_by_party &= pl.col(SOURCE_FILE).is_in(files.implode()) & most.is_not_null()
    return pl.when(is_by_party).then(pl.col(name).sum().over(CRASH, SOURCE_FILE)).otherwise(most).alias(name)
