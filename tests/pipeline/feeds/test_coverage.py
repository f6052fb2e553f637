from collections import Counter
from datetime import date, timedelta

import numpy as np
import polars as pl
import pytest

from roadrisk.pipeline.core.notices import Notices
from roadrisk.pipeline.core.periods import Period
from roadrisk.pipeline.features.reporting import daily_completeness
from roadrisk.pipeline.feeds.drop import EarlierHistory
from roadrisk.pipeline.feeds.load.coverage import find_coverage
from roadrisk.pipeline.feeds.load.crashes import history_start
from roadrisk.pipeline.feeds.read import read_drop
from roadrisk.schemas.settings import Settings
from tests.pipeline.feeds.drops import write

TODAY = date(2026, 1, 1)
FIRST, LAST = date(2018, 1, 1), date(2021, 12, 31)


def days(first, last, per_day, seed=0):
    span = pl.date_range(first, last, eager=True).to_numpy()
    return np.repeat(span, np.random.default_rng(seed).poisson(per_day, len(span))).tolist()


def crashes(dates, precision="day"):
    return pl.DataFrame({"date": dates, "date_precision": precision})


def coverage(dates, precision="day", limit=TODAY):
    period = find_coverage(crashes(dates, precision), limit)
    return period.first_day, period.last_day


@pytest.mark.parametrize("per_day", [0.05, 0.5, 50])
def test_whole_years_are_found_at_any_volume_despite_slips(per_day):
    found = [coverage([date(2008, 5, 5), *days(FIRST, LAST, per_day, seed), date(2024, 5, 5)]) for seed in range(20)]
    assert found.count((FIRST, LAST)) >= 18


def test_a_feed_that_stops_in_mid_month_ends_there_whatever_one_date_says():
    assert coverage([*days(FIRST, date(2021, 12, 15), 20), date(2021, 12, 28)]) == (FIRST, date(2021, 12, 15))


def test_a_trickle_of_late_reports_is_not_coverage():
    assert coverage(days(FIRST, LAST, 20) + days(date(2022, 1, 5), date(2022, 6, 1), 1)) == (FIRST, LAST)


def test_a_placeholder_date_is_not_coverage():
    assert coverage([date(2000, 1, 1)] * 500 + days(FIRST, LAST, 10)) == (FIRST, LAST)


@pytest.mark.parametrize("gap", [(2020, 5, 5), (2021, 11, 11), (2019, 1, 12)])
def test_missing_months_do_not_end_it_and_are_named(gap):
    year, first, last = gap
    dates = [day for day in days(FIRST, LAST, 10) if not (day.year == year and first <= day.month <= last)]
    assert coverage(dates) == (FIRST, LAST)
    period = Period(first_day=FIRST, last_day=LAST)
    held = daily_completeness(crashes(dates), period, Notices(logs=False))
    missing = {(FIRST + timedelta(day)).replace(day=1) for day, share in enumerate(held) if share < 0.1}
    assert missing == {date(year, month, 1) for month in range(first, last + 1)}


def test_coarse_dates_cover_their_whole_periods():
    dates = days(FIRST, LAST, 3)
    assert coverage([day.replace(day=1) for day in dates], "month") == (FIRST, LAST)
    assert coverage([date(day.year, 1, 1) for day in dates], "year") == (FIRST, LAST)


def test_coverage_never_passes_the_limit():
    limit = date(2021, 12, 29)
    assert coverage(days(FIRST, limit - timedelta(3), 0.2), limit=limit)[1] == limit


def test_the_history_is_five_years_of_whole_periods():
    assert history_start(date(2020, 12, 31), 5, "day") == date(2016, 1, 1)
    assert history_start(date(2020, 2, 28), 5, "day") == date(2015, 3, 1)
    assert history_start(date(2020, 6, 15), 5, "month") == date(2015, 7, 1)
    assert history_start(date(2020, 6, 15), 5, "year") == date(2016, 1, 1)


def thinning_out(random, years, per_day):
    """A feed whose last weeks are still arriving, and the day on which it was exported."""
    last = FIRST + timedelta(round(365 * years + random.integers(365)))
    lag = random.integers(1, 90)
    dates = days(FIRST, last, per_day, random.integers(2**30))
    return [day for day in dates if random.random() < (last - day).days / lag], last


@pytest.mark.parametrize("per_day", [0.1, 0.45, 3, 20])
def test_late_reports_never_move_the_end_back(per_day):
    random = np.random.default_rng(22)
    for _ in range(25):
        dates, last = thinning_out(random, random.integers(3, 6), per_day)
        ends = [coverage(dates)[1]]
        for _ in range(6):
            dates += [last - timedelta(int(back)) for back in random.integers(-20, 200, random.integers(1, 12))]
            ends.append(coverage(dates)[1])
        assert ends == sorted(ends)
        assert coverage([*dates, date(2025, 11, 11)])[1] == ends[-1]


def read_dates(folder, dates, earlier=(), as_of=None):
    write(folder, {"crashes.csv": "date,route_id,measure\n" + "".join(f"{day},090,1\n" for day in dates)})
    return read_drop(folder, Settings(), as_of, Notices(logs=False), None, earlier)


def test_the_end_of_the_last_night_holds_while_its_reports_are_there(tmp_path):
    weekly = [date(2021, 1, 4) + timedelta(7 * week) for week in range(50)]  # The last is on 13 December.
    first = read_dates(tmp_path, weekly)
    night = [EarlierHistory(first.history, Counter(f"{day:%Y-%m}" for day in weekly))]
    backfilled = weekly + days(date(2021, 1, 4), date(2021, 12, 13), 1)
    assert (first.as_of, read_dates(tmp_path, backfilled).as_of) == (LAST, date(2021, 12, 13))
    assert read_dates(tmp_path, backfilled, night).as_of == LAST
    cut_short = [day for day in backfilled if day.month < 12]
    assert read_dates(tmp_path, cut_short, night).as_of == date(2021, 11, 30)
    overstated = EarlierHistory(Period(first_day=date(2021, 1, 1), last_day=TODAY), night[0].crashes_by_month)
    assert read_dates(tmp_path, weekly, [overstated]).as_of == LAST


@pytest.mark.parametrize(("as_of", "looks_back"), [(None, False), (LAST, False), (date(2021, 6, 30), True)])
def test_only_an_as_of_that_cuts_the_coverage_is_a_look_back(tmp_path, as_of, looks_back):
    dates = [*days(FIRST, LAST, 1), date(2024, 5, 5)]
    assert read_dates(tmp_path, dates, as_of=as_of).has_later_crashes == looks_back
