"""One row for each crash, however often it was reported."""

import polars as pl

from pipeline.core.notices import some_of
from pipeline.feeds.intake import Intake, first_row
from pipeline.feeds.ledger import SOURCE_FILE, SOURCE_ROW
from pipeline.feeds.moments import DATE_PRECISION, period_end
from pipeline.feeds.names import natural_key
from schemas.fields.feeds import CASUALTY_COUNTS, SEVERITIES

ROUNDED_ID = "crash_id was rounded by a spreadsheet, so it identifies no crash"
# Amendments that move a crash to another day or year are rarer than this.
_SUSPECT_SHARE = 0.05
_FEWEST_TWINS = 20
_OF_ANYONE = ("unbelted", "speeding", "pedestrian", "bicycle", *CASUALTY_COUNTS)
_ID = pl.col("crash_id")


def file_order(table: pl.DataFrame) -> pl.Expr:
    """Higher for a file that is later in natural order."""
    names = sorted(table[SOURCE_FILE].unique(), key=natural_key)
    return pl.col(SOURCE_FILE).replace_strict(names, list(range(len(names)))).cast(pl.Int32)  # Text, if no rows.


def one_row_per_crash(crashes: pl.DataFrame, intake: Intake) -> pl.DataFrame:
    """The last file's report wins; within a file, the worst severity."""
    if "crash_id" not in crashes or not crashes["crash_id"].count():
        _warn_of_overlaps(crashes, intake)
        _warn_of_twins(crashes, intake)
        return crashes
    crashes = _one_spelling(_without_rounded_ids(crashes, intake))
    _warn_of_overlaps(crashes, intake)
    stated = {source.ids_restart_yearly for source in intake.settings.crashes} - {None}
    key = [_ID, pl.col("date").dt.year()] if True in stated else [_ID]
    is_repeated = crashes.select(_ID.is_not_null() & pl.struct(key).is_duplicated()).to_series()
    repeated = crashes.filter(is_repeated)
    if repeated.is_empty():
        return crashes
    if stated or not _refuse_restarting_ids(repeated, crashes, intake):
        _check_ids_identify(repeated, key, crashes.height, intake)
        _warn_of_ids_shared_by_files(repeated, key, crashes, intake)
    order = [-file_order(repeated)]
    if "severity" in crashes:
        order.append(pl.col("severity").cast(pl.Enum(SEVERITIES)).alias("worst"))
    content = [name for name in crashes.columns if name not in (SOURCE_FILE, SOURCE_ROW)]
    ordered = repeated.sort(*order, *content, SOURCE_ROW, nulls_last=True)
    # A table with a row for each person says of the crash the worst that it says of anyone.
    flags = [pl.col(name).max().over(*key, SOURCE_FILE) for name in _OF_ANYONE if name in crashes]
    wins = pl.struct(key).is_first_distinct()
    intake.ledger.set_aside("crashes", ordered.filter(~wins), "duplicate")
    return pl.concat([crashes.filter(~is_repeated), ordered.with_columns(flags).filter(wins)])


def _without_rounded_ids(crashes: pl.DataFrame, intake: Intake) -> pl.DataFrame:
    """Excel writes a long id as 2.01701E+15, the same for thousands of crashes."""
    rounded = _ID.str.contains(r"^\d(?:[.,]\d+)?[eE]\+?[1-9]\d$") & _ID.str.contains("[.,+]")
    intake.ledger.note_values("crashes", crashes.filter(rounded), "set_missing", ROUNDED_ID, "crash_id", _ID)
    return crashes.with_columns(pl.when(~rounded).then(_ID).alias("crash_id"))


def _one_spelling(crashes: pl.DataFrame) -> pl.DataFrame:
    """Ids that differ in case or leading zeros are the same only if their dates are."""
    loose = _ID.str.to_uppercase().str.strip_chars_start("0")
    if crashes.select(loose.n_unique() == _ID.n_unique()).item():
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


