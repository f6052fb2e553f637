import csv
import math
import shutil
import subprocess
from dataclasses import replace
from datetime import datetime, time

import openpyxl
import polars as pl
import pytest

from roadrisk.pipeline.publish.workbook import write_workbook
from roadrisk.schemas.settings import Settings
from tests.pipeline.publish.results import FORMULA, ROUTES, SCRIPT
from tests.pipeline.publish.town import NAMES

LISTS = {
    "Segments": "hotspots",
    "Intersections": "intersections",
    "Corridors": "corridors",
    "Projects": "programme_projects",
    "Programme": "programme",
    "Field checks": "field_checks",
    "Sites left out": "sites_left_out",
    "Evaluation": "evaluation",
    "Evaluation years": "evaluation_years",
}


@pytest.fixture(scope="module")
def book(town_run):
    return openpyxl.load_workbook(town_run / "results.xlsx")


def cells(sheet, heading):
    return next(column[1:] for column in sheet.columns if column[0].value == heading)


def values(sheet, heading):
    return [cell.value for cell in cells(sheet, heading)]


def test_each_list_has_the_figures_of_its_parquet_file_under_a_frozen_filter(book, town_run):
    for title, name in LISTS.items():
        sheet, table = book[title], pl.read_parquet(town_run / f"{name}.parquet").drop("geometry", strict=False)
        assert {column: values(sheet, column) for column in table.columns} == table.to_dict(as_series=False)
        assert (sheet.freeze_panes, sheet.auto_filter.ref) == ("A2", sheet.dimensions)
    assert values(book["Crashes"], "date")[0] == datetime(2021, 3, 4)
    assert values(book["Crashes"], "time")[0] == time(17, 30)
    assert values(book["Treatments"], "site_name") == [
        "Route 090, mile 0.00 to 1.00",
        *[NAMES[0]] * 3,
        NAMES[2],
        NAMES[11],
    ]


def test_text_stays_text(book):
    assert values(book["Segments"], "route_id")[:4] == list(ROUTES)
    assert {cell.data_type for sheet in book for row in sheet.rows for cell in row} == {"s", "n", "b", "d"}


def marked(sheet, heading):
    return [row for row, cell in enumerate(cells(sheet, heading)) if "placeholder" in cell.number_format]


def test_the_summary_leads_with_the_programme(book, town):
    about = list(book["About"].values)
    assert about[1] == ("Programme", town.notes["programme"]) and "Programme gap" not in dict(about)


def test_the_fixed_cost_is_a_placeholder_until_it_is_given_and_no_cost_is_none(book, town, tmp_path):
    assert marked(book["Projects"], "fixed_cost_usd") == [0, 1, 2]
    rough = {name: getattr(town, name).with_columns(cost_is_placeholder=True) for name in ("programme", "field_checks")}
    write_workbook(tmp_path, replace(town, **rough), Settings(programme={"project_fixed_usd": 25_000}))
    own = openpyxl.load_workbook(tmp_path / "results.xlsx")
    assert marked(own["Projects"], "fixed_cost_usd") == []
    assert [marked(own[title], "first_cost_usd") for title in ("Programme", "Field checks")] == [[0, 1, 2, 3], [0]]


def test_a_placeholder_cost_shows_in_its_cell(book):
    for title in ("Programme", "Projects"):
        for heading in ("cost_usd", "first_cost_usd", "benefit_cost"):
            assert marked(book[title], heading) == [0]
    assert cells(book["Programme"], "benefit_usd")[0].number_format == "$#,##0"


def test_columns_are_explained(book):
    meanings = {(sheet, column): meaning for sheet, column, _, meaning in book["Columns"].values}
    assert meanings["Intersections", "legs"].startswith("The roads that leave it")


def test_a_cut_list_keeps_the_worst_sites_and_says_where_the_rest_is(town, tmp_path):
    odd = town.evaluation.with_columns(name=pl.Series([" a\x00b & c ", "_x0041_"]), cmf=pl.Series([math.nan, math.inf]))
    results = replace(town, evaluation=odd, programme=town.programme.clear())
    write_workbook(tmp_path, results, Settings(network={"name": "{=1+1}"}, report={"workbook_rows": 2}))
    book = openpyxl.load_workbook(tmp_path / "results.xlsx")
    assert "x12" not in values(book["Treatments (first 2)"], "site_id")
    about = dict(book["About"].values)
    assert "treatments.csv" in about["Sheet Treatments (first 2)"] and book["Programme"].max_row == 1
    assert [cell.data_type for cell in book["About"]["B"] if cell.value == "{=1+1}"] == ["s"]
    read = pl.read_excel(tmp_path / "results.xlsx", sheet_name="Evaluation", columns=["name"])
    assert read["name"].to_list() == [" a b & c ", "_x0041_"]
    assert values(book["Evaluation"], "cmf") == [None, None]


@pytest.mark.slow
def test_libreoffice_reads_the_same_figures(town_run, tmp_path):
    program = shutil.which("soffice") or pytest.skip("LibreOffice is not installed")
    every_sheet_unformatted = "csv:Text - txt - csv (StarCalc):44,34,76,1,,0,false,true,false,false,false,-1"
    options = [f"-env:UserInstallation={tmp_path.as_uri()}/profile", "--headless", "--outdir", tmp_path]
    subprocess.run([program, "--convert-to", every_sheet_unformatted, *options, town_run / "results.xlsx"], check=True)
    with (tmp_path / "results-Intersections.csv").open(encoding="utf-8", newline="") as file:
        rows = list(csv.DictReader(file))
    table = pl.read_parquet(town_run / "intersections.parquet")
    assert [row["name"] for row in rows[:3]] == [NAMES[0], FORMULA, SCRIPT]
    for name in ("expected_ka", "expected_pedestrian", "observed_crashes"):
        assert [float(row[name]) for row in rows] == pytest.approx(table[name].to_list(), rel=1e-14)
    assert ",090," in (tmp_path / "results-Segments.csv").read_text(encoding="utf-8")
