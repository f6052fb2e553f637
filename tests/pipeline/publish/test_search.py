"""The report's search, on a grid whose corners are known by hand, and against the gazetteer."""

import polars as pl
import pytest

from roadrisk.pipeline.core.notices import Notices
from roadrisk.pipeline.feeds.read import read_drop
from roadrisk.pipeline.network.build import build_network
from roadrisk.pipeline.network.gazetteer.phrases import as_words
from roadrisk.pipeline.publish.report_parts import explorer
from roadrisk.schemas.settings.load import load_settings
from tests.pipeline.network.drops import EXAMPLES, build, crashes_at, layer, line, make_drop, roads, table
from tests.pipeline.network.towns import at, named_town, street
from tests.pipeline.publish.browsers import opened
from tests.pipeline.publish.results import FORMULA, SCRIPT
from tests.pipeline.publish.searches import disagreements, find_all, place_texts, within_reach, write_report_of
from tests.pipeline.publish.town import NAMES

AS_PEOPLE_TYPE = (
    *("Oxford and 4th", "4th and Oxford", "E. 4th @ Oxford St", "OXFORD/FOURTH", "corner of 4th & Oxford"),
    *("Oxford Street at 4 St", "  Óxford  St  near  4th ", "SR 99 & 4th", "N/B Oxford x 4th", "Oxford 50' N/O 4th"),
)


@pytest.fixture(scope="module")
def grid():
    return build(named_town())[0]


@pytest.fixture(scope="module")
def grid_run(grid, tmp_path_factory):
    return write_report_of(grid, tmp_path_factory.mktemp("grid"))


@pytest.fixture(scope="module")
def page(each_browser, grid_run):
    with opened(each_browser, grid_run) as page:
        yield page


def find(page, text):
    return find_all(page, [text])[0]


def corner(network, *streets):
    (name,) = [name for name in network.intersections.sites["name"] if set(name.split(" & ")) == set(streets)]
    return name


def test_a_corner_as_people_type_it(page, grid):
    name = corner(grid, "Oxford St", "E 4th St")
    texts = [*AS_PEOPLE_TYPE, "{1:.5f}, {0:.5f}".format(*at(203, 4)), "400 Oxford St", name]
    assert dict(zip(texts, find_all(page, texts), strict=True)) == {
        text: {"sites": [name], "best": name, "message": ""} for text in texts
    }
    assert find(page, " ") == {"sites": None, "best": None, "message": ""}


def test_a_stretch_has_its_segments_and_its_intersections(page, grid):
    corners = {corner(grid, "Oxford St", name) for name in ("E 4th St", "11th St")}
    for found in find_all(page, ["Oxford from 4th to 11th", "oxford st between eleventh and fourth"]):
        (segment,) = set(found["sites"]) - corners
        assert segment.startswith("Oxford St, ") and corners < set(found["sites"]) and found["best"] is None
    assert find(page, "Oxford St, 330 ft N of 4th")["best"] == find(page, "450 Oxford St")["best"] == segment
    assert find(page, "Oxford St, 330 ft S of 4th")["best"] not in (None, segment)


def test_it_says_what_it_guessed_and_why_it_found_nothing(page):
    said = {
        "Oxfrod and 4th": (1, "“oxfrod” was taken as Oxford St."),
        "4th and Ox": (1, "No name is just “ox”, so it was taken as the start of Oxford St."),
        "Horseshoe from Le Roy to": (3, "The place is unfinished, so this is “horseshoe”."),
        "Horseshoe & Le Roy": (2, "The words fit 2 places."),
        "Oxford & Le Roy": (0, "Oxford St does not meet Le Roy Ave."),
        "Oxford and 1st": (0, "No street or route is called “1st”."),
        "Okzford and 4th": (0, "No street or route is called “okzford”. Did you mean Oxford St?"),
        "Oxford 1 mile N of 4th": (0, "Oxford St does not go that far in that direction."),
        "9000 Oxford St": (0, "Nothing shows where number 9000 is on Oxford St."),
        "Oxford MP 0.1": (0, "Oxford St has no mileposts here."),
        "40.000, -100.000": (0, "No road is within 45 m of that position."),
        "Oxford & 4th curve": (0, "No site there has “curve” in its diagnosis or its reasons."),
    }
    for (text, (count, message)), found in zip(said.items(), find_all(page, said), strict=True):
        assert (len(found["sites"]), found["message"][: len(message)]) == (count, message), text


