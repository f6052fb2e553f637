"""A freeway's or a bridge's crash stays on it."""

import numpy as np
import polars as pl
import pytest

from tests.pipeline.network.drops import MILE_M, build, layer, make_drop
from tests.pipeline.network.towns import crashes_near, grid, placed, site_of_rows, street, town

DIAGONAL = [(-149.5, -150), (550.5, 550)]
"""Right over the intersections at 0, 200 and 400."""


def with_freeway(crashes, functional_class="interstate", points=DIAGONAL, name="I-80"):
    lines = [*((*each, "local") for each in grid()), street(name, points, functional_class)]
    network, _ = build(town(lines, *crashes, columns=("route_id",), attributes=("functional_class",)))
    return [name for _, name in site_of_rows(network)]


def on_freeway(names):
    return sum(name.startswith(("I-80", "Viaduct")) for name in names)


def along(count, name, scatter_m, seed=0):
    rng = np.random.default_rng(seed)
    across = rng.normal(0, scatter_m, count) / 2**0.5
    return [(at + off, at - off, name) for at, off in zip(rng.uniform(-140, 540, count), across, strict=True)]


def at_corner(count, name=None):
    return [(200 + east, 200 + north, name) for east, north in np.random.default_rng(1).normal(0, 2, (count, 2))]


@pytest.mark.parametrize(
    "name", ["I-80", "IH 80", "Interstate 80 EB", "I80", "NB I-80", "IH0080", "RT 80 W/B", "Eastshore Fwy"]
)
def test_a_crash_that_names_the_freeway_is_on_it_and_the_corners_own_are_not(name):
    names = with_freeway(along(300, name, 4) + at_corner(40))
    assert (on_freeway(names[:300]), set(names[300:])) == (300, {"B St & Ave 2"})


def test_a_crash_that_names_the_freeway_may_lie_further_from_its_line_than_from_a_streets():
    assert on_freeway(with_freeway([(270, 200, "I-80"), (270, 200, "NB 80"), (270, 200, "80th St")])) == 2


@pytest.mark.parametrize(("functional_class", "name"), [("interstate", "I-80"), (None, "I-80"), (None, "Viaduct")])
def test_crashes_that_only_lie_on_it_stay_on_it(functional_class, name):
    assert on_freeway(with_freeway(along(300, None, 0), functional_class, name=name)) >= 299


def test_a_corner_beneath_keeps_about_its_own_number():
    names = with_freeway(along(300, None, 2) + at_corner(40))
    assert on_freeway(names) == pytest.approx(300, abs=5)
    assert names.count("B St & Ave 2") == pytest.approx(40, abs=5)


def test_a_street_beneath_a_wide_freeway_gets_none_of_its_crashes():
    rng = np.random.default_rng(2)
    crashes = [(100 + rng.uniform(-7, 7), north, None) for north in rng.uniform(-140, 540, 600)]
    assert on_freeway(with_freeway(crashes, points=[(100, -150), (100, 550)])) >= 594


def test_a_quiet_bridge_takes_nothing_from_the_corner_beneath():
    assert set(with_freeway(at_corner(40), None, name="Viaduct")) == {"B St & Ave 2"}


def test_a_crash_that_names_the_street_is_not_the_freeways():
    names = with_freeway([*along(300, None, 0), (200, 200, "B St")])
    assert names[-1] == "B St & Ave 2"


def test_on_routes_with_measures_a_listed_intersection_takes_no_crash_of_the_freeway_above():
    lines = {"A": [(-500, 0), (500, 0)], "B": [(0, -500), (0, 500)], "I-80": [(-340, -360), (360, 340)]}
    rows = [
        (name, 0, 1000 / MILE_M, street(name, points)[1], "interstate" if name == "I-80" else "collector")
        for name, points in lines.items()
    ]
    crashes = crashes_near((15, -5, "I-80"), (20, 0, "I-80"), (10, -10, None), (0, 0, None), columns=("route_id",))
    inventory = placed([(0, 0, "7")], "intersection_id")
    network, _ = build(make_drop(layer(rows, "geometry", "functional_class"), crashes=crashes, intersections=inventory))
    assert network.crashes.filter(pl.col("route_id") == "I-80").height == 3
    assert network.intersections.crashes.height == 1
