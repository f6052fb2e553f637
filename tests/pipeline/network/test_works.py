"""Where projects are placed, and what that does to a site's record."""

from dataclasses import replace
from datetime import date

import polars as pl
import pytest
import shapely

from roadrisk.pipeline.core.notices import Notices
from roadrisk.pipeline.features.site_history import site_history, weight_after_works
from roadrisk.pipeline.features.site_sets import site_sets_of
from roadrisk.pipeline.network.works import place_projects
from roadrisk.schemas.settings import Settings
from tests.pipeline.network.drops import SEGMENT, build, crashes_at, layer, make_drop, message, table
from tests.pipeline.network.towns import POSITION, at, grid, placed, town

BUILT = {"treatment": "works", "start_date": date(2021, 3, 1), "end_date": date(2021, 12, 31)}


def projects(columns, *rows):
    given = table(("project_id", *columns), rows)
    return given.with_columns(pl.lit(value).alias(name) for name, value in BUILT.items() if name not in given)


def highway(built):
    """Three sites of half a mile."""
    segments = layer([("A", 0, 0.5, 1000), ("A", 0.5, 1, 3000), ("A", 1, 1.5, 9000)], "aadt")
    crashes = crashes_at(*[("A", 0.2)] * 3).with_columns(
        date=pl.Series([date(year, 6, 1) for year in range(2020, 2023)]), date_precision=pl.lit("day")
    )
    return make_drop(segments, crashes=crashes, projects=built)


def place(drop):
    network, notices = build(drop)
    return place_projects(drop, network, notices, drop.ledger), network, notices


def covered(works, network, label="from_measure"):
    """By project: each site's label, and its share."""
    kinds = [network.sites, *([network.intersections.sites] if network.intersections else [])]
    labels = {site: name for sites in kinds for site, name in sites.select("site_id", label).rows()}
    found = {name: {} for name in works.projects["project_id"]}
    for name, site, share in works.covers.join(works.projects, on="project")["project_id", "site_id", "share"].rows():
        found[name][labels[site]] = round(found[name].get(labels[site], 0) + share, 2)
    return found


def test_measures_cover_parts_of_several_segments_and_no_length_twice():
    rows = [("long", "A", 0.4, 1.25), ("backwards", "A", 1.0, 0.5), ("spot", "A", 0.25, None), ("past", "A", 1.4, 9)]
    rows += [("sliver", "A", 0.75, 0.7501), ("parts", "A", 0, 0.2), ("parts", "A", 0.1, 0.3), ("parts", "A", 0.4, 0.45)]
    works, network, notices = place(highway(projects(SEGMENT, *rows)))
    assert covered(works, network) == {
        "long": {0: 0.2, 0.5: 1, 1: 0.5},
        "backwards": {0.5: 1},
        "spot": {0: 0.2},
        "sliver": {0.5: 0.2},
        "past": {1: 0.2},
        "parts": {0: 0.7},
    }
    assert not works.projects["left_out"].count() and not message(notices, "project_parts_off_network")


def test_a_place_off_the_network_is_listed_and_costs_only_that_part():
    rows = [("lost", "B", 0, 1), ("beyond", "A", 7, 8), ("nowhere", "A", None, 1), ("half", "A", 0, 0.5)]
    works, network, notices = place(drop := highway(projects(SEGMENT, *rows, ("half", "B", 0, 1))))
    assert covered(works, network) == {"lost": {}, "beyond": {}, "nowhere": {}, "half": {0: 1}}
    assert works.projects.filter(pl.col("left_out").is_null())["project_id"].to_list() == ["half"]
    listed = drop.ledger.listed().filter(feed="projects", outcome="off_network")
    assert listed["source_row"].to_list() == [2, 3, 4, 6]
    assert "half (made.csv row 6)" in message(notices, "project_parts_off_network")


