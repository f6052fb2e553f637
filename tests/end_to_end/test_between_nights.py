"""What one night hands to the next, and what it hands to its readers."""

import base64
import gzip
import json
import re
from datetime import date, timedelta
from functools import partial

import polars as pl
import pytest

from roadrisk.pipeline.simulate import simulate, simulate_town
from tests.end_to_end import faults
from tests.end_to_end.conftest import QUICK, Agency
from tests.end_to_end.launcher import history, run_record

pytestmark = pytest.mark.slow

NARRATIVES = ("Other: child Zzname, age 9, ran out", "void Zzname fell", "Zzname " + "ran into the road and " * 5)
REPORT_NUMBER, TIME = "RPT-77", "03:47"


def table(agency, name):
    return pl.read_parquet(agency.out / f"latest/{name}.parquet")


def report_text(agency):
    """With the data that the page unpacks, and without the libraries."""
    page = (agency.out / "latest/report.html").read_text()
    packed = re.search(r'id="report-data">([^<]*)<', page)
    return page[: packed.start()] + gzip.decompress(base64.b64decode(packed[1])).decode()


def passed_around(agency):
    """The text of every file that must hold nothing about anyone, by name."""
    run = agency.out / "latest"
    files = [run / "run.json", run / "notices.csv", *(run / "validation").rglob("*.html"), *agency.models.rglob("*")]
    texts = {str(file): file.read_text(errors="replace") for file in files if file.is_file()}
    return texts | {"report.html": report_text(agency)}


def leaks(agency, *canaries):
    sought = "|".join(map(re.escape, canaries))
    found = {name: re.search(f"(?i)(?:{sought})", text) for name, text in passed_around(agency).items()}
    return {name: hit.string[max(hit.start() - 150, 0) : hit.end() + 50] for name, hit in found.items() if hit}


def plant_narratives(path):
    """Each column gets each narrative in a row of its own."""
    rows = pl.read_csv(path, infer_schema=False)
    if "crash_id" in rows:
        rows = rows.with_columns(crash_id=REPORT_NUMBER + pl.col("crash_id"))
    if path.stem == "crashes":
        rows = rows.with_columns(rows["time"].clone().scatter(range(0, rows.height, 50), TIME), status=pl.lit("ok"))
        rows = pl.concat([rows, rows.head(1).with_columns(date=pl.lit("2025-06-01"))])
    spots = iter(range(rows.height - 2, 0, -7))
    planted = [
        column.clone().scatter([next(spots) for _ in NARRATIVES], list(NARRATIVES))
        for column in rows
        if column.name != "crash_id"
    ]
    rows.with_columns(planted).write_csv(path)


def test_nothing_that_is_passed_around_holds_free_text_report_numbers_times_or_folders(roadrisk, tmp_path):
    agency = Agency(tmp_path / "secret server")
    simulate(agency.drop, miles=60, years=5, seed=3, feeds=("roads", "volumes", "crashes", "vehicles", "barriers"))
    for name in ("crashes", "vehicles"):
        plant_narratives(agency.drop / f"{name}.csv")
    (agency.drop / "projects.csv").write_text(f'7,"{NARRATIVES[0]}",2021-03-01,2021-05-01,4.5\n8,b,2021-03-01,,2.5\n')
    (agency.drop / "own.csv").write_text("treatment,cost_usd\nlpi,1250\n")
    agency.configure(f'{QUICK}[programme]\ntreatment_files = ["own.csv"]\n[limits]\nmax_rejected_share = 0.5')
    canaries = ("Zzname", REPORT_NUMBER, TIME + '"', "secret server", str(tmp_path))
    roadrisk(*agency.command("run")).expect(0)
    assert leaks(agency, *canaries) == {}
    said = {notice["code"] for kind in ("warnings", "notes") for notice in run_record(agency.out)[kind]}
    assert {"file_skipped", "crash_id_reused", "values_set_missing", "column_unused"} <= said
    assert NARRATIVES[0] in table(agency, "rejected")["raw_value"]

    agency.configure("[report]\ncrash_ids = true\n[sites]\nmin_length_mi = 0.11")
    (agency.out / "latest/run.json").write_text("{")
    roadrisk(*agency.command("run"), fault=partial(faults.training_is_denied, agency.models / "bundles")).expect(0)
    assert {"last_run_unreadable", "retraining_failed"} <= set(history(agency.out)[-1]["warnings"])
    assert leaks(agency, "Zzname", *canaries[3:]) == {}
    assert list(leaks(agency, REPORT_NUMBER)) == ["report.html"] and f'"{TIME}"' in report_text(agency)


