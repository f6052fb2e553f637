"""Works out the studies that are asked for. Projects at one place are its alternatives."""

from dataclasses import dataclass
from datetime import date

import numpy as np
import polars as pl

from roadrisk.pipeline.core.arrays import Mask
from roadrisk.pipeline.core.periods import Period
from roadrisk.pipeline.feeds.load.crashes import is_within
from roadrisk.pipeline.study import cautions
from roadrisk.pipeline.study.dates import study_dates, years_of
from roadrisk.pipeline.study.finding import find_covers, shortfalls
from roadrisk.pipeline.study.forecast import Expected, expected_at, treatments_that_suit
from roadrisk.pipeline.study.place import Place, cut_into_pieces, is_covered, place_of
from roadrisk.pipeline.study.project import Project, appraise_project
from roadrisk.pipeline.study.record import Counts, comparisons, counts_of, counts_of_sites
from roadrisk.pipeline.study.request import treatments_named
from roadrisk.pipeline.study.run import Run
from roadrisk.pipeline.study.siting import sites_of
from roadrisk.pipeline.treatments.catalogue import Treatment
from roadrisk.schemas.errors import ConfigurationError


@dataclass(frozen=True)
class Study:
    place: Place
    project_ids: list[str]
    period: Period
    crashes: pl.DataFrame | None
    """Those within the dates."""
    counts: Counts
    outside: dict[str, Counts]
    """Of the crashes here "before" and "after" the dates, where the files hold any."""
    comparisons: dict[str, pl.DataFrame]
    expected: Expected
    suiting: pl.DataFrame | None
    projects: list[Project]
    cautions: list[str]

    @property
    def years(self) -> float:
        return years_of(self.period)


def make_studies(
    run: Run, parts: pl.DataFrame, since: date | None, until: date | None, *, has_names: bool
) -> list[Study]:
    """`parts` has rows of PARTS. `has_names` says that their project ids are the user's own."""
    period, general = study_dates(run, since, until)
    unnamed = pl.format("row {}", pl.int_range(pl.len()))
    parts = parts.with_row_index("row").with_columns(project=pl.coalesce("id " + pl.col("project_id"), unnamed))
    parts = parts if has_names else parts.with_columns(project_id=None)
    treatments = {
        row: list(treatments_named(text, origin, run.catalogue))
        for row, text, origin in parts.drop_nulls("treatment").select("row", "treatment", "origin").rows()
    }
    covers = find_covers(parts, run)
    general += cautions.of_the_run(run, period)
    if (unplaced := cautions.unplaced_crashes(run)) is not None:
        general += cautions.of_placing(run, unplaced, period)

    by_place: dict[tuple, list[pl.DataFrame]] = {}
    for project in parts.partition_by("project", maintain_order=True):
        pieces = cut_into_pieces(covers.join(project, on="row", how="semi"), run)
        extent = pieces.group_by("site_id").agg(pl.min("from_measure"), pl.max("to_measure")).sort("site_id")
        by_place.setdefault(tuple(extent.rows()), []).append(project)
    studies = []
    for projects in by_place.values():
        rows = pl.concat(projects)
        place = place_of(covers.join(rows.select("row", "place"), on="row"), run)
        crashes = None if place.crashes is None else place.crashes.filter(is_within(period))
        proposed = [each for each in projects if each["treatment"].count()]
        sites = sites_of(place.pieces, run) if proposed else None
        appraised = [
            appraise_project(
                each["project_id"][0],
                _wanted(each, treatments, covers, place),
                _cost(each),
                sites,
                crashes,
                years_of(period),
                run,
            )
            for each in proposed
            if sites
        ]
        studies.append(
            Study(
                place=place,
                project_ids=rows["project_id"].drop_nulls().unique(maintain_order=True).to_list(),
                period=period,
                crashes=crashes,
                counts=counts_of_sites(place.pieces) if crashes is None else counts_of(crashes, run),
                outside=_outside(place, period, run),
                comparisons={} if crashes is None else comparisons(place, period, run),
                expected=expected_at(place.pieces),
                suiting=treatments_that_suit(place.pieces, run),
                projects=appraised,
                cautions=[
                    *dict.fromkeys(shortfalls(rows, covers, run.network)),
                    *cautions.of_costs(proposed, period),
                    *general,
                    *cautions.of_the_place(place, run, unplaced, period),
                ],
            )
        )
    return studies


def _wanted(
    project: pl.DataFrame, treatments: dict[int, list[Treatment]], covers: pl.DataFrame, place: Place
) -> dict[Treatment, Mask]:
    wanted: dict[Treatment, Mask] = {}
    for row in project["row"]:
        within = is_covered(place.pieces, covers.filter(row=row)).to_numpy()
        for treatment in treatments.get(row, ()):
            wanted[treatment] = np.logical_or(wanted.get(treatment, False), within)
    return wanted


def _cost(project: pl.DataFrame) -> float | None:
    """As in the projects feed, parts that repeat one cost share it, and different costs add up."""
    costs = project["cost_usd"].drop_nulls()
    if 1 < costs.n_unique() < len(costs):
        raise ConfigurationError(
            f"{project['origin'][0]}: some rows of the project `{project['project_id'][0]}` repeat a cost, and others "
            "have another. They may be parts of the cost, or the whole of it.",
            "Give the project's whole cost in one row, and leave the others blank.",
        )
    return float(costs.unique().sum()) or None


def _outside(place: Place, period: Period, run: Run) -> dict[str, Counts]:
    if place.crashes is None:
        return {}
    others, is_before = place.crashes.filter(~is_within(period)), pl.col("date") < period.first_day
    sides = {"before": others.filter(is_before), "after": others.filter(~is_before)}
    return {side: counts_of(crashes, run) for side, crashes in sides.items() if crashes.height}