def _check_ids_identify(repeated: pl.DataFrame, key: list[pl.Expr], total: int, intake: Intake) -> None:
    """Rows of one crash in one file share a date. Where many do not, merging them would lose crashes."""
    mixed = repeated.filter(pl.col("date").n_unique().over(*key, SOURCE_FILE) > 1).sort(_ID, SOURCE_FILE, SOURCE_ROW)
    if mixed.is_empty():
        return
    cause = (
        f"{mixed.height:,} rows share a crash id with a row of another date in the same file, such as "
        f"{first_row(mixed)}."
    )
    remedy = (
        "If the id is unique only with another column, join them in [crashes.derived]; if it stands for none, "
        'list it under [crashes.codes.crash_id] as `missing`; or set crash_id = "" under [crashes.columns].'
    )
    if mixed.height > max(10, _SUSPECT_SHARE * total):
        intake.refuse(cause, remedy)
    else:
        intake.notices.warn("crash_id_reused", f"{cause} Each id counts as one crash. {remedy}")


def _warn_of_ids_shared_by_files(
    repeated: pl.DataFrame, key: list[pl.Expr], crashes: pl.DataFrame, intake: Intake
) -> None:
    """An amendment seldom moves both the day and the place. Files that each number their rows from 1 do."""
    place = pl.struct(name for name in ("route_id", "measure", "latitude", "longitude") if name in repeated)
    differ = [value.n_unique().over(key) > 1 for value in (pl.col(SOURCE_FILE), pl.col("date"), place)]
    strangers = repeated.filter(*differ).sort(_ID, SOURCE_FILE)
    count = strangers.n_unique(key)
    if count > max(10, _SUSPECT_SHARE * crashes.height / crashes[SOURCE_FILE].n_unique()):
        example = strangers.filter(crash_id=strangers["crash_id"][0])
        rows = [first_row(part) for part in example.partition_by(SOURCE_FILE)]
        intake.notices.warn(
            "crash_id_reused",
            f"{count:,} crash ids have another date and place in another file, such as that of "
            f"{some_of(rows)}. Only the last file's crash counts. If each file numbers its own crashes, join the id "
            'with another column in [crashes.derived], or set crash_id = "" under [crashes.columns].',
        )


def _warn_of_overlaps(crashes: pl.DataFrame, intake: Intake) -> None:
    has_ids = _ID.is_not_null().mean() > 0.5 if "crash_id" in crashes else pl.lit(False)
    # The earliest and latest few dates of a file may be slips.
    periods = crashes.group_by(SOURCE_FILE).agg(
        first=pl.col("date").quantile(0.01, "nearest"), last=period_end().quantile(0.99, "nearest"), has_ids=has_ids
    )
    latest: tuple[str, object, bool] | None = None
    pairs = []
    for name, first, last, identified in periods.sort("first", "last", SOURCE_FILE).iter_rows():
        if latest and first <= latest[1] and not (identified and latest[2]):
            pairs.append(f"{latest[0]} and {name}")
        if latest is None or last > latest[1]:
            latest = (name, last, identified)
    if pairs:
        intake.notices.warn(
            "crash_files_overlap",
            f"Crash files without ids cover the same days: {some_of(pairs, 3)}. A crash that is in both counts twice. "
            "Map `crash_id`, or keep one file for each period.",
        )


def _warn_of_twins(crashes: pl.DataFrame, intake: Intake) -> None:
    """Two crashes can agree in day and place, but not most of a file's."""
    dated = crashes.filter(pl.col(DATE_PRECISION) == "day")
    twins = dated.filter(dated.drop(SOURCE_ROW).is_duplicated())
    if twins.height >= max(_FEWEST_TWINS, dated.height / 2):
        intake.notices.warn(
            "crash_rows_repeat",
            f"{twins.height:,} of {dated.height:,} crashes are the same as another row of their file, such as "
            f"{twins[SOURCE_FILE][0]} row {twins[SOURCE_ROW][0]}. Each row counts as a crash. If the file has a row "
            "for each vehicle or person, map `crash_id`; if an export was appended twice, export it again.",
        )
