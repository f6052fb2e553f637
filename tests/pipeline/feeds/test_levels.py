import pytest

from roadrisk.pipeline.feeds.plan.init import guess_configuration
from roadrisk.schemas.fields.feeds import LEVEL_FIELDS
from tests.pipeline.feeds.drops import read, write
from tests.pipeline.feeds.test_streets import CRASHES, columns, layer, town


def lines(**values):
    return layer(*(dict(zip(values, row, strict=True)) for row in zip(*values.values(), strict=True)))


def levels(config="", **values):
    result = town(lines(**values), config)
    (streets,) = result.drop.roads
    assert (result.notices.warnings, set(streets.attributes) & set(LEVEL_FIELDS)) == ([], set())
    table = streets.table.sort("source_row")
    return {name: table[name].to_list() for name in LEVEL_FIELDS if name in table}


@pytest.mark.parametrize(
    "names",
    [("F_ZLEV", "T_ZLEV"), ("F_ELEV", "T_ELEV"), ("FROMLEVEL", "TOLEVEL"), ("from_level", "to_level")],
)
def test_the_usual_names_need_no_mapping(names):
    given = [0, 0, 1, -1, None], [0, 1, 0, 0, None]
    found = levels(Layer=["RD-CL"] * 5, **dict(zip(names, given, strict=True)))
    assert found == {"from_level": given[0], "to_level": given[1]}


def test_new_york_puts_the_ground_at_m_or_13():
    expected = {"from_level": [0, 0, 4, None], "to_level": [0, 4, -4, 0]}
    assert levels(NodeLevelF=list("MMQ*"), NodeLevelT=list("MQIM")) == expected
    assert levels(frm_lvl_co=[13, 13, 17, 99], to_lvl_co=[13, 17, 9, 13]) == expected


def test_one_column_holds_for_both_ends():
    expected = {"from_level": [0, 2], "to_level": [0, 2]}
    assert levels(Z_LEVEL=[0, 2]) == levels('roads.columns.from_level = "Deck"', Deck=[0, 2]) == expected


def test_openstreetmap_tags():
    found = levels(
        highway=["primary"] * 6,
        layer=["1", "0;1", "['-2', '1']", None, "+2", "0"],
        bridge=["movable", "['yes', 'viaduct']", "no", None, "[nan, 'yes']", None],
        tunnel=[None, "no", "yes", "building_passage", "culvert", "['building_passage', 'yes']"],
    )
    assert found == {
        "from_level": [1, 1, -2, None, 2, 0],
        "to_level": [1, 1, -2, None, 2, 0],
        "is_bridge": [True, True, False, None, True, None],
        "is_tunnel": [None, False, True, False, False, True],
    }


def test_tags_that_gdal_packed_into_one_column():
    found = levels(highway=["primary"] * 2, other_tags=['"bridge:name"=>"Old"', '"bridge"=>"viaduct","layer"=>"2"'])
    assert found == {"from_level": [None, 2], "to_level": [None, 2], "is_bridge": [None, True]}


@pytest.mark.parametrize(
    "values",
    [
        {"Layer": ["RD-CL", "RD-CL", "RD-ALLEY"]},
        {"Layer": [0, 0, 3]},
        {"layer": [1, 1, 2]},
        {"layer": ["north", "north", "south"]},
        {"F_ELEV": [512, 530, 541], "T_ELEV": [530, 541, 512]},
        {"F_ELEV": [2, 3, 5], "T_ELEV": [3, 5, 2]},
        {"F_ELEV": [0, 0, 2.5], "T_ELEV": [0, 0, 3.1]},
        {"BRIDGE": [None, "B-16-033", "Longfellow"]},
    ],
)
def test_heights_names_and_a_drawings_layers_are_no_levels(values):
    assert levels(**values) == {}


def test_a_cell_that_is_no_level_is_listed_and_the_others_are_read():
    result = town(lines(F_ZLEV=["0", "1.0", "up", "-1e0"], T_ZLEV=[0, 1, 0, 0]))
    assert columns(result.drop.roads[0].table, "from_level") == [(0,), (1,), (None,), (-1,)]
    assert result.listed("roads") == [(3, "set_missing", "from_level", "up")]


def test_the_configuration_wins():
    config = """[[roads]]
    columns = { from_level = "", is_bridge = "KIND" }
    codes.is_bridge = { true = ["B"], false = ["", "X"] }"""
    found = levels(config, F_ZLEV=[0, 1, 0], T_ZLEV=[0, 1, 0], KIND=[None, "B", "X"])
    assert found == {"is_bridge": [False, True, False]}


def test_a_feature_of_the_agencys_own_keeps_its_name():
    (streets,) = town(lines(is_bridge=["steel", "no"]), 'roads.category_features = ["is_bridge"]').drop.roads
    assert (streets.attributes, columns(streets.table, "is_bridge")) == (("is_bridge",), [("steel",), ("no",)])


def test_a_layer_with_measures_has_levels_only_with_lines():
    place = {"route_id": ["090"] * 2, "from_measure": [0, 2], "to_measure": [2, 5], "aadt": [900, 900]}
    (roads,) = read({"roads.csv": None, "roads.geojson": lines(**place, Z_LEVEL=[0, -1], TUNNEL=["N", "Y"])}).drop.roads
    assert columns(roads.table, "from_level", "to_level", "is_tunnel") == [(0, 0, False), (-1, -1, True)]
    assert roads.attributes == ("aadt",)
    (roads,) = read({"roads.csv": "route_id,from_measure,to_measure,aadt,is_bridge\n090,0,5,900,Y\n"}).drop.roads
    assert "is_bridge" not in roads.table


def test_init_drafts_levels_and_not_heights(tmp_path):
    heights = {"F_ELEV": [512, 530, 541], "T_ELEV": [530, 541, 512]}
    streets = lines(name=list("ABC"), F_ZLEV=[0, 0, 1], T_ZLEV=[0, 1, 0], BRIDGE=list("NYY"), **heights)
    write(tmp_path, {"roads.csv": None, "streets.geojson": streets, "crashes.csv": CRASHES})
    text = guess_configuration(tmp_path).text
    assert all(line in text for line in ('from_level = "F_ZLEV"', 'to_level = "T_ZLEV"', 'is_bridge = "BRIDGE"'))
    assert '= "F_ELEV"' not in text