def test_a_towns_files_hold_none_of_them_either(roadrisk, tmp_path):
    agency = Agency(tmp_path)
    simulate_town(agency.drop, blocks=300, seed=3)
    plant_narratives(agency.drop / "crashes.csv")
    streets = json.loads((agency.drop / "roads.geojson").read_text())
    for feature, narrative in zip(streets["features"], NARRATIVES, strict=False):
        feature["properties"] |= {"functional_class": narrative, "lanes": narrative, "status": narrative}
    (agency.drop / "roads.geojson").write_text(json.dumps(streets))
    agency.configure(QUICK)
    roadrisk(*agency.command("run")).expect(0)
    assert "codes_not_understood" in history(agency.out)[-1]["warnings"]
    assert leaks(agency, "Zzname", REPORT_NUMBER, TIME + '"', str(tmp_path)) == {}


def test_the_night_after_a_look_back_is_compared_with_the_night_before_it(roadrisk, agency):
    first = table(agency, "hotspots")
    agency.configure("keep_runs = 1")
    roadrisk(*agency.command("run", "--as-of", "2023-12-31")).expect(0)
    assert run_record(agency.out)["look_back"] and not table(agency, "hotspots")["previous_rank"].count()
    roadrisk(*agency.command("run")).expect(0)
    assert table(agency, "hotspots")["site_id", "previous_rank"].rows() == first["site_id", "site_rank"].rows()
    assert run_record(agency.out)["top_change"]["entered"] == []


def test_a_bundle_whose_as_of_lay_beyond_its_crashes_serves_the_nights(roadrisk, agency):
    roadrisk(*agency.command("train", "--as-of", "2026-01-15")).expect(0)
    roadrisk(*agency.command("score")).expect(0)
    assert run_record(agency.out)["bundle_id"] != history(agency.out)[0]["bundle_id"]


@pytest.mark.parametrize("as_of", [(), ("--as-of", "2025-12-31")])
def test_work_begun_since_the_last_crash_is_not_offered_but_planned_work_is(roadrisk, agency, as_of):
    offers = table(agency, "treatments").unique("site_id", keep="first", maintain_order=True).head(2)
    starts = [date.today() - timedelta(1), date.today() + timedelta(30)]
    projects = offers.select("treatment", project_id="site_id", intersection_id="site_id")
    projects.with_columns(start_date=pl.Series(starts), end_date=None).write_csv(agency.drop / "projects.csv")
    roadrisk(*agency.command("score", *as_of)).expect(0)
    offered = table(agency, "treatments")["site_id", "treatment"].rows()
    assert [offer in offered for offer in offers["site_id", "treatment"].rows()] == [False, True]


def shared_night(roadrisk, agency, command, drop, *more):
    roadrisk(command, drop, "--models", agency.models, "--out", agency.out, *more).expect(0)
    return run_record(agency.out)


def test_as_of_backwards(roadrisk, shared, tmp_path):
    drops, agency = shared / "faults/as-of-backwards", Agency(tmp_path)
    first = shared_night(roadrisk, agency, "run", drops / "night1")
    assert shared_night(roadrisk, agency, "score", drops / "night2")["as_of"] >= first["as_of"]


def test_built_offered_again(roadrisk, shared, tmp_path):
    agency = Agency(tmp_path)
    shared_night(roadrisk, agency, "run", shared / "faults/built-offered-again", "--budget", "300k")
    offers = table(agency, "treatments").filter(treatment="backplates").join(table(agency, "intersections"), "site_id")
    assert offers.height and not {"I21", "I23"} & set(offers["intersection_id"])


def test_report_numbers(roadrisk, shared, tmp_path):
    agency = Agency(tmp_path)
    shared_night(roadrisk, agency, "run", shared / "faults/report-numbers")
    assert leaks(agency, "Zzname", REPORT_NUMBER, '"03:13"') == {}
