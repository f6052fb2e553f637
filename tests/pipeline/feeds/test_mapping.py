import polars as pl
import pytest

from roadrisk.pipeline.feeds.discover import FoundFile, list_files, match_pattern
from roadrisk.pipeline.feeds.names import natural_key
from roadrisk.pipeline.feeds.plan.expressions import evaluate, parse_expression
from roadrisk.schemas.errors import ConfigurationError, DropRefusedError
from roadrisk.schemas.settings import Settings
from roadrisk.schemas.settings.load import load_settings, parse_settings
from tests.pipeline.feeds.drops import content, read, write


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("[crashs]", "Did you mean `crashes`"),
        ('[crashes]\nfile = "a"', "crashes.file: unknown key. Did you mean `files`"),
        ('measure_unit = "km"', r"under \[network\]"),
        ('[crashes]\ndate = "D"', r"under \[crashes.columns\]"),
        ('[[roads]]\n[[roads]]\ncolumns = { lane = "L" }', r"roads\[2\].*Did you mean `lanes`"),
        ('[roads.units]\nlane_width_ft = "metres"', "Choose from: .*m, ft"),
        ('[crashes.codes.severity]\n1 = "K"', "our values, which go on the left"),
        ("[crashes.codes.severity]\nK = [1]\nA = [1]", "under two values"),
        ('[crashes]\nfiles = "../other/*.csv"', "leaves the drop"),
        ('[weather]\ntimezone = "Mountain"', "no time zone"),
        ('[network]\ntimezone = "AREA/CITY"', "network.timezone: `AREA/CITY` is no time zone"),
        ('[roads]\nnumeric_features = ["length"]', "one of our own names"),
        ("[[roads]]\nbase = true\n[[roads]]\nbase = true", "Two layers"),
        ("[coverage]\nfirst_day = 2021-01-01\nlast_day = 2020-01-01", "after"),
        ("[crashes\n", "not valid TOML.*line 1"),
    ],
)
def test_a_wrong_configuration_says_where_and_what(text, words):
    with pytest.raises(ConfigurationError, match=words):
        parse_settings(text)


def test_the_configuration_may_be_absent_or_saved_by_notepad(tmp_path):
    assert load_settings(tmp_path, None).crashes == ()
    (tmp_path / "roadrisk.toml").write_text('[network]\nname\u00a0= "Paraná"', encoding="utf-16")
    assert load_settings(tmp_path, None).network.name == "Paraná"
    with pytest.raises(ConfigurationError, match="no configuration file"):
        load_settings(tmp_path, tmp_path / "other.toml")


def test_settings_survive_being_stored():
    settings = parse_settings('[crashes]\nfiles = "a"\ncodes.severity.K = 1\n[[roads]]\nderived.year = 2020')
    assert Settings.model_validate_json(settings.model_dump_json()) == settings


def test_patterns_take_years_and_ignore_case():
    names = ["WA06road.csv", "wa98road.csv", "wa06acc.csv", "old/2019/road.csv"]
    assert match_pattern(names, "wa{yy}road.csv") == [FoundFile(names[0], 2006), FoundFile(names[1], 1998)]
    assert match_pattern(names, "**/{year}/*.csv") == [FoundFile(names[3], 2019)]
    assert match_pattern(names, "old") == [FoundFile(names[3])]
    assert match_pattern(names, "*d.csv") == [FoundFile(name) for name in names[:2]]


def test_natural_order():
    names = ["crashes.csv", "Crashes_9.csv", "crashes_10.csv", "crashes_10b.csv"]
    assert sorted(names[2:] + names[1::-1], key=natural_key) == names


def test_lock_files_and_unfinished_copies_are_not_data(tmp_path):
    write(tmp_path, dict.fromkeys(["~$crashes.xlsx", "crashes.csv.tmp", ".roads.csv", "a.shp", "a.dbf", "b.dbf"], ""))
    assert list_files(tmp_path) == ["a.shp", "b.dbf", "crashes.csv", "roads.csv"]


@pytest.mark.parametrize(
    "sql",
    [
        "(SELECT content FROM read_text('{file}'))",
        "read_text('{file}')",
        "1) FROM read_csv('{file}') UNION SELECT (1",
        "1); COPY (SELECT 1) TO '{file}'; SELECT (1",
        "1) AS a, (2",
        "getenv('HOME')",
        "random()",
        "sum(1)",
        "row_number() OVER ()",
        "st_point(1, 2)",
        "1 +",
    ],
)
def test_an_expression_reaches_nothing_but_its_row(tmp_path, sql):
    file = tmp_path / "private.csv"
    file.write_text("kept")
    with pytest.raises(ConfigurationError, match=r"roads\.filter"):
        evaluate(parse_expression(sql.format(file=file), "roads.filter"), pl.DataFrame(), 2)
    assert file.read_text() == "kept"


def test_a_column_is_a_number_only_where_the_expression_uses_it_as_one():
    sql = "CASE WHEN dead > 0 AND b > a AND kind IN ('x') THEN state || road ELSE CAST(coalesce(n, 0) AS TEXT) END"
    inputs = parse_expression(sql, "crashes.filter").inputs
    assert {item.column for item in inputs if item.as_number} == {"dead", "a", "b", "n"}


