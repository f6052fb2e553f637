"""A crash whose `on_street` names a freeway counts for no street."""

import numpy as np
import pytest

from roadrisk.pipeline.publish.crashes import crashes_read
from tests.pipeline.network.drops import build, message
from tests.pipeline.network.towns import grid, site_of_rows, street, town

BESIDE_B_STREET = [(-150, 240), (700, 240)]
ON_B_STREET = [(east, 205) for east in range(50, 650, 100)]
AT_CORNER = (200, 202)


def placed(crashes, *others, street_class="local"):
    """Each crash's site by name, or None. The last 40 crashes are the streets' own."""
    lines = [*((*each, street_class) for each in grid()), *others]
    own = [(east, 0, "A ST") for east in range(0, 600, 15)]
    drop = town(lines, *crashes, *own, columns=("on_street",), attributes=("functional_class",))
    network, notices = build(drop)
    names = dict(site_of_rows(network))
    return [names.get(row + 2) for row in range(len(crashes))], drop, network, notices


@pytest.mark.parametrize("name", ["I-80 W/B", " I80 EB JWO AVE 2", "1-80 E/B", "E/B I-80", "INTERSTATE 80 WESTBOUND"])
def test_it_goes_to_a_freeway_of_another_name(name):
    names = placed([(*AT_CORNER, name)], street("Bay Viaduct", BESIDE_B_STREET, "motorway"))[0]
    assert names[0].startswith("Bay Viaduct")


def test_a_ramps_crash_goes_to_the_ramp():
    lines = (street("I-80", BESIDE_B_STREET, "motorway"), street("Exit 4", [(0, 240), (200, 280)], "motorway_link"))
    names = placed([(150, 245, "I-80 W/B TO AVE 2"), (150, 268, "I-80 W/B")], *lines)[0]
    assert names[0].startswith("Exit 4") and names[1].startswith("I-80")


def test_without_the_freeway_it_counts_nowhere_and_refuses_nothing():
    crashes = [
        (*point, name) for point in (*ON_B_STREET, AT_CORNER) for name in ["I-80 W/B"] * 20 + ["RT 80", "Bay Fwy"]
    ]
    names, drop, network, notices = placed(crashes)
    assert set(names) == {None}
    assert "154 crashes name a freeway" in message(notices, "crashes_on_missing_road")
    assert "few_crashes_located" not in notices.codes
    read = crashes_read(drop, network, drop.ledger)
    assert dict(read["fate"].value_counts().rows()) == {"off_network": 154, "used": 40}
    assert set(read["placed_by"]) == {"coordinates", None}
    assert "W/B" not in str(notices.items) + read.drop("geometry").write_csv() + drop.ledger.listed().write_csv()


@pytest.mark.parametrize(
    "name", ["I-80 FRONTAGE RD", "I-80 BUS", "B ST / I-80", "I ST", "FREEWAY DR", "RT 13", "1800 B ST"]
)
def test_a_streets_crash_stays(name):
    assert placed([(100, 205, name)])[0][0].startswith("B St")


def test_a_street_is_named_without_its_type():
    assert placed([(100, 226, "B")], street("I-80", BESIDE_B_STREET, "motorway"))[0][0].startswith("B St")


@pytest.mark.parametrize(("street_class", "counted"), [(None, 6), ("local", 0)])
def test_a_line_with_no_class_that_its_crashes_follow_is_the_freeway(street_class, counted):
    names = placed([(*point, "I-80") for point in ON_B_STREET], street_class=street_class)[0]
    assert sum(name is not None for name in names) == counted


def test_a_name_that_is_mostly_on_a_missing_road_is_always_on_it():
    east = np.random.default_rng(0).uniform(-150, 750, 400)
    assert set(placed([*((at, 100 + at / 5, "US 101") for at in east), (300, 0, "US-101 N/B")])[0]) == {None}
