"""The report as a reader meets it, in headless Chromium."""

import shutil
from dataclasses import replace

import pytest

from roadrisk.pipeline.publish.report import write_report
from roadrisk.pipeline.publish.report_parts import explorer
from roadrisk.schemas.settings import Settings
from tests.pipeline.publish.browsers import opened
from tests.pipeline.publish.results import FORMULA, LEGAL_NOTICE, MARKUP, SCRIPT
from tests.pipeline.publish.town import DIAGNOSIS, NAMES, without_roads

QUESTIONS = ["sites", "patterns", "programme", "evaluation", "outlook", "trust"]


def column(page, name):
    return page.locator(f"#site-table tbody {name}").all_inner_texts()


def search(page, words):
    page.fill("#search", words)
    page.locator("#list-count", has_text=words).wait_for()


def first_mile(route):
    return f"{route}, mile 0.00 to 1.00"


def test_from_the_map_to_an_intersection_its_diagnosis_its_treatments_and_its_sheet(browser, town_run):
    with opened(browser, town_run, "#site=x1") as page:
        # The link centres the map on the intersection. Choosing the segment that it lies on leaves the map there.
        page.check("#kind [value=segments]")
        assert page.inner_text("#site h3") == first_mile("Route 090")
        page.click("#network")
        assert page.inner_text("#site h3") == NAMES[0] and "#site=x1&" in page.url
        card = page.inner_text("#site")
        assert card.index(DIAGNOSIS) < card.index("Reason number")
        assert "Build a roundabout in project SP-ZZ" in card and "$900,000. placeholder cost" in card
        assert "traffic not counted" in card and page.locator("#network .crash").count() == 2
        assert "090" in page.locator("#network .road-name").all_inner_texts()
        assert page.inner_text("#network .leaflet-control-scale").endswith("ft")

        page.click("text=Site sheet to print")
        sheet = page.locator("#site-sheet").filter(has_text=NAMES[0], visible=True).inner_text()
        for part in (DIAGNOSIS, "stands out\t9\t75\u00a0%\t25\u00a0%", f"It suits {SCRIPT}.", "04\tA\tangle\trow 4"):
            assert part in sheet
        assert sheet.count("placeholder cost") == 1 and not page.is_visible("#sites")
        assert page.pdf().count(b"/Type /Page\n") == 1
        page.click("#sheet-back")
        page.locator("#site h3", has_text=NAMES[0]).wait_for()


@pytest.mark.slow
def test_the_worst_intersections_for_pedestrians_and_what_to_do_there_take_two_clicks(browser, town_run):
    with opened(browser, town_run, width=390) as page:
        page.check("#kind [value=intersections]")
        page.check("#view [value=pedestrian]")
        assert column(page, ".place") == list(NAMES[::-1])
        assert column(page, "td:last-child")[0].startswith("Give pedestrians a head start")
        assert "For other crashes" in column(page, "td:last-child")[-1]
        assert page.locator("#corridor-table .place").all_inner_texts() == [SCRIPT]
        assert page.evaluate("document.documentElement.scrollWidth") == 390

        page.focus("#site-table tbody tr")
        page.keyboard.press("ArrowDown")
        assert page.inner_text("#site h3") == NAMES[10]
        page.check("#kind [value=segments]")
        search(page, "angle")
        assert column(page, ".place") == [NAMES[0]]
        page.click("#project-table >> text=090")
        page.locator("#site h3", has_text=first_mile("Route 090")).wait_for()
        assert page.inner_text("#project-name") == "Road diet: 090, 0 to 1"
        page.click("#patterns >> text=1 site")
        page.locator("#list-count", has_text="1 of 12 intersections standing out for angle crashes").wait_for()


