"""The programme as users see it. `works.py` has the figures."""

import html
import re
from dataclasses import replace

import polars as pl
import pytest

from roadrisk.pipeline.publish.report import write_report
from roadrisk.pipeline.publish.report_parts import programme
from roadrisk.pipeline.publish.report_parts.answers import site_names
from roadrisk.pipeline.treatments.saving import Saving, estimate
from roadrisk.schemas.settings import Settings
from tests.pipeline.publish.browsers import opened
from tests.pipeline.publish.results import MARKUP, SCRIPT
from tests.pipeline.publish.test_browser import column
from tests.pipeline.publish.town import NAMES
from tests.pipeline.publish.works import BUDGET, IF_STOP, OUTBID

TABLES = ("treatments", "programme", "programme_projects", "budget_curve", "field_checks")


def changed(town, *columns):
    return replace(town, **{name: getattr(town, name).with_columns(columns) for name in TABLES})


def summary(results):
    return programme.summarise_programme(results, site_names(results), BUDGET["budget_usd"])


def sections(run):
    """The words of each section of the report."""
    found = re.findall(r'<section id="(\w+)">(.*?)</section>', (run / "report.html").read_text("utf-8"), re.DOTALL)
    return {name: " ".join(html.unescape(re.sub("<[^>]*>", " ", text)).split()) for name, text in found}


def written(folder, results):
    write_report(folder, results, Settings(programme=BUDGET))
    return sections(folder)


def test_first_costs_add_up_by_pot_treatment_and_tier_and_a_free_row_is_no_site(town):
    found = summary(town)
    keys = ("first_cost_usd", "projects", "sites", "sites_along")
    assert [[part[key] for key in keys] for part in (found.totals, *found.pots.values())] == [
        [1_200_000, 3, 3, 1],
        [1_190_000, 2, 2, 1],
        [10_000, 1, 1, 0],
    ]
    assert [row["first_cost_usd"] for row in found.by_treatment] == [9e5, 1.9e5, 1e5, 1e4]
    assert [(row["tier"], row["first_cost_usd"]) for row in found.by_tier] == [(1, 1.09e6), (3, 1e4), (4, 1e5)]
    assert found.curve.series[1].x == [1.2]


def test_projects_are_in_the_order_of_their_rank_and_lead_to_a_site_that_is_treated(town):
    found = summary(replace(town, programme_projects=town.programme_projects.sort("project_id")))
    assert [(row["project_id"], row["site_id"]) for row in found.projects] == [
        ("SP-ZZ", "x1"),
        ("SY-MM", "x12"),
        ("SP-AA", town.ranking.sites["site_id"][0]),
    ]


def test_the_money_at_the_worst_sites_leaves_out_those_below_them(town, monkeypatch):
    monkeypatch.setattr(programme, "WORST_SITES", 2)
    worst = summary(town).at_worst
    assert (worst["first_cost_usd"], worst["reached"], worst["which"]) == (1.19e6, 3, "2 segments and 2 intersections")


def test_every_figure_is_in_people_where_they_are_counted(town):
    # The fatal crash and the serious one hurt four people between them.
    counts = {
        "deaths": pl.col("severity").eq_missing("K").cast(int),
        "serious_injuries": 3 * (pl.col("severity") == "A"),
    }
    nodes = replace(town.network.intersections, crashes=town.network.intersections.crashes.with_columns(**counts))
    network = replace(town.network, crashes=town.network.crashes.with_columns(**counts), intersections=nodes)
    found = summary(replace(town, network=network))
    figures = [found.totals["lives"], found.projects[0]["lives_high"], found.checks[0]["lives"]]
    assert [*figures, *found.curve.series[0].y] == pytest.approx([1.6, 1.4, 1.6, 0, 0.9, 1.6])


def test_with_a_placeholder_cost_lives_lead_and_no_benefit_or_ratio_is_shown(town, town_run):
    said = sections(town_run)
    assert "0.80 deaths and serious injuries a year (90 % range: 0.51 to 1.20). That counts one" in said["headline"]
    assert "3 projects for $1.2 million placeholder cost" in said["headline"] and "benefit" not in said["headline"]
    for tile in ("$1.2 million 60 % of the budget 75 % of it is placeholder", "under 1 % of the budget 1 project at"):
        assert tile in said["programme"]
    assert not re.search(r"Benefit|÷|times the cost|\$8 million|\$2.4 million", said["programme"])
    assert [name for name, text in said.items() if town.notes["programme_gap"] in text] == ["diagnostics"]
    assert "programme_gap" not in (town_run / "notices.csv").read_text("utf-8")


