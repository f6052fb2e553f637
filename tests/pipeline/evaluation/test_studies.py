"""Projects of a known effect, at the intersections of a simulated town that had the worst years."""

from dataclasses import replace
from datetime import date

import polars as pl
import pytest

from roadrisk.pipeline.core.notices import Notices
from roadrisk.pipeline.evaluation.evaluate import evaluate_projects
from roadrisk.pipeline.features.site_sets import site_sets_of
from roadrisk.pipeline.network.build import build_network
from roadrisk.pipeline.network.works import Works, place_projects
from roadrisk.pipeline.simulate import Treatment, simulate_town
from roadrisk.schemas.settings import Settings
from roadrisk.schemas.settings.load import parse_settings
from tests.pipeline.evaluation.towns import TRUE_CMF, evaluated, pooled, town_with_projects
from tests.pipeline.feeds.drops import read_folder, write


@pytest.mark.slow
def test_the_interval_holds_the_true_cmf_in_95_of_100_studies():
    studies = []
    for seed in range(100):
        sites, works, _ = town_with_projects(seed, chosen_by="ka" if seed % 2 else "all")
        few_kinds = replace(sites, crashes=sites.crashes.select("site", "date", "date_precision", "severity"))
        studies.append(evaluated(few_kinds, works).filter(level="treatment"))
    holds = (pl.col("cmf_low") <= TRUE_CMF) & (pl.col("cmf_high") >= TRUE_CMF)
    summary = (
        pl.concat(studies).group_by("crash_kind").agg(holds.mean().alias("held"), pl.col("cmf", "naive_cmf").mean())
    )
    print(summary)
    every, ka = (summary.filter(crash_kind=kind).row(0, named=True) for kind in ("all", "ka"))
    assert 0.9 <= every["held"] <= 0.99 and 0.9 <= ka["held"] <= 0.99
    assert every["cmf"] == pytest.approx(TRUE_CMF, abs=0.04)
    assert abs(ka["cmf"] - TRUE_CMF) < abs(ka["naive_cmf"] - TRUE_CMF) / 3


@pytest.mark.slow
def test_a_programme_of_several_years_biases_neither_its_early_nor_its_late_projects():
    studies = []
    for seed in range(40):
        sites, works, _ = town_with_projects(seed, earlier=[Treatment("placebo", 20, 2020, 1.0)])
        totals = replace(sites, crashes=sites.crashes.select("site", "date", "date_precision", severity=pl.lit("O")))
        studies.append(evaluated(totals, works).filter(level="treatment", crash_kind="all"))
    found = dict(pl.concat(studies).group_by("name").agg(pl.col("cmf").mean()).iter_rows())
    print(found)
    assert found == pytest.approx({"placebo": 1, "works": TRUE_CMF}, abs=0.04)


def test_a_later_projects_site_stands_for_the_untreated_only_until_its_works():
    sites, works, treated = town_with_projects(3, earlier=[Treatment("placebo", 20, 2020, 1.0)])
    crashes = sites.crashes.select("site", "date", "date_precision", "severity")
    is_later = pl.col("site").is_in(treated.tail(30).implode()) & (pl.col("date") >= date(2022, 1, 1))
    whole, cut = (evaluated(replace(sites, crashes=rows), works) for rows in (crashes, crashes.filter(~is_later)))
    assert cut["expected_without"].to_list() == pytest.approx(whole["expected_without"].to_list(), rel=1e-12)


def test_crashes_after_the_works_do_not_reach_the_expectation(town):
    sites, works, treated = town
    is_later = pl.col("site").is_in(treated.implode()) & (pl.col("date") >= date(2022, 1, 1))
    fewer = replace(sites, crashes=sites.crashes.filter(~is_later | (pl.int_range(pl.len()) % 2 == 0)))
    whole, thinned = evaluated(sites, works), evaluated(fewer, works)
    assert thinned["expected_without"].to_list() == pytest.approx(whole["expected_without"].to_list(), rel=1e-12)
    assert pooled(thinned)["cmf"] == pytest.approx(pooled(whole)["cmf"] / 2, rel=0.1)


def test_the_counts_leave_out_the_months_of_the_works(town):
    sites, works, treated = town
    years = sites.crashes.filter(pl.col("site").is_in(treated.implode()))["date"].dt.year()
    table = evaluated(sites, works)
    result = pooled(table)
    assert (result["observed_before"], result["observed_after"]) == ((years < 2022).sum(), (years > 2022).sum())
    assert (result["projects"], result["cost_usd"], result["site_kind"]) == (30, 3_000_000, "intersection")
    assert result["cmf_low"] < TRUE_CMF < result["cmf_high"] < 1 and result["sentence"].startswith("Crashes fell by")
    projects = table.filter(level="project", crash_kind="all")
    assert projects["expected_without"].sum() == pytest.approx(result["expected_without"])
    assert projects["sentence"].str.starts_with("Too early to tell").mean() > 0.7


