"""The file of places that a study reads, and the folder that it writes."""

import json
import re
import subprocess
import sys

import openpyxl
import polars as pl
import pytest
import shapely
import xlsxwriter

from roadrisk.schemas.errors import ConfigurationError
from tests.pipeline.publish.results import FORMULA, MARKUP
from tests.pipeline.study.studies import (
    CORNER,
    CORNER_ID,
    STRETCH,
    TOWN,
    Studied,
    changed_town,
    studied,
    table,
    written,
)

PLACES = f"""project_id,place,treatment,cost_usd,status
P1,{STRETCH},road_diet,"$2,000,000",planned
P1,{CORNER},lpi,"$2,000,000",planned
P2,{STRETCH},backplates,50k,
,Grand Ave & Lake St,,,
P2,Grand Ave & Lake St,signal,1M,Cancelled
"""


def test_a_files_rows_are_parts_of_projects_and_projects_at_one_place_are_alternatives(tmp_path):
    every = studied(tmp_path / "out", places=written(tmp_path / "places.csv", PLACES))
    street, corner = (Studied(tmp_path / "out" / each["folder"]) for each in every["studies"])
    first, second = street["alternatives"]
    assert [first["project"], first["treatments"], first["cost_usd"]] == ["P1", ["road_diet", "lpi"], 2e6]
    assert "At Grand Ave & Walnut St." in street.text and street["place"] == STRETCH
    assert "The 2 rows of P1 each say $2,000,000" in street["cautions"][0]
    alone = studied(tmp_path / "alone", STRETCH, "backplates", cost="50k")
    assert second["benefit_cost"] == pytest.approx(alone["benefit_cost"])
    assert (corner["crashes"], corner["alternatives"]) == (14, [])
    assert every.crashes.height == 139 + 14
    assert pl.read_csv(tmp_path / "out/studies.csv")["project"].to_list() == ["P1", "P2", None]
    for link in re.findall(r'href="([^"]+/study.html)"', every.page):
        assert (tmp_path / "out" / link).exists()

    # A later study leaves nothing that could be taken for its own, and nothing of the user's goes.
    written(street.folder / "notes.txt", "mine")
    (tmp_path / "out").chmod(0o775)
    studied(tmp_path / "out", CORNER)
    assert (tmp_path / "out").stat().st_mode & 0o777 == 0o775
    left = sorted(str(path.relative_to(tmp_path / "out")) for path in (tmp_path / "out").rglob("*") if path.is_file())
    assert left == [f"{street.folder.name}/notes.txt", "crashes.csv", "study.html", "study.json"]


def as_excel(path, site):
    with xlsxwriter.Workbook(path := path.with_suffix(".xlsx")) as book:
        rows = [
            ["Candidates for 2027"],
            [],
            ["Location", "Treatment", "Cost"],
            [CORNER, "Leading pedestrian interval", 1e4],
        ]
        sheet = book.add_worksheet()
        for at, row in enumerate(rows):
            sheet.write_row(at, 0, row)
    return path


def as_geojson(path, site):
    point = json.loads(shapely.to_geojson(shapely.Point(site["longitude"], site["latitude"])))
    feature = {"type": "Feature", "geometry": point, "properties": {"treatment": "lpi", "cost_usd": 10_000}}
    return written(path.with_suffix(".geojson"), json.dumps({"type": "FeatureCollection", "features": [feature]}))


def with_decimal_commas(path, site):
    return written(
        path, f"lat;lon;treatment;cost\n{site['latitude']};{site['longitude']};lpi;10000\n".replace(".", ",")
    )


def by_streets(path, site):
    return written(path, "Street,Cross Street,Countermeasure,Cost ($000)\nGrand,Walnut,lpi,10")


def by_id(path, site):
    path.write_bytes(f"intersection_id\ttreatment\tcost_usd\r\n{CORNER_ID}\tLPI\t10 000\r\n\t\t\r\n".encode("utf-16"))
    return path


@pytest.mark.parametrize("saved", [as_excel, as_geojson, with_decimal_commas, by_streets, by_id])
def test_a_file_as_people_save_it(tmp_path, saved):
    site = table("intersections").filter(site_id=CORNER_ID).row(0, named=True)
    study = studied(tmp_path / "out", places=saved(tmp_path / "places.csv", site))
    assert [study["site_ids"], study["treatments"], study["cost_usd"]] == [[CORNER_ID], ["lpi"], 10_000]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (
            f"place\n{CORNER}\nGrand & Oz\nOak & Grand",
            "(?s)places.csv, row 3: .*not found.*\nplaces.csv, row 4: .*several",
        ),
        (f"place,treatment\n{CORNER},lpj", "places.csv, row 2: `lpj` is not a known treatment"),
        (f"place,treatment,cost_usd\n{CORNER},lpi,#REF!", "`#REF!` of places.csv, row 2"),
        (f"place,treatment\n{CORNER},lpi\n,lpi", "places.csv, row 3: There is no place"),
        ("route_id,from_measure,to_measure\nGrand Ave,one,2", "row 2, column from_measure: `one` is no number"),
        ("project_id,place,treatment,cost\n" + f"P,{CORNER},lpi,5\n" * 2 + f"P,{CORNER},lpi,6", "`P` repeat a cost"),
        (f"place,Design cost,Building cost\n{CORNER},1,2", "has both `Design cost` and `Building cost`"),
        (f"place,treatment,cost_usd\n{CORNER},lpi,n/a", "`n/a` of places.csv, row 2 is no amount"),
        ("size,colour\na,b", "has no row with a place"),
    ],
)
def test_a_bad_row_is_named(tmp_path, text, message):
    with pytest.raises(ConfigurationError, match=message):
        studied(tmp_path / "out", places=written(tmp_path / "places.csv", text))


