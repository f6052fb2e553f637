from dataclasses import replace
from datetime import date, time

import polars as pl
import pytest

from roadrisk.pipeline.feeds.drop import UnusedColumns
from roadrisk.pipeline.publish.understood import what_was_understood
from tests.pipeline.network.drops import build, layer, make_drop

CRASHES = pl.DataFrame(
    [
        (date(2020, 1, 1), time(0, 0), "K"),
        (date(2020, 12, 31), time(23, 59), "O"),
        (date(2022, 6, 1), time(23, 0), "O"),
        (date(2022, 6, 2), None, None),
    ],
    schema=["date", "time", "severity"],
    orient="row",
)


@pytest.fixture(scope="module")
def understand():
    drop = make_drop(layer([("A", 0, 0.5, 100), ("A", 0.5, 1, 200), ("B", 0, 3, 9000), ("C", 0, 2, None)], "aadt"))
    network = build(drop)[0]

    def understood(crashes, unused=(), **sites):
        read = replace(drop, crashes=pl.concat([crashes, crashes.head(1)]), unused_columns=unused)
        return what_was_understood(read, replace(network, crashes=crashes, sites=network.sites.with_columns(**sites)))

    return understood


def test_the_figures_are_those_counted_by_hand(understand):
    understood = understand(CRASHES)
    facts = understood.facts()
    assert facts["Network"].startswith("6.0 mi on 3 routes")
    assert facts["AADT"] == "100 to 9,000, median 9,000; not known on 2.00 mi"
    assert facts["Crashes"] == "4 on the network, 3 with a time of day; 1 more on no site"
    assert understood.year_table() == (
        ["Year", "K", "A", "B", "C", "O", "Unknown", "All"],
        [
            ["2020", 1, 0, 0, 0, 1, 0, 2],
            ["2021", 0, 0, 0, 0, 0, 0, 0],
            ["2022", 0, 0, 0, 0, 1, 1, 2],
            ["All", 1, 0, 0, 0, 2, 1, 4],
        ],
    )
    assert understood.hour_shares_pct() == pytest.approx([100 / 3, *[0] * 22, 200 / 3])


@pytest.mark.parametrize("crashes", [4, 0])
def test_what_the_files_lack_stays_unknown(understand, crashes):
    understood = understand(CRASHES.select("date").head(crashes), aadt=pl.lit(None, pl.Float64))
    headings, rows = understood.year_table()
    assert (headings, rows[-1]) == (["Year", "Unknown", "All"], ["All", crashes, crashes])
    assert understood.facts()["AADT"] == "not known"
    assert understood.facts()["Unused columns"] == "none"
    assert "none with a time" in understood.facts()["Crashes"] and understood.hour_shares_pct() == []


def test_unused_columns_are_named_once_for_each_feed(understand):
    unused = (
        UnusedColumns(feed="crashes", file="2020.csv", columns=("Officer", "Sev")),
        UnusedColumns(feed="roads", file="roads.csv", columns=tuple("abcdefghijkl")),
        UnusedColumns(feed="crashes", file="2022.csv", columns=("Sev", "Light")),
    )
    assert understand(CRASHES, unused).facts()["Unused columns"].splitlines() == [
        "crashes: Officer, Sev, Light",
        "roads: a, b, c, d, e, f, g, h, i, j and 2 more",
    ]


def test_the_report_shows_it(full_run):
    section = (full_run / "report.html").read_text().partition('id="understood"')[2].partition("</section>")[0]
    assert "40.0 mi on 4 routes, in 40 sites" in section and "5,000 to 5,000" in section
    assert section.count("&lt;script&gt;alert(1)") == 2 and "<script" not in section and "<img" not in section


def test_road_users_groups_and_people(understand):
    crashes = CRASHES.with_columns(
        pedestrian=pl.Series([True, True, False, None]),
        bicycle=pl.Series([False, True, False, False]),
        motorcycle=pl.lit(None, pl.Boolean),
        crash_group=pl.Series([None, "angle", "rear_end", "rear_end"]),
        deaths=pl.Series([2, 0, 0, None]),
    )
    facts = understand(crashes).facts()
    assert facts["Road users"].splitlines() == [
        "pedestrian: 2 crashes, 1 of them KA; not recorded for 1",
        "bicycle: 1 crash, 0 of them KA",
        "motorcycle: not recorded",
    ]
    assert facts["Crash groups"] == "rear end 2, angle 1, not recorded for 1"
    assert facts["People"] == "2 killed; seriously injured not counted"
    assert understand(crashes.drop("severity")).facts()["Road users"].splitlines()[1] == "bicycle: 1 crash"
    bare = understand(CRASHES).facts()
    assert bare["Crash groups"] == "not recorded" and "People" not in bare
