"""One row for each crash, however often it was reported."""

import polars as pl

from roadrisk.pipeline.core.notices import some_of
from roadrisk.pipeline.feeds.intake import Intake, first_row
from roadrisk.pipeline.feeds.ledger import ROW, SOURCE_FILE, SOURCE_ROW, content_of
from roadrisk.pipeline.feeds.load.coordinates import PLACE
from roadrisk.pipeline.feeds.load.copies import file_order, without_copies
from roadrisk.pipeline.feeds.load.moments import DATE_PRECISION
from roadrisk.pipeline.feeds.names import id_key
from roadrisk.pipeline.feeds.quality.rules import apply_rules
from roadrisk.pipeline.feeds.values.cells import has_values
from roadrisk.schemas.fields.feeds import CASUALTY_COUNTS, ROAD_USERS, SEVERITIES

ROUNDED_ID = "crash_id was rounded by a spreadsheet, so it identifies no crash"
# Amendments that move a crash to another day or year are rarer than this.
_SUSPECT_SHARE = 0.05
_FEWEST_STRANGERS = 5
_SERIES = "_series"
_OF_ANYONE = ("unbelted", "speeding", *ROAD_USERS, *CASUALTY_COUNTS)
_ID = pl.col("crash_id")
HAS_PARTIES = (_ID.count() > 1.3 * _ID.drop_nulls().n_unique()).over(SOURCE_FILE)
"""Whether a row's file has one for each vehicle or person. Amendments repeat far fewer ids."""


def one_row_per_crash(crashes: pl.DataFrame, intake: Intake) -> pl.DataFrame:
    """The last file's report wins; within a file, the worst severity."""
    if not has_values(crashes, "crash_id"):
        return without_copies(crashes, intake)
    crashes = _one_spelling(_without_rounded_ids(crashes, intake))
    stated = {source.ids_restart_yearly for source in intake.settings.crashes} - {None}
    key = [_ID, pl.col("date").dt.year()] if True in stated else [_ID]
    is_repeated = crashes.select(_ID.is_not_null() & pl.struct(key).is_duplicated()).to_series()
    repeated = crashes.filter(is_repeated)
    if repeated.is_empty():
        return without_copies(crashes, intake)
    if stated or not _refuse_restarting_ids(repeated, crashes, intake):
        apply_rules("ids", "crashes", crashes.with_columns(year=key[1] if True in stated else 0), intake)
    series, self_numbered = _series_of_ids(repeated, key, intake, may_change_year=stated == {False})
    repeated, key = repeated.with_columns(series), [*key, pl.col(_SERIES)]
    order = [-file_order(repeated)]
    if "severity" in crashes:
        order.append(pl.col("severity").cast(pl.Enum(SEVERITIES)).alias("worst"))
    ordered = repeated.sort(*order, *content_of(crashes), SOURCE_ROW, nulls_last=True)
    # The people feed, if there is one, counts them better.
    by_party = crashes.filter(HAS_PARTIES & (not intake.settings.people))[SOURCE_FILE].unique()
    flags = [_of_the_crash(name, key, by_party) for name in _OF_ANYONE if name in crashes]
    is_replaced = ~pl.struct(key).is_first_distinct()
    latest = intake.ledger.take_out("crashes", ordered.with_columns(flags), is_replaced, "duplicate").drop(_SERIES)
    return without_copies(pl.concat([crashes.filter(~is_repeated), latest]), intake, self_numbered)


def _of_the_crash(name: str, key: list[pl.Expr], files: pl.Series) -> pl.Expr:
    """The most that any of its rows says. Where most casualty crashes' rows differ, each counts its own party's."""
    most, least = (value.over(*key, SOURCE_FILE) for value in (pl.col(name).max(), pl.col(name).min()))
    if name not in CASUALTY_COUNTS:
        return most
    differs = (most > least).sum().over(SOURCE_FILE)
    is_by_party = differs > (most > 0).sum().over(SOURCE_FILE) / 2
    is_by_party &= pl.col(SOURCE_FILE).is_in(files.implode()) & most.is_not_null()
    return pl.when(is_by_party).then(pl.col(name).sum().over(*key, SOURCE_FILE)).otherwise(most).alias(name)


def _without_rounded_ids(crashes: pl.DataFrame, intake: Intake) -> pl.DataFrame:
    """Excel writes a long id as 2.01701E+15, the same for thousands of crashes."""
    rounded = _ID.str.contains(r"^\d(?:[.,]\d+)?[eE]\+?[1-9]\d$") & _ID.str.contains("[.,+]")
    return intake.ledger.blank("crashes", crashes, rounded, ROUNDED_ID, "crash_id")


def _one_spelling(crashes: pl.DataFrame) -> pl.DataFrame:
    """Ids that are written differently are the same only if their dates are. A 0 on several dates stands for none."""
    loose = crashes.select(id_key(_ID)).to_series()
    if crashes.filter(loose == "0")["date"].n_unique() > 2 and loose.n_unique() > 1:
        crashes = crashes.with_columns(pl.when(loose != "0").then(_ID))
    if loose.n_unique() == crashes["crash_id"].n_unique():
        return crashes
    return crashes.with_columns(pl.when(_ID.is_not_null()).then(_ID.min().over(loose, "date")).alias("crash_id"))