@pytest.mark.slow
def test_segments_their_reasons_and_the_hours_and_text_stays_text(browser, full_run):
    with opened(browser, full_run) as page:
        sections = page.locator("section").evaluate_all("all => all.map(section => section.id)")
        assert sections == ["headline", *QUESTIONS, "understood", "diagnostics"]
        # The top two of 40 sites expect 40 + 39 of 820 crashes.
        assert "5\u00a0% of the road carries 10\u00a0%" in page.inner_text("#headline h2")
        assert "caught 31.3\u00a0% of the later fatal" in page.inner_text("#headline")
        assert (page.inner_text("h1"), page.inner_text("#legal-notice")) == (MARKUP, LEGAL_NOTICE)
        assert page.is_visible("header .simulated")
        assert page.inner_text("#warnings li") == f"Route {SCRIPT} has no volume."

        for rank, route in ((2, SCRIPT), (3, FORMULA)):
            page.click(f"#site-table tbody tr:nth-child({rank})")
            assert page.inner_text("#site h3") == first_mile(route)
            assert page.inner_text("#site .reasons li") == f"Reason number {rank} on {route}"
        assert "interval 30.4 to 47.5" in page.inner_text("#site")
        assert "estimated: traffic, lane width" in page.inner_text("#site .cautions")
        assert column(page, "td:nth-child(4)")[1:3] == ["5,000", "≈ 5,000"]
        assert "associations" in page.inner_text("#site")
        assert page.locator("#site .history .crashes").all_text_contents() == ["37", "38", "39"]
        bars = page.locator("#site .history rect").evaluate_all("all => all.map(bar => bar.getBBox().height)")
        assert [height / bars[1] for height in bars[:6]] == pytest.approx([37, 1, 38, 1, 39, 1], 0.01)
        assert SCRIPT in page.locator("#network .road-name").all_inner_texts()

        search(page, "são")
        assert [place[:8] for place in column(page, ".place")] == ["São João"] * 10
        page.click("#site-table th:has-text('Rank') >> nth=0")
        assert column(page, "td:first-child")[:2] == ["40", "36"]

        page.fill("#hour", "3")
        assert page.inner_text("#hour-label") == "Sun 1 Jan 2023, 03:00"
        assert "no weather for any site" in page.inner_text("#hour-summary")
        assert page.locator("#hour-table td").all_inner_texts()[:4] == [first_mile(FORMULA), "×190", "extreme", "+40 %"]

        page.evaluate("dispatchEvent(new Event('beforeprint'))")
        assert page.locator(".chart:not(:has(.main-svg)), details:not([open], .site-crashes)").count() == 0
        assert MARKUP in page.locator("#trust svg text").all_text_contents()
        assert page.locator("img, svg a").count() == 0


@pytest.mark.slow
def test_without_geometry_routes_are_strips_and_the_page_prints(browser, bare_run):
    with opened(browser, bare_run) as page:
        page.locator("#network .ytick").first.wait_for()
        routes = [text.strip() for text in page.locator("#network .ytick").all_text_contents()]
        assert routes == ["090", SCRIPT, FORMULA, "São João"]
        assert page.locator("#network .textpoint").all_text_contents() == ["0", "2", "4", "6", "8", "10"] * 4
        assert "KA" not in page.inner_text("#sites")
        page.locator("#network").scroll_into_view_if_needed()
        dot = page.locator("#network .point").nth(40 - 8).bounding_box()
        page.mouse.click(dot["x"] + dot["width"] / 2, dot["y"] + dot["height"] / 2, delay=100)
        page.locator("#site .reasons li", has_text="Reason number 8 on").wait_for()
        page.click("#zoom-in")
        left, right = page.locator("#network").evaluate("chart => chart.layout.xaxis.range")
        assert right - left == pytest.approx(0.53)
        assert page.pdf().count(b"/Type /Page\n") >= 4
        assert page.locator("details[open]").count() == 0


@pytest.mark.slow
def test_intersections_alone_on_the_agencys_own_tiles_with_few_full_cards(browser, town, tmp_path, monkeypatch):
    monkeypatch.setattr(explorer, "MOST_CARDS", 1)
    report = {"tile_url": "https://tiles.test/{z}/{x}/{y}.png", "tile_attribution": MARKUP, "listed_sites": 1}
    write_report(tmp_path, without_roads(town), Settings(report=report))
    tiles = []
    with opened(browser, tmp_path, "#sheet=x7", tiles=tiles) as page:
        assert page.inner_text("#site-sheet h3") == NAMES[6]
        page.click("#sheet-back")
        assert page.inner_text("#site h3") == NAMES[6] and "results.xlsx" in page.inner_text("#site")
        assert page.inner_text("#network .leaflet-control-attribution") == MARKUP
        page.locator("#network .leaflet-tile-loaded").first.wait_for()
        page.evaluate("location.hash = 'site=gone'")
        page.locator("#site", has_text="does not hold gone").wait_for()
    assert any("/18/" in url for url in tiles)


@pytest.mark.slow
def test_every_map_of_openstreetmap_credits_it_on_screen_and_in_print(browser, town, town_run, tmp_path):
    shutil.copy(town_run / "outlook.parquet", tmp_path)
    write_report(tmp_path, replace(town, is_from_openstreetmap=True), Settings(report={"crash_ids": True}))
    credit = "© OpenStreetMap contributors, ODbL"
    with opened(browser, tmp_path) as page:
        page.locator("#hour-map").scroll_into_view_if_needed()
        for medium in ("screen", "print"):
            page.emulate_media(media=medium)
            for place in ("#network", "#hour-map"):
                page.locator(f"{place} .leaflet-control-attribution", has_text=credit).wait_for()
        page.evaluate("location.hash = 'sheet=x1'")
        page.locator("#site-sheet .leaflet-control-attribution", has_text=credit).wait_for()
        assert "17:30\tA\tangle\tc" in page.inner_text("#site-sheet")
