"""Runs the studies of every treatment, for each kind of crash in turn."""

from dataclasses import dataclass, replace

import numpy as np
import polars as pl

from roadrisk.pipeline.core.arrays import Floats, Indices
from roadrisk.pipeline.evaluation.checks import check_before, check_untreated, find_twins
from roadrisk.pipeline.evaluation.estimate import Estimate, can_be_compared
from roadrisk.pipeline.evaluation.joint import estimate_together
from roadrisk.pipeline.evaluation.panel import Panel
from roadrisk.pipeline.evaluation.records import Records
from roadrisk.pipeline.evaluation.scope import Scope
from roadrisk.pipeline.evaluation.selection import Selection, has_cut_off
from roadrisk.pipeline.evaluation.timeline import Timeline, lay_out
from roadrisk.pipeline.screening.empirical_bayes import empirical_bayes
from roadrisk.schemas.fields.treatments import ALL
from roadrisk.schemas.units import DAYS_PER_YEAR

# The HSM's and the naive figures go by so many years before.
_HSM_YEARS = 5
_LEAST_YEARS_BEFORE = 0.5
# Spread evenly over each year, for the season of a kind of crash that is rare.
_EVEN_CRASHES = 50
_DATES = ("start_date", "end_date")


@dataclass(frozen=True)
class Studied:
    """Each table has `crash_kind` and `study`."""

    rows: pl.DataFrame
    """For each of the `works` that could be compared: `Estimate.rows`, and the sums of the textbook figures."""
    pooled: pl.DataFrame
    """`chosen_for`, and the results of the checks."""
    years: pl.DataFrame
    """`year_from_works`, `projects`, `observed_crashes` and `expected_crashes`."""


def run_studies(panel: Panel, scope: Scope) -> Studied | None:
    """None where no works can be compared."""
    works, until, studies = scope.works, scope.until, len(scope.studies)
    if not works["after_until"].count():
        return None
    timeline = lay_out(works, studies, panel.crashes.select("site", "date", "along"), panel.period)
    start, end = (works[day].dt.year().to_numpy().astype(np.int64) - panel.period.first_day.year for day in _DATES)
    time = timeline.by_year(np.diff(timeline.days)[:, 0] / DAYS_PER_YEAR)
    share = (works["high"] - works["low"]).to_numpy()
    blank = Records(works["site"].to_numpy(), share, works["study"].to_numpy(), start.clip(0), 0 * time, time)
    has_time = (time * blank.is_before).sum(axis=1) >= _LEAST_YEARS_BEFORE
    counts = {kind: timeline.by_year(timeline.crashes @ _marked(panel, kind)) for kind in panel.kinds}
    expected = prior = _expected_selection(panel, scope, blank, counts, np.flatnonzero(has_time))
    area, twins, of_all = panel.sites["area"].to_numpy(), np.full(works.height, -1), panel.comparison(ALL, until, None)
    found = []
    for kind in panel.kinds:
        comparison = of_all if kind == ALL else panel.comparison(kind, until, of_all)
        untreated, season = comparison.untreated, _seasons(panel, kind, until, timeline)
        exposure = untreated.exposure[timeline.site, timeline.year] * season
        records = replace(blank, exposure=timeline.by_year(exposure) * has_time[:, None])
        if not len(used := can_be_compared(records, comparison)):
            continue
        records, own = replace(records, crashes=counts[kind] * (records.exposure > 0)).only(used), timeline.only(used)
        records, result = estimate_together(records, own, exposure, comparison, prior, area)
        if kind == ALL:
            twins[used], prior = find_twins(records, comparison, until), result.selection.loosened()
        checks = (
            check_before(records, comparison, expected, area),
            check_untreated(records, twins[used], comparison, studies, area),
        )
        spf = own.by_year((untreated.spf[:, None] * untreated.spf_exposure)[timeline.site, timeline.year] * season)
        textbook = _textbook(records, spf, untreated.spf_k, time[used] * (records.exposure > 0))
        tables = (
            result.rows.with_columns(works=used, usual_share=untreated.share[records.site], **textbook),
            pl.concat([_chosen_for(result.selection), *checks], how="align_left"),
            _by_year(records, result, end[used], used, scope.members),
        )
        found.append([table.with_columns(crash_kind=pl.lit(kind)) for table in tables])
    return Studied(*map(pl.concat, zip(*found, strict=True))) if found else None