def test_a_guess_is_told_once(page):
    assert find(page, "MLK & 4th")["message"].count("was taken as") == 1


def test_any_text_is_answered_and_stays_text(page):
    texts = ["(", "*", "\\", "[z-", "<b>", "constructor", "__proto__", "a" * 5000, "z & " * 1250, "1 " * 2500, "٤", '"']
    texts += [SCRIPT, "1/0 ft N of", "NB", ",", "\u0301"]
    for text, found in zip(texts, find_all(page, texts), strict=True):
        assert found["sites"] == [] and 0 < len(found["message"]) < 300, (text[:20], found)
    page.fill("#search", "<b>zzz</b>")
    page.locator("#sites", has_text="No street or route is called").wait_for()
    assert "“<b>zzz</b>”" in page.inner_text("#sites") and not page.locator("b", has_text="zzz").count()


def test_the_page_reads_places_as_the_gazetteer_does(page, grid):
    texts = [
        *("MLK & 4th", "M L King Blvd & 4th", "Lewis and Clark Way & 11th", "12th St and Lewis & Clark"),
        *("Leroy & Twelfth", "Oxford & 4th, Springfield, IL", "Oxford Stret x 4ht", "1400 Oxford St & 4th"),
        *("400 block of Oxford St", "Oxford St 425", "Oxford (4th - 12th)", "Oxford just south of 4th"),
        *("Oxford 1/16 mile north of 4th", "Oxford .0625 M N of 4th", "4th at Oxford (330 ft N)", "US 99 & 4th"),
        *("NV 99 & 4th", "SR 99 Spur & 4th", "Route 4 & Oxford", "Oxford St Offramp & 4th", "Oxford & SR 99"),
    ]
    # The space ends the last word, which the page alone may take as unfinished.
    assert disagreements(page, grid, [f"{text} " for text in (*texts, *place_texts(grid, 200))]) == {}


@pytest.mark.slow
def test_words_are_whole_and_a_broken_street_is_followed(each_browser, tmp_path):
    crossing = {300: "4th St", 500: "14th St", 900: "Elmwood Ave", 1100: "Elm St", 1300: "24th St"}
    lines = [street(name, [(east, -99), (east, 0), (east, 99)]) for east, name in crossing.items()]
    lines += [street("Main St", [(east, 0) for east in easts]) for easts in ((0, 300, 500, 600), range(800, 1500, 100))]
    network = build(named_town(lines))[0]
    with opened(each_browser, write_report_of(network, tmp_path)) as page:
        for text, name in (("4th", "4th St"), ("Elm", "Elm St"), ("Elmw", "Elmwood Ave")):
            own = [each for each in network.sites["name"] if each.partition(",")[0] == name]
            assert own and find(page, text)["sites"] == sorted([*own, corner(network, "Main St", name)])
        stretch = find(page, "Main from 14th to Elm")["sites"]
        corners = sorted(corner(network, "Main St", name) for name in ("14th St", "Elmwood Ave", "Elm St"))
        assert [name for name in stretch if " & " in name] == corners
        assert disagreements(page, network, place_texts(network, 100)) == {}


@pytest.mark.slow
def test_routes_and_mileposts(each_browser, tmp_path):
    network = build(make_drop(roads(*((route, 0, 4) for route in ("002", "020", "002AR", "I-90", "US-90")))))[0]
    miles = [f"Route 002, mile {mile}.00 to {mile + 1}.00" for mile in range(4)]
    with opened(each_browser, write_report_of(network, tmp_path)) as page:
        for text in ("US 2", "2", "route 002", "SR 2 mile"):
            assert find(page, text)["sites"] == miles
        for low, message in ((1, ""), (1.5, "Some segments run past the place, and count whole.")):
            assert find(page, f"SR 2 mile {low} to 3") == {"sites": miles[1:3], "best": None, "message": message}
        assert find(page, "I-2 MP 2.98") == {"sites": miles[2:], "best": miles[2], "message": ""}
        assert find(page, "US 2 MP 9")["message"] == "Route 002 has no road at that mile. It starts at 0 and ends at 4."
        assert find(page, "Route 3")["message"].startswith("No street or route is called “route 3”.")
        assert find(page, "Route 90")["message"] == "That could be I-90 or US-90."
        assert disagreements(page, network, place_texts(network, 100)) == {}


