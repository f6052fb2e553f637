"""A project's benefit, on our forecast and as a funder computes it."""

import csv
import shutil
import subprocess
from datetime import date

import numpy as np
import openpyxl
import polars as pl
import pytest

from roadrisk.pipeline.study.request import parts_of_options
from roadrisk.pipeline.study.run import open_run
from roadrisk.pipeline.study.study import make_studies
from roadrisk.pipeline.study.valuing import Valuation, multiplied, steps_between
from roadrisk.pipeline.treatments.effects import combined_cmf
from roadrisk.schemas.errors import ConfigurationError
from tests.pipeline.study.studies import (
    CORNER,
    CORNER_ID,
    ITS_SIGNALS,
    ITS_SITES,
    STRETCH,
    TOWN,
    changed_town,
    studied,
    table,
    written,
)

FUNDERS_COSTS = {"K": 3_276_000, "A": 3_276_000, "B": 213_000, "C": 121_000, "O": 20_000}


@pytest.fixture(scope="module")
def run():
    return open_run(TOWN)


def project_at(run, place, *treatments):
    study = make_studies(run, parts_of_options(place, treatments, "1M", []), None, None, has_names=False)[0]
    return study, study.projects[0]


@pytest.fixture
def funders_corner(tmp_path):
    """Five years with 2 KA, 3 B, 4 C and 10 O."""

    def change(crashes):
        own = crashes.filter(site_id=CORNER_ID).head(19).with_columns(severity=pl.Series([*"KABBBCCCC", *"O" * 10]))
        return pl.concat([crashes.filter(pl.col("site_id") != CORNER_ID), own])

    return changed_town(tmp_path, crashes=change)


def test_the_funders_example(tmp_path, funders_corner):
    """10 years x 15 % x (2 x 3,276,000 + 3 x 213,000 + 4 x 121,000 + 10 x 20,000) / 5 years / 200,000."""
    study = studied(tmp_path / "out", CORNER, "signing", run=funders_corner, cost="200000")
    assert study["observed_benefit_cost"] == pytest.approx(11.8125, rel=1e-12)
    assert "$236,250 × 10 years = $2,362,500. Ratio: $2,362,500 ÷ $200,000 = 11.81" in study.text
    assert "The funder's list; own.csv, row 2" in study.text


def test_the_funders_costs_and_rate_are_settings(tmp_path, funders_corner):
    text = "[funder]\ndiscount_rate = 0.05\nsignal_costs_usd = { K = 1000, A = 100, B = 10, C = 1, O = 0 }"
    study = studied(
        tmp_path / "out", CORNER, "signing", run=funders_corner, cost="1", config=written(tmp_path / "f.toml", text)
    )
    assert study["observed_benefit_usd"] == pytest.approx(0.15 * 1134 / 5 * 7.721735)  # The annuity of 10 years at 5 %.


@pytest.mark.parametrize("treatment", ["backplates", "lpi"])
def test_one_treatment_at_one_site_has_the_ratio_that_the_run_published(tmp_path, treatment):
    listed = table("treatments").filter(site_id=CORNER_ID, treatment=treatment).row(0, named=True)
    study = studied(tmp_path, CORNER, treatment, cost=str(listed["first_cost_usd"]))
    assert study["benefit_cost"] == pytest.approx(listed["benefit_cost"], rel=1e-4)
    assert study["benefit_cost"] == study["benefit_usd"] / study["cost_usd"]
    assert study["ka_saved"] == pytest.approx(listed["ka_saved"])


def test_a_road_diet_and_a_signal_treatment_are_one_project_with_its_intersections(tmp_path):
    """The road diet lasts 20 years at 0.742 for injuries and 0.672 for the rest; the interval 10, at 0.741."""
    study = studied(tmp_path, STRETCH, "road_diet", "lpi", cost="2M")
    crashes = table("crashes").filter(pl.col("site_id").is_in(ITS_SITES))
    is_major = table("intersections").filter(pl.col("major_route_id") != "Grand Ave")["site_id"].implode()
    diet = (
        pl.when(pl.col("site_id").is_in(is_major)).then(1).when(pl.col("severity") == "O").then(0.672).otherwise(0.742)
    )
    interval = pl.when(pl.col("site_id").is_in(ITS_SIGNALS), "pedestrian").then(0.741).otherwise(1)
    years_saved = 10 * (1 - diet * interval) + 10 * (1 - diet)
    benefit = crashes.select((years_saved * pl.col("severity").replace_strict(FUNDERS_COSTS)).sum() / 5).item()
    assert study["observed_benefit_usd"] == pytest.approx(benefit)
    assert study["project"] == "Road diet, four lanes to three + Leading pedestrian interval at 3 intersections"
    assert len(study["alternatives"]) == 1 and study["cost_usd"] == 2e6
    assert study["benefit_low_usd"] < study["benefit_usd"] < study["benefit_high_usd"]
    assert "It suits only if it is undivided. That is not so here." in study.text
    assert "At 3 intersections: Grand Ave & Walnut St" in study.text
    assert "Gates et al. 2007" in study.text and "CMF Clearinghouse 875" in study.text