def test_an_effect_on_one_pattern_shows_there():
    table = evaluated(*town_with_projects(2, target="angle", target_cmf=0.2)[:2])
    assert (
        pooled(table, "angle")["cmf_low"] < 0.2 < pooled(table, "angle")["cmf_high"] < pooled(table, "rear_end")["cmf"]
    )


@pytest.mark.parametrize(
    ("start", "end", "words"),
    [
        (date(2019, 6, 1), date(2019, 9, 1), "no whole year before it"),
        (date(2025, 2, 1), date(2025, 3, 1), "no whole year after it"),
        (date(2025, 1, 1), date(2025, 12, 31), "no whole year after it"),
        (date(2025, 2, 1), date(9999, 12, 31), "were not finished"),
    ],
)
def test_a_project_without_its_years_is_marked_and_the_others_go_on(town, start, end, words):
    sites, works, _ = town
    first = pl.col("project") == 0
    dates = {name: pl.when(first).then(day).otherwise(name) for name, day in (("start_date", start), ("end_date", end))}
    table = evaluated(sites, replace(works, projects=works.projects.with_columns(**dates)), notices := Notices())
    (row,) = table.filter(name="P1").iter_rows(named=True)
    assert row["cmf"] is None and words in row["sentence"]
    assert pooled(table)["projects"] == 29
    assert [notice.code for notice in notices.warnings] == ["projects_left_out"]


def test_a_towns_files_with_few_counts_and_projects_by_position_show_the_true_cmf(tmp_path):
    simulate_town(tmp_path, 400, 5, 4, treatments=[Treatment("works", 30, 2023, TRUE_CMF)])
    found, settings = read_folder(tmp_path), Settings()
    network = build_network(found.drop, settings, found.notices)
    works = place_projects(found.drop, network)
    site_sets = site_sets_of(found.drop, network, works, settings, found.notices)
    result = pooled(evaluate_projects(works, list(site_sets.values()), settings, found.notices).table)
    assert (result["projects"], result["site_kind"], result["length_mi"]) == (30, "intersection", None)
    assert result["cmf_low"] < TRUE_CMF < result["cmf_high"] < 1


@pytest.mark.parametrize(("precision", "every", "years"), [("year", "1y", (3, 1)), ("month", "1mo", (3.75, 2.25))])
def test_with_coarse_dates_only_whole_periods_count_as_after(town, precision, every, years):
    """The works end in mid-March 2022. At the site of P3, others begin in mid-July 2024."""
    sites, works, treated = town
    crashes = sites.crashes.select("site", pl.col("date").dt.truncate(every), date_precision=pl.lit(precision))
    is_later = pl.col("project") == 3
    projects = works.projects.with_columns(
        start_date=pl.when(is_later).then(date(2024, 7, 15)).otherwise("start_date"),
        end_date=pl.when(is_later).then(date(2024, 8, 1)).otherwise(date(2022, 3, 15)),
    )
    shared = works.covers.with_columns(pl.col("site_id").gather(pl.col("project").replace({3: 2})))
    rows = evaluated(replace(sites, crashes=crashes), Works(projects, shared))
    first, third = (rows.filter(name=name).row(0, named=True) for name in ("P1", "P3"))
    assert (first["years_after"], third["years_after"]) == pytest.approx(years, abs=0.01)
    assert first["end_date"] == date(2022, 3, 15)
    before, after = first["observed_before"], first["observed_after"]
    assert first["naive_cmf"] == pytest.approx((after / years[0]) / ((before + 1) / 3), rel=0.01)
    days = sites.crashes.filter(site=treated[2])["date"]
    since, until = (date(2023, 1, 1), date(2024, 1, 1)) if every == "1y" else (date(2022, 4, 1), date(2024, 7, 1))
    assert third["observed_after"] == days.is_between(since, until, "left").sum()


def test_a_route_whose_reports_stop_in_mid_year_does_not_pass_for_a_success(town):
    sites, works, treated = town
    is_on_route = pl.col("site").is_in(treated.head(15).implode())
    routes = sites.labels.select(pl.when(is_on_route).then(pl.lit("R")).otherwise(pl.lit("S"))).to_series()
    crashes = sites.crashes.filter(~is_on_route | (pl.col("date") < date(2025, 5, 1)))
    rows = evaluated(replace(sites, crashes=crashes, major_routes=routes), works).filter(
        level="project", crash_kind="all"
    )
    on_route = rows.filter(pl.col("name").is_in([f"P{number}" for number in range(1, 16)]))
    assert on_route["years_after"].to_list() == pytest.approx([2] * 15, abs=0.01)
    assert (
        on_route["observed_after"].sum()
        == crashes.filter(is_on_route, pl.col("date").dt.year().is_in([2023, 2024])).height
    )


