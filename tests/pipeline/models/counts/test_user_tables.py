"""Ordinary slips in a user's table or terms must never give a quietly wrong number."""

import numpy as np
import pandas as pd
import polars as pl
import pytest

import roadrisk
from roadrisk.schemas.errors import ModelFitError

# Districts 1, 2 and 7 average 2, 6 and 1 crashes.
ROADS = pd.DataFrame({"y": [1, 2, 3, 5, 7, 1], "district": [1, 1, 1, 2, 2, 7], "kind": list("aaabba")})


@pytest.mark.parametrize("numbers", [int, float])
def test_numbered_pandas_categories_are_levels(numbers):
    fit = roadrisk.fit_poisson(ROADS.astype({"district": numbers}).astype({"district": "category"}), "y", "district")
    expected = {"intercept": np.log(2), "district=2": np.log(3), "district=7": np.log(0.5)}
    assert fit.estimates() == pytest.approx(expected, abs=1e-3)
    with pytest.raises(ModelFitError, match="names a level of text, but the column 'district' holds Int64"):
        fit.predict(ROADS)


def test_mixed_pandas_columns_are_text():
    table = ROADS.assign(route=[1, 1, 1, "1A", "1A", 1], shape=object())
    assert roadrisk.fit_poisson(table, "y", "route").predict()[[0, 3]] == pytest.approx([7 / 4, 6], abs=1e-3)


def test_an_unseen_level_warns_and_an_empty_column_is_missing():
    fit = roadrisk.fit_poisson(ROADS, "y", "kind")
    with pytest.warns(UserWarning, match="never saw 'kind=B'"):
        assert fit.predict(pl.DataFrame({"kind": ["B", "b"]})) == pytest.approx([7 / 4, 6], abs=1e-3)
    assert np.isnan(fit.predict(ROADS.assign(kind=np.nan))).all()


@pytest.mark.parametrize(
    ("term", "message"),
    [
        ("kind=B", "No row has 'B' in the column 'kind'. Did you mean 'b'"),
        ("DISTRICT", "Did you mean 'district'"),
        ("ln(y)", "'y' is the response"),
    ],
)
def test_a_mistaken_term_is_refused(term, message):
    with pytest.raises(ModelFitError, match=message):
        roadrisk.fit_poisson(ROADS, "y", [term])


def test_mistaken_options_are_refused():
    with pytest.raises(ValueError, match="alpha is a chance"):
        roadrisk.fit_partitioned(ROADS, "y", [], "kind", alpha=5)
    with pytest.raises(ValueError, match="Choose among 'mean'"):
        roadrisk.fit_poisson(ROADS, "y", []).estimates("ln_k")


def test_elasticities_of_logarithms_and_of_a_mean_on_a_cut():
    """y = aadt² x miles, doubled over 45 mph, which is also the mean speed."""
    aadt, miles, speed = np.array([(a, m, s) for a in (2, 3) for m in (4, 5) for s in (35, 45, 55)]).T
    y = aadt**2 * miles * (1 + (speed > 45))
    table = pl.DataFrame({"y": y, "ln(aadt)": np.log(aadt), "size": np.log(miles), "speed": speed})
    fit = roadrisk.fit_poisson(table, "y", ["ln(aadt)", "speed > 45"], offset="size")
    assert {e.column: e.percent for e in fit.elasticities} == pytest.approx({"ln(aadt)": 2, "size": 1}, abs=1e-4)


def test_a_published_spf_refuses_impossible_counts_and_years():
    spf = roadrisk.load_spf("hsm_rural_two_lane")
    roads = pl.DataFrame({"aadt": 3000, "length_mi": 1, "is_rural_two_lane": 1, "y": [4, 2], "years": [3, 0]})
    with pytest.raises(ModelFitError, match="'y' is negative in row 2"):
        spf.calibrate(roads.with_columns(y=pl.Series([4, -1])), "y")
    with pytest.raises(ModelFitError, match="years must be above 0, and are not in row 2"):
        spf.calibrate(roads, "y", "years")
    assert spf.overdispersion(pl.DataFrame({"length_mi": [2, -1]})) == pytest.approx([0.118, np.nan], nan_ok=True)
