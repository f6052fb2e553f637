"""A network's two kinds of site, and who speaks for whom. Every value is worked by hand."""

from math import exp

import numpy as np
import polars as pl
import pytest

from roadrisk.pipeline.core.notices import Notices
from roadrisk.pipeline.features.neighbours import AlongRoute, intersection_neighbours
from roadrisk.pipeline.features.site_sets import site_sets_of
from roadrisk.schemas.settings import Settings
from tests.pipeline.network.drops import build
from tests.pipeline.network.towns import POSITION, at, placed, street, town

# Main St runs east for 900 m. Elm St crosses it at 300 m, and Oak St ends on it at 600 m.
LINES = [
    *(street("Main St", [(east, 0), (east + 300, 0)], 9000) for east in (0, 300, 600)),
    street("Elm St", [(300, -300), (300, 0)], 2000),
    street("Elm St", [(300, 0), (300, 300)], 2000),
    street("Oak St", [(600, 0), (600, 300)], None),
]


def sets_of(**sites):
    signal = placed([(300, 0, "signal")], "control")
    drop = town(LINES, (300, 5), (300, -5), (600, 0), (450, 0), attributes=("aadt",), intersections=signal)
    network, _ = build(drop, sites=sites)
    return site_sets_of(drop, network, None, Settings(), Notices())


@pytest.fixture(scope="module")
def sets():
    return sets_of()


def by_name(sites, values):
    return dict(zip(sites.labels["name"], np.asarray(values).tolist(), strict=True))


def test_each_kind_has_its_own_crashes_and_knows_the_others(sets):
    segments, intersections = sets["ranking"], sets["intersections"]
    assert (segments.crashes.height, intersections.crashes.height) == (1, 3)
    for own, other in ((segments, intersections), (intersections, segments)):
        assert own.is_one_of_several
        assert own.neighbours.other_kind.crashes.equals(other.crashes)


def test_an_intersection_touches_the_segment_of_each_leg(sets):
    segments, intersections = sets["ranking"], sets["intersections"]
    legs = intersections.neighbours.other_kind.touching(np.ones(len(segments)))
    crashes = segments.neighbours.other_kind.touching(np.bincount(intersections.crashes["site"]))
    assert by_name(intersections, legs) == {"Main St & Elm St": 4, "Main St & Oak St": 3}
    assert by_name(segments, crashes)["Main St, Elm St to Oak St"] == 3
    assert sorted(crashes) == [1, 1, 2, 2, 2, 3]


def test_an_intersection_is_described_by_legs_control_and_traffic(sets):
    sites = sets["intersections"]
    described = sites.describe({name: aadt[:, -1] for name, aadt in sites.traffic.items()})
    rows = pl.concat([described["legs", "control", "aadt_major", "aadt_minor"], sites.spf_conditions], how="horizontal")
    wanted = rows.select("legs", "aadt_major", "aadt_minor", "is_urban", "is_signal", "has_three_legs", "has_four_legs")
    assert sorted(wanted.rows()) == [(3, 9000, None, 1, 0, 1, 0), (4, 9000, 2000, 1, 1, 0, 1)]
    assert sites.exposure.columns == ("aadt_major",)  # half of the minor roads are not counted
    assert sites.site_types[0] != sites.site_types[1]


def test_without_intersections_the_segments_stand_alone():
    drop = town(LINES, (300, 5), attributes=("aadt",))
    network, _ = build(drop, sites={"find_intersections": False})
    sets = site_sets_of(drop, network, None, Settings(), Notices())
    assert list(sets) == ["ranking"]
    assert (sets["ranking"].neighbours.other_kind, sets["ranking"].is_one_of_several) == (None, False)


def test_along_a_route_weights_fall_with_the_distance_between_midpoints():
    segments = [("A", 0.0, 1.0), ("A", 1.0, 2.0), ("A", 3.0, 5.0), ("B", 0.0, 1.0)]
    sites = pl.DataFrame(segments, ["route_id", "from_measure", "to_measure"], orient="row")
    route = AlongRoute(sites.with_columns(length_mi=pl.col("to_measure") - pl.col("from_measure")), "mi")
    values = np.array([[1.0], [10.0], [100.0], [1000.0]])
    expected = [10 * exp(-1) + 100 * exp(-3.5), exp(-1) + 100 * exp(-2.5), exp(-3.5) + 10 * exp(-2.5), 0]
    assert route.nearby(values, 1)[:, 0] == pytest.approx(expected, abs=1e-9)
    assert [side[:, 0].tolist() for side in route.touching(values)] == [[0, 1, 0, 0], [10, 0, 0, 0]]


def test_intersections_speak_for_each_other_along_a_shared_street_and_around():
    sites = pl.DataFrame([at(0, 0), at(100, 0), at(0, 400), (None, None)], POSITION, orient="row")
    rows = [(0, "Main St", 0.0), (1, "Main St", 0.1), (0, "Elm St", 0.0), (2, "Elm St", 0.4), (3, "Oak St", 0.0)]
    neighbours = intersection_neighbours(sites, pl.DataFrame(rows, ["site", "route_id", "measure"], orient="row"), "km")
    values = np.array([[1.0], [10.0], [100.0], [1000.0]])

    along = [10 * exp(-0.2) + 100 * exp(-0.8), exp(-0.2), exp(-0.8), 0]
    assert neighbours.frequency["along_500_m"](values)[:, 0] == pytest.approx(along, abs=1e-9)
    around = [10 * exp(-100 / 300) + 100 * exp(-400 / 300), exp(-100 / 300) + 100 * exp(-412 / 300)]
    # Distances are taken between cells a third of the reach wide.
    assert neighbours.near(values)[[0, 1, 3], 0] == pytest.approx([*around, 0], rel=0.4)
    assert neighbours.count_around(pl.DataFrame({"site": [0, 1, 1, 2, 3]})).tolist() == [2, 1, 0, 0]
