"""Treatments that are laid on treatments."""

from dataclasses import replace
from datetime import date

import numpy as np
import polars as pl
import pytest

from roadrisk.pipeline.core.notices import Notices
from roadrisk.pipeline.evaluation.timeline import cut_pieces
from roadrisk.pipeline.network.works import Works
from roadrisk.pipeline.simulate import Treatment
from tests.pipeline.evaluation.towns import YEARS, built, evaluated, holds, pooled, town_with, with_counts

FIRST, MIDDLE, LAST = range(0, 450, 3), range(1, 450, 3), range(2, 450, 3)


def study(city, cmfs, *groups, works=None):
    """Each site has some five crashes a year, times the CMF of each treatment that stands there."""
    random = np.random.default_rng(2)
    mean = random.gamma(4, 1.25, (len(city), 1)) * np.ones(len(YEARS))
    for name, sites, year in groups:
        mean[np.ix_(sites, year < YEARS)] *= cmfs[name]
    counts = random.poisson(mean)
    return evaluated(with_counts(city, counts), works or built(*groups), notices := Notices()), counts, notices


def names(table):
    return table.filter(level="treatment")["name"].to_list()


@pytest.mark.parametrize("later", [2021, 2022, 2023])
def test_two_treatments_that_share_half_their_sites_are_both_recovered(city, later):
    cmfs = {"signs": 0.6, "paint": 0.85}
    table, _, notices = study(city, cmfs, ("signs", [*FIRST, *MIDDLE], 2021), ("paint", [*MIDDLE, *LAST], later))
    for name, cmf in cmfs.items():
        row = pooled(table, name=name)
        assert row["projects"] == 300 and row["cmf"] == pytest.approx(cmf, abs=0.05) and holds(row, cmf)
    assert not notices.items
    assert table.filter(name="paint 1")["sentence"].item().endswith("Other treatments there are allowed for.")


def test_a_treatment_that_does_nothing_gets_no_credit_for_the_one_that_it_always_comes_with(city):
    table, *_ = study(city, {"signs": 0.6, "paint": 1}, ("signs", [*FIRST, *MIDDLE], 2022), ("paint", MIDDLE, 2022))
    row = pooled(table, name="paint")
    assert names(table) == ["paint", "signs"] and holds(row, 1) and row["hsm_cmf_high"] < 0.75


def test_two_that_are_only_ever_built_together_are_one_package(city):
    table, counts, notices = study(city, {"signs": 0.8, "paint": 0.8}, ("signs", FIRST, 2022), ("paint", FIRST, 2022))
    row = pooled(table)
    assert (row["name"], row["title"], row["projects"], row["cost_usd"]) == (
        "paint + signs",
        "Paint + Signs",
        300,
        300_000,
    )
    assert row["observed_after"] == counts[FIRST, 4:].sum() and row["cmf"] == pytest.approx(0.64, abs=0.05)
    projects = table.filter(level="project")
    assert projects["cmf"].count() == 300 and not notices.items
    assert projects["benefit_usd"].sum() == pytest.approx(row["benefit_usd"])


def test_years_between_them_tell_two_treatments_at_the_same_sites_apart(city):
    table, *_ = study(city, {"signs": 0.6, "paint": 0.85}, ("signs", FIRST, 2020), ("paint", FIRST, 2023))
    assert table.filter(level="treatment")["cmf"].to_list() == pytest.approx([0.85, 0.6], abs=0.07)


def test_one_treatment_listed_twice_at_a_site_counts_its_crashes_once(city):
    twice = built(("signs", [*FIRST, *FIRST], 2022))
    twice = replace(twice, projects=twice.projects.with_columns(project_id=pl.col("project").cast(pl.String)))
    once, double = (
        pooled(study(city, {"signs": 0.7}, ("signs", FIRST, 2022), works=each)[0]) for each in (None, twice)
    )
    for name in ("observed_after", "cmf", "cmf_high", "benefit_usd"):
        assert double[name] == pytest.approx(once[name])


def test_a_treatment_that_is_built_again_years_later_is_judged_each_time(city):
    table, counts, _ = study(city, {"signs": 0.7}, ("signs", FIRST, 2020), ("signs", FIRST, 2023))
    row = pooled(table)
    assert row["observed_after"] == counts[FIRST][:, [2, 3, 5, 6]].sum() and row["cmf"] == pytest.approx(0.7, abs=0.05)


def test_works_that_cannot_be_studied_are_still_allowed_for(city):
    """Those of 2019 have no year before. They make the first year at those sites look bad."""
    groups = ("signs", FIRST, 2021), ("signs", MIDDLE, 2019), ("paint", MIDDLE, 2023), ("signs", LAST, 2024)
    table, *_ = study(city, {"signs": 0.5, "paint": 1}, *groups, ("paint", LAST, 2021))
    assert pooled(table, name="signs")["projects"] == 300 and pooled(table, name="paint")["cmf"] == pytest.approx(
        1, abs=0.06
    )