def test_treatments_with_different_lives_by_hand():
    """$100 a year. CMFs of 0.8 for 2 years and 0.5 for 3.5: (0.8 x 0.5) ^ 0.5 is worse than 0.5 alone, which stands."""
    one = np.ones((1, 1))
    ours = Valuation(100 * one, one, np.array([[0.8, 0.5]]), np.array([2, 3.5]), combined_cmf, 0.1, 3)
    assert ours.benefit == pytest.approx(50 / 1.1 + 50 / 1.1**2 + 50 / 1.1**3)
    funders = Valuation(100 * one, one, ours.cmfs, ours.lives, multiplied, 0)
    assert funders.benefit == pytest.approx(60 * 2 + 50 * 1.5)


def test_injuries_that_the_records_lump_with_damage_only_are_a_step_of_their_own():
    """Ten crashes, all recorded as O at $1, of which we take two to be B at $11."""
    costs, life = np.array([[0, 0, 11, 0, 1, 1]]), np.ones(1)
    funders, ours = (
        Valuation(np.array([row]), costs, np.array([[0.5]]), life, multiplied, 0)
        for row in ([0, 0, 0, 0, 10, 0], [0, 0, 2, 0, 8, 0])
    )
    assert [(name, benefit) for name, _, benefit in steps_between(funders, ours, ("B", "C"))] == [
        ("Injuries that the records do not tell", 15)
    ]


@pytest.mark.parametrize("seed", range(6))
def test_every_crash_is_in_one_group_and_the_steps_lead_from_one_benefit_to_the_other(run, seed):
    random = np.random.default_rng(seed)
    names = random.choice([each.id for each in run.catalogue.treatments if not each.is_on_curves], 4, replace=False)
    study, project = project_at(run, [STRETCH, CORNER, "Grand Ave:9z6sj42km"][seed % 3], "signing", *names)
    figures, sheet = project.figures, project.figures.sheet
    assert sheet.forecast.sum() == pytest.approx(study.expected.crashes)
    assert sheet.observed.sum(axis=1).tolist() == np.bincount(sheet.of_crashes, minlength=len(sheet.labels)).tolist()
    assert sheet.observed.sum() == study.counts.crashes
    assert figures.ours.saved.sum() < study.expected.crashes
    assert list(steps_between(figures.funders, figures.ours))[-1][2] == pytest.approx(figures.ours.benefit)


def test_work_for_one_corner_is_not_credited_with_the_whole_street(run):
    _, project = project_at(run, STRETCH, "all_way_stop")
    assert project.works[0].offer.rows.height == 1
    assert "It does not suit if it is an arterial" in " ".join(project.doubts)


def test_treatments_that_do_each_others_job_and_a_cost_that_is_too_low_are_told(run):
    _, project = project_at(run, STRETCH, "roundabout_from_signal", "backplates")
    assert "are not built together" in project.cautions[0] and "far below the $10,5" in project.cautions[1]


def test_a_treatment_of_crashes_that_the_records_do_not_tell_saves_nothing_and_says_why(tmp_path):
    run = changed_town(tmp_path, patterns=lambda rows: rows.filter(pl.col("pattern") != "pedestrian"))
    study = studied(tmp_path / "out", CORNER, "lpi", run=run, cost="10k")
    assert study["benefit_usd"] is None and study["benefit_cost"] is None
    assert "it acts on pedestrian crashes, which the records do not tell" in study.text


