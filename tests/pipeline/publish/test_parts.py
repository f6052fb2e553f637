import base64
import gzip
import json
import math
import re
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import polars as pl
import pytest
import shapely
from hypothesis import given
from hypothesis import strategies as st

from roadrisk.pipeline.publish.report import write_report
from roadrisk.pipeline.publish.report_parts import explorer, hours, wording
from roadrisk.pipeline.publish.report_parts.headline import backtest_in_brief, summarise
from roadrisk.pipeline.publish.report_parts.map_lines import lines_of
from roadrisk.pipeline.publish.report_parts.shap_plots import main_model
from roadrisk.pipeline.publish.report_parts.sites import site_cautions, site_factors, window_columns
from roadrisk.pipeline.publish.report_parts.wording import Column, column
from roadrisk.pipeline.screening.measures import Order
from roadrisk.schemas.settings import Settings
from tests.pipeline.publish.results import FIRST_HOUR, ROUTES, make_results, write_outlook


@pytest.fixture(scope="module")
def results():
    return make_results()


def test_a_towns_short_stretches_are_named_by_their_segments(results):
    windows = pl.DataFrame({"route_id": [ROUTES[1], ROUTES[0]], "from_measure": [2.9, 0.7], "to_measure": [3.2, 1.0]})
    ranking = replace(results.ranking, sites=results.ranking.sites.with_columns(name="site_id"))
    _, place, length = window_columns(windows, ranking, SimpleNamespace(measure_unit="mi", is_streets=True))
    assert place.cells == [f"{ROUTES[1]}:3.000-4.000", "090:0.000-1.000"] and length.cells == ["0.30", "0.30"]


def test_the_first_page_numbers_the_worst_sites_by_their_ranks(results, tmp_path):
    sites = results.ranking.sites.with_columns(location_doubtful=pl.col("site_rank") == 1)
    write_report(tmp_path, replace(results, ranking=replace(results.ranking, sites=sites)), Settings())
    html = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert re.findall(r'<li value="(\d+)"><a href="#site', html) == list("23456")


def test_the_headline_counts_a_straddling_site_in_proportion():
    sites = pl.DataFrame({"length": [2.0, 6.0, 92.0], "expected_ka": [20.0, 30.0, 50.0]})
    shares = summarise(sites, by_ka=True).shares
    assert [shares[cut].harm_pct for cut in (1, 5, 10)] == pytest.approx([10, 35, 50 + 50 * 2 / 92])


@pytest.mark.parametrize(
    ("value", "text"),
    [(1234.5678, "1,235"), (0.012345, "0.0123"), (9.996, "10.0"), (-2.5, "−2.50"), (-0.0, "0"), (math.nan, "–")],
)
def test_figures(value, text):
    assert wording.figure(value) == text


@given(st.floats(-1e20, 1e20, allow_subnormal=False))
def test_a_figure_is_within_its_rounding(value):
    shown = float(wording.figure(value).replace(",", "").replace("−", "-"))
    assert shown == pytest.approx(value, rel=0.051, abs=0)


@pytest.mark.parametrize(
    ("values", "cells", "is_numeric"),
    [
        ([0.714, 0.65, -0.003, 0.0, None], ["0.714", "0.650", "−0.003", "0.000", "–"], True),
        ([139.6, 0.3049, 109.0, math.nan], ["139.6", "0.3049", "109.0", "–"], True),
        ([1 / 3, 2e4 / 3], ["0.3333", "6,667"], True),
        ([2021, 12_345], ["2021", "12,345"], True),
        ([None, None, "Dusk"], ["–", "–", "Dusk"], False),
        ([True, False], ["yes", "no"], False),
    ],
)
def test_a_column_shows_no_more_digits_than_it_has(values, cells, is_numeric):
    assert column("Any", values) == Column("Any", cells, is_numeric)


def test_a_warning_is_cut_after_its_first_sentence_not_at_a_decimal_point():
    assert wording.first_sentence("Only 86.3 % of a.csv fit. Fix it. Or not.") == (
        "Only 86.3 % of a.csv fit.",
        "Fix it. Or not.",
    )


def test_factors_are_shown_as_multipliers(results):
    top = results.ranking.sites.head(1)
    factors = site_factors(results.ranking, top)
    assert dict(factors.select("feature", "multiplier").rows()) == pytest.approx({"Traffic": 4, "Median type": 0.5})


