"""Which projects can be studied, and the works that they make on each piece of a site."""

from dataclasses import dataclass
from datetime import timedelta

import numpy as np
import polars as pl

from roadrisk.pipeline.core.arrays import Indices
from roadrisk.pipeline.evaluation.packages import gather_works
from roadrisk.pipeline.evaluation.panel import Panel
from roadrisk.pipeline.evaluation.periods import lacking_years, lacks_year_after, lacks_year_before, widened_dates
from roadrisk.pipeline.evaluation.timeline import cut_pieces
from roadrisk.pipeline.network.works import NEVER, Works

# A project with this share of the crashes, such as a new limit for a whole city, is part of every other's trend.
_EVERYWHERE = 0.9
_SHARE = pl.col("high") - pl.col("low")


@dataclass(frozen=True)
class Scope:
    projects: pl.DataFrame
    """`Works.projects`, with `left_out` completed and the `site_id` of the busiest site."""
    studies: pl.Series
    """Their names: a treatment, or a package."""
    works: pl.DataFrame
    """A row for one treatment or package on one piece, as `lay_out` takes them, with one of their `project`s."""
    members: pl.DataFrame
    """A row for each `project` of each of the `works`, with its `part` of their crashes and its cost there."""
    until: Indices
    """For each site, the year of its first works, counted from the records' first."""

    @classmethod
    def of(cls, built: Works, panel: Panel) -> "Scope":
        covers = _on_sites(built.covers, panel)
        projects, dated = _judged(built.projects, covers, panel)
        pieces = cut_pieces(covers.join(dated, on="project", how="semi")).join(dated, on="project")
        pieces = pieces.join(panel.sites.select("site", "crashes", "length_mi"), on="site")
        pieces = gather_works(pieces.with_columns(pl.col("crashes", "length_mi") * _SHARE))
        works = _works(pieces.with_columns(pl.col("study").rank("dense").cast(pl.Int64) - 1), panel)
        until = np.full(panel.sites.height, NEVER.year)
        np.minimum.at(until, works["site"].to_numpy(), works["start_date"].dt.year().to_numpy())
        studies, first_year = pieces["study"].unique().sort(), panel.period.first_day.year
        return cls(_with_busiest(projects, covers), studies, works, _members(pieces, projects), until - first_year)


def _on_sites(covers: pl.DataFrame, panel: Panel) -> pl.DataFrame:
    rows = covers.join(panel.sites, on="site_id", suffix="_site", maintain_order="left")
    first, last = pl.col("from_measure_site"), pl.col("to_measure_site")
    low, high = (((pl.col(end) - first) / (last - first)).clip(0, 1) for end in ("from_measure", "to_measure"))
    return rows.select("project", "site", "site_id", "crashes", low=low.fill_null(0.0), high=high.fill_null(1.0))


def _judged(projects: pl.DataFrame, covers: pl.DataFrame, panel: Panel) -> tuple[pl.DataFrame, pl.DataFrame]:
    """The projects with their reasons, and those that changed some sites in the years of the records."""
    held = covers.group_by("project").agg((pl.col("crashes") * _SHARE).sum())
    is_wide = pl.col("project").is_in(
        held.filter(pl.col("crashes") > _EVERYWHERE * panel.crashes.height)["project"].implode()
    )
    why_wide = pl.when(is_wide).then(pl.lit("it covers nearly the whole network, which leaves nothing to compare with"))
    dated = projects.with_columns(widened_dates(panel.crashes))
    dated = dated.with_columns(pl.coalesce("left_out", lacking_years(panel.period), why_wide))
    period, start, end = panel.period, pl.col("start_date"), pl.col("end_date")
    changed = dated.filter(~is_wide, end >= period.first_day, start <= period.last_day)
    is_sound = pl.col("left_out").is_null()
    return projects.with_columns(dated["left_out"]), changed.select(
        "project", "treatment", start, end, is_sound=is_sound
    )


def _works(pieces: pl.DataFrame, panel: Panel) -> pl.DataFrame:
    """The time after ends where the same treatment is built there again."""
    works = pieces.group_by("works").agg(
        pl.col("piece", "site", "low", "high", "study", "project", "start_date").min(),
        pl.col("end_date", "is_sound").max(),
    )
    again = pl.col("start_date").shift(-1).over("piece", "study") - timedelta(days=1)
    is_studied = pl.col("is_sound") & lacking_years(panel.period).is_null()
    last_day = pl.when(is_studied).then(again.fill_null(panel.period.last_day))
    works = works.sort("works").with_columns(after_until=last_day)
    # A treatment that is studied nowhere has an unknown effect. So the time since recent works of it counts for no
    # other study, and nor does the time up to early ones.
    is_unknown, first_day = pl.col("after_until").count().over("study") == 0, panel.period.first_day
    return works.with_columns(
        start_date=pl.when(is_unknown & lacks_year_before(panel.period)).then(first_day).otherwise("start_date"),
        end_date=pl.when(is_unknown & lacks_year_after(panel.period)).then(NEVER).otherwise("end_date"),
    )


def _members(pieces: pl.DataFrame, projects: pl.DataFrame) -> pl.DataFrame:
    has_others = pl.col("study").n_unique().over("piece") > 1
    members = pieces.with_columns(has_others=has_others).filter("is_sound")
    members = members.select(
        "works", "project", "length_mi", "has_others", is_package=pl.col("study") != pl.col("treatment")
    )
    given = projects.select("project", "project_id", "start_date", "end_date", "cost_usd", "shares_cost")
    members = members.join(given, on="project")
    members = members.with_columns(pl.when(pl.col("is_package") | ~pl.col("shares_cost")).then("cost_usd"))
    # A cost is spread along a project's length, or evenly over its intersections if it has none.
    length = pl.col("length_mi").fill_null(0)
    size = pl.when(length.sum().over("project") > 0).then(length).otherwise(1.0)
    members = members.with_columns(pl.col("cost_usd") * size / size.sum().over("project"))
    # A package may stand for several parts of one project, whose crashes count once.
    is_first = pl.struct("works", "project_id").is_first_distinct()
    return members.sort("works", "project").with_columns(part=is_first / is_first.sum().over("works"))


def _with_busiest(projects: pl.DataFrame, covers: pl.DataFrame) -> pl.DataFrame:
    key = ["project_id", "treatment"]
    sites = covers.join(projects.select("project", *key), on="project").sort("crashes", "site_id")
    return projects.join(sites.group_by(key).agg(pl.last("site_id")), on=key, how="left", maintain_order="left")