@pytest.mark.slow
def test_a_route_that_runs_with_another_leads_to_the_shared_road(browser, tmp_path):
    joining = line((1, -1), (1, 0), (1.3, 0), (2, 0), (2, 1))
    rows = [("US 9", 0, 3, 9000, line((0, 0), (3, 0))), ("SR 4", 10, 13, 7000, joining)]
    with opened(browser, write_report_of(build(make_drop(layer(rows, "aadt", "geometry")))[0], tmp_path)) as page:
        for found in find_all(page, ["SR 4 MP 11.5", "SR 4 mile 11.2 to 11.8"], "site_id"):
            assert found["sites"] == ["US 9:1.000-2.000"]


@pytest.mark.slow
def test_an_inventory_with_no_roads_is_found_by_its_names_and_ids(browser, tmp_path):
    inventory = table(("intersection_id", "name"), [("7", "ADELAIDE ST N @ HURON ST"), ("K-8", "Huron St / Oak Rd")])
    crashes = crashes_at(("Huron and Adelaide",), columns=("location",))
    network = build(make_drop(crashes=crashes, intersections=inventory))[0]
    with opened(browser, write_report_of(network, tmp_path)) as page:
        found = find_all(page, ["Huron and Adelaide", "7", "k-8", "oak at huron", "Huron"], "intersection_id")
        assert [each["sites"] for each in found] == [["7"], ["7"], ["K-8"], ["K-8"], ["7", "K-8"]]


@pytest.mark.slow
def test_a_site_that_the_report_lacks_is_not_said_to_be_nowhere(browser, grid, tmp_path, monkeypatch):
    monkeypatch.setattr(explorer, "MOST_SITES", 12)
    with opened(browser, write_report_of(grid, tmp_path, listed_sites=1)) as page:
        found = find_all(page, grid.intersections.sites["name"])
        lacking = [each["message"] for each in found if not each["sites"]]
        assert 0 < len(lacking) < len(found) and all("that this report holds" in message for message in lacking)


@pytest.mark.slow
def test_names_ids_and_findings_match_by_whole_words(each_browser, town_run, tmp_path):
    with opened(each_browser, within_reach(town_run, tmp_path)) as page:
        wanted = {"x1": NAMES[:1], "Main and Fourth": NAMES[3:4], "main 1": (), "angle": NAMES[:1], "ngle": ()}
        wanted |= {'"angle crashes"': NAMES[:1], "ang": NAMES[:1], "ang ": (), FORMULA: (FORMULA,)}
        assert {text: tuple(find(page, text)["sites"]) for text in wanted} == wanted
        assert "“ang” was taken as the start" in find(page, "ang")["message"]
        assert find(page, "shoulder on route 90")["sites"] == find(page, "SR 90")["sites"] != []
        page.click("details:has(#built-search) summary")
        for words, said in (("lighting", "1 row matches"), ("ghting", "0 rows match"), ("ligh", "start of one")):
            page.fill("#built-search", words)
            assert said in page.inner_text("#built-count")


@pytest.mark.slow
@pytest.mark.parametrize("name", ["houston", "berkeley", "washington"])
def test_the_page_agrees_with_the_gazetteer_on_real_networks(browser, shared, tmp_path, name):
    folder, notices = shared / "data" / name, Notices()
    settings = load_settings(folder, EXAMPLES / f"{name}.toml")
    drop = read_drop(folder, settings, None, notices)
    network = build_network(drop, settings, notices)
    texts = place_texts(network, 500)
    if "cross_street" in drop.crashes:
        parts = "on_street", pl.col("offset_ft").cast(pl.Int64), "offset_direction", "cross_street"
        words = pl.coalesce(pl.format("{}, {} ft {} of {}", *parts), pl.format("{} & {}", parts[0], parts[-1]))
        real = as_words(drop.crashes).select(words).to_series().drop_nulls()
        texts += real.unique().sort().sample(500, seed=0).to_list()
    with opened(browser, write_report_of(network, tmp_path)) as page:
        differing = disagreements(page, network, texts)
    print(f"{name}: {len(texts) - len(differing)} of {len(texts)} agree", *differing.items(), sep="\n")
    assert len(differing) <= 0.02 * len(texts)
