"""Counts each project's crashes before and after, and works out what was to be expected without it."""

from collections.abc import Iterator
from dataclasses import replace
from datetime import date

import numpy as np
import polars as pl

from roadrisk.pipeline.core.arrays import Floats, Indices
from roadrisk.pipeline.core.notices import Notices
from roadrisk.pipeline.core.periods import Period
from roadrisk.pipeline.core.sites import SiteSet
from roadrisk.pipeline.evaluation.comparison import Comparison
from roadrisk.pipeline.evaluation.untreated import fit_share, fit_untreated
from roadrisk.pipeline.features.site_history import SiteHistory, site_history, traffic_effect
from roadrisk.schemas.settings.screening import RankingSettings
from roadrisk.schemas.units import DAYS_PER_YEAR

ALL = "all"
MOST_YEARS_BEFORE = 5
SUMS = ("observed_before", "observed_after", "expected_without", "variance", "naive_expected", "naive_variance")
# Of a kind of crash at the untreated sites, before or after: with fewer, it was not recorded then.
_FEWEST_TO_COMPARE = 10
_DAY = pl.col("date")


def years_before(start: date, covered: Period) -> Period:
    """The whole calendar years before the works, as far as the crashes cover them. It may end before it begins."""
    first_day = max(covered.first_day, date(start.year - MOST_YEARS_BEFORE, 1, 1))
    return Period(first_day=first_day, last_day=date(start.year - 1, 12, 31))


def study_sites(
    sites: SiteSet, kinds: pl.DataFrame, parts: pl.DataFrame, ranking: RankingSettings
) -> list[pl.DataFrame]:
    """One row for each studied part and kind: `piece`, `project`, `length_mi`, `crash_kind`, SUMS, `level_variance`.

    `kinds` has a column for each kind, and for each crash whether it is one, or null. `parts` has a row for each
    numbered `piece` of a site that any project covers: `project`, `site`, `share`, `length_mi` (null at an
    intersection), `from_measure` and `to_measure` (null for a whole site), `start_date`, `end_date`, and `after_until`,
    the last day that counts, null for a project that is left out.
    """
    crashes = sites.crashes.select("site", "date", "date_precision", pl.col("^measure$")).hstack(kinds)
    studied = parts.drop_nulls("after_until")
    cohorts = studied.group_by(pl.col("start_date").dt.year(), maintain_order=True)
    return [
        table for _, cohort in cohorts for table in _study_cohort(sites, crashes, kinds.columns, cohort, parts, ranking)
    ]