AGENCY = {
    "roads.csv": None,
    "crashes.csv": None,
    "log 2020.txt": "Rodovia ; KM Ini;KM Fim;VMD C;VMD D;Faixa;Piso;Estado;Sinal;Rampa\n"
    "101;0;1500;1.200;1.300,5;3,6576;ASFALTO ;sc;-;2,5\n101;1500;2000;700;-;99; Asfalto;SC;+;1\n"
    "101;2000;2500;1;1;3;x;PR;+;0\n",
    "acidentes.csv": "SC-101|2020|MARÇO|1|600000|0\nsc 101|2020|abril|07|0|0\n",
}
AGENCY_CONFIG = """
[network]
measure_unit = "km"
[roads]
files = "log {year}.txt"
filter = "estado = 'SC'"
category_features = "surface"
columns = { from_measure = "km_ini", to_measure = "KM FIM", lane_width_m = "Faixa", surface = "Piso", lanes = "Gone" }
units = { from_measure = "m", to_measure = "m" }
codes.lane_width_ft.missing = 99
[roads.derived]
route_id = "upper(estado) || '-' || rodovia"
aadt = 'coalesce("VMD C", 0) + coalesce(vmd_d, 0)'
grade_pct = "CASE WHEN sinal = '-' THEN -rampa ELSE rampa END"
[crashes]
files = "acidentes.csv"
column_names = ["route_id", "year", "month", "severity", "x", "y"]
crs = "EPSG:32100"
codes.severity = { K = 1, C = [7] }
"""


def test_an_agency_layout_maps_to_our_fields():
    result = read(AGENCY, AGENCY_CONFIG)
    roads = result.drop.roads[0].table
    assert roads.select("route_id", "to_measure", "year", "aadt", "lane_width_ft", "grade_pct", "surface").rows() == [
        ("SC-101", 1.5, 2020, 2500.5, 12, -2.5, "asfalto"),
        ("SC-101", 2.0, 2020, 700, None, 1, "asfalto"),
    ]
    assert result.account("roads") == {"read": 3, "used": 2, "filtered": 1}
    assert "`Gone`" in result.said("column_missing")
    first, second = content(result.drop.crashes)
    assert (first["route_id"], str(first["date"]), first["severity"]) == ("SC-101", "2020-03-01", "K")
    assert (first["longitude"], first["latitude"]) == pytest.approx((-109.5, 44.25), abs=1e-4)
    assert (second["route_id"], second["severity"], second["latitude"]) == ("SC-101", "C", None)


def test_a_misspelt_column_gets_a_suggestion():
    with pytest.raises(DropRefusedError, match=r"(?s)log 2020.txt.*`KM Fin`.*Did you mean `KM Fim`"):
        read(AGENCY, AGENCY_CONFIG.replace("KM FIM", "KM Fin"))


def test_metric_suffixes_need_no_mapping():
    roads = "Route ID,FROM_MEASURE,to measure,AADT,lane_width_m,speed_limit_kph\n090,0,5,900,3.048,80.4672\n"
    assert read({"roads.csv": roads}).drop.roads[0].table.select("lane_width_ft", "speed_limit_mph").row(0) == (10, 50)


def test_both_ambiguities_stop_the_run_and_name_their_settings():
    files = {
        "roads.csv": "route_id;from_measure;to_measure;aadt\n090;0;5;12.345\n",
        "crashes.csv": "date,route_id,measure\n01/02/2020,090,1\n",
    }
    with pytest.raises(
        DropRefusedError, match=r"(?s)roads.csv, row 2: `12.345`.*decimal_mark.*`01/02/2020`.*date_order"
    ):
        read(files)
    drop = read(files, 'roads.decimal_mark = ","\ncrashes.date_order = "dmy"').drop
    assert (drop.roads[0].table["aadt"][0], str(drop.crashes["date"][0])) == (12345, "2020-02-01")


@pytest.mark.parametrize(
    ("condition", "kept"),
    [
        ("closed >= '2019-01-01'", ["2"]),
        ("closed BETWEEN '2017-01-01' AND '2017-03-24'", ["1"]),
        ("coalesce(closed, '9999-12-31') > '2019-01-01'", ["2", "3"]),
    ],
)
def test_a_filter_orders_dates_as_dates(condition, kept):
    rows = "1,2020-01-15,090,1,3/24/2017 9:45\n2,2020-01-15,090,1,12/25/2020\n3,2020-01-15,090,1,\n"
    result = read({"crashes.csv": f"crash_id,date,route_id,measure,closed\n{rows}"}, f'crashes.filter = "{condition}"')
    assert result.drop.crashes["crash_id"].to_list() == kept


def test_a_blank_or_none_is_no_injury_only_where_the_codes_say_so():
    rows = "2020-01-01,090,1,,X\n2020-01-02,090,1,None,\n2020-01-03,090,1,Fatal, \n"
    files = {"crashes.csv": f"date,route_id,measure,severity,speeding\n{rows}"}
    assert read(files).listed("crashes") == [(3, "set_missing", "severity", "None")]
    crashes = read(files, '[crashes.codes]\nseverity.O = ["", "None"]\nspeeding.false = ""').drop.crashes
    assert crashes["severity", "speeding"].rows() == [("O", True), ("O", False), ("K", False)]


def test_rumble_strips_may_be_yes_or_no():
    roads = "route_id,from_measure,to_measure,aadt,shoulder_rumble_strips\n090,0,1,900,Y\n090,1,5,900,No\n"
    assert read({"roads.csv": roads}).drop.roads[0].table["shoulder_rumble_strips"].to_list() == [1, 0]
