"""A council member's question, answered from the report in each browser. `harmed.py` has the figures."""

from dataclasses import replace

import polars as pl
import pytest

from roadrisk.pipeline.publish.report import write_report
from roadrisk.pipeline.publish.report_parts import explorer, programme
from roadrisk.schemas.settings import Settings
from tests.pipeline.publish.browsers import PHONE, opened
from tests.pipeline.publish.harmed import EXPECT, SETTINGS, as_flags, make_harmed, with_crashes, without_people
from tests.pipeline.publish.results import MARKUP, SCRIPT, make_results
from tests.pipeline.publish.test_browser import column, first_mile
from tests.pipeline.publish.town import NAMES, QUOTED

ROW = "#site-table tbody tr"
ON_SCREEN = """element => {
  const box = element.getBoundingClientRect(), nav = document.querySelector('nav').offsetHeight;
  return box.top >= nav && box.bottom <= innerHeight && box.left >= 0 && box.right <= innerWidth;
}"""


@pytest.fixture(scope="module")
def run(tmp_path_factory, town):
    folder = tmp_path_factory.mktemp("harmed")
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(programme, "PROJECTS_SHOWN", 2)
        write_report(folder, make_harmed(town), SETTINGS)
    return folder


@pytest.fixture(scope="module")
def shared_page(each_browser, run):
    with opened(each_browser, run) as page:
        yield page


@pytest.fixture
def page(shared_page):
    shared_page.set_viewport_size({"width": 1360, "height": 900})
    follow(shared_page, "sites")
    return shared_page


def follow(page, link):
    """As a link from elsewhere does."""
    page.evaluate("link => { location.hash = link }", link)


def step(page, steps):
    """Back or Forward, once the page has been drawn."""
    page.evaluate(
        "n => new Promise(done => { addEventListener('popstate', () => setTimeout(done, 50)); history.go(n) })", steps
    )


def address(page):
    """Once the last move has been written to it."""
    return page.evaluate("new Promise(done => setTimeout(() => done(location.hash), 150))")


def says(page, selector):
    return " ".join(page.inner_text(selector).split())


def on_screen(page, selector):
    return page.locator(selector).first.evaluate(ON_SCREEN)


def shown(page):
    """All that a link must keep."""
    places = "all => all.map(mark => [mark.textContent, mark.parentNode.getBoundingClientRect()])"
    box = page.locator("#network").bounding_box()
    marks = page.locator("#network .map-rank").evaluate_all(places)
    spots = [pytest.approx([place["x"] - box["x"], place["y"] - box["y"]], abs=2) for _, place in marks]
    texts = [says(page, part) for part in ("#site h3", "#site .rank", "#totals", "#network .leaflet-control-scale")]
    return texts, column(page, ".place"), [rank for rank, _ in marks], spots


def assert_same(now, before):
    assert now[:3] == before[:3] and [spot.expected for spot in now[3]] == before[3]


def test_a_low_ranked_site_says_first_who_was_killed_and_dates_narrow_it(page):
    assert says(page, "#totals p").startswith(
        "52 sites (40 segments, 12 intersections). 3 people killed and 4 seriously hurt in 8 crashes"
    )
    assert EXPECT in says(page, "#high-injury") and page.is_checked("#layers [value=network]")
    follow(page, "site=x9")
    assert says(page, "#site .site-head + p").startswith("2 people killed and 1 seriously hurt in 2 crashes")
    assert says(page, f"{ROW}[aria-current] .harm-column") == "3 2 killed"
    assert says(page, "#site .study-command code") == "roadrisk study RUN --place x9 --out DIR"
    forecast = says(page, "#site .facts dd")

    page.fill("#since", "2022-02-28")
    assert says(page, "#site .harm").startswith(
        "Nobody killed or seriously hurt in 1 crash from 28 February 2022 to 31"
    )
    assert "In all years: 2 people killed and 1 seriously hurt in 2 crashes." in says(page, "#site .harm")
    assert says(page, "#site .facts dd") == forecast and "forecasts rest on every year" in says(page, "#totals")
    assert "in 2 crashes" in says(page, "#totals") and page.locator("#network .crash.severe").count() == 0
    assert "Not counted: 1 crash (1 fatal or serious) known only by month or year" in says(page, "#totals")
    page.click("text=Site sheet to print")
    assert says(page, "#sheet-body .crash-list tbody").startswith("2022-02-28 O")
    assert "2020-06-01" not in says(page, "#sheet-body")

    follow(page, "list=intersections&since=2021-01-01&until=2022-02-28")
    page.select_option("#order", "harm")
    assert column(page, ".place")[0] == NAMES[1] and column(page, ".crashes-column")[:2] == ["4", "0"]
    assert "1 person killed and 3 seriously hurt in 6 crashes" in says(page, "#totals")
    for dates, why in (
        ("since=2023-01-01", "only"),
        ("since=2021-02-30", "such as"),
        ("since=2022-01-02&until=2022-01-01", "after"),
    ):
        follow(page, dates)
        assert why in says(page, "#totals .note") and "in 8 crashes from 1 January 2020" in says(page, "#totals")
    # A study has every year that the files cover.
    follow(page, "site=x9&until=2019-12-31")
    assert "study command" in says(page, "#totals") and "x9 --until 2019-12-31 " in says(page, ".study-command")