def test_only_finished_works_with_sound_dates_stand():
    ends = {"done": date(2021, 9, 1), "reversed": date(2020, 1, 1), "open": None, "later": date(2023, 1, 1)}
    rows = [(name, "A", 0, 0.5, name, end) for name, end in ends.items()]
    works, *_ = place(highway(projects((*SEGMENT, "treatment", "end_date"), *rows)))
    assert works.finished(date(2022, 12, 31))["treatment"].to_list() == ["done"]
    assert sorted(works.begun(date(2022, 12, 31))["treatment"]) == ["done", "later", "open", "reversed"]
    assert works.begun(date(2021, 2, 28)).is_empty()
    marked = works.projects.drop_nulls("left_out")["project_id", "left_out"].rows()
    assert marked == [("reversed", "its end date is before its start date")]


def test_spellings_of_a_treatment_are_one_and_a_repeated_cost_counts_once():
    rows = [("a", "Rumble strips", 9.0), ("a", "Rumble strips", 9.0), ("b", "RUMBLE_STRIPS", 1.0), ("b", "Signs", 2.0)]
    built = projects((*SEGMENT, "treatment", "cost_usd"), *((name, "A", 0, 1, *rest) for name, *rest in rows))
    works, *_ = place(highway(built))
    assert works.projects["treatment", "cost_usd"].rows() == [("Rumble strips", 9), ("Rumble strips", 1), ("Signs", 2)]


def test_parts_that_repeat_the_whole_cost_share_it():
    rows = [("a", "A", 0, 1, "Signs", 9.0), ("a", "A", 1, 1.2, "Signs", 9.0), ("a", "A", 0, 1, "Paint", 9.0)]
    works, *_ = place(highway(projects((*SEGMENT, "treatment", "cost_usd"), *rows)))
    assert works.projects["treatment", "cost_usd"].rows() == [("Paint", 3), ("Signs", 6)]


def test_each_part_keeps_its_own_treatment_and_dates():
    done = date(2021, 6, 1)
    rows = [("a", "A", 0, 0.5, "Signs", done), ("a", "A", 0.5, 1, "Paint", done), ("a", "A", 1, 1.5, "Paint", None)]
    works, network, _ = place(highway(projects((*SEGMENT, "treatment", "end_date"), *rows)))
    first, second, _ = network.sites["site_id"]
    assert sorted(works.finished(date(2022, 1, 1)).rows()) == [(first, 1, "Signs", done), (second, 1, "Paint", done)]


def test_a_project_without_a_place_in_words_gets_its_sites():
    rows = [("long", "A", 0.4, 1.25, None), ("named", "A", 0, 1, "Mill Hill")]
    works, *_ = place(highway(projects((*SEGMENT, "place"), *rows)))
    assert works.projects["place"].to_list() == ["A, mile 0.4 to 1.25", "Mill Hill"]
    shapes = {
        "corner": shapely.Point(at(200, 0)),
        "corners": shapely.MultiPoint([at(0, 0), at(200, 0)]),
        "line": shapely.LineString([at(0, 3), at(400, 3)]),
    }
    works, *_ = place(
        town(grid(), projects=projects(("geometry",), *((name, each.wkb) for name, each in shapes.items())))
    )
    assert works.projects["place"].to_list() == [
        "A St & Ave 2",
        "A St & Ave 1, and one other intersection",
        "A St, Ave 1 to Ave 3",
    ]


