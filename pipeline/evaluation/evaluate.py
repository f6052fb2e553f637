"""`evaluation.parquet`: for each project, and pooled for each treatment, what happened against what was expected."""

from collections.abc import Mapping
from typing import Any

import polars as pl

from roadrisk.pipeline.core.notices import Notices, counted, some_of
from roadrisk.pipeline.core.severity import LEVELS, epdo, spread_of_lumps
from roadrisk.pipeline.core.sites import SiteSet
from roadrisk.pipeline.diagnosis.kinds import crash_kinds
from roadrisk.pipeline.diagnosis.recording import recorded_marks
from roadrisk.pipeline.evaluation.estimators import BeforeAfter
from roadrisk.pipeline.evaluation.periods import coarse_years, shared_pieces, with_study_periods
from roadrisk.pipeline.evaluation.sentences import sentence
from roadrisk.pipeline.evaluation.study import ALL, SUMS, study_sites
from roadrisk.pipeline.features.site_history import SiteHistory, site_history
from roadrisk.pipeline.network.works import NEVER, Works
from roadrisk.schemas.fields.evaluation import EVALUATION
from roadrisk.schemas.fields.treatments import SEGMENT_IN_TABLES
from roadrisk.schemas.settings import Settings
from roadrisk.schemas.units import DAYS_PER_YEAR

_TYPES = {"text": pl.String, "number": pl.Float64, "integer": pl.Int64, "date": pl.Date}
_REPORTED_SHARE = 0.9


def evaluate_projects(works: Works, site_sets: list[SiteSet], settings: Settings, notices: Notices) -> pl.DataFrame:
    """Each site set spans all the years that the studies may use."""
    covered, covers = site_sets[0].period, works.covers.with_row_index("piece")
    shared = shared_pieces(works.projects, covers, covered)
    projects = with_study_periods(works.projects, shared.filter(~pl.col("is_slight")), covered, coarse_years(site_sets))
    slight = shared.filter("is_slight")
    parts = covers.join(
        projects.select("project", "start_date", "after_until", end_date=pl.coalesce("after_since", "end_date")),
        on="project",
    ).with_columns(pl.when(~pl.col("piece").is_in(slight["piece"].implode())).then("after_until"))
    every_type, quiet = settings.ranking.model_copy(update={"crash_types": ()}), Notices(logs=False)
    marked, studies = [], []
    histories = [site_history(sites, every_type, quiet) for sites in site_sets]
    parts = _without_silent(parts, site_sets, histories)
    for sites, history in zip(site_sets, histories, strict=True):
        marked.append((sites, kinds := crash_kinds(history, recorded_marks(sites, history, settings, quiet))))
        own = parts.join(sites.labels.select("site", "site_id"), on="site_id").sort("project", "site", "from_measure")
        miles = sites.attributes["length_mi"].gather(own["site"]) * own["share"] if sites.exposure.size else None
        own = own.with_columns(length_mi=pl.lit(miles, pl.Float64))
        studies += study_sites(sites, kinds, own, every_type)
    rows = []
    if studies:
        figures = pl.concat(studies).join(projects, on="project", maintain_order="left")
        figures = _with_benefits(
            figures, _costs_per_crash(marked, {level for each in histories for level in each.untold}, settings)
        )
        rows = [*_results(figures, "treatment", "treatment"), *_results(figures, "project", "project_id")]
        if any("ka" in kinds for _, kinds in marked):
            _note_ka_left_out(figures, notices)
        lost = parts.drop_nulls("after_until").join(figures, on="piece", how="anti")
        _mark_uncompared(rows, set(projects.join(lost, on="project")["project_id"]), notices)
    _mark_shared(rows, slight, projects, notices)
    judged = [row["name"] for row in rows if row["level"] == "project"]
    unjudged = projects.filter(~pl.col("project_id").is_in(judged)).with_columns(
        pl.col("left_out").fill_null("too few crashes were reported there, or at the untreated sites, to compare")
    )
    for project in unjudged.iter_rows(named=True):
        words = {"name": project["project_id"], "sentence": f"Not evaluated: {project['left_out']}."}
        ended = project["end_date"] if project["end_date"] != NEVER else None
        rows.append(project | words | {"level": "project", "crash_kind": ALL, "end_date": ended})
    if unjudged.height:
        named = [f"{name} ({why})" for name, why in unjudged.select("project_id", "left_out").iter_rows()]
        notices.warn(
            "projects_left_out",
            f"Of {counted(projects.height, 'project')}, {unjudged.height:,} cannot be evaluated: {some_of(named, 3)}. "
            "evaluation.parquet gives each one's reason.",
        )
    return pl.DataFrame(rows, {field.name: _TYPES[field.kind] for field in EVALUATION.fields}, strict=False)