def test_a_study_never_replaces_a_drops_crashes_or_a_runs(tmp_path):
    run, own = changed_town(tmp_path), written(tmp_path / "crashes.csv", "mine")
    written(tmp_path / "study.json", '{"mine": 1}')
    for out, message in ((tmp_path, "would replace .*crashes.csv"), (run, "within the run"), (own, "is a file")):
        with pytest.raises(ConfigurationError, match=message):
            studied(out, CORNER, run=run)
    assert own.read_text() == "mine"


def test_a_users_text_stays_text(tmp_path):
    def renamed(sites):
        names = [name for name in ("name", "spoken_name") if name in sites]
        return sites.with_columns(pl.col(names) + MARKUP)

    def change(record):
        record["settings"]["network"]["name"] = record["settings"]["report"]["legal_notice"] = FORMULA + MARKUP

    run = changed_town(
        tmp_path,
        record=change,
        basis__sites=renamed,
        diagram_legs=lambda legs: legs.with_columns(street=pl.lit(MARKUP)),
    )
    pl.DataFrame(
        {"treatment": "own", "title": FORMULA + MARKUP, "cmf": 0.9, "life_years": 5, "study": MARKUP}
    ).write_csv(tmp_path / "own.csv")
    rows = {"project_id": [FORMULA, f"../{MARKUP}"], "place": [STRETCH, CORNER], "treatment": "own", "cost_usd": 1000}
    pl.DataFrame(rows).write_csv(tmp_path / "places.csv")
    config = written(tmp_path / "own.toml", '[programme]\ntreatment_files = "own.csv"')
    every = studied(tmp_path / "out", run=run, places=tmp_path / "places.csv", config=config)
    for study in (every, *(Studied(every.folder / each["folder"]) for each in every["studies"])):
        assert study.folder.is_relative_to(every.folder) and ".." not in study.folder.name
        assert MARKUP in study.text and "<img" not in study.page and "<script" not in study.page
    assert pl.read_csv(every.folder / "studies.csv")["project"][0] == f"'{FORMULA}"
    book = openpyxl.load_workbook(every.folder / every["studies"][0]["folder"] / "study.xlsx")
    texts = [cell for sheet in book for row in sheet.iter_rows() for cell in row if FORMULA in str(cell.value)]
    assert len(texts) > 3 and {cell.data_type for cell in texts} == {"s"}


def test_the_page_has_no_report_number_time_path_or_raw_id_unless_asked(tmp_path):
    run = changed_town(tmp_path, crashes=lambda crashes: crashes.with_columns(crash_id="SECRET" + pl.col("crash_id")))
    study = studied(tmp_path / "out", STRETCH, "road_diet", "lpi", "protected_left", run=run, cost="1M")
    time = table("crashes").filter(pl.col("time").dt.minute().is_between(1, 58), site_id=CORNER_ID)["time"][0]
    assert "SECRET" not in study.page and f"{time:%H:%M}" not in study.text and str(tmp_path) not in study.page
    assert re.findall(r"\b[a-z]+_[a-z_]+\b", study.text) == []
    asked = studied(
        tmp_path / "out", CORNER, run=run, config=written(tmp_path / "own.toml", "[report]\ncrash_ids = true")
    )
    assert "SECRET" in asked.text and f"{time:%H:%M}" in asked.text


def test_the_command_needs_no_prefect_and_no_model_and_gives_status_2_for_an_unknown_place(tmp_path):
    def command(place):
        words = ["-X", "importtime", "-m", "roadrisk", "study", TOWN, "--place", place, "--out", tmp_path]
        return subprocess.run([sys.executable, *words], capture_output=True, text=True, check=False)

    done, refused = command(CORNER), command("Grand and Wallnutt Crescent West & Oz")
    assert (done.returncode, refused.returncode) == (0, 2)
    assert "All crashes: 39." in done.stdout and "nearest matches" in refused.stderr
    assert not re.findall(r"\| +(prefect|catboost|great_expectations|pandas|scipy\.stats)$", done.stderr, re.MULTILINE)