def test_a_district_a_route_and_the_map_narrow_the_sites_and_text_stays_text(page):
    page.select_option("#area", MARKUP)
    assert says(page, "#totals").startswith(f"6 sites (2 segments, 4 intersections) in {MARKUP}. 1 person killed and 3")
    page.click("#clear-filters")
    page.select_option("#route", "090")
    for end, measure in (("#from", "4"), ("#to", "5")):
        page.fill(end, measure)
    assert says(page, "#totals").startswith(
        "3 sites (1 segment, 2 intersections) on route 090 from mile 4 to mile 5. 2 people"
    )

    follow(page, "site=x9")
    page.press("#area-view", "Enter")
    assert column(page, ".place") == [NAMES[8]] and "in the area marked on the map. 2 people" in says(page, "#totals")
    for key in ("site", "sheet", "project", "area", "route", "flag", "q", "shape"):
        follow(page, f"{key}=%3Cimg src=x onerror=alert(1)%3E")
        assert says(page, "#site h3") in ("No such site", "No site matches")
        assert key == "shape" or "<img src=x onerror=alert(1)>" in says(page, "#sites")
    assert page.locator("img").count() == 0


def test_a_project_leads_to_its_sites_of_both_kinds_and_back(page):
    assert page.locator("#project-table tbody tr").count() == 2
    page.select_option("#project", "SP-AA")
    assert says(page, "#project-name") == "Road diet: 090, 0 to 1"
    assert says(page, "#totals").startswith("2 sites (1 segment, 1 intersection) in project SP-AA")
    assert column(page, ".place") == [first_mile("Route 090")]
    page.check("#kind [value=intersections]")
    assert column(page, ".build-column") == ["Road diet, along its road"]
    assert page.locator("#network .map-rank").all_inner_texts() == ["2"]
    page.click("#project-leave")
    assert says(page, "#list-count") == "The worst 8 of 12 intersections" and not page.is_visible("#project-head")

    page.click("#project-table a >> nth=1")
    assert column(page, ".place") == [NAMES[11]] and on_screen(page, "#project-name")
    assert says(page, "#project-name").endswith(f"1 intersection, in {SCRIPT}")
    step(page, -1)
    assert on_screen(page, "#project-table a >> nth=1") and not page.is_visible("#project-head")


def test_a_corridor_on_the_first_page_leads_to_one_of_its_segments_and_its_table_names_the_kind(page):
    page.click("#headline >> text=A St to B St")
    assert says(page, "#site h3") == first_mile("Route 090") and on_screen(page, "#high-injury")
    assert says(page, "#site .cautions") == f"One segment of corridor 1: {QUOTED}, A St to B St"
    assert "Fatal and serious crashes observed in all years" in says(page, "#corridor-table thead")
    follow(page, "list=intersections&rank=pedestrian")
    assert "Pedestrian crashes observed in all years" in says(page, "#corridor-table thead")