def _refuse_restarting_ids(repeated: pl.DataFrame, crashes: pl.DataFrame, intake: Intake) -> bool:
    year = pl.col("date").dt.year()
    years = repeated.group_by(_ID).agg(years=year.unique().sort()).filter(pl.col("years").list.len() > 1).sort(_ID)
    if years.height < 2:
        return False
    # A year that has just begun has few ids to clash, so each year is measured against its own.
    clashes = _ID.is_in(years["crash_id"].implode())
    by_year = crashes.drop_nulls("crash_id").group_by(year).agg(share=clashes.mean(), count=clashes.sum())
    suspect = (pl.col("share") > _SUSPECT_SHARE) & (pl.col("count") >= 2)
    few_slips = years.height < 10 and by_year.filter(suspect).height < 2
    if few_slips or by_year.filter(suspect).is_empty():
        return False
    example, its_years = years.row(0)
    intake.refuse(
        f"Crash ids seem to restart each year: {years.height:,} of them appear in more than one year. The id of "
        f"{first_row(repeated.filter(crash_id=example))} is in {some_of([str(year) for year in its_years])}.",
        "Set ids_restart_yearly = true under [crashes] if they are different crashes, or false if they are amendments.",
    )
    return True


def _series_of_ids(
    repeated: pl.DataFrame, key: list[pl.Expr], intake: Intake, *, may_change_year: bool
) -> tuple[pl.Series, set[str]]:
    """For each row, the number of the file that first reported its crash; and the files that number their own.

    An amendment seldom moves both the day and the place. Files that each number their rows from 1 mostly do.
    """
    rows = repeated.select(
        *ROW,
        "date",
        file_order(repeated).alias(_SERIES),
        id=pl.struct(key).rank("dense"),
        place=pl.struct(pl.lit(0), *(name for name in PLACE if name in repeated)).hash(),
        # Strangers often share a month or a year, so that counts only on one route.
        road=pl.when(pl.col(DATE_PRECISION) != "day").then("route_id" if "route_id" in repeated else pl.lit(None)),
    )
    reports = rows.sort(_SERIES, "id", "date", "place").unique(["id", SOURCE_FILE], keep="first", maintain_order=True)
    same = {name: pl.col(name).eq_missing(pl.col(f"{name}_right")) for name in ("date", "road", "place")}
    likeness = (same["date"] & same["road"]).cast(pl.Int8) + same["place"]
    if may_change_year:
        likeness = pl.when(pl.col("date").dt.year() != pl.col("date_right").dt.year()).then(2).otherwise(likeness)
    is_stranger, earlier_file = pl.col("likeness") == 0, f"{SOURCE_FILE}_right"
    known, placed, others, moved = reports.clear(), [], [], []
    self_numbered: set[str] = set()
    for file in reports.partition_by(SOURCE_FILE):
        pairs = file.join(known, on="id").with_columns(likeness=likeness)
        best = pairs.sort("likeness", f"{_SERIES}_right").unique("id", keep="last")
        fewest = 1 if self_numbered else _FEWEST_STRANGERS
        is_apart = ((is_stranger.mean() > 0.5) & (is_stranger.sum() >= fewest)).over(earlier_file)
        best = best.with_columns(is_other=is_apart & (pl.col("likeness") < 2))
        others.append(best.filter("is_other"))
        self_numbered |= {*others[-1][SOURCE_FILE], *others[-1][earlier_file]}
        amendments = best.filter(~pl.col("is_other"))
        moved.append(amendments.filter(is_stranger))
        placed.append(file.update(amendments.select("id", pl.col(f"{_SERIES}_right").alias(_SERIES)), on="id"))
        known = pl.concat([known, placed[-1]]).unique(["id", _SERIES], keep="last")
    _report_shared_ids(pl.concat(others), pl.concat(moved), intake)
    series = rows.drop(_SERIES).join(pl.concat(placed), on=["id", SOURCE_FILE], how="left", maintain_order="left")
    return series[_SERIES], self_numbered


def _report_shared_ids(others: pl.DataFrame, moved: pl.DataFrame, intake: Intake) -> None:
    def example(pairs: pl.DataFrame) -> str:
        pair = pairs.sort(ROW).row(0, named=True)
        return " and ".join(f"{pair[SOURCE_FILE + side]} row {pair[SOURCE_ROW + side]}" for side in ("_right", ""))

    if others.height:
        intake.notices.warn(
            "crash_id_reused",
            f"Some files number their own crashes: {others.height:,} crash ids have another date or place in another "
            f"file, such as in {example(others)}. They count as different crashes. So that vehicles and amendments "
            "find the right one, join the id with another column in [crashes.derived].",
        )
    if moved.height > 2 * _FEWEST_STRANGERS:
        intake.notices.warn(
            "crash_id_reused",
            f"{moved.height:,} crash ids have another date and place in another file, such as in {example(moved)}. "
            "Most ids of those files agree, so these are taken as amendments, and only the last file's crash counts. "
            'If they are not, set crash_id = "" under [crashes.columns].',
        )
