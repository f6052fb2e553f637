"""Lines that are no streets, and roads, signals and projects that are not built, under any heading."""

import pytest

from roadrisk.pipeline.feeds.plan.init import guess_configuration
from tests.pipeline.feeds.drops import read, read_folder, write
from tests.pipeline.feeds.test_levels import lines
from tests.pipeline.feeds.test_meaning import crashes, segments, table
from tests.pipeline.feeds.test_streets import CRASHES, town


def doubts(result):
    return "` says " in result.said("column_unused")


def outcome(result, feed, rows):
    """The rows that are left out, counted from 0, and whether any is doubted."""
    account = result.account(feed)
    assert account["read"] == account.get("used", 0) + account.get("filtered", 0)
    return [row for row in range(account["read"]) if row not in set(rows)], doubts(result)


def streets(config="", **values):
    result = town(lines(**values), config)
    return outcome(result, "roads", result.drop.roads[0].table["source_row"] - 1)


def listing(usual, values):
    return table(usual | values, len(next(iter(values.values()))))


def signals(config="", **values):
    place = {"latitude": [42.37], "longitude": lambda row: -71.1 + row / 1000}
    result = town(config=config, intersections=listing(place, values))
    return outcome(result, "intersections", result.drop.intersections["source_row"] - 2)


def projects(config="", **values):
    usual = {"project_id": lambda row: row, "treatment": ["Signs"], "route_id": ["090"], "from_measure": [1]}
    result = read({"projects.csv": listing(usual | {"start_date": [2018], "end_date": [2018]}, values)}, config)
    return outcome(result, "projects", [] if result.drop.projects is None else result.drop.projects["source_row"] - 2)


@pytest.mark.parametrize(
    "others",
    [
        ["River", "Creek/Tributary", "Major Railway", "Hydro Line", "Minor Shoreline (Land locked)", "Ferry Route"],
        ["Geostatistical line", "Railway under construction/proposed", "Trail", "Walkway", "Laneway"],
        ["PAPER", "PAPER_FWYS", "PSEUDO", "PRIVATE_PARKING", "Paper Street"],
        ["Canal Path", "Path With Steps", "Track", "Guided Busway", "Enclosed Traffic Area"],
        ["6 - Path/Trail", "StepStreet", "Non-Physical Street Segment", "City Boundary"],
    ],
)
@pytest.mark.parametrize("heading", ["FEATURE_CODE_DESC", "X7"])
def test_what_is_no_street_is_left_out_under_any_heading(heading, others):
    kinds = ["Local", "Major Arterial Ramp", "Single Carriageway", "Other", None, *others]
    assert streets(**{heading: kinds}) == (list(range(5, len(kinds))), False)


@pytest.mark.parametrize(
    "values",
    [
        {"name": ["Local Road", "River Rd", "Railway Ave", "Canal"]},
        {"ON_STREET": ["Main Street", "Oak Road", "River Road", "Canal"]},
        {"BASE": ["Main", "River", "Railroad", "Ferry"]},
        {"STREET_TYPE": ["Street", "Street", "Avenue", "Trail", "Path"]},
        {"TYPE": ["Street", "Road", "Trail"]},
        {"FACILITY": ["Sidewalk", "Bike Path", None, None]},
        {"BIKE_CLASS": ["Local Street", "Local Street", "Bike Path", "Proposed"]},
        {"CROSSES": ["Highway", "Road", "River", "Railroad"]},
        {"X7": ["River", "Road", None, None, None, None]},
        {"OWNER": ["Local", "Local", "Railroad"]},
        {"AREA": ["Downtown", "Creek", "River"]},
        {"SIDEWALK": ["Existing", "Existing", "Planned"]},
        {"X7": ["Yes", "No", "Planned"]},
        {"ROAD_NO": ["A3055", "B2010", "S1400", "N1234", "M25", "M4"]},
        {"RW_TYPE": [1, 1, 6]},
        {"highway": ["primary"] * 3, "railway": ["abandoned", "rail", None], "cycleway": ["track", "proposed", None]},
    ],
)
def test_a_street_that_only_has_or_is_named_for_such_a_thing_stays(values):
    assert streets(**values) == ([], False)


@pytest.mark.parametrize(
    ("values", "left_out"),
    [
        ({"FeatureTyp": list("06C12359AF"), "RB_Layer": ["B"] * 10}, [3, 4, 5, 6, 7, 8, 9]),
        ({"rw_type": [1, 3, 9, 6, 14, 1], "status": [2, 2, 2, 2, 2, 3], "physicalid": range(6)}, [3, 4, 5]),
        ({"SEGMENT_TYPE": [1, 2, 6, 9, 11], "SND_FEACODE": [1, 5, 77, 85, 85]}, [2, 3, 4]),
        ({"FCODE": [201500, 201200, 203001, 205001]}, [2, 3]),
        ({"RoadClass": ["S1400", "S1710", "R1011"]}, [1, 2]),
    ],
)
def test_published_codes_are_known(values, left_out):
    assert streets(**values) == (left_out, False)


def test_a_driveway_is_no_part_of_a_name():
    assert streets(category=["road", "road", "driveway", "trail/track"]) == ([2, 3], False)


def test_a_column_that_may_be_the_class_is_a_warning():
    assert streets(TYPE=["CTY", "CTY", "Railroad"]) == ([], True)
    assert streets('roads.columns.functional_class = "TYPE"', TYPE=["CTY", "CTY", "Railroad"]) == ([2], False)


