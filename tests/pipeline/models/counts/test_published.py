from pathlib import Path

import numpy as np
import polars as pl
import pytest

from roadrisk.pipeline.models.counts.published import PublishedSpf, load_spf
from roadrisk.pipeline.screening.empirical_bayes import empirical_bayes
from roadrisk.schemas.errors import ConfigurationError, ModelFitError
from tests.pipeline.models.counts.tables import PAPER_TERMS, pennsylvania

FIXTURE = Path(__file__).parent / "fixtures/spf_v1.toml"
PAPER_EXAMPLE = pl.DataFrame(
    {
        "aadt": 5000,
        "length_mi": 1,
        "speed_limit_mph": 40,
        "access_density": 2,
        "curve_density": 1,
        "curve_degree_per_mi": 10,
        "passing_zone": 0,
        "shoulder_rumble_strips": 0,
        "is_rural_two_lane": 1,
    }
)


def test_the_hsm_example_of_the_cpm_package():
    spf, site = load_spf("hsm_rural_two_lane"), pl.DataFrame({"aadt": 3210, "length_mi": 0.31, "is_rural_two_lane": 1})
    yearly = 1.331772 * spf.predict(site)
    assert spf.predict(site) == pytest.approx(0.265864, abs=1e-6)
    assert 5 * yearly == pytest.approx(1.770351, abs=1e-6)
    assert 5 * empirical_bayes(yearly, spf.overdispersion(site), 3, 5).mean == pytest.approx(2.476244, abs=1e-6)


def test_the_papers_example_by_the_shipped_tree():
    assert load_spf("pennsylvania_two_lane").predict(PAPER_EXAMPLE) == pytest.approx(2.12, abs=0.005)


@pytest.mark.parametrize(
    ("coefficients", "added", "crashes"),
    [
        ([-5.994, 0.759, 0.009, 0.044, 0.002, -0.217], {}, 1.74),
        ([-5.561, 0.759, 0.007, 0.031, 0.002, -0.175], {"speed_limit_mph": -0.006, "passing_zone": -0.218}, 2.07),
        (
            [-5.942, 0.758, 0.007, 0.031, 0.002, -0.167],
            {
                "passing_zone": -0.198,
                "passing_zone<=0:speed_limit_mph<=50": 0.132,
                "passing_zone:speed_limit_mph<=45": 0.11,
            },
            2.04,
        ),
    ],
)
def test_the_papers_example_by_its_plain_and_adjusted_models(coefficients, added, crashes):
    terms = dict(zip(PAPER_TERMS, coefficients[1:], strict=True)) | added | {"ln(length_mi)": 1}
    spf = PublishedSpf(format_version=1, name="paper", equations=[{"intercept": coefficients[0], "terms": terms}])
    assert spf.predict(PAPER_EXAMPLE) == pytest.approx(crashes, abs=0.005)


def test_every_shipped_leaf_is_the_papers_and_calibration_finds_the_factor():
    spf, roads = load_spf("pennsylvania_two_lane"), pennsylvania(5000, 0).with_columns(is_rural_two_lane=1)
    np.testing.assert_allclose(spf.predict(roads), roads["true_mean"])
    calibration = spf.calibrate(roads, "crashes", years=2)
    assert calibration.factor == pytest.approx(0.5, abs=3 * calibration.std_error)
    assert calibration.std_error < 0.02


def test_an_spf_predicts_only_for_its_own_roads():
    roads = pl.DataFrame({"aadt": [17_800, 17_801, 900, None], "length_mi": 1.0, "is_rural_two_lane": [1, 1, 0, 1]})
    assert np.isfinite(load_spf("hsm_rural_two_lane").predict(roads)).tolist() == [True, False, False, False]
    with pytest.raises(ModelFitError, match="No site meets"):
        load_spf("hsm_rural_two_lane").calibrate(roads.tail(3).with_columns(crashes=1), "crashes")