def _study_cohort(
    sites: SiteSet,
    crashes: pl.DataFrame,
    kinds: list[str],
    cohort: pl.DataFrame,
    parts: pl.DataFrame,
    ranking: RankingSettings,
) -> Iterator[pl.DataFrame]:
    """The projects that began in one year share their years before, and so one fit."""
    before = years_before(cohort["start_date"][0], sites.period)
    changed_from = _first_year_of_works(parts.filter(pl.col("end_date") >= before.first_day), len(sites))
    is_before = crashes.select(_DAY.is_between(before.first_day, before.last_day)).to_series()
    earlier, history = _as_it_was(sites, before, is_before, changed_from, ranking)
    untreated = fit_untreated(earlier, history)
    seen = crashes.filter(is_before)[history.events["crash"]].with_columns(history.events["period"])

    cohort = cohort.with_row_index("part")
    site, share, everywhere = cohort["site"].to_numpy(), cohort["share"].to_numpy(), np.arange(len(sites))
    own_before = _inside(seen, cohort)
    own_after = _inside(crashes, cohort).filter(pl.col("end_date") < _DAY, pl.col("after_until") >= _DAY)
    by_year = np.zeros((cohort.height, len(history.periods)))
    np.add.at(by_year, (own_before["part"].to_numpy(), own_before["period"].to_numpy()), 1)
    own, whole = (
        untreated.within(site, share, by_year),
        untreated.within(everywhere, np.ones(len(sites)), history.crashes),
    )
    own_excess, excess = np.log(own.mean / untreated.spf[site] / share), np.log(whole.mean / untreated.spf)

    until = _first_year_of_works(parts, len(sites))
    until *= (until > before.last_day.year + 1) & (history.years[:, -1] > 0)
    reference = crashes.filter(_DAY.dt.year() < pl.Series(until).gather(crashes["site"]))
    growth = _traffic_growth(sites, history)
    days = (cohort["after_until"] - cohort["end_date"]).dt.total_days().to_numpy()
    time_ratio = days / DAYS_PER_YEAR / np.maximum(history.years[site].sum(axis=1), 1e-9)
    fading = 0.0
    for kind in kinds:
        marked, known = (_count(rows, "site", len(sites)) for rows in (seen.filter(kind), seen.drop_nulls(kind)))
        if marked.sum() < _FEWEST_TO_COMPARE:
            continue
        own_marked, own_known = (
            _count(rows, "part", cohort.height) for rows in (own_before.filter(kind), own_before.drop_nulls(kind))
        )
        treated, elsewhere, fit_variance = own, whole, 0.0
        if kind != ALL:
            shares = fit_share(earlier, untreated, marked, known)
            treated = own.times(*shares.within(site, own_marked, own_known))
            elsewhere = whole.times(*shares.within(everywhere, marked, known))
            fit_variance = shares.variance_of_fit(site, treated.mean, own_marked)
        later = reference.filter(kind).select("site", "date")
        level = Comparison(sites, elsewhere, excess, growth, until, marked, later).level(cohort, own_excess, fading)
        # All crashes come first, and speak for the kinds that have too few.
        fading = level.fading if kind == ALL else fading
        expected = treated.mean * level.years
        unrecorded, every = (
            _count(rows, "part", cohort.height) for rows in (own_after.filter(pl.col(kind).is_null()), own_after)
        )
        is_recorded = (unrecorded < _FEWEST_TO_COMPARE / 2) | (unrecorded < every / 2)
        yield cohort.select(
            "piece",
            "project",
            "length_mi",
            crash_kind=pl.lit(kind),
            observed_before=own_marked,
            observed_after=_count(own_after.filter(kind), "part", cohort.height),
            expected_without=expected,
            variance=expected**2 * ((1 + 1 / treated.shape) * (1 + level.drift) - 1),
            naive_expected=own_marked * time_ratio,
            naive_variance=own_marked * time_ratio**2,
            level_variance=level.variance + fit_variance,
        ).filter((level.compared >= _FEWEST_TO_COMPARE) & is_recorded)


def _first_year_of_works(parts: pl.DataFrame, sites: int) -> Indices:
    first = np.full(sites, date.max.year)
    years = parts.select(pl.min_horizontal("start_date", "end_date").dt.year()).to_series()
    np.minimum.at(first, parts["site"].to_numpy(), years.to_numpy())
    return first


def _as_it_was(
    sites: SiteSet, period: Period, is_within: pl.Series, changed_from: Indices, ranking: RankingSettings
) -> tuple[SiteSet, SiteHistory]:
    """The sites and their history in that period. From the year of its works, a site counts as unreported.

    Its earlier years stay: without the worst sites' bad years, the fit would expect too little of such sites.
    """
    earlier = replace(sites.within(period), crashes=sites.crashes.filter(is_within), is_one_of_several=True)
    history = site_history(earlier, ranking, Notices(logs=False))
    is_kept = np.array([year.last_day.year for year in history.periods]) < changed_from[:, None]
    events = history.events.filter(is_kept.ravel()[history.cell_of_event])
    return earlier, replace(history, years=history.years * is_kept, events=events)


def _inside(crashes: pl.DataFrame, parts: pl.DataFrame) -> pl.DataFrame:
    pairs = crashes.join(parts.cast({"site": crashes["site"].dtype}), on="site")
    if "measure" not in pairs:
        return pairs
    measure, low, high = pl.col("measure"), pl.col("from_measure"), pl.col("to_measure")
    return pairs.filter((measure >= low).fill_null(value=True), (measure < high).fill_null(value=True))


def _count(rows: pl.DataFrame, by: str, length: int) -> Floats:
    return np.bincount(rows[by].to_numpy(), minlength=length).astype(float)


def _traffic_growth(sites: SiteSet, before: SiteHistory) -> Floats:
    """Sites x calendar years: what the change in a site's traffic since then multiplies its crashes by."""
    years = sites.period.last_day.year - sites.period.first_day.year + 1
    now = sum(map(np.nan_to_num, sites.traffic.values()), np.zeros((len(sites), years)))
    then = sum(map(np.nan_to_num, before.latest_traffic.values()), np.zeros(len(sites)))[:, None]
    return traffic_effect(now, then)
