"""A JSON list of records is a table like any other."""

import json

import pytest

from roadrisk.pipeline.feeds.plan.init import guess_configuration
from roadrisk.schemas.errors import DropRefusedError
from tests.pipeline.feeds.drops import content, read, write

RECORDS = [
    {"crash_id": 1, "date": "2020-01-15", "route_id": "090", "measure": 0.28},
    {"measure": "1.5", "crash_id": "2", "date": "2020-06-20T00:00:00.000", "route_id": "090", "note": None},
    {"crash_id": 3, "date": "2020-12-25", "route_id": "090", "measure": 4.975, "units": ["car", "car"]},
]


def read_json(text, config="", name="crashes.json"):
    return read({"crashes.csv": None, name: text}, config).drop.crashes


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_records_give_what_the_same_csv_does(encoding):
    crashes = read_json(json.dumps(RECORDS, indent=2).encode(encoding))
    assert content(crashes) == content(read({}).drop.crashes)


def test_a_long_id_keeps_its_digits_and_a_nested_field_is_a_column():
    records = [{"crash_id": 12345678901234567890123, "date": "2020-01-15", "route_id": "090", "at": {"mile": 1.5}}]
    crashes = read_json(json.dumps(records), "crashes.columns.measure = 'at.mile'")
    assert crashes.select("crash_id", "measure").row(0) == ("12345678901234567890123", 1.5)


def test_a_draft_finds_records_and_passes_over_other_json(tmp_path):
    files = {"crashes.csv": None, "export.json": json.dumps(RECORDS), "about.json": '{"name": "export"}'}
    draft = guess_configuration(write(tmp_path, files)).text
    assert 'files = "export.json"' in draft
    assert "about.json" not in draft


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (json.dumps(RECORDS)[:-20], "cannot be read as JSON"),
        (json.dumps([RECORDS[0], [1, 2]]), "Item 2 of crashes.json"),
        (json.dumps([RECORDS[0] | {"crash_id": at} for at in range(1000)]), "exactly 1,000 records"),
        ("[" * 100_000, "cannot be read as JSON"),
    ],
    ids=["cut short", "a list", "a first page", "too deep"],
)
def test_records_that_are_not_whole_are_refused(text, cause):
    with pytest.raises(DropRefusedError, match=cause):
        read_json(text)


def test_people_who_are_nested_in_their_crash_give_its_worst_injury():
    people = [{"injury": "No apparent injury"}, {"injury": "Fatal injury"}, {"age": 3}]
    crashes = read_json(json.dumps([RECORDS[0] | {"people": people}]), "crashes.columns.severity = 'people.injury'")
    assert crashes["severity"].to_list() == ["K"]
