"""The report's "Did what we built work?"."""

from dataclasses import replace

import polars as pl
import pytest

from roadrisk.pipeline.publish.report import write_report
from roadrisk.pipeline.publish.report_parts import explorer
from roadrisk.pipeline.publish.report_parts.studies import built_projects, summarise_studies
from roadrisk.schemas.settings import Settings
from tests.pipeline.publish.browsers import opened
from tests.pipeline.publish.results import MARKUP, SCRIPT
from tests.pipeline.publish.studies import evaluation_of, left_out, pooled, project, year, years_of
from tests.pipeline.publish.town import NAMES

OFF_NETWORK = "Not evaluated: it is off the network."


def test_the_largest_studies_are_in_full_and_the_others_have_a_row():
    kinds = ("dark", "ka", "all")
    rows = [pooled(f"t{n}", crash_kind=kind, expected_without=n + 1.0) for n in range(300) for kind in kinds]
    years = years_of(*(year(f"t{n}", number) for n in range(300) for number in (-1, 0)))
    studies = summarise_studies(evaluation_of(*rows), years)
    largest = [f"t{n}" for n in range(299, 287, -1)]
    assert [(row["name"], row["crash_kind"]) for row in studies.leading] == [
        (name, kind) for name in largest for kind in ("all", "ka")
    ]
    assert [row["name"] for row in studies.by_pattern] == [chart.title for chart in studies.charts] == largest
    assert (studies.total, len(studies.smaller), studies.smaller[0]["name"]) == (300, 200, "t287")


def test_pedestrian_crashes_are_not_folded_away_where_they_are_many():
    sizes = {"all": 100.0, "pedestrian": 60.0, "bicycle": 10.0, "dark": 60.0}
    rows = (pooled("lpi", crash_kind=kind, expected_without=size) for kind, size in sizes.items())
    studies = summarise_studies(evaluation_of(*rows), None)
    assert [row["crashes"] for row in studies.leading] == ["All crashes", "Pedestrian"]
    assert [row["crashes"] for row in studies.by_pattern] == ["Bicycle", "Dark"]


def test_a_chart_drops_thin_years_marks_partial_ones_and_needs_both_sides():
    years = years_of(
        *(year("a", 1, projects=19, observed_crashes=0), year("a", 0), year("a", -1)),
        year("a", 2, expected_crashes=2.9),
        *(year("b", -1), year("b", 0, expected_crashes=0.0)),
    )
    (chart,) = summarise_studies(evaluation_of(pooled("a"), pooled("b")), years).charts
    points = pl.DataFrame(chart.kinds[0]["years"])
    assert points.select("year_from_works", "share", "is_partial").rows() == [
        (-1, 1, False),
        (0, 0.7, False),
        (1, 0, True),
    ]
    # The exact Poisson limits of 40, 28 and 0 crashes.
    assert (40 * points["low"]).to_list() == pytest.approx([28.58, 18.61, 0], abs=0.3)
    assert (40 * points["high"]).to_list() == pytest.approx([54.47, 40.47, 3.69], abs=0.3)


def test_projects_that_are_left_out_come_last_and_are_counted_once():
    evaluation = evaluation_of(
        *(left_out("a", OFF_NETWORK), left_out("a", OFF_NETWORK, treatment="Signs"), left_out("b", OFF_NETWORK)),
        *(left_out("c", "Too new."), left_out("d", "Too new.", treatment="Signs")),
        *(project("d"), project("e", expected_without=99.0), project("e", crash_kind="ka")),
    )
    assert built_projects(evaluation)["name"].to_list() == list("edaabcd")
    studies = summarise_studies(evaluation, None)
    assert (studies.projects, studies.left_out.total) == (5, 3)
    assert studies.left_out.reasons == [(OFF_NETWORK, 2), ("Too new.", 1)]


