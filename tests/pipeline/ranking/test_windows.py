from itertools import pairwise

import numpy as np
import polars as pl
import pytest
from hypothesis import given
from hypothesis import strategies as st

from roadrisk.pipeline.ranking.windows import worst_windows
from roadrisk.pipeline.screening.measures import OUTCOMES, Order
from roadrisk.schemas.settings.screening import RankingSettings

ORDER = Order("expected_crashes", per_size=True, crash_types=())


def windows(segments, crashes, miles_per_unit=1.0, **settings):
    """Each segment expects 10 crashes, and each crash accounts for 1 of its segment's."""
    sites = pl.DataFrame(segments, ["route_id", "from_measure", "to_measure"], orient="row").with_columns(
        length=pl.col("to_measure") - pl.col("from_measure"),
        **dict.fromkeys(("history_years", "travel", "average_crashes"), 1.0),
        **{f"{kind}_{name}": 10.0 for kind in ("expected", "similar") for name in OUTCOMES},
    )
    table = pl.DataFrame(crashes, {"site": pl.Int64, "measure": pl.Float64}, orient="row")
    table = table.with_columns(is_ka=False, share=0.1)
    return worst_windows(sites, table, ORDER, RankingSettings(**settings), miles_per_unit)


def test_a_cluster_across_two_sites_is_one_window():
    found = windows([("A", 0.0, 1.0), ("A", 1.0, 2.0)], [(0, 0.92), (0, 0.99), (1, 1.0), (1, 1.15)])
    worst = found.row(0, named=True)
    assert (worst["from_measure"], worst["to_measure"], worst["observed_crashes"]) == (0.9, 1.2, 4)
    assert worst["expected_crashes"] == pytest.approx(4 + 0.3 * 8)


def test_windows_stop_at_gaps_and_route_ends():
    found = windows([("A", 0.0, 0.2), ("A", 0.5, 0.7), ("B", 0.7, 0.9)], [(2, 0.9)])
    segments = found.select("route_id", "from_measure", "to_measure", "observed_crashes").rows()
    assert segments == [("A", 0.0, 0.2, 0), ("A", 0.5, 0.7, 0), ("B", 0.7, 0.9, 1)]


def test_a_stub_does_not_win_by_its_shortness():
    found = windows([("A", 0.0, 0.01), ("B", 0.0, 0.1), ("B", 0.1, 0.3)], [])
    assert found.select("route_id", "expected_crashes").rows() == [("B", 20), ("A", 10)]


def test_window_lengths_are_miles_on_a_metric_network():
    assert windows([("A", 0.0, 5.0)], [], miles_per_unit=1 / 1.609344)["length"][0] == pytest.approx(0.482803)


@given(st.lists(st.integers(1, 10), min_size=1, max_size=12), st.lists(st.floats(0, 1), max_size=9))
def test_windows_never_overlap_and_a_tiling_adds_up_to_the_sites(tenths, places):
    edges = np.r_[0, np.cumsum(tenths)] / 10
    segments = [("A", *pair) for pair in pairwise(edges)]
    crashes = [(np.searchsorted(edges[1:-1], at, side="right"), at) for at in np.multiply(places, edges[-1])]
    sliding = windows(segments, crashes).sort("from_measure")
    assert (sliding["from_measure"][1:] >= sliding["to_measure"][:-1]).all()
    tiling = windows(segments, crashes, window_length_mi=0.1)
    assert tiling["expected_crashes"].sum() == pytest.approx(10 * len(tenths))
    assert tiling["observed_crashes"].sum() == len(crashes)
