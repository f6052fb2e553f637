"""The notices of the before-after studies."""

import polars as pl

from roadrisk.pipeline.core.notices import Notices, counted, some_of
from roadrisk.schemas.fields.treatments import ALL

UNCOMPARED = "too few crashes were reported there, or at the untreated sites, in time that was free of other works"


def warn_of_left_out(parts: pl.DataFrame, projects: int, notices: Notices) -> None:
    """`parts` has `project_id`, and why each is `left_out`."""
    reasons = parts.group_by("left_out").agg(pl.first("project_id"), pl.len()).sort("len", "left_out", descending=True)
    named = [f"{name}{f' and {count - 1:,} more' * (count > 1)} ({why})" for why, name, count in reasons.iter_rows()]
    if named:
        notices.warn(
            "projects_left_out",
            f"Of {counted(projects, 'project')}, {parts['project_id'].n_unique():,} cannot be evaluated, in whole or "
            f"in part: {some_of(named, 4)}. evaluation.parquet gives each one's reason.",
        )


def warn_of_figures(table: pl.DataFrame, notices: Notices) -> None:
    def named(rows: pl.DataFrame) -> list[str]:
        return rows.select(pl.coalesce("project_id", "title")).to_series().unique().sort().to_list()

    totals, with_ka = table.filter(crash_kind=ALL), table.filter(crash_kind="ka")
    if failed := named(totals.filter(level="treatment", self_check="failed")):
        notices.warn(
            "studies_failed_checks",
            f"No effect is claimed for {some_of(failed, 3)}, since the same method finds a change where nothing was "
            "built. evaluation.parquet says which check failed.",
        )
    if trimmed := named(totals.filter("is_in_part")):
        notices.warn(
            "projects_studied_in_part",
            f"The studies of {counted(len(trimmed), 'project')} leave out some of their sites, where {UNCOMPARED}: "
            f"{some_of(trimmed, 3)}. Their counts and benefits are of the other sites alone.",
        )
    if with_ka.height and (names := named(totals.filter(level="project").join(with_ka, on="project_id", how="anti"))):
        notices.info(
            "projects_without_ka",
            f"The figures for fatal and serious crashes leave out {counted(len(names), 'project')}: "
            f"{some_of(names, 3)}. Too few such crashes are recorded at the untreated sites to compare with, or too "
            "few severities at their own.",
        )
