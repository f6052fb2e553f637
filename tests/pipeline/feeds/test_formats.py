"""Known formats: an agency's own, and the ones that ship. `fixtures/formats_v1` is never made again."""

from pathlib import Path

import pytest

from roadrisk.pipeline.feeds.plan.init import guess_configuration
from roadrisk.schemas.errors import ConfigurationError
from tests.pipeline.feeds.drops import read, read_folder, write

COUNTY = (Path(__file__).parents[2] / "fixtures/formats_v1/county.toml").read_text()
REPORTS = (
    "RPT_KEY,WHEN_OCC,RTE,LOG,HURT_CD,STRUCK,HOW\n"
    "a,2020-01-15,090,1,5,1,1\nb,2020-06-20,090,2,4,2,2\nc,2020-12-25,090,3,9,1,2\nd,2020-12-26,090,3,1,,\n"
)
DROP = {"formats/county.toml": COUNTY, "crashes.csv": REPORTS, "persons.csv": "RPT_KEY,WHO\na,1\nb,1\nc,1\nd,1\nd,4\n"}
READ = [("K", "rear_end", False), ("A", "run_off_road", False), (None, "head_on", False), ("O", "bicycle", True)]


def told(result):
    return result.drop.crashes.select("severity", "crash_group", "bicycle").rows()


def test_a_format_of_version_1_reads_its_tables_with_no_configuration():
    assert told(read(DROP)) == READ


def test_init_names_the_format_and_its_draft_reads_the_same(tmp_path):
    draft = guess_configuration(write(tmp_path, DROP))
    assert 'format = "county"' in draft.text
    assert told(read_folder(tmp_path, draft.text)) == READ


def test_a_column_is_found_under_any_of_its_spellings():
    assert told(read(DROP | {"crashes.csv": REPORTS.replace("HURT_CD", "Hurt")})) == READ


def test_the_entrys_own_lines_win_over_the_formats():
    config = "[crashes.columns]\nseverity = 'STRUCK'\n[crashes.codes.severity]\nB = [1]\nC = [2]"
    assert read(DROP, config).drop.crashes["severity"].to_list() == ["B", "C", "B", None]


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("format_version = 1", "format_version = 2", "format_version = 1"),
        ("[[people]]", "[[peple]]", "`peple` is no feed"),
        ('recognised_by = ["RPT_KEY", "WHO"]', "", "recognised_by"),
        ('role = "WHO"', 'rol = "WHO"', "rol"),
        ("K = [5]", "K = [5", "line"),
    ],
)
def test_a_faulty_format_file_is_named_with_the_cause(old, new, cause):
    with pytest.raises(ConfigurationError, match=rf"(?s)county\.toml.*{cause}"):
        read(DROP | {"formats/county.toml": COUNTY.replace(old, new)})


def test_a_format_that_does_not_exist_is_refused():
    with pytest.raises(ConfigurationError, match=r"(?s)`swtrs` is no format.*switrs"):
        read({}, "[crashes]\nformat = 'swtrs'")


@pytest.mark.parametrize(
    ("header", "row", "expected"),
    [
        (
            "CASE_ID,COLLISION_DATE,COLLISION_TIME,COLLISION_SEVERITY,TYPE_OF_COLLISION,PEDESTRIAN_ACCIDENT,"
            "BICYCLE_ACCIDENT,PRIMARY_RD,MVIW,POINT_X,POINT_Y",
            "1,2020-03-04,1730,2,C,,,MAIN ST,C,-122.3,37.9",
            ("A", "rear_end"),
        ),
        (
            "CRN,CRASH_YEAR,CRASH_MONTH,COLLISION_TYPE,MAX_SEVERITY_LEVEL,DEC_LAT,DEC_LONG",
            "1,2020,3,4,1,40.0,-75.1",
            ("K", "angle"),
        ),
    ],
    ids=["switrs", "penndot"],
)
def test_the_same_number_means_what_each_code_book_says(header, row, expected):
    rows = f"{header},route_id,measure\n{row},090,1\n"
    config = "[coverage]\nfirst_day = 2020-01-01\nlast_day = 2020-12-31"
    assert read({"crashes.csv": rows}, config).drop.crashes.select("severity", "crash_group").row(0) == expected
