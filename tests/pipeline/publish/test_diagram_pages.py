"""The collision diagrams in a run's files, and on a site's card and sheet."""

from dataclasses import replace
from datetime import date

import polars as pl
import pytest

from roadrisk.pipeline.publish.report import write_report
from roadrisk.pipeline.publish.report_parts import explorer
from roadrisk.schemas.fields.diagrams import DIAGRAM_GROUPS, DIAGRAM_LEGS
from roadrisk.schemas.settings import Settings
from tests.pipeline.diagrams.drawn import CRASH, crash
from tests.pipeline.publish.browsers import opened
from tests.pipeline.publish.conftest import publish
from tests.pipeline.publish.town import NAMES


@pytest.fixture(scope="module")
def with_parties(town):
    rows = [crash("north left", "south straight", "A"), crash("south straight", "north left"), crash("- straight")]
    crashes = pl.DataFrame([*rows, crash("east straight")], CRASH, orient="row").drop("site_id")
    crashes = crashes.with_columns(
        site=pl.Series([0, 0, 0, 6]),
        crash_type=pl.Series(["Turn", "Turn", "Other", "Other"]),
        date=date(2021, 3, 4),
        source_file=pl.lit("crashes.csv"),
        source_row=pl.int_range(2, 6),
    )
    intersections = replace(town.network.intersections, crashes=crashes)
    return replace(town, network=replace(town.network, intersections=intersections, centreline=None))


@pytest.mark.slow
def test_the_card_and_the_sheet_show_the_diagram_and_each_crashs_movement(browser, with_parties, tmp_path):
    run = publish(tmp_path, with_parties, Settings())
    for table in (DIAGRAM_GROUPS, DIAGRAM_LEGS):
        assert tuple(pl.read_parquet(run / f"{table.name}.parquet").columns) == table.names
        assert (run / f"{table.name}.csv").exists()
    with opened(browser, run, "#site=x1", width=390) as page:
        assert "3 crashes: 2 drawn, 1 not drawn (no heading recorded: 1)." in page.inner_text("#site figcaption")
        assert "Northbound left turn against southbound through: 2" in page.get_attribute(
            "#site .diagram svg", "aria-label"
        )
        page.click("#site >> text=Enlarge")
        assert "a\tNorthbound left turn against southbound through\t2\t1\tA" in page.inner_text("#diagram-large")
        page.keyboard.press("Escape")
        assert page.evaluate("document.documentElement.scrollWidth") == 390

        page.click("text=Site sheet to print")
        assert NAMES[0] in page.locator("#diagram-page").filter(visible=True).inner_text()
        assert page.inner_text("#sheet-body").count("a NB left turn against SB through") == 2
        assert page.pdf().count(b"/Type /Page\n") == 2


def test_only_the_crashes_that_the_ranking_counts_are_drawn(with_parties):
    ranking = with_parties.ranking
    narrowed = replace(with_parties, ranking=replace(ranking, order=replace(ranking.order, crash_types=("turn",))))
    assert narrowed.diagrams.table.select("site_id", "crashes").rows() == [("x1", 2)]


@pytest.mark.slow
def test_a_card_without_a_diagram_says_why(browser, with_parties, town_run, tmp_path, monkeypatch):
    with opened(browser, town_run, "#site=x1") as page:
        assert "heading and manoeuvre would add a collision diagram" in page.inner_text("#site")
    assert not list(town_run.glob("diagram_*"))
    settings = Settings(report={"listed_sites": 1})
    write_report(tmp_path, with_parties, settings)
    with opened(browser, tmp_path, "#site=x7") as page:
        assert page.is_visible("#site .diagram svg")
    monkeypatch.setattr(explorer, "MOST_DIAGRAM_GROUPS", 1)
    write_report(tmp_path, with_parties, settings)
    with opened(browser, tmp_path, "#site=x7") as page:
        assert "only the higher-ranked sites have one" in page.inner_text("#site")
