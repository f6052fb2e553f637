"""One-way codes, and lines that are no streets."""

import pytest

from roadrisk.pipeline.feeds.plan.init import guess_configuration
from roadrisk.schemas.errors import DropRefusedError
from tests.pipeline.feeds.drops import read_folder, write
from tests.pipeline.feeds.test_levels import lines
from tests.pipeline.feeds.test_streets import CRASHES, town

SIGNS = {"forward": ">", "backward": "<", "no": "=", None: "?"}


def ways(config="", **values):
    """A sign for each row, and x for one that is left out."""
    result = town(lines(**values), config)
    assert result.notices.warnings == []
    found = dict(result.drop.roads[0].table.select("source_row", "one_way").rows())
    return "".join(SIGNS[found[row]] if row in found else "x" for row in range(1, result.account("roads")["read"] + 1))


def kept(config="", **values):
    """The rows that are streets, counted from 0."""
    result = town(lines(**values), config)
    rows, account = sorted(result.drop.roads[0].table["source_row"] - 1), result.account("roads")
    assert account["read"] == len(next(iter(values.values()))) == len(rows) + account.get("filtered", 0)
    return rows


@pytest.mark.parametrize(
    ("codes", "expected"),
    [
        ("F,T,,", "><=="),
        ("f,t,", "><="),
        ("F,F,F,,", ">>>=="),
        ("T,,", "<=="),
        ("FT,F,TF,T", ">><<"),
        ("FT,TF,N,,", "><x=="),
        ("F,T,N,B,B", "><x=="),
        ("FT,TF,N,N,N,", "><===="),
        ("F,T,N,N,N", "><==="),
        ("Y,N,,,", ">===="),
        ("T,F,F", ">=="),
        ("T,T,F,F,F,F,", ">>====="),
        ("W,A,T,P", "><=x"),
        ("FT,TF,TW,NV", "><=x"),
        ("yes,true,1,-1,reverse,no,reversible,alternating,yes;no", ">>><<===="),
    ],
)
def test_the_whole_column_says_what_a_one_way_code_means(codes, expected):
    assert ways(ONEWAY=codes.split(",")) == expected


def test_a_filter_does_not_change_what_the_codes_mean():
    assert ways("""roads.filter = "ONEWAY IN ('F', 'T')" """, ONEWAY=["F", "T", None]) == "><x"


def test_the_agencys_word_on_its_codes_wins():
    assert ways('roads.codes.one_way.no = ["N"]', ONEWAY=["FT", "N", None, None]) == ">==="
    assert ways('roads.keep_classes = ["closed"]', ONEWAY=["FT", "N", None, None]) == ">==="
    assert ways('roads.codes.one_way.forward = ["T"]', ONEWAY=["T", "F", None, None]) == ">==="


def test_motorways_and_roundabouts_are_one_way_unless_tagged_otherwise():
    tags = {
        "highway": ["motorway", "motorway", "primary", "primary", "primary"],
        "junction": [None, None, "roundabout", "circular", None],
    }
    assert ways(**tags, oneway=[None, "no", None, None, None]) == ">=>>="
    assert ways('roads.columns.functional_class = ""', **tags, oneway=[None, "no", None, None, None]) == ">=>>="
    assert ways(**tags) == ">>>>?"
    assert ways(**tags, other_tags=['"lanes"=>"2"'] * 5) == ">>>>="
    assert ways(highway=["primary"] * 2, oneway=["[False, True]", "['yes', 'true']"]) == "=>"


TAGS = {
    "highway": ["residential", "service", "service", "service", "['footway', 'steps']", "path;track", None, "primary"],
    "service": [None, "driveway", "alley", None, None, None, None, None],
    "area": [None] * 7 + ["yes"],
    "kind": ["a"] * 8,
}


@pytest.mark.parametrize(
    "config",
    [
        "",
        """roads.filter = "kind = 'a'" """,
        'roads.columns.functional_class = "kind"',
        'roads.columns.functional_class = ""',
        'roads.derived.functional_class = "upper(highway)"',
        'roads.codes.functional_class.local = ["residential", "service"]',
    ],
)
def test_only_streets_are_left_however_the_class_is_mapped(config):
    assert kept(config, **TAGS) == [0]


def test_a_filter_leaves_out_more():
    assert kept("""roads.filter = "highway <> 'primary'" """, highway=["primary", "footway", "residential"]) == [2]


def test_the_notice_names_the_kinds_that_can_be_kept():
    said = town(lines(**TAGS)).said("paths_left_out")
    assert "7 rows" in said
    assert all(f"{kind} (1)" in said for kind in ("driveway", "alley", "service", "footway", "untagged", "area"))
    assert kept('roads.keep_classes = ["Alley", "service", "untagged"]', **TAGS) == [0, 2, 3, 6]


def test_a_line_that_is_partly_a_street_has_the_streets_class():
    (streets,) = town(lines(highway=["['footway', 'tertiary']", "service;tertiary", ["path", "tertiary"]])).drop.roads
    assert streets.table["functional_class"].to_list() == ["tertiary"] * 3


MAPPED = 'roads.columns.functional_class = "TYPE"'


@pytest.mark.parametrize(
    ("config", "values", "expected"),
    [
        ("", {"fclass": ["primary", "track_grade2", "service"], "osm_id": [1, 2, 3]}, [0]),
        ("", {"HIGHWAY": ["primary", "steps", None], "OSM_ID": [1, 2, 3]}, [0]),
        ("", {"highway": ["primary"] * 2, "other_tags": [None, '"area"=>"yes"']}, [0]),
        ("", {"MTFCC": ["S1400", "S1630", "S1640", "S1710", "S1780", "S1820", "H3010", "R1011"]}, [0, 1, 2]),
        (MAPPED, {"TYPE": ["residential", "service", None]}, [0, 2]),
        (MAPPED, {"TYPE": ["Residential", "Service", "Bike Path", "Alley", None]}, [0, 1, 4]),
        ("", {"highway": ["US 1", None, None]}, [0, 1, 2]),
        ("", {"highway": ["yes", "no", "no"]}, [0, 1, 2]),
        ("", {"HIGHWAY": ["Primary", None, None]}, [0, 1, 2]),
    ],
)
def test_other_layouts_and_their_lookalikes(config, values, expected):
    assert kept(config, **values) == expected


def test_a_layer_of_paths_alone_is_refused():
    with pytest.raises(DropRefusedError, match="No row of the road inventory is left"):
        town(lines(highway=["footway", "path"]))


def test_init_leaves_them_to_the_readers(tmp_path):
    streets = lines(name=list("ABCDEFGH"), TrafDir=list("WATTTTTT"), **TAGS)
    write(tmp_path, {"roads.csv": None, "streets.geojson": streets, "crashes.csv": CRASHES})
    text = guess_configuration(tmp_path).text
    assert "filter" not in text
    assert read_folder(tmp_path, text).drop.roads[0].table.select("route_id", "one_way").rows() == [("A", "forward")]