@pytest.mark.parametrize(
    ("measure", "model"), [("excess_ka", "expected_ka"), ("excess_crashes", "expected"), ("crash_rate", "expected")]
)
def test_the_factors_explain_what_is_ranked(results, measure, model):
    assert main_model(replace(results.ranking, order=Order(measure, per_size=True, crash_types=()))) == model


def test_stubs_short_histories_and_estimated_values_get_a_caution():
    sites = pl.DataFrame(
        {
            "length": [0.1, 0.01, 1, 1],
            "history_years": [5, 5, 1, 5],
            "imputed_fields": [None, None, "aadt, lanes", None],
            "site_id": list("abcd"),
            "location_doubtful": [False, False, False, True],
        }
    )
    firm, (short,), (history, estimated), (misplaced,) = site_cautions(sites, 5, Settings())
    assert firm == []
    assert "belong elsewhere" in misplaced and "add d to confirmed_sites" in misplaced
    assert "very short" in short
    assert history.endswith("only 1 year.")
    assert estimated.endswith("traffic, lanes.")


def test_the_outlook_is_cut_to_its_first_hours_and_riskiest_sites(results, tmp_path, monkeypatch):
    monkeypatch.setattr(hours, "SITES_PER_HOUR", 3)
    write_outlook(tmp_path, results.ranking.sites, hours=40)
    outlook = hours.read_outlook(tmp_path / "outlook.parquet", results.network, "America/Denver", 4)
    assert (outlook.total_hours, [hour.clock for hour in outlook.hours]) == (40, ["00:00", "01:00", "02:00", "03:00"])
    # The ranks expect 820 crashes a year, and in this hour the second, with 39, counts a hundred times.
    assert outlook.hours[2].expected_crashes == pytest.approx((820 + 99 * 39) / 10_000, 1e-3)
    assert outlook.hours[2].relative_risk == [195, 2, 1.9]
    assert (outlook.places[0], outlook.grid[0]) == ("Route 090, mile 0.00 to 1.00", [2, 200, 2, 2])


def test_the_repeated_hour_has_two_names(results, tmp_path):
    write_outlook(tmp_path, results.ranking.sites, hours=3, first=FIRST_HOUR.replace(month=11, day=5))
    outlook = hours.read_outlook(tmp_path / "outlook.parquet", results.network, "America/Denver", 24)
    assert [hour.label[16:] for hour in outlook.hours] == ["01:00 (UTC-06:00)", "01:00 (UTC-07:00)", "02:00"]


def unpacked(data):
    """Each table of the page's data, and its shapes."""
    data = json.loads(gzip.decompress(base64.b64decode(data)))
    return data["shapes"], {
        name: {
            heading: [values["words"][code] for code in values["codes"]] if isinstance(values, dict) else values
            for heading, values in table["columns"].items()
        }
        for name, table in data["tables"].items()
    }


def test_lines_are_simplified_to_their_budget_and_keep_their_ends():
    random = np.random.default_rng(0)
    lines = shapely.linestrings(random.uniform(0, 5, (200, 1, 2)) + random.normal(0, 0.002, (200, 16, 2)))
    packed = lines_of(pl.DataFrame({"geometry": [None, *shapely.to_wkb(lines)]}), 1000)
    assert sum(packed.sizes) <= 1000 and packed.owners == list(range(1, 201))
    vertices = np.reshape(packed.steps, (-1, 2)).cumsum(axis=0)[:, ::-1] / 1e5
    ends = shapely.get_coordinates(shapely.get_point(lines, -1))
    assert vertices[np.cumsum(packed.sizes) - 1] == pytest.approx(ends, abs=0.51e-5)


def test_a_page_over_its_size_keeps_the_worst_and_the_linked_sites_and_draws_the_rest(town, monkeypatch):
    most_bytes = int(0.9 * len(explorer.page_data(town, Settings(), [], {}, 10**6)))
    monkeypatch.setattr(explorer, "MOST_SITES", 20)
    data = explorer.page_data(town, Settings(report={"listed_sites": 40}), ["x6"], {}, most_bytes)
    shapes, tables = unpacked(data)
    held = tables["sites"]["site_id"]
    assert len(data) <= most_bytes and len(held) < 52
    assert {town.ranking.sites["site_id"][0], "x1", "x12", "x6"} <= set(tables["details"]["site_id"]) <= set(held)
    assert set(tables["roads"]["road"]) == set(ROUTES) and len(shapes["roads"]["owners"]) == 4