def test_a_project_too_recent_for_its_ka_crashes_is_named_and_the_benefits_add_up(town):
    sites, works, _ = town
    is_recent = pl.col("project") == 0
    projects = works.projects.with_columns(end_date=pl.when(is_recent).then(date(2024, 12, 31)).otherwise("end_date"))
    is_ka = (pl.int_range(pl.len()) % 20 == 0) & (pl.col("date").dt.year() < 2025)
    severity = pl.when(is_ka).then(pl.lit("A")).otherwise(pl.lit("O"))
    crashes = sites.crashes.select("site", "date", "date_precision", severity=severity)
    table = evaluated(replace(sites, crashes=crashes), replace(works, projects=projects), notices := Notices())
    assert pooled(table, "ka")["projects"] == 29
    assert [notice.code for notice in notices.items] == ["projects_without_ka"] and "P1." in notices.items[0].message
    each = table.filter(level="project", crash_kind="all")["benefit_usd"]
    assert pooled(table)["benefit_usd"] == pytest.approx(each.sum())


def highway_study(folder, config, projects="P,paint,090,1,2.609344,2020,2020,", **files):
    """A crash every 0.008 of the route, in the years 2018 to 2022 by turns. The project is of 2020."""
    crashes = "".join(f"{2018 + at % 5}-{1 + at % 12:02}-15,090,{at / 125}\n" for at in range(600))
    header = "project_id,treatment,route_id,from_measure,to_measure,start_date,end_date,cost_usd"
    files |= {"crashes": f"date,route_id,measure\n{crashes}", "projects": f"{header}\n{projects}"}
    write(folder, {f"{feed}.csv": text for feed, text in files.items()})
    found, settings = read_folder(folder, config), parse_settings(config)
    network = build_network(found.drop, settings, found.notices)
    works = place_projects(found.drop, network)
    site_sets = site_sets_of(found.drop, network, works, settings, found.notices)
    return evaluate_projects(works, list(site_sets.values()), settings, notices := Notices()).table, notices


def test_a_projects_length_is_in_miles_on_a_network_in_kilometres(tmp_path):
    table, _ = highway_study(tmp_path, '[network]\nmeasure_unit = "km"')
    assert pooled(table)["length_mi"] == pytest.approx(1, abs=1e-4)


def test_a_crash_on_a_projects_first_milepost_is_its_own_and_one_on_its_last_is_not(tmp_path):
    """Every fifth crash is of 2021 or 2022, from the fourth or the fifth on."""
    ends = [(at, at + 7) for at in range(3, 300, 10)]
    table, _ = highway_study(
        tmp_path, "", "\n".join(f"P{a:03},paint,090,{a / 125},{b / 125},2020,2020," for a, b in ends)
    )
    assert table.filter(level="project")["observed_after"].to_list() == [4] * len(ends)


def test_a_cost_follows_the_length_that_each_study_has_of_its_project(tmp_path):
    table, _ = highway_study(tmp_path, "", "A,paving,090,0,2,2020,2020,2000\nB,grooving,090,0,1.9,2020,2020,500")
    rows = table.select("name", "treatment", pl.col("length_mi", "cost_usd").round(1)).rows()
    package = "grooving + paving"
    assert rows == [
        (package, package, 1.9, 2400),
        ("paving", "paving", 0.1, 100),
        ("A", package, 1.9, 1900),
        ("A", "paving", 0.1, 100),
        ("B", package, 1.9, 500),
    ]


def test_a_cost_that_parts_repeat_prices_their_package_but_none_of_them_alone(tmp_path):
    rows = "A,paving,090,0,1,2020,2020,900\nA,signs,090,0,1,2020,2020,900\n"
    table, _ = highway_study(tmp_path, "", rows + "B,paint,090,2,3,2020,2020,700\nB,posts,090,4,4.1,2020,2020,700")
    costs = dict(table.filter(level="treatment").select("name", "cost_usd").rows())
    assert costs == {"paving + signs": pytest.approx(900), "paint": None, "posts": None}


def test_a_project_whose_intersection_has_nothing_to_be_compared_with_says_so(tmp_path):
    table, notices = highway_study(tmp_path, "[[intersections]]", intersections="route_id,measure\n090,2")
    assert "Some of its sites are left out" in table.filter(level="project")["sentence"].item()
    assert notices.codes == {"projects_studied_in_part"}