def test_later_works_that_each_have_words_of_their_own_are_not_credited_to_an_earlier_treatment(city):
    jobs = [(f"job {site}", [site], 2023) for site in FIRST]
    cmfs = {"signs": 1} | {name: 0.5 for name, *_ in jobs}
    row = pooled(study(city, cmfs, ("signs", FIRST, 2021), *jobs)[0], name="signs")
    assert holds(row, 1) and row["cmf"] == pytest.approx(1, abs=0.08)


@pytest.mark.parametrize(("day", "years"), [(date(2019, 12, 20), 3), (date(2025, 3, 1), 2.16)])
def test_time_that_a_treatment_of_unknown_effect_parts_from_the_works_does_not_count(city, day, years):
    """The roundabouts are too early or too recent to study."""
    works = built(("signs", FIRST, 2022), ("roundabout", FIRST, 2000))
    dates = {end: pl.when(treatment="roundabout").then(day).otherwise(end) for end in ("start_date", "end_date")}
    crashes = with_counts(city, np.random.default_rng(0).poisson(8, (len(city), len(YEARS)))).crashes
    is_saved = pl.col("site").is_in(list(FIRST)) & (pl.col("date") > day) & (pl.int_range(pl.len()) % 2 == 0)
    sites = replace(city, crashes=crashes.filter(~is_saved))
    row = pooled(evaluated(sites, replace(works, projects=works.projects.with_columns(**dates))))
    assert row["cmf_if_lasting_risk"] == pytest.approx(1, abs=0.08)
    assert row["years_after"] == pytest.approx(years, abs=0.02)


def test_a_project_for_the_whole_city_is_part_of_the_trend_of_the_others(city):
    groups = ("signs", FIRST, 2022), ("limit", range(len(city)), 2021)
    works = built(groups[0], ("limit", [0], 2021))
    whole = works.covers[[-1] * len(city)].with_columns(city.labels["site_id"])
    table, *_ = study(
        city, {"signs": 0.7, "limit": 0.8}, *groups, works=Works(works.projects, pl.concat([works.covers[:-1], whole]))
    )
    assert pooled(table)["cmf"] == pytest.approx(0.7, abs=0.05)
    assert "covers nearly the whole network" in table.filter(name="limit 0")["sentence"].item()


def test_a_projects_parts_are_judged_by_their_own_treatments_and_dates(city):
    works = built(("signs", FIRST, 2021), ("paint", MIDDLE, 2023), ("paint", [2], 2023))
    unfinished = pl.when(pl.col("project") == 300).then(date(9999, 12, 31)).otherwise("end_date")
    works = replace(works, projects=works.projects.with_columns(project_id=pl.lit("P"), end_date=unfinished))
    table, counts, _ = study(city, {"signs": 0.6, "paint": 1}, ("signs", FIRST, 2021), works=works)
    rows = table.filter(name="P").select("treatment", "observed_after").rows()
    assert rows == [("paint", counts[MIDDLE, 5:].sum()), ("signs", counts[FIRST, 3:].sum()), ("paint", None)]


def test_a_segment_is_cut_wherever_a_project_ends():
    covers = pl.DataFrame({"project": [0, 1, 2], "site": [7, 7, 7], "low": [0.0, 0.25, 0.9], "high": [0.5, 0.75, 1]})
    pieces = cut_pieces(covers).select("project", "piece", "low", "high").rows()
    assert pieces == [(0, 0, 0, 0.25), (0, 1, 0.25, 0.5), (1, 1, 0.25, 0.5), (1, 2, 0.5, 0.75), (2, 3, 0.9, 1)]


@pytest.mark.parametrize("seed", range(3))
def test_the_order_of_the_projects_changes_nothing(town, seed):
    random = np.random.default_rng(seed)
    groups = [(name, random.choice(200, 40, replace=False), int(random.integers(2019, 2026))) for name in "abcab"]
    one, other = (
        evaluated(town[0], built(*each)).sort("level", "name", "treatment", "crash_kind", "start_date")
        for each in (groups, groups[::-1])
    )
    assert one["cmf"].count() > 100
    for name in ("expected_without", "cmf_high", "benefit_usd"):
        assert one[name].fill_null(0).to_numpy() == pytest.approx(other[name].fill_null(0).to_numpy(), rel=1e-6)


@pytest.mark.slow
def test_in_simulated_towns_two_overlapping_treatments_at_the_worst_sites_are_both_recovered():
    treatments = Treatment("signs", 60, 2021, 0.7), Treatment("paint", 60, 2023, 0.85, shared=30)
    studies = []
    for seed in range(40):
        sites, works, _ = town_with(seed, *treatments, blocks=2000)
        totals = replace(sites, crashes=sites.crashes.select("site", "date", "date_precision"))
        studies.append(evaluated(totals, works).filter(level="treatment"))
    for treatment in treatments:
        rows = pl.concat(studies).filter(name=treatment.name)
        held = np.mean([holds(row, treatment.cmf) for row in rows.iter_rows(named=True)])
        print(treatment.name, rows.select(pl.mean("cmf", "hsm_cmf")).row(0), held)
        assert rows["cmf"].mean() == pytest.approx(treatment.cmf, abs=0.05) and held >= 0.9
