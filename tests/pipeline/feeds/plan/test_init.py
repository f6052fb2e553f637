"""Each guess is judged by what the readers then make of the drop."""

import re
import zipfile

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from roadrisk.pipeline.core.notices import Notices
from roadrisk.pipeline.feeds.plan.init import guess_configuration
from roadrisk.pipeline.feeds.read import read_drop
from roadrisk.pipeline.network.build import build_network
from roadrisk.schemas.errors import DropRefusedError
from roadrisk.schemas.fields.feeds import FEEDS
from roadrisk.schemas.settings.load import parse_settings
from tests.pipeline.network.drops import EXAMPLES

INVENTORY = "RTE_ID,BEG_MP,END_MP,ADT,NUM_LANES\n090,0,1,5000,2\n090,1,2,7000,4\n"
MONTHS = [f"2022-{month:02}-20" for month in range(1, 13)]


def crash_file(header, rows, delimiter=","):
    return "\n".join([header, *(f"{day}{delimiter}{rows[at % len(rows)]}" for at, day in enumerate(MONTHS))]) + "\n"


CRASHES = crash_file("Crash Date,Route,Milepost", ["90,0.5"])


def guess(folder, **files):
    for name, text in files.items():
        (folder / f"{name}.csv").write_text(text, encoding="utf-8")
    return guess_configuration(folder)


def network_of(folder, text):
    configuration, notices = parse_settings(text), Notices()
    return build_network(read_drop(folder, configuration, None, notices), configuration, notices)


def test_usual_names_and_severity_words_need_no_editing(tmp_path):
    rows = ["90,0.5,Fatal", "90,1.5,Suspected Serious Injury", "90,1.5,PDO"]
    found = guess(tmp_path, log=INVENTORY, collisions=crash_file("Crash Date,Route,Milepost,Crash Severity", rows))
    assert found.undecided == []
    assert 'aadt = "ADT"  # guessed' in found.text
    network = network_of(tmp_path, found.text)
    assert network.sites.select("route_id", "aadt", "lanes").rows() == [("090", 5000, 2), ("090", 7000, 4)]
    assert set(network.crashes.select("site", "severity").rows()) == {(0, "K"), (1, "A"), (1, "O")}


def test_numeric_severity_codes_are_left_open_with_a_template_that_works(tmp_path):
    found = guess(tmp_path, log=INVENTORY, collisions=crash_file("Date,Route,MP,Severity", ["90,0.5,1", "90,0.5,5"]))
    assert parse_settings(found.text).crashes[0].codes == {}
    (question,) = found.undecided
    assert "numeric codes" in question
    assert "1 (6), 5 (6)" in question
    filled = re.sub(r"# (\[crashes.codes|\w+ = \[\])", r"\1", found.text).replace("K = []", "K = [5]")
    severities = network_of(tmp_path, filled.replace("O = []", "O = [1]")).crashes["severity"]
    assert sorted(severities.value_counts().rows()) == [("K", 6), ("O", 6)]


def test_a_spanish_export_is_read_in_kilometres_and_metres(tmp_path):
    found = guess(
        tmp_path,
        tramos="Carretera;PK inicio;PK fin;IMD;Ancho carril;Velocidad máxima\nN-1;0;1,5;900;3,5;100\n",
        accidentes=crash_file("Fecha;Carretera;PK;Gravedad", ["N-1;0,7;Mortal", "N-1;0,7;Tipo 2"], ";"),
    )
    (question,) = found.undecided
    assert "not certain: Tipo 2 (6)" in question
    assert '# K = ["Mortal"]' in found.text
    network = network_of(tmp_path, found.text)
    assert network.measure_unit == "km"
    assert network.sites.select("lane_width_ft", "speed_limit_mph").row(0) == pytest.approx((11.483, 62.137), abs=1e-3)


