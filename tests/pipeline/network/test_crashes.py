from datetime import date

import numpy as np
import polars as pl
import pytest

from roadrisk.schemas.errors import DropRefusedError
from roadrisk.schemas.units import KM_PER_MILE
from tests.pipeline.network.drops import (
    SEGMENT,
    build,
    crashes_at,
    layer,
    line,
    make_drop,
    message,
    place,
    roads,
    table,
)

EVERY_PLACE = ("route_id", "measure", "longitude", "latitude")


def crossroads(*crashes):
    """A runs two miles east; B passes over its middle from south to north."""
    rows = [("A", 0, 2, 1000, line((0, 0), (2, 0))), ("B", 0, 2, 1000, line((1, -1), (1, 1)))]
    return make_drop(layer(rows, "aadt", "geometry"), crashes=crashes_at(*crashes, columns=EVERY_PLACE))


def test_a_crash_on_a_boundary_or_at_an_end_counts_once():
    crashes = crashes_at(("A", 0), ("A", 0.5), ("A", 1), ("A", 1.5), ("A", 3), ("A", 3.001))
    drop = make_drop(roads(("A", 0, 0.5), ("A", 0.5, 1), ("A", 2, 3)), crashes=crashes)
    network, _ = build(drop)
    assert network.crashes.select("measure", "site").rows() == [(0, 0), (0.5, 1), (1, 1), (3, 2)]
    assert drop.ledger.listed().select("source_row", "raw_value").rows() == [(5, "A at 1.5"), (7, "A at 3.001")]


def test_few_located_crashes_show_the_unmatched_ids_beside_the_nearest():
    network = roads(("090", 0, 1), ("094", 0, 1), ("005", 0, 1))
    _, notices = build(make_drop(network, crashes=crashes_at(("005", 0.5), ("I-90", 0.5))))
    assert '"I-90" (1; nearest in the inventory: "090")' in message(notices, "few_crashes_located")
    with pytest.raises(DropRefusedError, match=r'1 of the history\'s 5 crashes \(20.0%\).*"I-90" \(4;'):
        build(make_drop(network, crashes=crashes_at(("005", 0.5), *[("I-90", 0.5)] * 4)))


def test_one_poorly_located_year_is_named():
    good = crashes_at(*[("A", 0.5)] * 2000)
    bad = crashes_at(*[("A", 0.5), ("a1", 0.5)] * 50).with_columns(date=date(2021, 1, 1))
    network, notices = build(make_drop(roads(("A", 0, 1)), crashes=pl.concat([good, bad])))
    assert network.poorly_located == {2021: 0.5}
    assert "50% of the crashes of 2021" in message(notices, "year_poorly_located")


def test_coordinates_snap_within_the_tolerance_and_an_overpass_is_ambiguous():
    drop = crossroads(
        (None, None, *place(0.25, 0.02)),
        (None, None, *place(1.01, 0.5)),
        (None, None, *place(1.005, 0.005)),
        (None, None, *place(0.5, 0.1)),
        (None, None, None, None),
    )
    network, notices = build(drop)
    assert network.crashes["route_id"].to_list() == ["A", "B"]
    assert network.crashes["measure"].to_list() == pytest.approx([0.25, 1.5], abs=1e-3)
    account = drop.ledger.accounts()["crashes"]
    assert (account.used, account.ambiguous, account.off_network) == (2, 1, 2)
    roads_between = drop.ledger.listed().filter(outcome="ambiguous")["raw_value"].item()
    assert sorted(roads_between.split(" or ")) == ["route A at 1.005", "route B at 1.005"]
    assert "crashes_ambiguous" in notices.codes


def test_a_route_name_settles_an_overpass_and_keeps_another_roads_crash_off():
    drop = crossroads(("B", None, *place(1.01, 0)), ("Main Street", None, *place(0.5, 0)))
    network, _ = build(drop)
    assert network.crashes["route_id"].to_list() == ["B"]
    assert drop.ledger.listed()["reason"].to_list() == ["the route is not in the base layer"]


def test_route_names_from_another_system_are_ignored_with_a_warning():
    network, notices = build(crossroads(("US 2", None, *place(0.5, 0))))
    assert network.crashes["route_id"].to_list() == ["A"]
    assert "route_names_ignored" in notices.codes


