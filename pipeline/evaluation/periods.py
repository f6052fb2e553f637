"""The time and the sites over which each project can be studied, or why it cannot."""

from calendar import monthrange
from collections.abc import Mapping
from datetime import date, timedelta
from typing import Any

import polars as pl

from roadrisk.pipeline.core.periods import Period
from roadrisk.pipeline.core.sites import SiteSet
from roadrisk.pipeline.evaluation.study import MOST_YEARS_BEFORE, years_before
from roadrisk.pipeline.features.reporting import dated_by

_LEAST_TIME = timedelta(days=360)
# Of a project's sites.
_SLIGHT_SHARE = 0.25


def shared_pieces(projects: pl.DataFrame, covers: pl.DataFrame, covered: Period) -> pl.DataFrame:
    """Each `piece` of a `project` that `project_other` changed too in the years of its study.

    Where streets cross or two contracts meet, that `is_slight`, and costs the study only those pieces.
    """
    dated = covers.join(projects.select("project", "start_date", "end_date"), on="project")
    first_year = pl.col("start_date").dt.year() - MOST_YEARS_BEFORE
    pairs = dated.with_columns(whole=pl.col("share").sum().over("project")).join(dated, on="site_id", suffix="_other")
    pairs = pairs.filter(
        pl.col("project") != pl.col("project_other"),
        (pl.col("from_measure") < pl.col("to_measure_other")).fill_null(value=True),
        (pl.col("from_measure_other") < pl.col("to_measure")).fill_null(value=True),
        pl.col("end_date_other").dt.year() >= first_year,
        pl.col("end_date_other") >= covered.first_day,
        pl.col("start_date_other") <= covered.last_day,
    )
    in_common = (pl.col("share") * pl.col("piece").is_first_distinct()).sum().over("project")
    return pairs.select("project", "piece", "project_other", is_slight=in_common <= _SLIGHT_SHARE * pl.col("whole"))


def with_study_periods(
    projects: pl.DataFrame, pairs: pl.DataFrame, covered: Period, coarse: Mapping[int, str]
) -> pl.DataFrame:
    """Completes `left_out`, and adds the time after: from the day after `after_since`, up to `after_until`.

    A later project in the same place ends an earlier one's study.
    """
    others = dict(pairs.group_by("project").agg(pl.col("project_other").unique().sort()).iter_rows())
    rows = {row["project"]: row for row in projects.iter_rows(named=True)}
    judged = [
        _study_period(row, [rows[other] for other in others.get(number, ())], covered, coarse)
        for number, row in rows.items()
    ]
    return projects.with_columns(
        *pl.DataFrame(judged, {"after_since": pl.Date, "after_until": pl.Date, "left_out": pl.String})
    )


def _study_period(
    project: Mapping[str, Any], sharing: list[dict[str, Any]], covered: Period, coarse: Mapping[int, str]
) -> dict[str, Any]:
    if project["left_out"]:
        return {"left_out": project["left_out"]}
    before, end, until = years_before(project["start_date"], covered), project["end_date"], covered.last_day
    if end > until:
        return {"left_out": "its works were not finished by the end of the crash records"}
    if before.last_day - before.first_day < _LEAST_TIME:
        return {"left_out": f"the crash records, which begin on {covered.first_day}, hold no whole year before it"}
    end = _span_of(end, coarse).last_day
    if until - end < _LEAST_TIME:
        return {"left_out": f"the crash records, which end on {until}, hold no whole year after it"}
    for other in sharing:
        if (start := _span_of(other["start_date"], coarse).first_day) - end > _LEAST_TIME:
            until = min(until, start - timedelta(days=1))
        elif other["end_date"] >= before.first_day:
            return {"left_out": f"it overlaps project {other['project_id']}, and their effects cannot be told apart"}
    return {"after_since": end, "after_until": until}


def coarse_years(site_sets: list[SiteSet]) -> dict[int, str]:
    """The years whose crashes are dated only by `month` or by `year`."""
    dates = pl.concat(sites.crashes.select("date", pl.col("date_precision").cast(pl.String)) for sites in site_sets)
    return {
        crashes["date"][0].year: precision
        for _, crashes in dates.group_by(pl.col("date").dt.year())
        for precision in ("month", "year")
        if dated_by(crashes, precision)
    }


def _span_of(day: date, coarse: Mapping[int, str]) -> Period:
    """The days that the crashes' dates cannot tell from this one."""
    if (precision := coarse.get(day.year)) is None:
        return Period(first_day=day, last_day=day)
    first, last = (day.month, day.month) if precision == "month" else (1, 12)
    return Period(first_day=date(day.year, first, 1), last_day=date(day.year, last, monthrange(day.year, last)[1]))
