"""The town with crashes that can be counted by hand, districts, a former site and a high-injury network.

| Site | Date                  | Severity | Killed | Seriously hurt |
| x9   | 2020-06-01            | K        | 2      | 1              |
| x9   | 2022-02-28            | O        |        |                |
| x2   | 2021-03-04            | A        |        | 2              |
| x2   | February 2022         | A        |        | 1              |
| x2   | 2021, twice           | O        |        |                |
| x5   | 2022-12-31            | unknown  |        |                |
| SEGMENT, at mile 0.25 | 2021-03-04 | K   | 1      |                |

Route 090 is in the district MARKUP up to mile 2, and in South from there; the intersections take their road's.
"""

from dataclasses import replace
from datetime import date, time

import polars as pl

from roadrisk.pipeline.core.periods import Period
from roadrisk.pipeline.network.lineage import Lineage
from roadrisk.schemas.settings import Settings
from tests.pipeline.publish.results import MARKUP, ROUTES, SCRIPT
from tests.pipeline.publish.works import BUDGET

SEGMENT = "090:0.000-1.000"
SETTINGS = Settings(programme=BUDGET | {"district_field": "ward"}, report={"listed_sites": 8})
EXPECT = "Expect this network to hold 71 % of future crashes."
_COLUMNS = ("site", "date", "date_precision", "severity", "deaths", "serious_injuries", "source_row")
_AT_NODES = [
    (8, date(2020, 6, 1), "day", "K", 2, 1, 2),
    (8, date(2022, 2, 28), "day", "O", 0, 0, 3),
    (1, date(2021, 3, 4), "day", "A", 0, 2, 4),
    (1, date(2022, 2, 1), "month", "A", 0, 1, 5),
    (1, date(2021, 1, 1), "year", "O", 0, 0, 6),
    (1, date(2021, 1, 1), "year", "O", 0, 0, 6),
    (4, date(2022, 12, 31), "day", None, None, None, 7),
]


def _crashes(rows):
    crashes = pl.DataFrame(rows, _COLUMNS, orient="row")
    return crashes.with_columns(time=time(17, 30), source_file=pl.lit("crashes.csv"), crash_id=pl.lit("c"))


def _observed(ranking, counts):
    observed = pl.col("site_id").replace_strict(counts, default=0)
    return replace(ranking, sites=ranking.sites.with_columns(observed_crashes=observed))


def make_harmed(town):
    network, nodes = town.network, town.network.intersections
    on_road = [(network.sites.filter(site_id=SEGMENT)["site"][0], date(2021, 3, 4), "day", "K", 1, 0, 8)]
    ward = pl.when(pl.col("from_measure") < 2).then(pl.lit(MARKUP)).otherwise(pl.lit("South"))
    places = nodes.sites.select("site", route_id=pl.lit(ROUTES[0]), measure=(pl.col("site") + 1) / 2 - 0.01)
    nodes = replace(
        nodes,
        sites=nodes.sites.with_columns(major_route_id=places["route_id"], major_measure=places["measure"]),
        crashes=_crashes(_AT_NODES),
        on_routes=places,
    )
    former = {"site_id": "old", "name": SCRIPT, "fate": "split", "now_site_ids": "x3; x4", "retired_on": town.as_of}
    network = replace(
        network,
        history=Period(first_day=date(2020, 1, 1), last_day=date(2022, 12, 31)),
        sites=network.sites.with_columns(ward=pl.when(route_id=ROUTES[0]).then(ward)),
        crashes=_crashes(on_road).with_columns(route_id=pl.lit(ROUTES[0]), measure=0.25),
        intersections=nodes,
        lineage=Lineage(former=pl.DataFrame(former)),
    )
    return replace(
        town,
        network=network,
        ranking=_observed(town.ranking, {SEGMENT: 1}),
        intersections=_observed(town.intersections, {"x9": 2, "x2": 4, "x5": 1}),
        notes=town.notes | {"high_injury_ka": EXPECT},
    )


def with_crashes(results, change):
    """With `change` made to both tables of crashes."""
    network, nodes = results.network, results.network.intersections
    nodes = replace(nodes, crashes=change(nodes.crashes))
    return replace(results, network=replace(network, crashes=change(network.crashes), intersections=nodes))


def as_flags(crashes):
    """As an export that says only whether a crash was fatal, and whether it was fatal or serious."""
    severity = pl.col("severity")
    return crashes.with_columns(
        deaths=(severity == "K").cast(int), serious_injuries=severity.is_in(["K", "A"]).cast(int)
    )


def without_people(crashes):
    return crashes.drop("deaths", "serious_injuries")
