"""A junction that the lines lack becomes an intersection, by the crashes that gather there."""

import numpy as np
import pytest

from roadrisk.schemas.settings.network import SiteSettings
from tests.pipeline.network.drops import as_published, build, table
from tests.pipeline.network.towns import grid, named, placed, site_of_rows, street, town

ELSEWHERE = [(east, north) for east in range(-190, 790, 2) for north in (0, 400)]
NAME = "B St & unmapped junction, near Ave 3"


def hidden(network):
    return [name for name in network.intersections.sites["name"] if "unmapped" in name]


def published(network):
    return as_published(network, SiteSettings())


@pytest.mark.parametrize("scatter_m", [0, 3, 8])
def test_it_is_an_intersection_with_those_crashes_and_its_segment_keeps_the_rest(scatter_m):
    pile = np.random.default_rng(0).normal((320, 200), scatter_m, (40, 2)).tolist()
    signal = placed([(322, 204, "signal")], "control")
    network, notices = build(town(grid(), *pile, (250, 200), *ELSEWHERE, intersections=signal))
    assert [name for _, name in site_of_rows(network)[:41]] == [NAME] * 40 + ["B St, Ave 2 to Ave 3"]
    junction = named(network.intersections.sites, "unmapped")
    assert (junction["control"], junction["legs"]) == ("signal", None)
    assert not notices.warnings


@pytest.mark.parametrize(
    "crashes", [[(320, 200)] * 19, [(231 + at / 2, 200) for at in range(276)]], ids=["too few", "a busy block"]
)
def test_other_crashes_make_none(crashes):
    assert not hidden(build(town(grid(), *crashes, *ELSEWHERE))[0])


def test_crashes_that_are_reported_as_away_from_junctions_make_none():
    crashes = [(320, 200, False)] * 25 + [(*each, None) for each in ELSEWHERE]
    assert not hidden(build(town(grid(), *crashes, columns=("junction_related",)))[0])


@pytest.mark.parametrize("scatter_m", [0, 15])
def test_where_crashes_are_placed_by_block_only_a_pile_that_dwarfs_the_rest_makes_one(scatter_m):
    rng = np.random.default_rng(0)
    middles = [(east, north) for east in range(-100, 800, 200) for north in (0, 400)] * 25
    crashes = [(east + rng.uniform(-scatter_m, scatter_m), north) for east, north in middles]
    assert not hidden(build(town(grid(), *crashes))[0])
    assert hidden(build(town(grid(), *crashes, *rng.normal((320, 200), 2, (80, 2)).tolist()))[0]) == [NAME]


def test_it_stays_until_its_crashes_have_halved_and_keeps_its_id_when_the_line_is_added():
    first, _ = build(town(grid(), *[(320, 200)] * 25, *ELSEWHERE))
    for count, expected in ((10, [NAME]), (9, [])):
        assert hidden(build(town(grid(), *[(320, 200)] * count, *ELSEWHERE), published(first))[0]) == expected
    mended = [*grid(), street("Mall Dr", [(322, 200), (322, 300)])]
    later, _ = build(town(mended, *[(320, 200)] * 25, *ELSEWHERE), published(first))
    assert not hidden(later)
    assert named(later.intersections.sites, "Mall")["site_id"] == named(first.intersections.sites, NAME)["site_id"]


def test_a_longer_history_has_the_same_sites():
    project = table(("project_id", "treatment"), [("P", "works")])
    first, _ = build(town(grid(), *[(320, 200)] * 25, *ELSEWHERE, projects=project))
    again = first.with_history(town(grid(), *[(320, 200)] * 3, *[(500, 200)] * 25, *ELSEWHERE))
    at_hidden = again.intersections.crashes.filter(site=named(again.intersections.sites, NAME)["site"])
    assert at_hidden.height == (first.intersections.crashes["site"] == at_hidden["site"][0]).sum() - 22
    assert again.intersections.sites["site_id", "name"].equals(first.intersections.sites["site_id", "name"])
