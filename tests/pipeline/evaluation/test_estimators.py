"""The published examples of before-after studies."""

from collections import defaultdict

import numpy as np
import polars as pl
import pytest

import roadrisk
from roadrisk.pipeline.evaluation.sentences import evaluation_note, sentence


def test_hauers_naive_study():
    result = roadrisk.naive_before_after([31, 23, 7, 8, 5], [7, 4, 1, 5, 7], years_before=[3, 3, 2, 2, 1])
    assert (result.expected_without, result.variance) == pytest.approx((30.5, 14.75))
    assert (result.cmf, result.std_error) == pytest.approx((0.7746, 0.1829), abs=1e-4)


def test_hauers_comparison_group():
    result = roadrisk.comparison_group_before_after(173, 144, 897, 870, odds_variance=0.0055)
    assert (result.expected_without, result.variance) == pytest.approx((167.61, 380.49), abs=0.01)
    assert (result.cmf, result.std_error) == pytest.approx((0.8477, 0.1197), abs=1e-4)


def test_the_hsms_passing_lanes():
    miles = np.array([1.114, 0.88, 0.479, 1, 0.459, 0.5, 0.987, 0.71, 0.88, 0.72, 0.78, 1.11, 0.92])
    aadt_before = np.array([8858, 11190, 11190, 6408, 6402, 6268, 6268, 5503, *[5523] * 5])
    aadt_after = np.array([8832, 11156, 11156, 6388, 6382, 6250, 6250, 5061, *[5024] * 5])
    before, after = [16, 6, 4, 16, 1, 5, 17, 12, 8, 3, 9, 9, 16], [2, 2, 2, 1, 1, 1, 9, 0, 0, 0, 5, 6, 1]
    spf = miles * 365e-6 * np.exp(-0.312)
    result = roadrisk.empirical_bayes_before_after(
        before, after, 5 * spf * aadt_before, 2 * spf * aadt_after, 0.236 / miles
    )
    assert (result.expected_without, result.variance) == pytest.approx((42.88, 11.16), abs=0.01)
    assert result.cmf == pytest.approx(0.695, abs=1e-3)
    assert 0.137 <= result.std_error <= 0.139


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (([1, 2], [1, 2, 3]), "one value for each site"),
        (([1, -2], [1, 2]), "'before' must be 0 or more, and is -2 at site 2"),
        (([1, None], [1, 2]), "'before' must be 0 or more, and is nan at site 2"),
        (([1, 2], [1, 2], 0), "'years_before' must be above 0"),
        (([0, 0], [1, 2]), "no CMF"),
    ],
)
def test_bad_counts_are_named(arguments, words):
    with pytest.raises(roadrisk.ModelFitError, match=words):
        roadrisk.naive_before_after(*arguments)


@pytest.mark.parametrize(
    ("figures", "words"),
    [
        ((700, 1000, 100), "Crashes fell by about 30 %, most likely by 24 to 35 %: 700 against 1,000 expected"),
        ((1500, 1000, 100), "Crashes rose by about 50 %"),
        ((1000, 1000, 100), "Crashes changed by less than 10 %, if at all"),
        # By hand: 1.96 x sqrt(1 / 200) = 0.14 either way, which already rules out a fall of 20 %.
        ((200, 200, 1), "No clear change in crashes, most likely between a fall of 13 % and a rise of 15 %"),
        # By hand, with 70 expected by then: 1.96 x sqrt(0.05 + 1 / 42) = 0.53, just over -ln 0.6 = 0.51.
        ((18, 20, 20), "5 more years would show only a fall of 50 % or more"),
        # By hand: 2,000 / 2,500 / 1.04 = 0.77, and 1.96 x sqrt(0.04) = 0.4 either way however many years follow.
        ((2000, 2500, 500**2), "Crashes may have fallen by about 23 %, but it could be anything between a fall of 4"),
        ((0, 8, 1), "Crashes fell, most likely by"),
        ((0, 0.02, 0.001), "0 against under 0.1 expected"),
        # By hand: 2 x (1 / ((0.2231 / 1.96)² - 0.001) / (0.8 x 20) - 1) = 8.45
        ((18, 20, 0.4), "18 against 20 expected without the works; about 8 more years would show a fall of 20 %,"),
        ((0, 1.5, 1), "Too early to tell for crashes: 0 against 1.5 expected without the works; more time alone"),
    ],
)
def test_the_sentence_says_what_the_interval_allows(figures, words):
    result = roadrisk.BeforeAfter(*figures)
    row = defaultdict(bool, crash_kind="all", years_after=2, relative_variance=result.relative_variance)
    row.update(vars(result), **dict(zip(("cmf", "cmf_low", "cmf_high"), (result.cmf, *result.interval()), strict=True)))
    assert words in sentence(row)


def test_the_note_names_only_the_treatments_whose_interval_leaves_out_1():
    rows = [
        ("treatment", "signs", "all", 0.9, 0.7, 1.2),
        ("treatment", "cable", "all", 1.4, 1.1, 1.8),
        ("treatment", "cable", "ka", 0.5, 0.3, 0.8),
        *(("project", name, "all", cmf, None, None) for name, cmf in (("a", 0.9), ("b", 1.4), ("c", None))),
    ]
    table = pl.DataFrame(rows, ["level", "name", "crash_kind", "cmf", "cmf_low", "cmf_high"], orient="row")
    table = table.with_columns(title="name", self_check=pl.lit("passed"))
    assert evaluation_note(table) == (
        "2 of 3 projects could be evaluated, with 2 treatments. Crashes rose after cable (by about 40 %). "
        "Fatal and serious crashes fell after cable (by about 50 %)."
    )
    assert "No treatment is shown" in evaluation_note(signs := table.filter(pl.col("name") != "cable"))
    assert evaluation_note(signs.with_columns(self_check=pl.lit("failed"))).endswith(
        "with 1 treatment. Nothing can be said of signs, for the method failed its own checks there."
    )
    assert evaluation_note(table.filter(name="c")).startswith("No project can be evaluated yet")
