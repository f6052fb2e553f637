"""Missing severities and changes in reporting move expected_ka, so each must be corrected for or announced."""

from datetime import date

import numpy as np
import polars as pl
import pytest

from roadrisk.pipeline.core.notices import Notices
from roadrisk.pipeline.core.periods import Period
from roadrisk.pipeline.core.severity import LEVELS
from roadrisk.pipeline.features.reporting import (
    early_ends,
    shares_at_intersections,
    shares_before,
    silent_site_years,
    warn_of_early_ends,
)
from roadrisk.pipeline.features.site_history import SiteHistory
from roadrisk.pipeline.screening.history_checks import warn_of_level_shifts, warn_of_severity_gaps
from roadrisk.pipeline.screening.severity import split_counts

ROUTES, YEARS, EACH = 30, 5, 50
SITE, YEAR, NTH = pl.col("site"), pl.col("period"), pl.col("nth")
NONE = NTH < 0


def history_of(unknown=NONE, worst="A", lost=NONE):
    """Each route is one site with 50 crashes a year, of which every tenth is `worst`."""
    site, period, nth = np.indices((ROUTES, YEARS, EACH)).reshape(3, -1)
    level = pl.when(unknown).then(LEVELS.index("unknown")).when(NTH % 10 == 9).then(LEVELS.index(worst))
    events = pl.DataFrame({"site": site, "period": period, "nth": nth}).filter(~lost)
    events = events.with_columns(level=level.otherwise(LEVELS.index("O")))
    periods = tuple(Period(first_day=date(year, 1, 1), last_day=date(year, 12, 31)) for year in range(2019, 2024))
    routes = pl.Series([f"R{number}" for number in range(ROUTES)])
    return SiteHistory(periods, np.ones((ROUTES, YEARS)), {}, events, units=routes)


def warnings(*faults, **named):
    history, notices = history_of(*faults, **named), Notices()
    warn_of_severity_gaps(history, notices)
    warn_of_level_shifts(history, notices)
    return {notice.code: notice.message for notice in notices.warnings}


@pytest.mark.parametrize(
    ("unknown", "code", "words"),
    [
        (NTH < 15, "severity_unknown", "30% of crashes have"),
        ((YEAR == 4) & (NTH % 10 < 4), "severity_unknown", "40% of the crashes from 2023-01-01"),
        (YEAR == 1, "severity_year_missing", "from 2020-01-01 to 2020-12-31"),
        (SITE == 7, "severity_unknown_on_routes", "on R7 (100%)."),
    ],
)
def test_each_gap_gets_its_own_warning(unknown, code, words):
    found = warnings(unknown)
    assert list(found) == [code]
    assert words in found[code]


@pytest.mark.parametrize(
    ("gap", "cells"), [(SITE == 7, np.s_[7]), (YEAR == 4, np.s_[:, 4]), (YEAR.is_in([1, 2]), np.s_[:, 1:3])]
)
@pytest.mark.parametrize(("blank", "rated"), [(NTH < 30, 20), (NTH % 10 < 9, 50)], ids=["any", "the unhurt"])
def test_a_surplus_of_blanks_leaves_the_ka_share_at_a_tenth(gap, cells, blank, rated):
    """Blanks of every severity leave 2 KA in 20. Where only the unhurt are blank, all 50 still count."""
    ka, trials = split_counts(history_of(gap & blank & (NTH != 48)), "ka")
    assert trials[cells] == pytest.approx(rated)
    assert ka / trials == pytest.approx(0.1)


def test_the_usual_blanks_of_a_route_with_a_surplus_and_evenly_spread_ones_count_as_not_ka():
    """Everywhere one crash in five is blank and unhurt. R7 also lacks 30 of each 50, and so keeps 16 + 4."""
    ka, trials = split_counts(history_of((NTH % 10 < 2) | ((SITE == 7) & (NTH < 30))), "ka")
    assert (ka[7], trials[7], trials[8]) == (pytest.approx(2), pytest.approx(20), pytest.approx(50))


def test_a_few_unknown_severities_are_usual():
    assert warnings(NTH < 2) == {}


def test_a_history_without_any_ka_is_announced():
    assert list(warnings(worst="B")) == ["no_ka_crashes"]


def test_a_latest_year_that_lost_half_of_its_crashes_is_announced():
    found = warnings(lost=(YEAR == 4) & (SITE < 15))
    assert list(found) == ["crash_level_shifted"]
    assert "Since 2023-01-01 there are 0.50 times as many" in found["crash_level_shifted"]
    assert warnings(lost=(YEAR == 4) & (SITE < 7)) == {}


def test_a_latest_year_with_fewer_minor_crashes_is_announced():
    """The count falls by 30 % at once while the KA share, 10 % and now 14.3 %, is pooled over three years."""
    found = warnings(lost=(YEAR == 4) & (NTH % 10 < 3))
    assert list(found) == ["severity_mix_shifted"]
    assert all(words in found["severity_mix_shifted"] for words in ("1.43 times", "since 2021-01-01", "slowly"))


def test_a_route_whose_reports_stop_counts_until_then():
    """Each route has a crash a day. B misses its last 60, C only 10, and D has been announced as silent.

    E dates its crashes by the year alone.
    """
    days = pl.date_range(date(2022, 1, 1), date(2023, 12, 31), eager=True)
    missing, routes = (0, 60, 10, 365 + 100), pl.Series(list("ABCDE"))
    crashes = pl.concat(
        pl.DataFrame({"site": site, "date": days[: len(days) - count], "date_precision": "day"})
        for site, count in enumerate(missing)
    )
    by_year = pl.DataFrame({"site": 4, "date": days.dt.truncate("1y"), "date_precision": "year"})
    ends, notices = early_ends(routes, pl.concat([crashes, by_year])), Notices()
    warn_of_early_ends(ends, pl.Series(["D"]), notices)
    assert [notice.code for notice in notices.warnings] == ["route_reports_stop"]
    assert "on B after 2023-11-01. " in notices.warnings[0].message

    periods = [Period(first_day=date(year, 1, 1), last_day=date(year, 12, 31)) for year in (2022, 2023)]
    shares = [[1, 1], [1, 2 * 305 / (365 + 355)], [1, 1], [265 / 365, 0], [1, 1]]
    assert shares_before(ends, routes, crashes, periods) == pytest.approx(np.array(shares))


def test_a_silent_year_shows_without_any_traffic_but_not_for_sites_on_no_route():
    crashes = np.array([[30, 0, 30], [30, 30, 30], [30, 0, 30]], float)
    silent = silent_site_years(pl.Series(["A", "B", None]), crashes, np.ones(3), np.full(3, np.nan))
    assert np.argwhere(silent).tolist() == [[0, 1]]


def test_intersections_on_a_silent_route_count_for_the_share_that_they_hold():
    """A's hold nothing, B's a quarter of their usual 8, and C's all. D's segments are reported, and E's never were."""
    crashes = np.array([[4, 0], [4, 0], [8, 2], [8, 9], [8, 0], [0, 0]], float)
    of_route = np.array([[1, 0]] * 4 + [[1, 1], [0, 0]], float)
    shares = shares_at_intersections(pl.Series(list("AABCDE")), crashes, np.ones(2), of_route)
    assert shares.tolist() == [[1, 0], [1, 0], [1, 0.25], [1, 1], [1, 1], [0, 0]]