@pytest.fixture(scope="module")
def run(town, tmp_path_factory):
    """The page holds few sites, and the eighth intersection only because a project lies there."""
    failed = {"treatment": "left_turn_lane", "title": "Left-turn lane", "self_check": "failed"}
    evaluation = evaluation_of(
        pooled("left_turn_lane", **failed, expected_without=900.0, sentence="It found a fall of 26 % before."),
        *(pooled("lpi", title=MARKUP, crash_kind=kind) for kind in ("all", "pedestrian")),
        *(project(f"P{n}", place=f"{n} Ave", expected_without=n + 1.0) for n in range(60)),
        project("far", site_id="x8", title=SCRIPT, place=MARKUP, expected_without=0.5),
        project("unsound", **failed, site_id="x1", expected_without=70.0),
        left_out("lost (1)", OFF_NETWORK),
    )
    years = years_of(
        *(year(name, number) for name in ("left_turn_lane", "lpi") for number in (-1, 0)),
        *(year("lpi", number, crash_kind="pedestrian", observed_crashes=10) for number in (-1, 0)),
    )
    folder, results = tmp_path_factory.mktemp("studies"), replace(town, evaluation=evaluation, evaluation_years=years)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(explorer, "MOST_SITES", 1)
        write_report(folder, results, Settings(report={"listed_sites": 1}))
    return folder


def test_a_failed_study_is_no_finding_anywhere(browser, run):
    with opened(browser, run) as page:
        headline = page.inner_text("#headline")
        assert "Left-turn lane: The study failed" in headline and "26" not in page.inner_text(
            ".brief dd:has-text('study')"
        )
        assert f"{MARKUP}: Crashes fell by 30" in headline
        page.click("text=Project by project")
        for table in ("#study-table", "#built-table"):
            unsound, sound = (page.locator(f"{table} tbody").nth(n) for n in (0, 1))
            assert "no finding" in unsound.inner_text() and "$" not in unsound.inner_text()
            assert not unsound.locator("strong").count() and sound.locator("strong").inner_text() == "0.70"
            assert "$1.5" in sound.inner_text() and "Crashes fell by 30" in sound.inner_text()
        for part in ("0.66\n0.55 to 0.77", "Passed\n1.02 before the works\n0.97 at untreated sites"):
            assert part in page.inner_text("#study-table")
        assert "left_turn_lane" not in page.inner_text("body")

        unsound, sound = page.locator(".study").all()
        unsound.scroll_into_view_if_needed()
        unsound.get_by_text("Failed its self-checks").wait_for()
        sound.locator("select").select_option("Pedestrian")
        assert sound.locator(".chart").evaluate("chart => chart.data[0].y") == [25, 25]
        assert "Failed" not in sound.inner_text() and page.locator("img, svg a").count() == 0


@pytest.mark.slow
def test_any_project_is_found_on_a_phone_and_leads_to_its_site(browser, run):
    with opened(browser, run, width=390) as page:
        page.click("text=Project by project")
        places = page.locator("#built-table tbody th")
        assert places.count() == 25 and places.all_inner_texts()[:2] == [f"{NAMES[0]}\nunsound", "59 Ave\nP59"]
        page.click("#built-more")
        assert places.count() == 50
        for words, found in (("5 ave", ["5 Ave\nP5"]), ("lost (", ["lost (1)"]), ("far", [f"{MARKUP}\nfar"])):
            page.fill("#built-search", words)
            assert places.all_inner_texts() == found
        assert page.evaluate("document.documentElement.scrollWidth") == 390
        page.click("#built-table a")
        page.locator("#site h3", has_text=NAMES[7]).wait_for()
        assert "does not hold" not in page.inner_text("#site")
        page.evaluate("location.hash = 'site=x7'")
        page.locator("#site", has_text="does not hold x7").wait_for()


@pytest.mark.slow
def test_a_run_with_every_project_left_out_says_why(browser, town, tmp_path):
    evaluation = evaluation_of(left_out("a", OFF_NETWORK))
    write_report(tmp_path, replace(town, evaluation=evaluation, evaluation_years=years_of()), Settings())
    with opened(browser, tmp_path) as page:
        assert "1 of 1 project could not be evaluated" in page.inner_text("#evaluation")
        assert OFF_NETWORK in page.text_content("#built-table") and "Did what" not in page.inner_text("#headline")