def test_links_and_back_keep_everything_and_panning_adds_no_step(page):
    page.check("#kind [value=intersections]")
    page.check("#view [value=pedestrian]")
    page.fill("#search", "main")
    page.locator("#list-count", has_text="main").wait_for()
    page.fill("#until", "2021-12-31")
    page.click("#site-table th.crashes-column")
    first = shown(page)
    page.click(f"{ROW}:has-text('8th')")
    assert says(page, "#site .rank") == "Rank 5"
    before_zoom = address(page)
    for _ in range(2):
        page.click("#network .leaflet-control-zoom-out")
    link, sent = address(page), shown(page)
    assert link != before_zoom and page.get_attribute("text=Link to this site", "href") == link

    page.click("nav >> text=What to build?")
    assert on_screen(page, "#programme h2")
    assert_same(shown(page), sent)
    step(page, -2)
    assert_same(shown(page), first)
    follow(page, "programme")
    assert on_screen(page, "#programme h2") and page.input_value("#search") == ""
    follow(page, link)
    assert_same(shown(page), sent)
    assert (page.input_value("#search"), page.input_value("#until")) == ("main", "2021-12-31")


def test_a_search_or_an_id_that_finds_nothing_leaves_no_other_card(page):
    page.check("#kind [value=segments]")
    page.fill("#search", "Main St & 9th Ave")
    page.locator("#site h3", has_text=NAMES[8]).wait_for()
    assert page.is_checked("#kind [value=intersections]")
    page.fill("#search", "zzzz")
    page.locator("#site h3", has_text="No site matches").wait_for()
    assert says(page, "#totals").startswith("No site matching “zzzz”.") and not page.locator(ROW).count()
    follow(page, "sheet=old")
    assert f"{SCRIPT} was split" in says(page, "#site") and not page.locator(f"{ROW}[aria-current]").count()
    page.click("#site a >> nth=1")
    assert says(page, "#site h3") == NAMES[3]


def test_by_keyboard_the_focus_stays_on_screen_and_enter_goes_to_the_card(page):
    page.set_viewport_size({"width": 1360, "height": 420})
    follow(page, "list=intersections")
    page.focus(ROW)
    for key in ("End", "Home", "ArrowDown"):
        page.keyboard.press(key)
        assert on_screen(page, f"{ROW}:focus")
    page.keyboard.press("Enter")
    assert says(page, "#site:focus h3") == NAMES[1] and on_screen(page, "#site h3")
    page.keyboard.press("Escape")
    assert says(page, f"{ROW}:focus .place") == NAMES[1] and on_screen(page, f"{ROW}:focus")
    step(page, -1)
    assert address(page) == "#list=intersections"


def test_tab_and_enter_work_within_the_card_and_the_sheet(page):
    follow(page, "site=x9")
    page.locator("#site:focus").wait_for()
    for key in ("Tab", "Tab", "Shift+Tab", "Enter"):
        page.keyboard.press(key)
    assert says(page, "#site-sheet :focus h3") == NAMES[8]
    page.keyboard.press("Shift+Tab")
    assert says(page, ":focus") == "Print this sheet"
    page.keyboard.press("Escape")
    # The card keeps still as it loses the focus, or a click in it would miss.
    top = page.locator("#site:focus h3").bounding_box()["y"]
    page.locator("#site").blur()
    assert page.locator("#site h3").bounding_box()["y"] == top


@pytest.mark.parametrize("width", [PHONE["width"], pytest.param(320, marks=pytest.mark.slow)])
def test_on_a_phone_the_ranked_figure_is_in_view_and_a_tap_shows_the_card(page, width):
    page.set_viewport_size(PHONE | {"width": width})
    follow(page, "list-card&list=intersections")
    assert on_screen(page, f"{ROW} .value-column") and on_screen(page, f"{ROW} .harm-column")
    assert page.locator("#sites, #list-scroll").evaluate_all(
        "all => all.every(each => each.scrollWidth <= each.clientWidth)"
    )
    page.click(f"{ROW} >> nth=1")
    assert says(page, "#site h3") == NAMES[1] and on_screen(page, "#site .harm")
    page.click("#to-list")
    assert on_screen(page, f"{ROW}[aria-current]")
    for section, figure in (("corridors", "#corridor-table"), ("projects", "#project-table")):
        follow(page, section)
        assert width < PHONE["width"] or on_screen(page, f"{figure} td:nth-child(3)")


