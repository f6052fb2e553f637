"""Simulated towns with projects, made from the truth without files."""

from dataclasses import replace
from datetime import date

import numpy as np
import polars as pl

from roadrisk.pipeline.core.notices import Notices
from roadrisk.pipeline.core.periods import Period
from roadrisk.pipeline.evaluation.evaluate import evaluate_projects
from roadrisk.pipeline.features.intersections import intersection_sites
from roadrisk.pipeline.network.network import Intersections, Network
from roadrisk.pipeline.network.works import Works
from roadrisk.pipeline.simulate import Treatment, simulate_town
from roadrisk.schemas.settings import Settings

PERIOD = Period(first_day=date(2019, 1, 1), last_day=date(2025, 12, 31))
YEARS = np.arange(2019, 2026)
TRUE_CMF = 0.7


def town_with(seed, *treatments, blocks=900):
    """Its intersections, the works, and each project's site."""
    town = simulate_town(None, blocks, 7, seed, treatments=treatments)
    known = ("site", "name", "legs", "control", "aadt_major", "aadt_minor", "latitude", "longitude")
    sites = town.intersections.select(*known, site_id=pl.format("I{}", "site"))
    years = sites.join(pl.DataFrame({"year": YEARS}), how="cross")
    crashes = town.crashes.filter(pl.col("site") < sites.height).with_columns(date_precision=pl.lit("day"))
    no_routes = pl.DataFrame(schema={"site": pl.Int64, "route_id": pl.String, "measure": pl.Float64})
    found = Intersections(sites, (), (), years, crashes, no_routes)
    network = Network("mi", PERIOD, pl.DataFrame(), (), (), pl.DataFrame(), pl.DataFrame(), intersections=found)
    return intersection_sites(network, found, None), works_of(town.projects), town.projects["site"]


def town_with_projects(seed, earlier=(), **treatment):
    """Works take all of 2022."""
    return town_with(seed, *earlier, Treatment("works", 30, 2022, TRUE_CMF, **treatment))


def works_of(projects):
    """From a table with `site`, `project_id`, `treatment`, the dates and `cost_usd`."""
    unsaid = dict.fromkeys(("left_out", "place", "treatment_title"), pl.lit(None, pl.String))
    projects, unknown = (
        projects.with_columns(project=pl.int_range(pl.len()), shares_cost=False, **unsaid),
        pl.lit(None, pl.Float64),
    )
    site_id = pl.format("I{}", "site")
    covers = projects.select("project", site_id=site_id, share=1.0, from_measure=unknown, to_measure=unknown)
    return Works(projects.drop("site"), covers)


def built(*groups):
    """Each group is a treatment, its sites, and the year that its works take. The ids are as in `signs 12`."""
    rows = [
        (int(site), f"{name} {site}", name, date(year, 1, 1), date(year, 12, 31), 1000.0)
        for name, sites, year in groups
        for site in sites
    ]
    return works_of(
        pl.DataFrame(rows, ["site", "project_id", "treatment", "start_date", "end_date", "cost_usd"], orient="row")
    )


def with_counts(sites, counts):
    """The sites with these crashes, as sites x years, on random days."""
    site, year = (np.repeat(each.ravel(), counts.ravel()) for each in np.indices(counts.shape))
    month, day = np.random.default_rng(0).integers(1, [[13], [29]], (2, len(site)))
    crashes = pl.DataFrame({"site": site}).with_columns(date=pl.date(pl.lit(YEARS[year]), pl.lit(month), pl.lit(day)))
    return replace(sites, crashes=crashes.with_columns(date_precision=pl.lit("day")))


def evaluated(sites, works, notices=None):
    return evaluate_projects(works, [sites], Settings(), notices or Notices()).table


def pooled(table, kind="all", **named):
    return table.filter(level="treatment", crash_kind=kind, **named).row(0, named=True)


def holds(row, cmf):
    return row["cmf_low"] < cmf < row["cmf_high"]
