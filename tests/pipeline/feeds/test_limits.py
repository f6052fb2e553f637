"""Each feed is read at its limit, and not one row or vertex beyond."""

import pytest

from roadrisk.pipeline.feeds.quality import limits
from roadrisk.schemas.errors import DropRefusedError
from tests.pipeline.feeds.drops import read

POINTS = "latitude,longitude,aadt,kept\n46.1,-110.1,900,1\n46.2,-110.2,800,1\n46.3,-110.3,700,0\n"
PROJECTS = "project_id,treatment,start_date,end_date,geometry\n" + "".join(
    f'P{number},signs,2018,2018,"LINESTRING (-110 46, -110.1 46.1)"\n' for number in range(3)
)


@pytest.mark.parametrize(
    ("feed", "table", "what"),
    [("intersections", "intersections", "rows of intersections"), ("volumes", "count_points", "counts at points")],
)
def test_too_many_rows_are_refused_and_a_filter_is_the_remedy(monkeypatch, feed, table, what):
    monkeypatch.setitem(limits.MOST_ROWS, feed, 2)
    files, entry = {f"{feed}.csv": POINTS}, f"[[{feed}]]\n"
    with pytest.raises(DropRefusedError, match=f"(?s)3 {what} in {feed}.csv, over the limit of 2.*`filter`"):
        read(files, entry)
    assert getattr(read(files, entry + 'filter = "kept = 1"').drop, table).height == 2


def test_volumes_with_measures_are_no_count_points(monkeypatch):
    monkeypatch.setitem(limits.MOST_ROWS, "volumes", 1)
    volumes = "route_id,from_measure,to_measure,aadt\n090,0,1,900\n090,1,2,800\n"
    assert read({"volumes.csv": volumes}).drop.volumes.height == 2


@pytest.mark.parametrize(
    ("rows", "vertices", "words"),
    [
        (2, 6, "3 rows of projects in projects.csv, over the limit of 2"),
        (3, 5, "6 vertices of projects in projects.csv, over the limit of 5"),
    ],
)
def test_too_many_projects_are_left_out_and_the_ranking_goes_on(monkeypatch, rows, vertices, words):
    monkeypatch.setitem(limits.MOST_ROWS, "projects", rows)
    monkeypatch.setattr(limits, "MOST_PROJECT_VERTICES", vertices)
    found = read({"projects.csv": PROJECTS})
    assert found.drop.projects is None and found.drop.crashes.height == 3
    assert words in found.said("projects_unreadable")
    assert found.account("projects") == {"read": 3, "rejected": 3}


def test_projects_at_the_limits_are_read(monkeypatch):
    monkeypatch.setitem(limits.MOST_ROWS, "projects", 3)
    monkeypatch.setattr(limits, "MOST_PROJECT_VERTICES", 6)
    assert read({"projects.csv": PROJECTS}).drop.projects.height == 3
