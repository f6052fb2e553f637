"""A drop holds every year, and nothing changes it afterwards."""

from datetime import date, timedelta

import pytest
from polars.testing import assert_frame_equal

from roadrisk.pipeline.feeds.cut import with_longer_history
from roadrisk.pipeline.network.build import build_network
from roadrisk.pipeline.network.works import place_projects
from roadrisk.schemas.settings import Settings
from tests.pipeline.feeds.drops import CRASHES, read

REPORTS = "crash_id,date,time,route_id,measure,deaths,injuries,crash_type\n" + "".join(
    f"{n},{date(2016, 1, 1) + timedelta(n)},{n % 24 * (n % 3 > 0):02}:00,90,1,{n % 50 == 0:d},{n % 2},Rear end\n"
    for n in range(2400)
)
SUMMARY = "year,route_id,measure,crash_count\n" + "".join(f"{year},090,1,{year % 4}\n" for year in range(2014, 2023))


@pytest.mark.parametrize("crashes", [REPORTS, SUMMARY], ids=["reports", "summary"])
@pytest.mark.parametrize("years", [4, 12])
def test_a_longer_history_is_the_one_that_another_reading_would_give(crashes, years):
    short, long = (
        read({"crashes.csv": crashes}, f"network.history_years = {count}", date(2021, 12, 31)).drop
        for count in (2, years)
    )
    longer = with_longer_history(short, years)
    assert longer.history == long.history != short.history
    assert_frame_equal(longer.crashes, long.crashes)


def test_placing_its_rows_leaves_the_drop_as_it_was():
    projects = (
        "project_id,treatment,start_date,end_date,route_id,from_measure,to_measure\nP,x,2020-02-01,2020-03-01,Z,1,2\n"
    )
    result = read({"crashes.csv": CRASHES + "4,2020-07-01,090,77\n", "projects.csv": projects})
    drop, before, ledger = result.drop, result.drop.ledger.accounts(), result.drop.ledger.copy()
    place_projects(drop, build_network(drop, Settings(), result.notices, ledger=ledger), ledger=ledger)
    assert drop.ledger.accounts() == before and drop.ledger.listed().is_empty()
    assert ledger.listed()["feed", "outcome"].rows() == [("crashes", "off_network"), ("projects", "off_network")]