def test_with_the_agencys_own_costs_the_benefit_and_the_ratio_with_renewals_appear(town, tmp_path):
    said = written(tmp_path, changed(town, pl.lit(False).alias("cost_is_placeholder")))
    assert "for $1.2 million, with a benefit of $8 million, or 3.3 times the cost" in said["headline"]
    assert "$1 million $3.5 million 1.8" in said["programme"] and "placeholder" not in said["programme"]


def test_without_severities_the_programme_counts_crashes(town, tmp_path):
    results = changed(town, pl.when(False).then(pl.col("^ka_saved.*$")).name.keep())
    said = written(tmp_path, replace(results, programme_saves=Saving(8, -1, 12, "crashes")))
    assert "8.0 crashes a year (90 % range: −1.0 to 12.0). The range reaches below zero" in said["headline"]
    assert "Deaths" not in said["programme"].partition("The best single")[0]


def test_an_empty_programme_still_lists_the_checks_and_the_sites_left_out(town, tmp_path):
    nothing = {name: getattr(town, name).clear() for name in ("programme", "programme_projects", "corridors")}
    said = written(tmp_path, replace(town, **nothing, evaluation=town.evaluation.clear()))
    for words in ("No project was chosen", f"Traffic control All-way stop, {IF_STOP}", OUTBID):
        assert words in said["programme"]


def test_a_conditional_treatment_is_never_a_best_single_one(town):
    best = programme.best_treatments(town, site_names(town), pl.Series(dtype=pl.String))
    assert [row["treatment"] for row in best] == ["lpi", "roundabout", "road_diet"]


@pytest.mark.parametrize(
    ("values", "texts"),
    [((70.5, 27.2, 1140), ("70", "27 to 1,140")), ((0.0073, -0.00001, 0.026), ("0.0073", "0.0000 to 0.0260"))],
)
def test_a_range_has_the_decimals_of_its_mean(values, texts):
    assert estimate(*values) == texts


def test_cards_and_sheets_show_the_evidence_and_keep_conditional_work_apart(browser, town_run):
    with opened(browser, town_run, "#site=x1") as page:
        roundabout, backplates = page.locator("#site div:not(.conditional) > .treatments li").all_inner_texts()
        assert "Saves 0.30 deaths and serious injuries (0.15 to 0.60) and 3.0 crashes a year." in roundabout
        assert "First cost $900,000. placeholder cost" in roundabout and "enefit" not in roundabout
        assert "CMF 0.60 (3.5 stars, 4 studies) · Tier 1: removes severe conflicts" in roundabout
        assert backplates.startswith(MARKUP) and "benefit ÷ cost 2.5" in backplates and "not rated" in backplates
        assert page.inner_text("#site .conditional li").startswith(f"All-way stop, {IF_STOP}")

        listed = ["Build a roundabout", "Road diet, along its road", "All-way stop\nOnly after a field check"]
        assert column(page, "td:last-child")[:4] == [*listed, "None known to suit"]
        page.click("#site-table tbody tr:nth-child(2)")
        assert re.search(r"in project SP-AA\s+Saves 0.15 .* a year. No cost here.", page.inner_text("#site"))
        # The all-way stop is aimed at pedestrians and saves most, but is not known to suit.
        page.check("#view [value=pedestrian]")
        assert column(page, "td:last-child")[-1].startswith("Build a roundabout")

        page.click("#field-checks a")
        page.locator("#site h3", has_text=NAMES[2]).wait_for()
        page.click("text=Site sheet to print")
        page.locator("#site-sheet tbody.conditional", has_text=f"All-way stop, {IF_STOP}").wait_for()
        assert page.inner_text("#site-sheet .left-out").startswith("In no project. All-way stop: worth")


@pytest.mark.slow
def test_on_a_phone_a_site_left_out_leads_to_its_card_and_text_stays_text(browser, town_run):
    with opened(browser, town_run, width=390) as page:
        assert f"Build a roundabout + {MARKUP}" in page.inner_text("#project-table")
        assert f"1 intersection, in {SCRIPT}" in page.inner_text("#project-table")
        page.click("#left-out a >> nth=1")
        page.locator("#site .left-out", has_text=OUTBID).wait_for()
        assert page.evaluate("document.documentElement.scrollWidth") == 390
        assert page.locator("#left-out .scroll").evaluate("box => box.scrollWidth == box.clientWidth")
        assert page.locator("img").count() == 0
        page.evaluate("location.hash = 'site=x5'")
        page.locator("#site", has_text="No treatment in the catalogue is known to suit this site. Its").wait_for()
