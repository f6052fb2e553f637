"""`evaluation.parquet`: for each project, and pooled for each treatment, what happened against what was expected."""

from collections.abc import Mapping
from dataclasses import dataclass

import polars as pl

from roadrisk.pipeline.core.notices import Notices
from roadrisk.pipeline.core.sites import SiteSet
from roadrisk.pipeline.diagnosis.wording import for_side
from roadrisk.pipeline.evaluation.benefits import costs_per_crash
from roadrisk.pipeline.evaluation.packages import PACKAGE_JOINT
from roadrisk.pipeline.evaluation.panel import Panel
from roadrisk.pipeline.evaluation.remarks import UNCOMPARED, warn_of_figures, warn_of_left_out
from roadrisk.pipeline.evaluation.results import figures
from roadrisk.pipeline.evaluation.scope import Scope
from roadrisk.pipeline.evaluation.sentences import sentence
from roadrisk.pipeline.evaluation.study import run_studies
from roadrisk.pipeline.network.works import NEVER, Works
from roadrisk.schemas.fields.evaluation import EVALUATION, EVALUATION_YEARS
from roadrisk.schemas.fields.field import Table
from roadrisk.schemas.fields.treatments import ALL
from roadrisk.schemas.settings import Settings

MOST_YEARS_BEFORE = 10
_TYPES = {"text": pl.String, "number": pl.Float64, "integer": pl.Int64, "date": pl.Date}


@dataclass(frozen=True)
class Evaluation:
    table: pl.DataFrame
    years: pl.DataFrame


def evaluate_projects(
    works: Works,
    site_sets: list[SiteSet],
    settings: Settings,
    notices: Notices,
    titles: Mapping[str, str] | None = None,
) -> Evaluation:
    """Each site set spans all the years that the studies may use. `titles` serve where the feed gives none."""
    titles = works.titles(titles or {})
    panel = Panel.of(site_sets, settings)
    scope = Scope.of(works, panel)
    projects, tables, years = scope.projects, [], pl.DataFrame()
    if found := run_studies(panel, scope):
        treatment = pl.lit(scope.studies).gather(pl.col("study")).alias("treatment")
        is_studied = pl.col("works").is_in(found.rows.filter(crash_kind=ALL)["works"].implode())
        table = figures(found.rows, found.pooled, scope.members, costs_per_crash(panel, settings))
        unstudied, keeps_left = scope.members.filter(~is_studied), site_sets[0].keeps_left
        tables.append(_with_sentences(_titled(table.with_columns(treatment), titles), unstudied, keeps_left, notices))
        years = found.years.sort("study", maintain_order=True).with_columns(treatment)
        projects = projects.join(scope.members.filter(is_studied), on="project", how="anti", maintain_order="left")
    left_out = projects.with_columns(pl.col("left_out").fill_null(UNCOMPARED))
    warn_of_left_out(left_out, scope.projects["project_id"].n_unique(), notices)
    table = pl.concat([*tables, _rows_without_figures(left_out)], how="diagonal_relaxed")
    table = table.join(scope.projects["project", "place", "site_id"], on="project", how="left", maintain_order="left")
    return Evaluation(_published(table, EVALUATION, titles), _published(years, EVALUATION_YEARS, titles))


def _with_sentences(table: pl.DataFrame, unstudied: pl.DataFrame, keeps_left: bool, notices: Notices) -> pl.DataFrame:
    table = table.with_columns(
        name=pl.coalesce("project_id", "treatment"),
        ka_fell=((pl.col("crash_kind") == "ka") & (pl.col("cmf_high") < 1)).any().over("study", "project_id"),
        is_in_part=pl.col("project_id").is_in(unstudied["project_id"].implode()),
    ).sort(pl.col("level") == "project", "name", "study", maintain_order=True)
    warn_of_figures(table, notices)
    sentences = [for_side(sentence(row), keeps_left) for row in table.iter_rows(named=True)]
    return table.with_columns(sentence=pl.Series(sentences))


def _rows_without_figures(left_out: pl.DataFrame) -> pl.DataFrame:
    return left_out.select(
        "project",
        "treatment",
        "start_date",
        pl.when(~pl.col("shares_cost")).then("cost_usd"),
        pl.col("end_date").replace(NEVER, None),
        name="project_id",
        level=pl.lit("project"),
        crash_kind=pl.lit(ALL),
        sentence=pl.format("Not evaluated: {}.", "left_out"),
    )


def _titled(table: pl.DataFrame, titles: Mapping[str, str]) -> pl.DataFrame:
    def title(study: str) -> str:
        return titles.get(study) or PACKAGE_JOINT.join(titles.get(name, name) for name in study.split(PACKAGE_JOINT))

    return table.with_columns(
        title=pl.col("treatment").replace({name: title(name) for name in table["treatment"].unique()})
    )


def _published(table: pl.DataFrame, listing: Table, titles: Mapping[str, str]) -> pl.DataFrame:
    schema = {field.name: _TYPES[field.kind] for field in listing.fields}
    table = pl.concat([pl.DataFrame(schema=schema), table], how="diagonal_relaxed")
    return _titled(table, titles).select(pl.col(name).cast(kind) for name, kind in schema.items())
