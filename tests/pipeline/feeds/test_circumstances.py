from collections import Counter

import pytest

from roadrisk.pipeline.feeds.plan.init import guess_configuration
from roadrisk.pipeline.feeds.values.words import meaning_of
from roadrisk.schemas.fields.feeds import CRASHES, INTERSECTIONS
from tests.pipeline.feeds.drops import read, read_folder, write

WORDS = {
    "crash_group": {
        "rear_end": "Two vehicle rear end|Front to Rear|REAR-END|Colisão traseira|Engavetamento|Alcance"
        "|Rear End, Left Turn|01 - Rear end",
        "angle": "Angle|Broadside|Colisão transversal|Left Turn|Colisión frontolateral|Entering at angle",
        "head_on": "Front to Front|Head-On|Colisão frontal",
        "sideswipe": "Sideswipe, Opposite Direction|Colisão lateral mesmo sentido",
        "run_off_road": "Single vehicle - ran off road|Non-collision: overturn|"
        "Ran Off Road|Fixed Object|Overturn/Rollover|Saída de leito carroçável|Vuelco|Utility Pole",
        "animal": "Deer|Atropelamento de Animal|Atropello de animal",
        "pedestrian": "Vehicle/Pedestrian|Atropelamento de Pedestre|Atropello",
        "bicycle": "Pedalcyclist|Bicycle|Ciclista",
        "other": "Other|Other Non-Collision|Rear to Side|Parked Motor Vehicle|Other Non-Fixed Object|Incêndio",
        "single_vehicle": "Single Vehicle Crash|Not a Collision with Motor Vehicle In-Transport|Non-collision|SMV Other"
        "|One motor vehicle - going straight|OMV vehicle turning left|One motor vehicle - backing|Veículo único"
        "|Not collision between two motor vehicles|No Coll w/ MV in Transport|N/A - single vehicle|Not multi-vehicle",
        "multi_vehicle": "Motor Vehicle In-Transport|Two vehicles|Multi-vehicle|Collision with other motor vehicle",
        "non_motorist": "Ped/Bike|Bicycle or pedestrian|Other Non-Motorist",
        "missing": "Unknown|Not Reported|Non-pedestrian",
        None: "7|Motorcyclist|Motociclista|Hit and run|Street|Single-unit truck|One car leaving driveway access",
    },
    "light_condition": {
        "daylight": "Daylight|Pleno dia|Día",
        "twilight": "Dawn|DUSK|Anoitecer|Amanecer",
        "dark": "Dark - Unknown Lighting|Dark-Lighted|Plena Noite|Noche",
        "missing": "Other|Unknown",
        None: "1|Monday",
    },
    "surface_condition": {
        "dry": "Dry|Seca",
        "wet": "Wet|Water (standing, moving)|Molhada|Húmeda",
        "snow_ice": "Ice/Frost|Slush|Wet snow|Hielo",
        "missing": "Sand, Mud, Dirt, Oil, Gravel",
        None: "Good|Asphalt",
    },
    "junction_related": {
        "true": "Intersection-Related|Four-Way Intersection|Roundabout|Sim|Y",
        "false": "Non-Junction|Not at Intersection|Driveway Access Related|Não|Not intersection related",
        None: "2|Bridge",
    },
    "control": {
        "signal": "Signalized|Traffic Signal|Semáforo|Stop and Go Signal|Stop light",
        "all_way_stop": "All-Way Stop|4-way stop|4 Way Stop|AWSC",
        "minor_stop": "Two-way stop|2-way stop|TWSC|Yield|Stop sign",
        "none": "Uncontrolled|No control",
        "missing": "Unsignalized",
        None: "Flashing signal|No signal",
    },
}


@pytest.mark.parametrize("field", WORDS)
def test_the_usual_words(field):
    expected = {word: value for value, words in WORDS[field].items() for word in words.split("|")}
    expected |= {ours: ours for ours in (INTERSECTIONS if field == "control" else CRASHES).field(field).choices}
    assert {word: meaning_of(field, word) for word in expected} == expected


def crashes(config="", **columns):
    rows = zip(*(cells.split(",") for cells in columns.values()), strict=True)
    lines = [f"2020-01-{15 + at},090,1,{','.join(row)}\n" for at, row in enumerate(rows)]
    return read({"crashes.csv": f"date,route_id,measure,{','.join(columns)}\n{''.join(lines)}"}, config)


