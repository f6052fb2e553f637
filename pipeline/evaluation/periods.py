"""Whether the crash records hold a year before and after some works, and which days they cannot tell from the works."""

from datetime import date, timedelta

import polars as pl

from roadrisk.pipeline.core.periods import Period
from roadrisk.pipeline.evaluation.packages import A_YEAR
from roadrisk.pipeline.features.reporting import dated_by

# Records that stop a few weeks short of a year still hold it.
_LEAST_AFTER = timedelta(days=335)
_START, _END = pl.col("start_date"), pl.col("end_date")


def lacks_year_before(covered: Period) -> pl.Expr:
    return _START.dt.truncate("1y") - covered.first_day <= A_YEAR


def lacks_year_after(covered: Period) -> pl.Expr:
    return covered.last_day - _END < _LEAST_AFTER


def lacking_years(covered: Period) -> pl.Expr:
    """Why works with these dates cannot be studied, or null."""
    first, last = covered.first_day, covered.last_day
    return (
        pl.when(last < _END)
        .then(pl.lit("its works were not finished by the end of the crash records"))
        .when(lacks_year_before(covered))
        .then(pl.lit(f"the crash records, which begin on {first}, hold no whole year before it"))
        .when(lacks_year_after(covered))
        .then(pl.lit(f"the crash records, which end on {last}, hold no whole year after it"))
    )


def widened_dates(crashes: pl.DataFrame) -> list[pl.Expr]:
    """The works' dates, in order, and taking in the whole month or year where the crashes are dated no closer."""
    start, end = pl.min_horizontal(_START, _END), pl.max_horizontal(_START, _END)
    years = crashes.select("date", "date_precision").group_by(pl.col("date").dt.year())
    coarse = [(rows["date"][0].year, each) for _, rows in years for each in ("month", "year") if dated_by(rows, each)]
    for precision, every in (("month", "1mo"), ("year", "1y")):
        if among := [year for year, each in coarse if each == precision]:
            last = end.clip(upper_bound=date(9000, 1, 1)).dt.truncate(every).dt.offset_by(every).dt.offset_by("-1d")
            start = pl.when(start.dt.year().is_in(among)).then(start.dt.truncate(every)).otherwise(start)
            end = pl.when(end.dt.year().is_in(among)).then(last).otherwise(end)
    return [start.alias("start_date"), end.alias("end_date")]