def test_a_route_and_measure_are_believed_over_coordinates():
    network, _ = build(crossroads(("A", 1.9, *place(1, 0.5)), ("RAMP", 0.1, *place(0.5, 0)), ("A", 0.2, None, None)))
    assert network.crashes.select("route_id", "measure").rows() == [("A", 0.2), ("A", 1.9)]


def test_coordinates_without_any_shape_are_refused_with_the_reason():
    crashes = crashes_at((None, None, *place(0.5)), columns=EVERY_PLACE)
    with pytest.raises(DropRefusedError, match="neither geometry nor markers"):
        build(make_drop(roads(("A", 0, 1)), crashes=crashes))


@pytest.mark.parametrize(("unit", "measure", "advice"), [("mi", 5 * KM_PER_MILE, "km"), ("km", 5, "mi")])
def test_a_wrong_unit_shows_against_the_lines(unit, measure, advice):
    drawn = layer([("A", 0, measure, 1000, line((0, 0), (5, 0)))], "aadt", "geometry")
    with pytest.raises(DropRefusedError, match=f'measure_unit = "{advice}"'):
        build(make_drop(drawn), network={"measure_unit": unit})
    network, notices = build(make_drop(drawn), network={"measure_unit": advice})
    assert network.sites["length_mi"].sum() == pytest.approx(5)
    assert not notices.codes


def test_measures_in_feet_are_refused_and_a_loose_line_is_questioned():
    def drawn(measure):
        return make_drop(layer([("A", 0, measure, 1000, line((0, 0), (0.1, 0)))], "aadt", "geometry"))

    with pytest.raises(DropRefusedError, match=r"spans 0\.000189 mi"):
        build(drawn(528))
    assert "measures_do_not_fit_ground" in build(drawn(0.07))[1].codes


def test_markers_far_apart_on_a_winding_road_prove_no_unit():
    markers = table(("route_id", "measure", "longitude", "latitude"), [("A", 0, *place(0)), ("A", 8, *place(5))])
    network, notices = build(make_drop(roads(("A", 0, 8)), markers=markers))
    assert network.sites["length_mi"].sum() == pytest.approx(8)
    assert "seem to be kilometres" in message(notices, "measure_unit_suspect")


def test_a_wrong_unit_shows_against_the_crashes_own_coordinates():
    places = [("A", mile * KM_PER_MILE, *place(mile)) for mile in np.linspace(0, 10, 60)]
    with pytest.raises(DropRefusedError, match="seem to be kilometres"):
        build(make_drop(roads(("A", 0, 16.1)), crashes=crashes_at(*places, columns=EVERY_PLACE)))


@pytest.mark.parametrize(
    ("unit", "factor", "word"), [("mi", KM_PER_MILE, "kilometres"), ("km", 1 / KM_PER_MILE, "miles")]
)
def test_a_feed_in_another_unit_than_the_roads_is_refused(unit, factor, word):
    lengths = {"A": 4, "B": 7, "C": 12}
    network = roads(*((route, 0, length) for route, length in lengths.items()))
    places = [(route, at * factor) for route, length in lengths.items() for at in np.linspace(0, length - 0.05, 25)]
    with pytest.raises(DropRefusedError, match=f"the crashes seem to be {word}"):
        build(make_drop(network, crashes=crashes_at(*places)), network={"measure_unit": unit})
    volumes = table((*SEGMENT, "aadt"), [(route, 0, length * factor, 500) for route, length in lengths.items()])
    with pytest.raises(DropRefusedError, match=f"the volumes seem to be {word}"):
        build(make_drop(network, volumes=volumes), network={"measure_unit": unit})
    assert build(make_drop(network, volumes=volumes), network={"measure_unit": unit, "check_units": False})


def test_a_pile_of_crashes_at_measure_zero_gets_a_warning():
    def warning(elsewhere):
        crashes = crashes_at(*[("A", 0.0)] * 25, *[("A", 0.7)] * elsewhere)
        return message(build(make_drop(roads(("A", 0, 1)), crashes=crashes))[1], "crashes_at_zero")

    assert "25 crashes (25%)" in warning(75)
    assert not warning(975)
