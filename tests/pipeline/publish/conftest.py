from contextlib import ExitStack, closing
from functools import cache

import polars as pl
import pytest

from roadrisk.pipeline.publish.gis import write_gis_files
from roadrisk.pipeline.publish.report import write_report
from roadrisk.pipeline.publish.tables import write_tables
from roadrisk.pipeline.publish.workbook import write_workbook
from roadrisk.schemas.settings import Settings
from tests.pipeline.publish.browsers import PROGRAMS, launch
from tests.pipeline.publish.results import LEGAL_NOTICE, MARKUP, make_results, write_outlook
from tests.pipeline.publish.town import make_town, without_roads
from tests.pipeline.publish.works import BUDGET


def publish(folder, results, settings):
    for write in (write_tables, write_gis_files, write_report, write_workbook):
        write(folder, results, settings)
    return folder


@pytest.fixture(scope="session")
def full_run(tmp_path_factory):
    """With geometry, severities and an outlook."""
    folder, results = tmp_path_factory.mktemp("full [run]"), make_results()
    write_outlook(folder, results.ranking.sites)
    network = {"name": MARKUP, "timezone": "America/Denver", "simulated": True}
    return publish(folder, results, Settings(network=network, report={"legal_notice": LEGAL_NOTICE}))


@pytest.fixture(scope="session")
def bare_run(tmp_path_factory):
    """With none of them."""
    return publish(tmp_path_factory.mktemp("bare"), make_results(geometry=False, severities=False), Settings())


@pytest.fixture(scope="session")
def town():
    return make_town()


@pytest.fixture(scope="session")
def town_run(tmp_path_factory, town):
    """With intersections, patterns, corridors, a programme and an evaluation."""
    folder = tmp_path_factory.mktemp("town")
    write_outlook(folder, pl.concat((each.sites for each in town.rankings), how="diagonal_relaxed"))
    return publish(folder, town, Settings(programme=BUDGET))


@pytest.fixture(scope="session")
def roadless_run(tmp_path_factory, town):
    return publish(tmp_path_factory.mktemp("roadless"), without_roads(town), Settings())


@pytest.fixture(scope="module")
def launched():
    """Gives a browser by its name, and starts each once."""
    playwright = pytest.importorskip("playwright.sync_api", reason="playwright is not installed")
    with playwright.sync_playwright() as driver, ExitStack() as running:
        yield cache(lambda name: running.enter_context(closing(launch(driver, name))))


@pytest.fixture(scope="module")
def browser(launched):
    """Chromium alone, which can print to PDF."""
    return launched("chromium")


@pytest.fixture(scope="module", params=PROGRAMS)
def each_browser(request, launched):
    """Runs the test in Chromium and again in Firefox."""
    return launched(request.param)