def test_two_digits_in_a_name_are_a_year_only_if_the_files_repeat_their_places(tmp_path):
    (years := tmp_path / "years").mkdir()
    found = guess(years, log21=INVENTORY.replace("5000", "4000"), log22=INVENTORY, collisions=CRASHES)
    assert parse_settings(found.text).roads[0].files == ("log{yy}.csv",)
    assert network_of(years, found.text).sites["aadt"].to_list() == [5000, 7000]
    found = guess(years, log21=INVENTORY.replace("090", "005"))
    assert network_of(years, found.text).sites["route_id"].to_list() == ["005", "005", "090", "090"]


def test_districts_with_their_own_names_are_one_base_layer(tmp_path):
    found = guess(tmp_path, north=INVENTORY, south=INVENTORY.replace("090", "005"), collisions=CRASHES)
    assert found.undecided == []
    assert network_of(tmp_path, found.text).sites["length"].sum() == 4


def test_the_county_joins_the_route_id_where_measures_start_again(tmp_path):
    inventory = "County,Route,From_MP,To_MP,AADT\nAda,5,0,1,100\nLee,5,0,1,900\n"
    found = guess(tmp_path, log=inventory, collisions=crash_file("Date,County,Route,MP", ["Lee,5,0.5"]))
    network = network_of(tmp_path, found.text)
    assert network.sites["route_id"].to_list() == ["Ada-5", "Lee-5"]
    assert set(network.crashes["route_id"]) == {"Lee-5"}


def test_overlapping_rows_bring_a_filter_to_consider(tmp_path):
    inventory = "Route,BMP,EMP,AADT,Roadbed\n90,0,1,100,main\n90,1,2,100,main\n90,0,1,50,frontage\n"
    assert "# filter = '''\"Roadbed\" = 'main' '''" in guess(tmp_path, log=inventory, collisions=CRASHES).text


def test_members_of_one_zip_go_to_their_own_feeds(tmp_path):
    with zipfile.ZipFile(tmp_path / "export.zip", "w") as archive:
        archive.writestr("data/log.csv", INVENTORY)
        archive.writestr("data/collisions.csv", CRASHES)
    assert network_of(tmp_path, guess(tmp_path).text).crashes.height == 12


@pytest.mark.parametrize(
    ("crashes", "asked"),
    [
        ("Date,Route,MP\n01/02/2022,90,0.5\n03/04/2022,90,0.5\n", "day first or month first"),
        (crash_file("Crash Date,X_COORD,Y_COORD", ["244154.5,444824.5"]), "projected coordinates"),
        (crash_file("Date,Route,MP", ["Interstate,0.5"]), "(INTERSTATE) are not the base layer's (90)"),
        (crash_file("Date,Crash Time,Route,MP", ["945,90,0.5"]), "time zone"),
        (crash_file("Date,Somewhere", ["here"]), "No column was found for route_id, measure"),
    ],
)
def test_what_cannot_be_decided_is_listed_and_marked(tmp_path, crashes, asked):
    found = guess(tmp_path, log=INVENTORY, crashes=crashes)
    (question,) = found.undecided
    assert asked in question
    assert found.text.count("# TODO: ") == 1
    parse_settings(found.text)


def test_a_damaged_file_is_named_and_the_rest_still_guessed(tmp_path):
    (tmp_path / "old.zip").write_bytes(b"PK\x03\x04 cut short")
    found = guess(tmp_path, log=INVENTORY, collisions=CRASHES)
    assert "old.zip cannot be read" in found.undecided[0]
    assert network_of(tmp_path, found.text).sites.height == 2


def test_a_folder_without_tables_is_refused(tmp_path):
    with pytest.raises(DropRefusedError, match="holds no table"):
        guess_configuration(tmp_path)


NAMES = st.sampled_from(
    [
        "route",
        "BMP",
        "EMP",
        "mp",
        "AADT",
        "date",
        "year",
        "severity",
        "lat",
        "lon",
        "x",
        "y",
        "county",
        "lanes",
        "grade",
        "time",
    ]
)
AWKWARD = st.sampled_from(["", "1", "0", "2.5", "2022-01-20", "'''", "{0}", "\\", "\x7f#", '"a\nb = ""1"""', "Fatal"])