def test_one_column_gives_the_type_and_by_codes_the_group():
    config = '[crashes]\ncolumns.crash_group = "crash_type"\ncodes.crash_group = { rear_end = [6], missing = [0] }'
    result = crashes(config, crash_type="06,Angle,88,88,77,0")
    assert result.drop.crashes["crash_group"].to_list() == ["rear_end", "angle", None, None, None, None]
    assert result.drop.crashes["crash_type"].to_list() == ["6", "angle", "88", "88", "77", "0"]
    (warning,) = result.notices.warnings
    assert (warning.code, "`88` (2), `77` (1)." in warning.message) == ("codes_not_understood", True)


def test_the_group_comes_from_types_that_are_words():
    result = crashes(crash_type="Rear End,Pedestrian,Odd,Unknown")
    assert result.drop.crashes["crash_group", "pedestrian"].rows() == [
        ("rear_end", False),
        ("pedestrian", True),
        (None, None),
        (None, None),
    ]
    assert ("bicycle" in result.drop.crashes, result.notices.warnings) == (False, [])
    assert "`odd` (1)" in result.said("crash_group_from_type")
    assert "crash_group" not in crashes(crash_type="1,2,Other").drop.crashes


def test_single_vehicle_is_known_by_a_code_and_where_an_older_draft_lists_its_words_as_missing():
    config = 'crashes.codes.crash_group = { single_vehicle = [0], missing = ["Single vehicle", "Angle"] }'
    groups = crashes(config, crash_group="0,Single vehicle,Angle").drop.crashes["crash_group"]
    assert groups.to_list() == ["single_vehicle", "single_vehicle", None]


def test_a_type_narrows_a_vague_group_only_to_what_that_leaves_open():
    result = crashes(
        crash_group="Single,Single,Single,Two vehicles,Angle", crash_type="Tree,Pedestrian,Angle,Angle,Tree"
    )
    assert result.drop.crashes["crash_group", "pedestrian"].rows() == [
        ("run_off_road", False),
        ("pedestrian", True),
        ("single_vehicle", None),
        ("angle", False),
        ("angle", False),
    ]


@pytest.mark.parametrize("rival", ["Motor Vehicle in Transport|Motor Vehicle in Transport|Other", "Multi|Multi|Single"])
def test_init_takes_the_column_that_says_how_vehicles_met(tmp_path, rival):
    pairs = zip(rival.split("|") * 20, ["Angle", "Rear end", "Single vehicle"] * 20, strict=True)
    lines = [f"2020-01-15,090,{at / 20},{first},{second}\n" for at, (first, second) in enumerate(pairs)]
    write(tmp_path, {"crashes.csv": "date,route_id,measure,collision_type,manner_of_collision\n" + "".join(lines)})
    groups = read_folder(tmp_path, guess_configuration(tmp_path).text).drop.crashes["crash_group"]
    assert Counter(groups) == {"angle": 20, "rear_end": 20, "single_vehicle": 20}


def test_flags_and_groups_mark_each_other():
    result = crashes(crash_group="angle,bicycle,angle,,angle", pedestrian="2,0,0,1,0", bicycle=",,Y,,")
    assert result.drop.crashes["crash_group", "pedestrian", "bicycle"].rows() == [
        ("pedestrian", True, False),
        ("bicycle", False, True),
        ("bicycle", False, True),
        ("pedestrian", True, False),
        ("angle", False, False),
    ]


def test_a_code_of_two_is_no_count():
    result = crashes('crashes.columns.pedestrian = "ped"', ped="1,2,2,9")
    assert result.drop.crashes["pedestrian"].to_list() == [True, None, None, None]
    assert "`2` (2)" in result.said("codes_not_understood")


def test_columns_that_only_have_the_names_are_passed_over():
    result = crashes(
        crash_group="A,B,C", surface_condition="Good,Poor,Dry", pedestrian="2,2,1", light_condition="1,4,4"
    )
    assert not {"crash_group", "surface_condition", "pedestrian", "light_condition"} & set(result.drop.crashes.columns)
    assert result.said("column_passed_over").count("is not read") == 4
    assert ["`pedestrian` may" in notice.message for notice in result.notices.warnings] == [True, False]
    assert "`crash_group` may" in result.said("column_unused")


def test_deaths_and_serious_injuries_alone_are_no_fault():
    result = crashes(deaths="1,0,0", serious_injuries="1,1,0")
    assert (result.drop.crashes["severity"].to_list(), result.notices.warnings) == (["K", "A", "O"], [])
