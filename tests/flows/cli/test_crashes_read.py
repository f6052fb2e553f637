"""`validate --out` lists every crash as it was understood."""

from datetime import date, timedelta

import polars as pl
import pytest

from roadrisk.flows.cli.commands import validate_drop
from roadrisk.pipeline.feeds.read import inspect_drop
from roadrisk.schemas.errors import DropRefusedError, SurroundingsError
from tests.pipeline.feeds.drops import write

HEADER = "crash_id,date,route_id,measure,deaths,injuries,crash_type\n"
TWO_YEARS = "".join(f"{n},{date(2020, 1, 1) + timedelta(n)},090,{n % 40 / 10},0,{n % 2},Rear end\n" for n in range(731))
ONE_YEAR = "network.history_years = 1\n"


def read(tmp_path):
    return pl.read_parquet(tmp_path / "out/crashes_read.parquet")


def validate(tmp_path, files, as_of=None):
    validate_drop(write(tmp_path / "drop", files), None, as_of, tmp_path / "out")
    return read(tmp_path)


def test_every_year_is_listed_once_and_understood_alike(tmp_path):
    files = {
        "roadrisk.toml": ONE_YEAR,
        "crashes.csv": HEADER + TWO_YEARS + "old,2020-03-01,90,1,1,0,Pedestrian\nfar,2021-03-01,090,77,0,0,\n",
        "crashes_2.csv": HEADER + "5,2020-01-06,090,0.5,1,0,Rear end\nnew,2022-02-02,090,1,1,0,Pedestrian\n",
    }
    crashes = validate(tmp_path, files, date(2021, 12, 31))
    assert crashes.height == crashes["crash_id"].n_unique() == 734
    assert dict(crashes["fate"].value_counts().rows()) == {"used": 365, "outside_period": 368, "off_network": 1}
    facts = {row[0]: row[1:] for row in crashes["crash_id", "severity", "crash_group", "pedestrian", "route_id"].rows()}
    assert facts["old"] == facts["new"] == ("K", "pedestrian", True, "090")
    assert facts["5"] == ("K", "rear_end", False, "090")
    used, far = crashes.filter(fate="used"), crashes.filter(crash_id="far")
    assert set(used["placed_by"]) == {"measure"} and used["site_id"].str.starts_with("090:").all()
    assert far["site_id", "placed_by", "crash_group"].row(0) == (None, None, None) and far["reason"].item()
    assert crashes["time", "bicycle", "motorcycle", "latitude"].count().row(0) == (0, 0, 0, 0)
    assert pl.read_csv(tmp_path / "out/crashes_read.csv", infer_schema=False).shape == crashes.shape


def test_a_crash_that_is_moved_past_as_of_is_listed_as_it_was_known(tmp_path):
    files = {"crashes.csv": HEADER + TWO_YEARS, "crashes_2.csv": HEADER + "730,2022-01-01,090,1.0,1,0,Rear end\n"}
    crashes = validate(tmp_path, files, date(2021, 12, 31))
    assert crashes.filter(crash_id="730")["date", "severity", "fate"].rows() == [(date(2021, 12, 31), "O", "used")]


def test_a_summary_has_a_row_for_each_crash(tmp_path):
    rows = "year,route_id,measure,crash_count\n2020,090,1,3\n2021,090,1,2\n2021,090,2,0\n2021,090,9,1\n"
    crashes = validate(tmp_path, {"crashes.csv": rows, "roadrisk.toml": ONE_YEAR})
    assert crashes["fate"].to_list() == ["outside_period"] * 3 + ["used"] * 2 + ["off_network"]


@pytest.mark.parametrize(
    ("files", "as_of", "fate"),
    [
        ({"roads.csv": None}, None, "drop_refused"),
        ({}, date(2010, 1, 1), "drop_refused"),
        ({"roads.csv": "route_id,from_measure,to_measure\nZ,0,1\n"}, None, "off_network"),
    ],
)
def test_a_refused_drop_has_its_crashes_listed(tmp_path, files, as_of, fate):
    with pytest.raises(DropRefusedError):
        validate(tmp_path, {"crashes.csv": HEADER + TWO_YEARS} | files, as_of)
    assert read(tmp_path).group_by("fate", "severity").len().sort("severity").rows() == [
        (fate, "C", 365),
        (fate, "O", 366),
    ]


def test_a_drop_without_crashes_lists_none(tmp_path):
    with pytest.raises(DropRefusedError):
        validate(tmp_path, {"crashes.csv": None})
    assert read(tmp_path).is_empty() and "severity" in read(tmp_path)


def test_validate_names_a_missing_month_as_a_run_does(tmp_path, caplog):
    rows = "".join(line for line in TWO_YEARS.splitlines(keepends=True) if "2020-05-" not in line)
    validate(tmp_path, {"crashes.csv": HEADER + rows})
    assert "few or no crashes in 2020-05." in caplog.text


def test_a_file_that_changes_while_it_is_read(tmp_path, monkeypatch):
    def read_then_append(folder, *others):
        inspection = inspect_drop(folder, *others)
        with (folder / "crashes.csv").open("a") as file:
            file.write("4,2020-1")
        return inspection

    monkeypatch.setattr("roadrisk.pipeline.feeds.read.inspect_drop", read_then_append)
    with pytest.raises(SurroundingsError, match=r"changed while it was being read: crashes\.csv"):
        validate(tmp_path, {})
