import shutil
from dataclasses import replace
from functools import partial

import numpy as np
import polars as pl
import pytest

from roadrisk.pipeline.bundle.runtime import Graph
from roadrisk.pipeline.core.notices import Notices
from roadrisk.pipeline.models.counts.candidates import SiteFits, count_candidates, fit_published, published_spfs
from roadrisk.pipeline.models.counts.epdo import compare_epdo_models
from roadrisk.schemas.errors import ConfigurationError, ModelFitError
from roadrisk.schemas.settings import Settings
from roadrisk.schemas.settings.load import load_settings
from tests.pipeline.models.counts.tables import awkward_network
from tests.pipeline.models.counts.test_published import FIXTURE

TRAINING = awkward_network()
SITES = TRAINING.sites
PUBLISHED = {
    name: partial(fit_published, spf) for name, spf in published_spfs(Settings()).items() if spf.sites == "segments"
}
CANDIDATES = count_candidates() | PUBLISHED
FITTED_HERE = [name for name in CANDIDATES if not name.startswith("published")]


@pytest.mark.parametrize("name", FITTED_HERE)
def test_each_candidate_predicts_new_sites_and_never_runs_wild(name):
    graph, new = Graph(CANDIDATES[name](TRAINING).graph), awkward_network(seed=1).sites
    mean = graph.run(new)["mean"]
    assert mean.sum() == pytest.approx(new["true_mean"].sum(), rel=0.08)
    assert np.std(np.log(mean / new["true_mean"].to_numpy())) < 0.25
    np.testing.assert_allclose(graph.run(new.with_columns(ln_years=0.0))["mean"], mean / 4, rtol=1e-5)
    features = [column for column in graph.columns if column not in ("ln_years", "ln_length_mi")]
    for absurd in (1e9, -1e9, np.nan):
        extreme = graph.run(new.with_columns(pl.lit(absurd).alias(column) for column in features))["mean"]
        assert (extreme > mean.min() / 30).all()
        assert (extreme < mean.max() * 30).all()


@pytest.mark.parametrize(
    ("name", "native"),
    [
        ("nb_spf", SiteFits.negative_binomial),
        ("partitioned_nb", lambda fits: fits.tree),
        ("adjusted_nb_leaves", lambda fits: fits.adjusted("leaves")),
        ("random_parameter_nb", SiteFits.random_parameters),
        ("zero_inflated_nb", SiteFits.zero_inflated),
        ("nb_hurdle", lambda fits: fits.hurdle("negative_binomial")),
    ],
)
def test_the_bounded_graph_agrees_with_the_native_fit(name, native):
    exported = Graph(CANDIDATES[name](TRAINING).graph).run(SITES)["mean"]
    np.testing.assert_allclose(exported, native(SiteFits(TRAINING)).predict(), rtol=1e-4)


def test_real_effects_are_chosen_and_troublesome_columns_are_not():
    chosen = {factor.column for term in SiteFits(TRAINING).spec.terms for factor in term.factors}
    assert {"ln_aadt", "ln_length_mi", "area_type=urban", "curve_density", "passing_zone"} <= chosen
    assert len(chosen & {"access_density", "access_copy"}) == 1
    assert not chosen & {"lanes", "heavy_tail", "surface=a:b (gravel)"}


def test_row_order_does_not_change_a_graph():
    shuffled = replace(TRAINING, sites=SITES.sample(fraction=1.0, shuffle=True, seed=0))
    assert CANDIDATES["partitioned_nb"](shuffled) == CANDIDATES["partitioned_nb"](TRAINING)


def test_the_tree_reads_as_plain_rules():
    tree = CANDIDATES["partitioned_nb"](TRAINING).exhibits[0]
    assert [child.label.split(":")[0] for child in tree.root.children] == [
        "area_type is not urban",
        "area_type is urban",
    ]


def test_one_crash_still_gives_an_spf_and_the_rest_fail_by_name():
    thin = replace(TRAINING, sites=SITES.head(12).with_columns(crashes=1.0 * (pl.col("site") == 0)))
    assert Graph(CANDIDATES["nb_spf"](thin).graph).run(thin.sites)["mean"].sum() == pytest.approx(1, rel=0.5)
    for name, reason in [
        ("partitioned_nb", "no split"),
        ("nb_hurdle", "never above 1"),
        ("published_hsm_rural_two_lane", "crashes"),
    ]:
        with pytest.raises(ModelFitError, match=reason):
            CANDIDATES[name](thin)


