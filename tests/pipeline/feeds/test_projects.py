"""The projects feed. No fault in it may stop the ranking."""

from datetime import date

import pytest

from tests.pipeline.feeds.drops import read

HEADER = "project_id,treatment,route_id,from_measure,to_measure,start_date,end_date\n"


def with_dates(*dates):
    return read({"projects.csv": HEADER + "".join(f"P{n},signs,90,0,1,{pair}\n" for n, pair in enumerate(dates))})


def test_a_year_or_a_month_alone_stands_for_all_of_it():
    found = with_dates(
        "2018,2019", "2018-03,2020-02", "3/25/2018,6/30/2018 0:00", "2018.0,2018.0", "2090,2091", "2018,"
    )
    assert found.drop.projects["start_date", "end_date"].rows() == [
        (date(2018, 1, 1), date(2019, 12, 31)),
        (date(2018, 3, 1), date(2020, 2, 29)),
        (date(2018, 3, 25), date(2018, 6, 30)),
        (date(2018, 1, 1), date(2018, 12, 31)),
        (date(2090, 1, 1), date(2091, 12, 31)),
        (date(2018, 1, 1), None),
    ]
    assert set(found.drop.projects["route_id"]) == {"090"}
    assert found.listed("projects") == []


def test_a_blank_start_is_the_end_and_a_row_without_an_end_is_unfinished():
    found = with_dates(",2019", "soon,2019", "2018,ongoing", "2019,2018", ",")
    assert found.drop.projects["project_id", "start_date", "end_date"].rows() == [
        ("P0", date(2019, 1, 1), date(2019, 12, 31)),
        ("P2", date(2018, 1, 1), None),
        ("P3", date(2019, 1, 1), date(2018, 12, 31)),
    ]
    assert sorted(found.listed("projects")) == [
        (3, "rejected", "start_date", "soon"),
        (4, "set_missing", "end_date", "ongoing"),
        (6, "rejected", "start_date", None),
    ]


def test_one_date_settles_the_order_of_day_and_month_in_both_columns():
    found = with_dates("03/01/2018,06/30/2018", "04/02/2018,05/06/2019")
    assert found.drop.projects["start_date"].to_list() == [date(2018, 3, 1), date(2018, 4, 2)]


@pytest.mark.parametrize(
    ("text", "code", "words"),
    [
        (HEADER + "P1,signs,90,0,1,03/04/2018,05/06/2018\n", "projects_unreadable", "date_order"),
        ("name,manager\nDepot roof,Kim\n", "file_skipped", "`project_id`"),
    ],
)
def test_a_file_that_cannot_be_read_costs_only_its_projects(text, code, words):
    found = read({"projects.csv": text})
    assert found.drop.projects is None and found.drop.crashes.height == 3
    assert words in found.said(code)


def test_costs_may_be_written_as_money():
    rows = "".join(f'P,signs,90,0,1,2018,2018,"{cost}"\n' for cost in ("$12,000", "$ 1,250,000.50", "900 USD"))
    found = read({"projects.csv": HEADER.replace("\n", ",cost_usd\n") + rows})
    assert sorted(found.drop.projects["cost_usd"]) == [900, 12_000, 1_250_000.5]