@pytest.mark.slow
def test_a_link_opens_afresh_as_it_was_sent_and_an_area_can_be_drawn(each_browser, run):
    with opened(each_browser, run, "#site=x9&order=-place&rank=pedestrian") as page:
        page.click("#area-draw")
        box = page.locator("#network").bounding_box()
        for across, down in ((0.3, 0.7), (0.7, 0.7), (0.5, 0.2), (0.5, 0.2)):
            page.mouse.click(box["x"] + across * box["width"], box["y"] + down * box["height"])
        assert column(page, ".place") == [NAMES[8]]
        link, sent = address(page), shown(page)
    with opened(each_browser, run, link) as page:
        assert_same(shown(page), sent)
        page.click("text=Site sheet to print")
        page.keyboard.press("Escape")
        assert_same(shown(page), sent)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("change", "words"),
    [(as_flags, "At least 1 person killed in 2 crashes"), (without_people, "1 fatal crash among 2 crashes")],
)
def test_crashes_are_not_passed_off_as_people(browser, town, tmp_path, change, words):
    write_report(tmp_path, with_crashes(make_harmed(town), change), SETTINGS)
    with opened(browser, tmp_path, "#site=x9") as page:
        assert says(page, "#site .harm").startswith(words)


@pytest.mark.slow
def test_a_crashs_row_names_its_file_among_several_and_print_all_leaves_the_list_folded(browser, town, tmp_path):
    by_year = pl.format("exported_crashes_{}.csv", pl.col("date").dt.year())
    write_report(
        tmp_path, with_crashes(make_harmed(town), lambda rows: rows.with_columns(source_file=by_year)), SETTINGS
    )
    with opened(browser, tmp_path, "#site=x9") as page:
        page.evaluate("dispatchEvent(new Event('beforeprint'))")
        assert page.locator(".site-crashes:not([open])").count() == 1
        follow(page, "sheet=x9")
        rows = page.locator("#sheet-body .crash-list td:last-child").all_inner_texts()
        assert rows == ["…rashes_2020.csv row 2", "…rashes_2022.csv row 3"]


@pytest.mark.slow
def test_where_crashes_were_cut_dates_count_only_the_severe_ones(browser, town, tmp_path, monkeypatch):
    for budget in ("MOST_SITES", "MOST_CRASHES", "MOST_CARDS"):
        monkeypatch.setattr(explorer, budget, 1)
    write_report(tmp_path, make_harmed(town), Settings(report={"listed_sites": 1}))
    with opened(browser, tmp_path, "#site=x9&until=2021-12-31") as page:
        totals = says(page, "#totals")
        assert "3 people killed and 3 seriously hurt from 1 January 2020" in totals and "cannot be counted" in totals
        # The first page links to five sites of each kind, x9 is severe and x12 the worst for pedestrians.
        assert "leaves out 40 lower-ranked sites; none had a fatal or serious crash" in totals
        assert not page.locator(".crashes-column").count()
        page.click("#clear-filters")
        assert "in 8 crashes" in says(page, "#totals")


@pytest.mark.slow
def test_strips_show_the_high_injury_network_and_keep_their_view(each_browser, town, tmp_path):
    results = replace(make_results(geometry=False), corridors=town.corridors.drop("geometry"))
    write_report(tmp_path, results, Settings())
    bands = "chart => [chart.data[0].x.slice(0, 2), chart.layout.xaxis.range]"
    with opened(each_browser, tmp_path, "#route=090&from=2&to=4") as page:
        assert column(page, ".place") == [f"Route 090, mile {n}.00 to {n + 1}.00" for n in (2, 3)]
        page.click("#zoom-out")
        link, (band, seen) = address(page), page.locator("#network").evaluate(bands)
        assert band == [0, 0.2] and seen == pytest.approx([0.088, 0.512])
        follow(page, "sites")
        follow(page, link)
        assert page.locator("#network").evaluate(bands)[1] == pytest.approx(seen)