def test_format_version_1_keeps_its_meaning():
    roads = pl.DataFrame(
        {"area_type": ["rural", "urban"], "aadt": 1000, "length_mi": 0.25, "access_density": 9, "passing_zone": 1}
    ).with_columns(speed_limit_mph=55)
    spf = load_spf(FIXTURE)
    assert spf.predict(roads) == pytest.approx([2 * np.exp(-8) * 1000**0.9 * 0.25 * 10**0.1, np.exp(-7.2) * 250])
    assert spf.overdispersion(roads) == pytest.approx([1, 1])


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("format_version = 1", "format_version = 3", "format_version"),
        ("multiplier", "multiplyer", "equations.1.multiplyer"),
        ('"ln(length_mi)" = 1', "", "no term holds the length"),
        ("aadt >= 100", "aadt over 100", "neither a comparison"),
        ("aadt >= 100", "aadt >= 1,000", "neither a comparison"),
        ("aadt >= 100", "lanes == 2", "neither a comparison"),
        ("aadt >= 100", "lanes = 2", "neither a comparison"),
        ("k = 0.5", "k = ", "not valid TOML"),
    ],
)
def test_a_faulty_file_is_named_with_its_fault(tmp_path, old, new, message):
    path = tmp_path / "own.toml"
    path.write_text(FIXTURE.read_text().replace(old, new))
    with pytest.raises(ConfigurationError, match=f"(?s)own.toml.*{message}"):
        load_spf(path)


def test_overlapping_equations_are_refused():
    equation = {"intercept": 0, "terms": {"ln(length_mi)": 1}}
    spf = PublishedSpf(format_version=1, name="twice", equations=[equation, equation | {"where": ["aadt > 10"]}])
    with pytest.raises(ModelFitError, match="both equations 1 and 2"):
        spf.predict(PAPER_EXAMPLE)


def intersection(major, minor, *conditions):
    names = ("is_rural_two_lane", "is_urban", "is_signal", "is_minor_stop", "has_three_legs", "has_four_legs")
    return pl.DataFrame(
        {"aadt_major": major, "aadt_minor": minor} | {name: float(name in conditions) for name in names}
    )


def test_the_hsms_intersection_examples():
    """A rural four-leg stop gives 0.20065. An urban four-leg signal gives 4.027 multiple-vehicle and 0.297 other."""
    rural, urban = load_spf("hsm_rural_intersections"), load_spf("hsm_urban_intersections")
    stop = intersection(1000.0, 100.0, "is_rural_two_lane", "is_minor_stop", "has_four_legs")
    signal = intersection(15_000.0, 9000.0, "is_urban", "is_signal", "has_four_legs")
    assert (rural.predict(stop)[0], rural.overdispersion(stop)[0]) == pytest.approx((0.20065, 0.24), abs=1e-5)
    assert urban.predict(signal)[0] == pytest.approx(4.027 + 0.297, abs=1e-3)
    assert urban.overdispersion(signal)[0] == pytest.approx((0.39 * 4.027**2 + 0.36 * 0.297**2) / 4.324**2, abs=1e-3)
    assert not rural.applies(signal)[0] and not urban.applies(stop)[0]


def test_a_file_of_format_2_adds_up_its_parts():
    """By hand: exp(-9) x 10,000 x 20 + exp(-8) x 100 x 20."""
    site = intersection(10_000.0, 400.0, "is_minor_stop", "has_three_legs")
    assert load_spf(FIXTURE.with_name("spf_v2.toml")).predict(site)[0] == pytest.approx(24.68196 + 0.67093, abs=1e-4)


def test_a_stored_file_may_say_stretches_for_segments(tmp_path):
    (path := tmp_path / "older.toml").write_text('sites = "stretches"\n' + FIXTURE.read_text())
    road = {"area_type": "urban", "aadt": 1000, "length_mi": 0.25, "access_density": 9, "passing_zone": 1}
    assert load_spf(path).predict(pl.DataFrame(road | {"speed_limit_mph": 55})) == pytest.approx([np.exp(-7.2) * 250])
