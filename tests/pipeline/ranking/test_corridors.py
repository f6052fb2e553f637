import numpy as np
import polars as pl
import pytest
from hypothesis import given
from hypothesis import strategies as st

from roadrisk.pipeline.network.network import Intersections, Network
from roadrisk.pipeline.ranking.corridors import CorridorBacktest, corridors_of, high_injury_notes
from roadrisk.schemas.settings import Settings
from tests.pipeline.network.drops import build
from tests.pipeline.network.towns import grid, town


def corridors(lengths, expected, at_intersections=(), share=0.1):
    """`lengths` has each route's segments. An intersection is its expected crashes, and each route's measure there."""
    sites = pl.DataFrame(
        [(route, miles) for route, own in lengths.items() for miles in own], ["route_id", "length"], orient="row"
    )
    end = pl.col("length").cum_sum().over("route_id")
    sites = sites.with_columns(from_measure=end.shift(fill_value=0).over("route_id"), to_measure=end)
    met = [(site, *place) for site, (_, places) in enumerate(at_intersections) for place in places.items()]
    on_routes = pl.DataFrame(met, {"site": pl.Int64, "route_id": pl.String, "measure": pl.Float64}, orient="row")
    network = Network(
        "mi", None, sites, (), (), None, None, intersections=Intersections(None, (), (), None, None, on_routes)
    )
    figures = np.r_[expected, [crashes for crashes, _ in at_intersections]].astype(float)
    return corridors_of(network, figures, np.ceil(figures), Settings(corridors={"high_injury_share": share}))


def test_a_bad_mile_and_a_half_reads_as_one_corridor():
    expected = np.ones(80)
    expected[20:26] = [9, 12, 10, 8, 11, 9]
    worst = corridors({"A": [0.25] * 80}, expected).row(0, named=True)
    assert (worst["name"], worst["expected_crashes"], worst["high_injury"]) == ("A, mile 5.00 to 6.50", 59, True)
    assert worst["cumulative_crash_share"] == pytest.approx(59 / 133)


def test_an_intersection_counts_for_one_of_its_streets():
    expected = np.r_[np.full(4, 3.0), np.full(4, 2.0), np.full(40, 0.1)]
    table = corridors({"A": [0.125] * 4, "B": [0.125] * 4, "C": [0.25] * 40}, expected, [(50, {"A": 0.25, "B": 0.25})])
    assert table.select("route_id", "expected_crashes").head(2).rows() == [("A", 62), ("B", 8)]


def test_a_stub_does_not_win_by_its_shortness():
    table = corridors({"stub": [0.02], "A": [0.5] * 10}, [1, 3, *[0.1] * 9])
    assert table["route_id"].head(2).to_list() == ["A", "stub"]


SEGMENTS = st.lists(st.tuples(st.integers(1, 40), st.floats(0.01, 30)), min_size=1, max_size=40)


@given(st.lists(SEGMENTS, min_size=1, max_size=4), st.sampled_from([0.05, 0.1, 0.4]))
def test_corridors_are_long_enough_apart_and_cover_their_share(routes, share):
    lengths = {f"R{number}": [steps / 64 for steps, _ in rows] for number, rows in enumerate(routes)}
    table = corridors(lengths, [crashes for rows in routes for _, crashes in rows], share=share)
    road = pl.col("route_id").replace_strict({route: sum(own) for route, own in lengths.items()})
    assert table.select((pl.col("length") >= road.clip(0, 0.5) - 1e-6).all()).item()
    overlaps = pl.col("from_measure") < pl.col("to_measure").shift().over("route_id")
    assert not table.sort("route_id", "from_measure").select(overlaps.any()).item()
    assert max(share, 0.15) - 1e-6 <= table["cumulative_length_share"][-1] <= 1 + 1e-6
    assert table.filter("high_injury")["cumulative_length_share"][-1] >= share - 1e-6
    assert table["high_injury"].is_sorted(descending=True)


def test_the_note_quotes_the_backtest_of_version_1_beside_the_past():
    stored = '{"format_version": 1, "period": {"first_day": "2021-01-01", "last_day": "2021-12-31"}, '
    stored += '"length_shares": [0, 0.05, 0.15], "caught": {"ka": [0, 0.3, 0.5]}}'
    table = pl.DataFrame(
        {"crash_kind": "ka", "high_injury": True, "cumulative_length_share": 0.1, "cumulative_observed_share": 0.63}
    ).with_columns(cumulative_crash_share=0.55)
    notes = high_injury_notes(table, CorridorBacktest.model_validate_json(stored))
    expected = "Expect this network, 10 % of the road's length, to hold 40 % of future fatal and serious (KA) crashes."
    assert notes["high_injury_ka"] == expected and "63 % of the past fatal and serious" in notes["corridors"]
    untested = high_injury_notes(table, None)["high_injury_ka"]
    assert untested.endswith("to hold about 55 % of future fatal and serious (KA) crashes, by the forecast.")


def test_a_network_longer_than_the_backtests_says_how_far_that_went():
    period = {"first_day": "2021-01-01", "last_day": "2021-12-31"}
    backtest = CorridorBacktest(period=period, length_shares=[0, 0.15], caught={"all": [0, 0.5]})
    table = pl.DataFrame(
        {"crash_kind": "all", "high_injury": True, "cumulative_length_share": 0.2, "cumulative_observed_share": 0.7}
    ).with_columns(cumulative_crash_share=0.55)
    assert "to hold at least 50 % of future crashes." in high_injury_notes(table, backtest)["high_injury_all"]


@pytest.mark.parametrize(("parts", "ending"), [("1", " (in part)"), ("2", " (in part)"), ("12", "")])
def test_a_corridor_that_is_half_a_rural_block_says_so(parts, ending):
    network, _ = build(town(grid(2, 2, 2000)), sites={"find_intersections": False})
    is_bad = network.sites["name"].str.contains(rf"A St, Ave 1 to Ave 2 \(part [{parts}]").to_numpy()
    table = corridors_of(network, 1 + 9.0 * is_bad, 1.0 * is_bad, Settings())
    assert table["name"][0] == f"A St, Ave 1 to Ave 2{ending}"