def test_alternatives_stand_side_by_side_and_a_placeholder_cost_shows_no_ratio(tmp_path):
    study = studied(
        tmp_path / "all", CORNER, "lpi", cost="10k", alternatives=["backplates + Road lighting=50k", "signal_rebuild"]
    )
    first, second, third = study["alternatives"]
    assert second["treatments"] == ["backplates", "segment_lighting"] and second["cost_usd"] == 50_000
    assert (
        first["benefit_cost"]
        == study["benefit_cost"]
        == studied(tmp_path / "one", CORNER, "lpi", cost="10k")["benefit_cost"]
    )
    assert third["cost_is_placeholder"] and third["cost_usd"] == 500_000 + 25_000
    ratios = " ".join(f"{each['benefit_cost']:,.2f}" for each in (first, second))
    assert f"Ratio on our forecast {ratios} –" in study.text


@pytest.mark.parametrize(
    ("treatments", "cost", "message"),
    [
        (["road_deit"], None, "not a known treatment.\nThe nearest are: road_diet"),
        (["rumble strips"], None, "fits several treatments.\nThe nearest are: centerline_rumble"),
        (["lpi"], "0", "gives no ratio"),
        (["lpi"], "-5", "is negative"),
        (["lpi"], "lots", "is no amount"),
        ([], "5k", "no --treatment"),
    ],
)
def test_a_project_that_cannot_be_appraised_is_refused(tmp_path, treatments, cost, message):
    with pytest.raises(ConfigurationError, match=message):
        studied(tmp_path, CORNER, *treatments, cost=cost)


def recalculated(path, changes=None):
    """The summary's rows. Saving with openpyxl drops every stored result, so LibreOffice must work them out."""
    program = shutil.which("soffice") or pytest.skip("LibreOffice is not installed")
    book = openpyxl.load_workbook(path)
    for row in book["Project 1"].iter_rows():
        if (value := (changes or {}).pop(row[0].value, None)) is not None:
            row[1].value = value
    assert not changes
    book.save(bare := path.with_name("bare.xlsx"))
    options = [f"-env:UserInstallation={path.parent.as_uri()}/profile", "--headless", "--outdir", path.parent]
    unformatted = "csv:Text - txt - csv (StarCalc):44,34,76,1,,0,false,false,false,false,false,-1"
    subprocess.run([program, "--convert-to", unformatted, *options, bare], check=True, capture_output=True)
    with path.with_name("bare-Summary.csv").open(encoding="utf-8", newline="") as file:
        return [[float(cell) for cell in row[2:7]] for row in csv.reader(file) if row[1].startswith("Project ")]


FIGURES = ("cost_usd", "benefit_usd", "benefit_cost", "observed_benefit_usd", "observed_benefit_cost")


@pytest.mark.slow
def test_libreoffice_works_out_the_pages_figures(tmp_path):
    others = ["red_light_cameras+protected_left+speed_cameras=900k", "signing=10k", "cable_barrier+signal=1M"]
    study = studied(tmp_path, STRETCH, "road_diet", "lpi", cost="2M", alternatives=others, since=date(2019, 3, 10))
    wanted = [[project[name] for name in FIGURES] for project in study["alternatives"]]
    assert np.array(recalculated(tmp_path / "study.xlsx")) == pytest.approx(np.array(wanted), rel=1e-9)
    stored = openpyxl.load_workbook(tmp_path / "study.xlsx", data_only=True)["Summary"].iter_rows(values_only=True)
    assert np.array([row[2:7] for row in stored if str(row[1]).startswith("Project ")]) == pytest.approx(
        np.array(wanted)
    )
    for project in study["alternatives"]:
        assert f"{project['benefit_cost']:,.2f}".replace("-", "−") in study.text


@pytest.mark.slow
def test_a_changed_input_of_the_workbook_gives_what_a_new_study_would(tmp_path):
    studied(tmp_path / "first", CORNER, "signing", "backplates", cost="200k")
    changes = {"Cost of the project": 300_000, "1. Better signs": 27.5, "1. Better signs: all kinds": 0.6}
    own = written(tmp_path / "own.csv", "treatment,cmf,life_years\nsigning,0.6,27.5")
    config = written(tmp_path / "own.toml", f'[programme]\ntreatment_files = "{own.name}"')
    again = studied(tmp_path / "second", CORNER, "signing", "backplates", cost="300k", config=config)
    assert recalculated(tmp_path / "first/study.xlsx", changes)[0] == pytest.approx([again[name] for name in FIGURES])