@settings(max_examples=15)
@given(st.lists(st.lists(st.tuples(NAMES, AWKWARD, AWKWARD), min_size=1, max_size=9), min_size=2, max_size=2))
def test_the_text_always_loads(tmp_path_factory, tables):
    files = {
        name: "\n".join(",".join(row) for row in zip(*columns, strict=True)) + "\n"
        for name, columns in zip(("roads \"2'", "crashes{a}"), tables, strict=True)
    }
    found = guess(tmp_path_factory.mktemp("drop"), **files)
    parse_settings(found.text)
    assert found.text.count("# TODO: ") == len(found.undecided)


# Washington's four circumstances are in numeric codes, and one of Brazil's crash types is ambiguous. Neither
# has a column for cyclists, which is a question too.
@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "most_undecided", "unit"), [("washington", 6, "mi"), ("montana", 0, "mi"), ("brazil-south", 5, "km")]
)
def test_the_real_networks_feeds_and_most_columns_are_found(shared, name, most_undecided, unit):
    found = guess_configuration(shared / "data" / name)
    guessed, example = parse_settings(found.text), parse_settings((EXAMPLES / f"{name}.toml").read_text())
    assert {feed: len(getattr(guessed, feed)) for feed in FEEDS} == {
        feed: len(getattr(example, feed)) for feed in FEEDS
    }
    assert len(found.undecided) <= most_undecided
    assert guessed.network.measure_unit == unit

    def mapped(configuration):
        sources = [source for feed in FEEDS for source in getattr(configuration, feed)]
        return {(source.table.name, *pair) for source in sources for pair in source.columns.items()}

    same = len(mapped(guessed) & mapped(example)) / len(mapped(example))
    print(f"{name}: {same:.0%} of the example's columns")
    assert same > 0.7
    if name == "washington":  # Its plain route number would put the spurs' crashes on the main line.
        assert "The format gives: route_id" in found.text and "route_id" not in guessed.crashes[0].columns
    else:
        assert guessed.crashes[0].columns.get("route_id") == example.crashes[0].columns.get("route_id")


def test_two_systems_of_measure_are_a_question_and_all_filters_are_one(tmp_path):
    inventory = "Route,BMP,EMP,Begin ARM,End ARM,AADT,Roadbed\n"
    inventory += "90,0,1,0,1,900,main\n90,1,2,1.4,2.4,,main\n90,0,1,0,1,50,frontage\n"
    found = guess(tmp_path, log=inventory, collisions=CRASHES)
    assert "BMP and Begin ARM differ in 33%" in " ".join(found.undecided)
    network = network_of(tmp_path, found.text.replace("# filter = ", "filter = "))
    assert network.sites.select("to_measure", "aadt").rows() == [(1, 900)]


def test_near_misses_do_not_win_by_coming_first(tmp_path):
    log = "Route,BMP,EMP,TRUCK_AADT,FUTURE_AADT,AADT_2019,AADT_2022,AADT_2095\nUS-2,0,1,400,9000,900,1000,7000\n"
    header = "Report Date,Crash Date,Route,MP,Fatalities,Serious Injuries,Minor Injuries,Possible Injuries"
    found = guess(tmp_path, log=log, collisions=crash_file(header, ["2022-01-05,US 2,0.5,0,0,0,1"]))
    assert found.undecided == []
    network = network_of(tmp_path, found.text)
    assert network.sites["aadt"].to_list() == [1000]
    assert {(str(day), level) for day, level in network.crashes["date", "severity"].rows()} == {("2022-01-05", "C")}


def test_a_weather_file_that_needs_a_setting_is_a_question(tmp_path):
    asos = "station,valid,tmpf,p01i\nBZN,2022-01-01 00:56,20,0\n"
    found = guess(tmp_path, log=INVENTORY, collisions=CRASHES, asos=asos)
    assert parse_settings(found.text).weather[0].files == ("asos.csv",)
    assert "Set `timezone` under [[weather]]" in found.undecided[0]
