import json
from datetime import date

import pytest

from roadrisk.schemas.errors import DropRefusedError
from tests.pipeline.feeds.drops import content, read

LINE = {"type": "LineString", "coordinates": [[-71.1, 42.37], [-71.09, 42.37]]}
CRASHES = "date,latitude,longitude\n2020-01-15,42.37,-71.095\n2020-06-20,42.37,-71.1\n2020-12-25,42.37,-71.09\n"


def layer(*rows, shape=LINE):
    features = [{"type": "Feature", "geometry": row.pop("shape", shape), "properties": row} for row in rows]
    return json.dumps({"type": "FeatureCollection", "features": features})


def town(streets=None, config="", as_of=None, **files):
    files = {f"{name}.csv": text for name, text in ({"roads": None, "crashes": CRASHES} | files).items()}
    return read(files | {"roads.geojson": streets or layer({})}, config, as_of)


def columns(table, *names):
    return table.sort("source_row").select(names).rows()


def test_openstreetmap_needs_no_mapping():
    result = town(
        layer(
            {"name": "05th Ave", "highway": "primary", "oneway": "-1", "lanes": "2;3", "maxspeed": "30 mph"},
            {"name": "5th Ave", "highway": "['tertiary', 'residential']", "maxspeed": "80.4672", "year": 1890},
            {"highway": "primary", "junction": "roundabout", "maxspeed": "signals"},
            {"name": "A path", "highway": "footway"},
        )
    )
    (streets,) = result.drop.roads
    assert (streets.is_streets, set(streets.attributes)) == (True, {"lanes", "speed_limit_mph", "functional_class"})
    assert columns(streets.table, "route_id", "one_way", "is_roundabout", *streets.attributes) == [
        ("05th Ave", "backward", False, 2, 30, "primary"),
        ("5th Ave", "no", False, None, 50, "residential"),
        (None, "forward", True, None, None, "primary"),
    ]
    assert "year" not in streets.table
    assert (result.account("roads"), result.notices.warnings) == ({"read": 4, "used": 3, "filtered": 1}, [])
    assert "without their traffic" in result.said("aadt_absent")


def test_tags_that_gdal_packed_into_one_column():
    result = town(layer({"highway": "primary", "other_tags": '"lanes"=>"3","oneway"=>"yes"'}))
    assert columns(result.drop.roads[0].table, "lanes", "one_way") == [(3, "forward")]


@pytest.mark.parametrize("words", [("FT", "TF", "N"), (1, -1, 0), ("F", "T", "B"), ("T", "reverse", "F")])
def test_the_spellings_of_one_way(words):
    result = town(layer(*({"ONEWAY": word} for word in words)))
    assert columns(result.drop.roads[0].table, "one_way") == [("forward",), ("backward",), ("no",)]


SQUARE = {"type": "Polygon", "coordinates": [[[-71.1, 42.3], [-71.0, 42.3], [-71.0, 42.4], [-71.1, 42.3]]]}


@pytest.mark.parametrize(
    ("shape", "words"),
    [
        (SQUARE, r"100.0%.*a polygon, not a line.*centrelines"),
        ({"type": "Point", "coordinates": [-71.1, 42.37]}, "a point, not a line"),
        ({"type": "LineString", "coordinates": [[760e3, 2960e3], [761e3, 2960e3]]}, "not in longitude and latitude"),
        ({"type": "LineString", "coordinates": [[29.7, -95.4], [29.8, -95.4]]}, "latitude first"),
        ({"type": "LineString", "coordinates": [[-70.1, 41.3], [-70.2, 41.3]]}, "(?s)100% of the crashes.*system"),
    ],
)
def test_shapes_that_cannot_be_the_streets(shape, words):
    with pytest.raises(DropRefusedError, match=words):
        town(layer({"name": "Main St"}, shape=shape))


def test_a_few_other_shapes_are_listed():
    result = town(layer({"shape": SQUARE}, {"shape": None}, *({"name": str(number)} for number in range(40))))
    assert [row[:2] for row in result.listed("roads")] == [(1, "rejected"), (2, "rejected")]


def test_measures_that_are_lacking_do_not_make_streets():
    with pytest.raises(DropRefusedError, match="`BMP`, which is not there"):
        town(layer({"route_id": "9"}), '[[roads]]\ncolumns = { from_measure = "BMP", to_measure = "EMP" }')
    with pytest.raises(DropRefusedError, match="no crash has coordinates"):
        town(crashes="date,route_id,measure\n2020-01-15,9,1\n")


def test_a_further_layer_of_lines_adds_attributes():
    files = {"roads.csv": None, "crashes.csv": CRASHES, "roads.geojson": layer({"name": "Main St"})}
    files["roads_speeds.geojson"] = layer({"name": "Main St", "speed_limit_mph": 25})
    assert [(item.is_streets, item.attributes) for item in read(files).drop.roads] == [
        (True, ()),
        (True, ("speed_limit_mph",)),
    ]
    base, lines = read({"roads_speeds.geojson": layer({"name": "90", "speed_limit_mph": 25})}).drop.roads
    assert (base.is_streets, lines.is_streets, lines.table["route_id"].to_list()) == (False, True, ["90"])


def test_counts_at_points_stop_at_as_of():
    counts = "latitude,longitude,date,aadt\n42.37,-71.1,2019-05-20,900\n42.37,-71.1,2020-12-28,950\n,,2019-05-20,7\n"
    result = town(volumes=counts + "42.37,-71.1,2018-01-20,0\n", as_of=date(2020, 12, 26))
    assert content(result.drop.count_points) == [{"aadt": 900, "year": 2019, "latitude": 42.37, "longitude": -71.1}]
    assert result.drop.volumes is None
    assert result.account("volumes") == {"read": 4, "used": 1, "outside_period": 1, "rejected": 1, "filtered": 1}


def test_counts_with_a_column_for_each_year():
    counts = "latitude,longitude,2018,2019,2021\n42.37,-71.1,800,,990\n42.37,-71.09,,,500\n42.37,-71.08,,,\n"
    result = town(config='volumes.columns.aadt = "{year}"', volumes=counts)
    assert (columns(result.drop.count_points, "year", "aadt"), result.notices.warnings) == ([(2018, 800)], [])
    assert result.account("volumes") == {"read": 3, "used": 1, "outside_period": 1, "filtered": 1}


def test_volumes_with_measures_stay_segments():
    volumes = "route_id,from_measure,to_measure,aadt,latitude,longitude,date\n090,0,1,500,47,-120,soon\n"
    result = read({"volumes.csv": volumes})
    assert content(result.drop.volumes) == [{"route_id": "090", "from_measure": 0, "to_measure": 1, "aadt": 500}]


def test_signals_are_read_beside_streets_from_their_shapes_alone():
    signals = layer({"ID": 4}, {"ID": 4}, shape={"type": "MultiPoint", "coordinates": [[-71, 42], [-71.5, 42.5]]})
    files = {"roads.csv": None, "crashes.csv": CRASHES, "roads.geojson": layer({}), "signals.geojson": signals}
    result = read(files, """[[intersections]]\nfiles = "signals.geojson"\nderived = { control = "'signal'" }""")
    assert content(result.drop.intersections) == [{"control": "signal", "latitude": 42.25, "longitude": -71.25}] * 2