def test_the_like_crashes_of_a_summary_row_are_one_line_of_a_sheet(town):
    nodes = town.network.intersections
    repeated = nodes.crashes[[1, 0, 1, 1]].with_columns(date_precision=pl.lit("year"))
    results = replace(town, network=replace(town.network, intersections=replace(nodes, crashes=repeated)))
    crashes = pl.DataFrame(unpacked(explorer.page_data(results, Settings(), [], {}, 10**6))[1]["crashes"])
    assert crashes.filter(site_id="x1").select("severity", "crashes", "date_precision").rows() == [
        ("A", 1, "year"),
        (None, 3, "year"),
    ]


def test_another_kind_of_crash_ranks_segments_per_length_and_stubs_as_the_least_length(results):
    sites = results.ranking.sites.head(3).with_columns(
        length=pl.Series([1.0, 0.01, 0.5]), expected_bicycle=pl.Series([3.0, 0.2, 2.0])
    )
    ranking = replace(results.ranking, sites=sites, ranked_values=sites["expected_ka"])
    kind = explorer.site_kind(ranking, results, Settings(sites={"min_length_mi": 0.1}))
    assert kind.sites.select("value_bicycle", "rank_bicycle", "rank_ka").rows() == [(3, 2, 1), (2, 3, 2), (4, 1, 3)]


def test_each_section_has_its_note(town, town_run):
    page = (town_run / "report.html").read_text(encoding="utf-8")
    assert "Crashes fell by 30" in page and all(note in page for note in town.notes.values())


@pytest.mark.parametrize(
    ("value", "text"), [(999_700, "$1\u00a0million"), (12_345, "$12,300"), (-2.5e9, "−$2.5\u00a0billion"), (None, "–")]
)
def test_dollars(value, text):
    assert wording.dollars(value) == text


@pytest.mark.parametrize(
    "url",
    [
        "tiles.test/{z}/{x}/{y}",
        "https://tiles.test/a.png",
        "https://a; script-src */{z}/{x}/{y}",
        "http://a/{z}/{x}/{y}/{key}",
    ],
)
def test_a_tile_address_that_cannot_work_is_refused(url):
    with pytest.raises(ValueError, match="write it as https"):
        Settings(report={"tile_url": url})


def test_a_first_run_without_backtest_or_shap_says_what_it_lacks(results, tmp_path):
    ranking = results.ranking
    ranking = replace(ranking, top_change=None, backtest=None, shap_values=ranking.shap_values.clear())
    settings = Settings(report={"listed_sites": 3}, ranking={"crash_types": ["run-off"]})
    write_report(tmp_path, replace(results, ranking=ranking, exhibits=[], barriers=None), settings)
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    for phrase in (
        "no earlier run",
        "has not been tested",
        "outlook: no clock times",
        "run-off",
        "Add a projects feed",
    ):
        assert phrase in page
    data = page.partition('id="report-data">')[2].partition("<")[0]
    assert unpacked(data)[1]["details"]["site_id"] == ranking.sites["site_id"].to_list()
    assert "Simulated data" not in page


@pytest.mark.parametrize(
    ("measure", "per_length", "was_tested"),
    [("expected_ka", True, True), ("expected_ka", False, False), ("excess_ka", True, False)],
)
def test_the_backtest_is_not_claimed_for_another_order(results, measure, per_length, was_tested):
    words = backtest_in_brief(results.ranking.backtest, measure, per_length, "mi")
    assert words.endswith("serious-injury crashes per mile, which is not this report's order.") != was_tested


def test_a_ranking_by_observed_crashes_is_not_said_to_allow_for_luck(results, tmp_path):
    rate = pl.lit(1.0).alias("crash_rate")
    hotspots, windows = (table.with_columns(rate) for table in (results.ranking.sites, results.windows))
    ranking = replace(results.ranking, order=Order("crash_rate", per_size=False, crash_types=()), sites=hotspots)
    write_report(tmp_path, replace(results, ranking=ranking, windows=windows), Settings(report={"listed_sites": 1}))
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert "bad luck can put" in page and "bad luck does not put" not in page