def test_a_published_spf_is_calibrated_where_it_applies_and_finite_elsewhere():
    graph = Graph(CANDIDATES["published_hsm_rural_two_lane"](TRAINING).graph)
    outputs = graph.run(SITES)
    valid = SITES.select((pl.col("is_rural_two_lane") == 1) & (pl.col("aadt") <= 17_800)).to_series().to_numpy()
    np.testing.assert_array_equal(outputs["applies"], valid)
    travel = (SITES["aadt"] * SITES["length_mi"]).to_numpy()[valid]
    np.testing.assert_allclose(
        outputs["mean"][valid], travel / travel.sum() * SITES["crashes"].filter(valid).sum(), rtol=1e-4
    )
    unknown = graph.run(SITES.with_columns(aadt=np.nan))
    assert np.isfinite(unknown["mean"]).all()
    assert not unknown["applies"].any()


def test_a_published_spf_names_the_variables_that_it_lacks():
    with pytest.raises(ModelFitError, match="needs access_density"):
        CANDIDATES["published_pennsylvania_two_lane"](replace(TRAINING, sites=SITES.drop("access_density")))


def test_an_agencys_own_spf_is_found_in_the_drop(tmp_path):
    (tmp_path / "roadrisk.toml").write_text('[models]\nspf_files = ["own.toml"]\n')
    with pytest.raises(ConfigurationError, match=r"own\.toml cannot be read"):
        published_spfs(load_settings(tmp_path, None))
    shutil.copy(FIXTURE, tmp_path / "own.toml")
    outputs = Graph(
        fit_published(published_spfs(load_settings(tmp_path, None))["published_county_roads"], TRAINING).graph
    ).run(SITES)
    applies = outputs["applies"] == 1
    assert outputs["mean"][applies].sum() == pytest.approx(SITES["crashes"].filter(applies).sum(), rel=1e-4)


def test_the_epdo_comparison_says_what_is_not_identified():
    by_aic, side_by_side, *rootograms = compare_epdo_models(TRAINING, Notices())
    assert len(by_aic.rows) == 6
    assert by_aic.rows[0][0] == "NB hurdle"
    assert "k ran to infinity" in by_aic.rows[0][-1]
    assert side_by_side.rows[0][:3] == ["Crashes (ln)", "intercept", "not identified"]
    assert any(":" in row[1] for row in side_by_side.rows)
    # A hurdle gives the zeros their observed number by construction.
    assert [chart.series[1].y[0] for chart in rootograms] == pytest.approx(
        [(SITES["epdo"] == 0).sum() ** 0.5] * 2, rel=1e-3
    )


def test_the_epdo_interaction_skips_features_that_exclude_each_other():
    kind = pl.int_range(pl.len()) % 3
    sites = SITES.with_columns(pl.col("crashes") * 4**kind, **{f"kind={n}": 1.0 * (kind == n) for n in (1, 2)})
    training = replace(TRAINING, sites=sites, indicators=(*TRAINING.indicators, "kind=1", "kind=2"))
    side_by_side = compare_epdo_models(training, Notices())[1]
    assert len({row[1] for row in side_by_side.rows if ":" in row[1]}) == 1


def test_epdo_is_not_compared_without_severities_or_crashes():
    notices = Notices()
    assert compare_epdo_models(replace(TRAINING, sites=SITES.drop("epdo")), notices) == ()
    assert compare_epdo_models(replace(TRAINING, sites=SITES.with_columns(epdo=0.0)), notices) == ()
    assert notices.codes == {"epdo_models_left_out"}


def test_length_is_an_offset_where_it_would_seem_to_prevent_crashes():
    busy_and_short = SITES.with_columns(crashes=pl.col("crashes") * (1 / pl.col("length_mi") ** 2).round())
    assert "ln_length_mi" in SiteFits(replace(TRAINING, sites=busy_and_short)).spec.offsets
    assert "ln_length_mi" not in SiteFits(TRAINING).spec.offsets