def _without_silent(parts: pl.DataFrame, site_sets: list[SiteSet], histories: list[SiteHistory]) -> pl.DataFrame:
    """A route whose reports went missing must not pass for one that a project made safe, even at its intersections."""
    silent = pl.concat(
        sites.labels["site_id"].filter((history.years < _REPORTED_SHARE * history.years.max(axis=0)).any(axis=1))
        for sites, history in zip(site_sets, histories, strict=True)
    )
    is_silent = pl.col("site_id").is_in(silent.implode()).any().over("project")
    return parts.with_columns(pl.when(~is_silent).then("after_until"))


def _mark_shared(rows: list[dict[str, Any]], slight: pl.DataFrame, projects: pl.DataFrame, notices: Notices) -> None:
    names = dict(projects.select("project", "project_id").iter_rows())
    pairs = slight.group_by("project").agg(pl.col("project_other").unique().sort())
    others = {names[project]: some_of([names[each] for each in sharing], 3) for project, sharing in pairs.iter_rows()}
    marked = [row for row in rows if row["level"] == "project" and row["name"] in others]
    for row in marked:
        row["sentence"] += f" The sites that it shares with {others[row['name']]} are left out."
    if trimmed := sorted({row["name"] for row in marked}):
        notices.info(
            "projects_overlap_in_part",
            f"The studies of {counted(len(trimmed), 'project')} leave out the few sites that another project changed "
            f"too: {some_of(trimmed, 3)}.",
        )


def _mark_uncompared(rows: list[dict[str, Any]], names: set[str], notices: Notices) -> None:
    marked = [row for row in rows if row["level"] == "project" and row["name"] in names]
    for row in marked:
        row["sentence"] += " Some of its sites are left out, since untreated ones like them have too few crashes."
    if trimmed := sorted({row["name"] for row in marked}):
        notices.warn(
            "projects_studied_in_part",
            f"The studies of {counted(len(trimmed), 'project')} leave out the sites whose untreated likes have too few "
            f"crashes to compare with: {some_of(trimmed, 3)}. Their counts and benefits are of the other sites alone.",
        )


def _costs_per_crash(
    site_sets: list[tuple[SiteSet, pl.DataFrame]], untold: set[str], settings: Settings
) -> dict[str, float]:
    """The network's mean for each kind, and for `other`, which is not KA. So one death does not swing a benefit."""
    costs = {level: value for level, value in settings.severity.costs_usd if value is not None}
    spread = spread_of_lumps(untold, dict(settings.programme.assumed_severities))
    recorded = dict(zip(LEVELS, epdo(spread, {"unknown": costs["O"]} | costs), strict=True))
    cost = pl.col("severity").replace_strict(recorded, default=recorded["unknown"], return_dtype=pl.Float64)
    tables = [
        kinds.with_columns(cost=sites.crashes.select(cost).to_series() if "severity" in sites.crashes else None)
        for sites, kinds in site_sets
    ]
    crashes = pl.concat(tables, how="diagonal_relaxed")
    if not any("severity" in sites.crashes and sites.crashes["severity"].count() for sites, _ in site_sets):
        mix = {level: share for level, share in settings.programme.assumed_severities if share}
        mean = sum(share * costs.get(level, costs["O"]) for level, share in mix.items()) / sum(mix.values())
        return dict.fromkeys(crashes.drop("cost").columns, mean)
    if "ka" in crashes:
        crashes = crashes.with_columns(other=~pl.col("ka").fill_null(value=False))
    means = crashes.select(pl.col("cost").filter(kind).mean().alias(kind) for kind in crashes.columns if kind != "cost")
    return {kind: mean for kind, mean in means.row(0, named=True).items() if mean is not None}