def test_a_kind_is_kept_as_the_notice_names_it():
    values = {"X7": ["Local", "Laneway", "River", "Proposed"]}
    said = town(lines(**values)).said("paths_left_out")
    assert all(words in said for words in ("3 rows", "`X7`", "Laneway (1)", "Proposed (1)"))
    assert streets('roads.keep_classes = ["laneway", "Proposed"]', **values) == ([2], False)
    assert streets("""roads.filter = "X7 <> 'Laneway'" """, **values) == ([1, 2, 3], False)


@pytest.mark.parametrize(
    ("columns", "filtered", "is_doubted"),
    [
        ({"status": ["A", "Proposed"]}, 20, False),
        ({"X7": ["Existing", "Existing", "", "P - Planned"]}, 10, False),
        ({"Surface": ["Asphalt", "Not Built"]}, 20, False),
        ({"BUILT": ["Y", "N"]}, 20, False),
        ({"BUILT": [0]}, 0, True),
        ({"status": ["Open", "Under Construction"]}, 0, True),
        ({"status": ["Open", "Proposed widening"]}, 0, True),
        ({"X7": ["", "", "Planned"]}, 0, True),
        ({"status": ["Open"], "X7": ["Existing", "Planned"]}, 0, True),
        ({"X7": ["Existing", "Planned", "Planned", "Planned"]}, 0, True),
        ({"Pavement": ["Good", "Good", "Bad", "Failed"], "Drainage": ["Open", "Closed"]}, 0, False),
        ({"Rumble Strip Status": ["Installed", "Planned"]}, 0, False),
        ({"facility_type": ["mainline", "planned"]}, 0, False),
    ],
)
def test_roads_with_measures(columns, filtered, is_doubted):
    result = read(segments(columns))
    assert (result.account("roads").get("filtered", 0), doubts(result)) == (filtered, is_doubted)
    assert bool(result.said("unbuilt_left_out")) == bool(filtered)


@pytest.mark.parametrize(
    ("values", "expected"),
    [
        ({"SIGNAL_STATUS": ["TURNED_ON", "REMOVED_PERMANENTLY", "APPROVED_FOR_CONST", "UNKNOWN"]}, ([1, 2], False)),
        ({"X7": ["Existing", "Future Signal"]}, ([1], False)),
        ({"X7": ["Traffic", "PHB", "School Zone Flasher"]}, ([], True)),
        ({"HAWK": ["No", "Yes"]}, ([], True)),
        ({"X7": ["No", "Yes", "Planned"]}, ([], False)),
        ({"CCTV": ["Existing", "Proposed"]}, ([], False)),
        ({"CROSS": ["Beacon St", "Hawk Rd"]}, ([], False)),
    ],
)
def test_signals(values, expected):
    assert signals(**values) == expected


@pytest.mark.parametrize(
    ("config", "values", "expected"),
    [
        ("", {"current_phase_name": ["Complete", "Construction", "On hold", "60% Design", "Canceled"]}, [2, 3, 4]),
        ("", {"X7": ["Done", "In Design"]}, [1]),
        ("", {"Status": ["Planned", "Planned"]}, [0, 1]),
        ("", {"Funding Status": ["Approved", "Proposed"]}, []),
        ("", {"Active": ["Y", "N"]}, []),
        ('projects.columns.status = "X7"', {"X7": ["Yes", "Planned"]}, [1]),
        ('[projects]\ncolumns.status = "X7"\ncodes.status.planned = [4]', {"X7": [1, 4]}, [1]),
        ("""projects.derived.status = "if(X7 = 4, 'planned', 'built')" """, {"X7": [1, 4]}, [1]),
        ("""projects.filter = "Stage IN ('Complete', 'On hold')" """, {"Stage": ["Complete", "On hold"]}, []),
        ("""projects.filter = "Stage <> 'Canceled'" """, {"Stage": ["Complete", "On hold", "Canceled"]}, [1, 2]),
        ('projects.filter = "Built >= 0"', {"Built": [1, 0]}, []),
    ],
)
def test_projects(config, values, expected):
    assert projects(config, **values) == (expected, False)


def test_a_void_report_is_only_a_warning_which_a_filter_on_its_column_ends():
    files = crashes({"Report Status": ["Approved", "Approved", "VOID", "Duplicate of another"]})
    result = read(files)
    assert result.drop.crashes.height == 120
    assert "in 60 of 120 rows" in result.said("column_unused")
    assert not read(files, """crashes.filter = '''"Report Status" <> 'VOID' '''""").said("column_unused")


def test_init_drafts_a_filter_for_the_doubtful_and_none_for_rivers(tmp_path):
    roads = lines(
        name=list("ABCD"), X7=["Local", "Local", "River", "Local"], ToDate=[None, "9999-12-31", None, "2018-05-30"]
    )
    write(tmp_path, {"roads.csv": None, "streets.geojson": roads, "crashes.csv": CRASHES})
    draft = guess_configuration(tmp_path)
    assert "ToDate is past" in " ".join(draft.undecided) and "River" not in " ".join(draft.undecided)
    result = read_folder(tmp_path, draft.text)
    assert (result.drop.roads[0].table["route_id"].sort().to_list(), result.notices.warnings) == (["A", "B"], [])


def test_init_drafts_no_filter_for_words_that_describe_a_crash(tmp_path):
    words = {"Tyres": ["Good", "Good", "Bad"], "Way": ["Ramp", "PARKING LOT"], "Surface": ["Dry", "Dry", "INVALID"]}
    assert "filter" not in guess_configuration(write(tmp_path, crashes(words))).text
