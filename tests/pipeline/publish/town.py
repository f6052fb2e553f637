"""The results of `results.py` with all that a city's run adds: intersections, patterns, corridors and a programme.

Intersection n of 12 lies n / 2 miles along the first route. It expects 13 - n crashes a year, and n / 100 pedestrian
crashes, so that the last by rank is the worst for pedestrians.
"""

from dataclasses import replace
from datetime import date, time

import polars as pl
import shapely

from roadrisk.pipeline.network.network import Intersections
from roadrisk.pipeline.publish.understood import what_was_understood
from roadrisk.pipeline.ranking.sites import TopChange
from tests.pipeline.network.drops import layer, make_drop, place
from tests.pipeline.publish.results import FORMULA, ROUTES, SCRIPT, make_hotspots, make_ranking, make_results
from tests.pipeline.publish.studies import evaluation_of, left_out, pooled, year, years_of
from tests.pipeline.publish.works import make_works

SECTIONS = ("corridors", "programme", "programme_gap", "evaluation")
QUOTED = """O'Neil "Old" Rd"""
NAMES = (f"{QUOTED} & 1st Ave", FORMULA, SCRIPT, *(f"Main St & {n}th Ave" for n in range(4, 13)))
DIAGNOSIS = "Angle crashes are 9 of its 12, three times the share at similar intersections."


def make_intersections(network):
    spots = [place(n / 2) for n in range(1, 13)]
    rank = pl.col("site_rank")
    return (
        make_hotspots(network)
        .tail(12)
        .drop("route_id", "from_measure", "to_measure", "length", "aadt", "geometry", "dual_high_risk")
        .with_columns(site_rank=pl.int_range(1, 13))
        .with_columns(
            site_id=pl.format("x{}", rank),
            previous_rank=rank,
            name=pl.Series(NAMES),
            legs=4,
            control=pl.when(rank > 1).then(pl.lit("signal")),
            aadt_major=pl.when(rank > 1).then(9000.0),
            aadt_minor=pl.lit(None, pl.Float64),
            expected_pedestrian=rank / 100,
            diagnosis=pl.when(rank == 1).then(pl.lit(DIAGNOSIS)).otherwise(pl.lit("Nothing stands out.")),
            longitude=pl.Series([spot[0] for spot in spots]),
            latitude=pl.Series([spot[1] for spot in spots]),
            geometry=pl.Series([shapely.MultiPoint([spot]).wkb for spot in spots]),
        )
    )


def _with_crashes(network, sites):
    """Two on the first route, placed by measure, and two at the first intersection, one of them with no position."""
    common = {"date": date(2021, 3, 4), "time": time(17, 30), "source_file": "crashes.csv"}
    first = network.sites.filter(route_id=ROUTES[0])["site"][0]
    on_segment = {"site": first, "crash_id": ["007", FORMULA], "severity": ["K", "O"], "source_row": [2, 3]}
    at_node = {"site": 0, "crash_id": ["c", "d"], "severity": ["A", None], "source_row": [4, 5]}
    longitude, latitude = place(0.5, 0.01)
    at_node |= {"crash_group": ["angle", "pedestrian"], "longitude": [longitude, None], "latitude": [latitude, None]}
    return replace(
        network,
        crashes=pl.DataFrame(common | on_segment | {"route_id": ROUTES[0], "measure": [0.25, 0.75]}),
        intersections=Intersections(
            sites.with_row_index("site"), (), (), pl.DataFrame(), pl.DataFrame(common | at_node), pl.DataFrame()
        ),
    )


def make_town():
    results = make_results()
    sites = make_intersections(results.network)
    network = _with_crashes(results.network, sites)
    ranking = make_ranking(sites.with_columns(route_id="name", length=1.0))
    change = TopChange(top_sites=5, entered=["x2"], left=["x9"])
    ranking = replace(ranking, sites=sites, order=replace(ranking.order, per_size=False), top_change=change)
    patterns = {
        "site_id": "x1",
        "pattern": ["angle", "dark"],
        "observed_crashes": [9, 1],
        "expected_crashes": [2.4, 0.5],
    }
    patterns |= {"expected_ka": 0.1, "similar_crashes": [0.8, 0.6], "p_excess": [0.999, 0.3], "flagged": [True, False]}
    patterns |= {"recorded_crashes": 12, "similar_share": 0.25}
    corridors = {"crash_kind": ["ka", "pedestrian"], "corridor_rank": 1, "name": [f"{QUOTED}, A St to B St", SCRIPT]}
    corridors |= {"route_id": ROUTES[0], "from_measure": 0.0, "to_measure": 2.0, "length": 2.0, "observed_crashes": 9}
    corridors |= {"expected_crashes": 2.5, "cumulative_length_share": 0.05, "cumulative_crash_share": 0.4}
    corridors |= {"high_injury": True, "geometry": [shapely.to_wkb(shapely.LineString([place(0), place(2)]))] * 2}
    evaluation = evaluation_of(pooled("Lighting"), left_out(FORMULA, "Too early to tell."))
    drop = replace(make_drop(layer([(ROUTES[0], 0, 10)])), crashes=pl.DataFrame({"row": range(5)}))
    return replace(
        results,
        network=network,
        understood=what_was_understood(drop, network),
        intersections=ranking,
        patterns=pl.DataFrame(patterns),
        corridors=pl.DataFrame(corridors),
        evaluation=evaluation,
        evaluation_years=years_of(*(year("Lighting", n) for n in (-2, -1, 0, 1))),
        notes={section: f"A note on the {section.replace('_', ' ')}." for section in SECTIONS},
        **make_works(results.ranking.sites, sites),
    )


def without_roads(town):
    network = replace(
        town.network, sites=town.network.sites.clear(), crashes=town.network.crashes.clear(), centreline=None
    )
    drop = replace(make_drop(layer([(ROUTES[0], 0, 10)])), crashes=network.intersections.crashes)
    absent = dict.fromkeys(("ranking", "windows", "barriers", "corridors", "programme", "programme_projects"))
    absent |= dict.fromkeys(("budget_curve", "field_checks", "sites_left_out", "programme_saves"))
    return replace(town, network=network, understood=what_was_understood(drop, network), **absent)