def _marked(panel: Panel, kind: str) -> Floats:
    return panel.crashes[kind].fill_null(value=False).to_numpy().astype(float)


def _expected_selection(
    panel: Panel, scope: Scope, blank: Records, counts: dict[str, Floats], used: Indices
) -> Selection:
    """An agency may have chosen by any kind of crash, and by other rules at intersections than on segments.

    It may have chosen whole projects, such as corridors, or single sites and then let many in one contract.
    """
    studies, kind_of_site = len(scope.studies), panel.sites["kind_of_site"].to_numpy()
    project, until = scope.works["project"].to_numpy(), scope.until
    is_cut = np.zeros(studies, bool)
    for kind, crashes in counts.items():
        everywhere = panel.counts(kind)
        for number in range(len(panel.parts)):
            rows, rivals = used[kind_of_site[blank.site[used]] == number], until * (kind_of_site == number)
            records = replace(blank, crashes=crashes).only(rows)
            for chosen in (project[rows], records.site):
                is_cut |= has_cut_off(records, chosen, everywhere, rivals, panel.sizes, studies)
    projects = np.bincount(np.unique(np.c_[blank.study, project][used], axis=0)[:, 0], minlength=studies)
    return Selection.expected(is_cut, projects)


def _seasons(panel: Panel, kind: str, until: Indices, timeline: Timeline) -> Floats:
    """Each span's share of its year, by the untreated sites' crashes. That allows for late or missing reports too."""
    first = panel.period.first_day
    year = pl.date_range(first, panel.period.last_day, eager=True).dt.year().to_numpy() - first.year
    day = (panel.crashes["date"] - first).dt.total_days().to_numpy().clip(0, len(year) - 1)
    is_untreated = year[day] < until[panel.crashes["site"].to_numpy()]
    daily = np.bincount(day, _marked(panel, kind) * is_untreated, len(year)) + _EVEN_CRASHES / DAYS_PER_YEAR
    return np.diff(np.r_[0, np.cumsum(daily / np.bincount(year, daily)[year])][timeline.days])[:, 0]


def _textbook(records: Records, spf: Floats, k: Floats, time: Floats) -> dict[str, Floats]:
    """The sums of the HSM's empirical Bayes study and of the naive one, which take no notice of other works."""
    is_before, is_after = records.is_before & (records.lag <= _HSM_YEARS), ~records.is_before
    crashes, predicted, years = ((each * is_before).sum(axis=1) for each in (records.crashes, spf, time))
    later, years_after = ((each * is_after).sum(axis=1) for each in (spf, time))
    belief = empirical_bayes(later * records.share, k[records.site] / records.share, crashes, predicted / later)
    ratio = years_after / np.maximum(years, 1e-9)
    return {
        "observed_before": crashes,
        "years_after": years_after,
        "hsm_expected": belief.mean,
        "hsm_variance": belief.mean**2 / belief.shape,
        "naive_expected": crashes * ratio,
        "naive_variance": crashes * ratio**2,
    }


def _chosen_for(selection: Selection) -> pl.DataFrame:
    reading = np.where(selection.is_unclear, "unclear", np.where(selection.luck > 0.5, "bad_years", "lasting_risk"))
    return pl.DataFrame({"study": np.arange(len(reading)), "chosen_for": reading})


def _by_year(records: Records, result: Estimate, end: Indices, works: Indices, members: pl.DataFrame) -> pl.DataFrame:
    row, year = np.nonzero(records.exposure)
    keys = ["study", "year_from_works"]
    cells = pl.DataFrame(
        {
            "study": records.study[row],
            "works": works[row],
            "year_from_works": year - np.where(year < records.start[row], records.start[row], end[row]),
            "observed_crashes": records.crashes[row, year],
            "expected_crashes": result.by_year[row, year],
        }
    )
    behind = cells.select("works", *keys).join(
        members.select("works", projects=pl.col("project_id").rank("dense")), on="works"
    )
    sums = cells.group_by(keys).agg(pl.sum("observed_crashes", "expected_crashes"))
    return sums.join(behind.group_by(keys).agg(pl.n_unique("projects")), on=keys).sort(keys)