def _with_benefits(figures: pl.DataFrame, costs: Mapping[str, float]) -> pl.DataFrame:
    """Among all crashes, the KA ones are priced apart at the sites where they were studied."""
    kind, saved = pl.col("crash_kind"), pl.col("expected_without") - pl.col("observed_after")
    benefit = saved * kind.replace_strict(costs, default=None, return_dtype=pl.Float64)
    if {"ka", "other"} <= costs.keys():
        saved_ka = pl.when(kind == "ka").then(saved).max().over("piece")
        apart = saved_ka * costs["ka"] + (saved - saved_ka) * costs["other"]
        benefit = pl.coalesce(pl.when(kind == ALL).then(apart), benefit)
    return figures.with_columns(benefit_usd=benefit)


def _note_ka_left_out(figures: pl.DataFrame, notices: Notices) -> None:
    lacking = figures.filter(~(pl.col("crash_kind") == "ka").any().over("piece"))
    if names := lacking["project_id"].unique().sort().to_list():
        notices.info(
            "projects_without_ka",
            f"The figures for fatal and serious crashes leave out all or part of {counted(len(names), 'project')}: "
            f"{some_of(names, 3)}. Too few such crashes are recorded at the untreated sites to compare with, or too "
            "few severities at their own.",
        )


def _results(figures: pl.DataFrame, level: str, name: str) -> list[dict[str, Any]]:
    weight, is_segment = pl.col("expected_without"), pl.col("length_mi").is_not_null()
    years = (pl.col("after_until") - pl.col("after_since")).dt.total_days() / DAYS_PER_YEAR
    groups = figures.group_by(pl.col(name).alias("name"), "crash_kind", maintain_order=True).agg(
        pl.col(SUMS).sum(),
        pl.when(pl.col("benefit_usd").count() > 0).then(pl.col("benefit_usd").sum()),
        pl.col("treatment").first(),
        pl.col("start_date").min(),
        pl.col("end_date").max(),
        shared_variance=(weight * pl.col("level_variance").sqrt()).sum() ** 2,
        years_after=(weight * years).sum() / weight.sum(),
        projects=pl.col("project").n_unique(),
        length_mi=pl.when(is_segment.any()).then(pl.col("length_mi").sum()),
        site_kind=pl.when(is_segment.all())
        .then(pl.lit(SEGMENT_IN_TABLES))
        .when(~is_segment.any())
        .then(pl.lit("intersection")),
        cost_usd=pl.when(pl.col("cost_usd").is_not_null().all()).then(
            pl.col("cost_usd").filter(pl.col("project").is_first_distinct()).sum()
        ),
    )
    rows = groups.filter(pl.col("expected_without") > 0).sort("name", maintain_order=True).to_dicts()
    for row in rows:
        result = BeforeAfter(row["observed_after"], row["expected_without"], row["variance"] + row["shared_variance"])
        naive = BeforeAfter(row["observed_after"], row["naive_expected"], row["naive_variance"])
        low, high = result.interval()
        row.update(level=level, cmf=result.cmf, cmf_low=low, cmf_high=high, cmf_se=result.std_error)
        row.update(
            naive_cmf=naive.cmf if naive.expected_without else None,
            sentence=sentence(result, row["crash_kind"], row["years_after"]),
        )
    return rows