def test_a_point_a_line_an_area_or_an_id_places_a_project_in_a_town():
    shapes = {
        "line": shapely.LineString([at(0, 3), at(400, 3)]),
        "area": shapely.Polygon([at(170, 170), at(230, 170), at(230, 230), at(170, 230)]),
        "twisted": shapely.Polygon([at(100, 170), at(300, 230), at(300, 170), at(100, 230)]),
    }
    rows = [(name, None, None, shape.wkb, None) for name, shape in shapes.items()]
    rows += [(name, *at(*spot), None, None) for name, spot in (("corner", (210, 5)), ("block", (100, 205)))]
    rows += [("far", *at(5000, 5000), None, None), ("id", None, None, None, "X7"), ("unknown", None, None, None, "X8")]
    built = projects((*POSITION, "geometry", "intersection_id"), *rows)
    signals = placed([(400, 400, "X7")], "intersection_id")
    works, network, _ = place(town(grid(), projects=built, intersections=signals))
    found = covered(works, network, "name")

    def corners(project):
        return {frozenset(name.split(" & ")) for name in found[project] if " & " in name}

    def blocks(project):
        return {name: share for name, share in found[project].items() if " & " not in name}

    assert (corners("corner"), blocks("corner")) == ({frozenset({"A St", "Ave 2"})}, {})
    assert (corners("id"), blocks("id")) == ({frozenset({"C St", "Ave 3"})}, {})
    assert (corners("area"), blocks("area")) == ({frozenset({"B St", "Ave 2"})}, {})
    # A spot reaches 0.05 mi either way, which is 161 m of a block of 200 m.
    assert (corners("block"), blocks("block")) == (set(), {"B St, Ave 1 to Ave 2": 0.8})
    assert corners("line") == {frozenset({"A St", f"Ave {number}"}) for number in (1, 2, 3)}
    assert blocks("line") == {"A St, Ave 1 to Ave 2": 1, "A St, Ave 2 to Ave 3": 1}
    assert all("B St" in name for name in found["twisted"]) and found["twisted"]
    assert found["far"] == found["unknown"] == {}


def test_our_own_id_of_a_segment_places_a_project():
    site_id = build(highway(projects(SEGMENT, ("p", "A", 0, 1))))[0].sites["site_id"][1]
    works, network, _ = place(highway(projects(("intersection_id",), ("p", site_id))))
    assert covered(works, network) == {"p": {0.5: 1}}


def test_the_time_before_the_works_counts_half_on_the_part_that_was_treated():
    rows = [("whole", "A", 0, 0.5, date(2021, 12, 31)), ("part", "A", 0.5, 0.6, date(2021, 7, 2))]
    works, network, notices = place(drop := highway(projects((*SEGMENT, "end_date"), *rows, ("open", "A", 1, 2, None))))
    sites = site_sets_of(drop, network, works, Settings(), notices)["ranking"]
    history = site_history(sites, Settings().ranking, Notices())
    by_hand = [0.5, 0.5, 1, 1 - 0.5 * 0.2, 1 - 0.5 * 0.2 * 183 / 365, 1, 1, 1, 1]
    assert weight_after_works(sites, history).ravel() == pytest.approx(by_hand)
    assert (weight_after_works(replace(sites, works=None), history) == 1).all()
    # A backtest from the end of 2020 knows of neither.
    assert (weight_after_works(sites, history.without_latest_year().without_latest_year()) == 1).all()


def test_a_project_drawn_as_several_points_is_at_every_one():
    signals = shapely.MultiPoint([at(0, 0), at(5, 5), at(400, 200), at(600, 400)])
    works, network, _ = place(town(grid(), projects=projects(("geometry",), ("signals", signals.wkb))))
    corners = {
        frozenset(name.split(" & ")): share for name, share in covered(works, network, "name")["signals"].items()
    }
    assert corners == {frozenset(pair): 1 for pair in (("A St", "Ave 1"), ("B St", "Ave 3"), ("C St", "Ave 4"))}


def test_on_streets_a_position_goes_before_measures_which_may_be_the_citys_own():
    rows = [("drawn", "A St", 0.0, 0.1, *at(300, 0)), ("measured", "A St", 0.15, 0.2, None, None)]
    works, network, notices = place(town(grid(), projects=projects((*SEGMENT, *POSITION), *rows)))
    found = covered(works, network, "name")
    assert found["drawn"] == {"A St, Ave 2 to Ave 3": 0.8}
    assert found["measured"] and "1 row" in message(notices, "projects_by_our_measures")
