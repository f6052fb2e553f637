import numpy as np
import polars as pl
import pytest
import shapely
import shapely.affinity

from roadrisk.pipeline.network.streets import source
from roadrisk.schemas.errors import DropRefusedError
from tests.pipeline.network.streets.towns import build, grid, in_metres, layer, legs, lengths_m, line, wkb


def redrawn(lines, change):
    table = layer(lines)
    return table.with_columns(geometry=pl.Series([wkb(change(shape)) for shape in in_metres(table["geometry"])]))


def is_the_grid(streets):
    return legs(streets) == [4] * 9 and list(lengths_m(streets).values()) == pytest.approx([400] * 6, abs=7)


def warned(notices):
    return {notice.code for notice in notices.warnings}


@pytest.mark.parametrize("metres", [-2, -0.3, 2])
def test_lines_that_stop_short_or_overshoot_meet(metres):
    factor = 1 + metres / 50
    streets, _, notices = build(redrawn(grid(), lambda shape: shapely.affinity.scale(shape, factor, factor)))
    assert is_the_grid(streets)
    assert warned(notices) == {"street_gaps_closed"}


@pytest.mark.parametrize(
    ("end", "found"), [([(100, 3)], [3]), ([(100, -3)], [3]), ([(100, 0), (100, -3)], [3]), ([(100, 9)], [])]
)
def test_a_street_meets_the_side_of_another_within_five_metres(end, found):
    assert legs(build([line("A St", (0, 0), (100, 0), (300, 0)), line("B St", (100, 200), *end)])[0]) == found


@pytest.mark.parametrize(
    "change", [shapely.reverse, lambda shape: shapely.affinity.translate(shape.segmentize(30), 0.7, 0.7)]
)
def test_doubled_lines_count_once(change):
    lines = [{**block, "lanes": 2.0} for block in grid()]
    streets, ledger, notices = build(pl.concat([layer(lines), redrawn(lines, change)]))
    assert is_the_grid(streets)
    assert set(streets.rows["lanes"]) == {2}
    assert ledger.accounts()["roads"].duplicate == 24
    assert "streets_doubled" in warned(notices)


def test_a_line_for_each_direction_is_one_two_way_street():
    ways = [line("A St", (0, 0), (300, 0), one_way=way, lanes=1.0) for way in ("forward", "backward")]
    streets, ledger, _ = build(ways)
    assert streets.rows["lanes", "is_one_way", "is_divided"].rows() == [(2, 0, 0)]
    assert ledger.accounts()["roads"].used == 2


def test_a_line_given_for_each_year_keeps_each_years_values():
    streets, _, notices = build([line("A St", (0, 0), (300, 0), year=year, aadt=year / 2) for year in (2020, 2022)])
    assert sorted(streets.rows["year", "aadt"].rows()) == [(2020, 1010), (2022, 1011)]
    assert not notices.items


def test_a_layer_that_is_not_split_has_its_crossings_taken_as_intersections():
    whole = [line(f"{x} St", (x, 0), (x, 400)) for x in (100, 200, 300)]
    whole += [line(f"{y} Ave", (0, y), (400, y)) for y in (100, 200, 300)]
    streets, _, notices = build(whole)
    assert is_the_grid(streets)
    assert warned(notices) == {"streets_not_split"}


def test_many_bridges_are_questioned():
    _, _, notices = build([*grid(), *(line("Viaduct", (x, 50), (x, 350)) for x in (150, 250))])
    assert warned(notices) == {"many_street_bridges"}


def test_a_layer_of_geometry_alone_is_joined_straight_on():
    streets, _, notices = build(layer(grid()).drop("route_id", "one_way"))
    assert is_the_grid(streets)
    assert warned(notices) == {"streets_unnamed"}


def test_each_part_of_a_line_is_a_street():
    parts = shapely.MultiLineString([[(100, 0), (200, 0)], [(100, 0), (0, 0)], [(500, 0), (550, 0)]])
    assert lengths_m(build([line("A St", parts)])[0]) == {"A St": 200, "A St (2)": 50}


def test_spellings_of_a_name_are_one_street():
    names = ["N 5th St", "North Fifth Street", "N. 5TH  ST.", "N 5th St"]
    streets, _, notices = build([line(name, (100 * n, 0), (100 * n + 100, 0)) for n, name in enumerate(names)])
    assert lengths_m(streets) == {"N 5th St": 400}
    assert notices.codes == {"street_names_merged"}


def test_every_unusable_row_is_listed_with_its_reason():
    faulty = {
        "no length": wkb(shapely.LineString([(5, 5), (5, 5)])),
        "polygon": wkb(shapely.box(0, 0, 9, 9)),
        "not a line": wkb(shapely.Point(0, 0)),
        "missing": None,
        "unreadable": b"?",
        "far off": shapely.LineString([(-95.2, 30.1), (0, 0)]).wkb,
        "longitude": shapely.LineString([(3e6, 1e7), (3e6, np.inf)]).wkb,
    }
    streets, ledger, notices = build([*grid(), *({"geometry": shape} for shape in faulty.values())])
    assert is_the_grid(streets)
    assert all(words in reason for words, reason in zip(faulty, ledger.listed()["reason"], strict=True))
    assert ledger.accounts()["roads"].used == 24
    assert warned(notices) == {"streets_unusable"}


def test_a_layer_of_polygons_is_refused():
    with pytest.raises(DropRefusedError, match="polygon"):
        build([line("A St", shapely.box(0, 0, 9, 99))])


@pytest.mark.parametrize("limit", ["MOST_LINES", "MOST_VERTICES", "MOST_KM"])
def test_limits_are_enforced(monkeypatch, limit):
    monkeypatch.setattr(source, limit, 1)
    with pytest.raises(DropRefusedError, match="over the limit of 1"):
        build(grid())
