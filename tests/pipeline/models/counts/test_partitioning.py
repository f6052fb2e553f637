import numpy as np
import polars as pl
import pytest

from roadrisk.pipeline.models.counts.partitioning import fit_adjusted, fit_partitioned
from roadrisk.pipeline.models.counts.splits import sup_lm_ln_p
from roadrisk.schemas.errors import ModelFitError
from tests.pipeline.models.counts.tables import PAPER_NODES, PAPER_TERMS, draw_counts, pennsylvania

SPLIT_ON = ["passing_zone", "speed_limit_mph", "centre_rumble_strips", "hazard_rating"]


def partition(roads, split_on=SPLIT_ON, **options):
    return fit_partitioned(roads, "crashes", PAPER_TERMS, split_on, exposure="length_mi", **options)


def test_the_papers_tree_is_found_in_data_drawn_from_its_table():
    tree = partition(pennsylvania(118_650, seed=0))
    assert tree.rules == (
        "passing_zone <= 0 and speed_limit_mph <= 50",
        "passing_zone <= 0 and speed_limit_mph > 50",
        "passing_zone > 0 and speed_limit_mph <= 45",
        "passing_zone > 0 and speed_limit_mph > 45",
    )
    for leaf, truth in zip(tree.leaves, PAPER_NODES, strict=True):
        assert all(
            abs(c.estimate - true) < 4 * c.std_error for c, true in zip(leaf.fit.coefficients, truth, strict=True)
        )
    by_variables, by_leaves = fit_adjusted(tree, "variables"), fit_adjusted(tree, "leaves")
    assert list(by_variables.estimates())[6:] == ["passing_zone", "speed_limit_mph"]
    # The degrees of freedom and the order of AIC in Table 5, where the tree's 27 leaves out the shared k.
    assert (tree.parameter_count, by_variables.parameter_count, by_leaves.parameter_count) == (28, 9, 10)
    assert tree.aic < by_leaves.aic < by_variables.aic


@pytest.mark.slow
def test_homogeneous_roads_are_split_in_about_five_percent_of_seeds():
    one_model, seeds = PAPER_NODES[[0, 0, 0, 0]], 400
    trees = (partition(pennsylvania(2000, seed, one_model), [*SPLIT_ON, "aadt"], max_depth=2) for seed in range(seeds))
    splits = sum(bool(tree.root.children) for tree in trees)
    # At a true 5 %, 400 seeds give 20 ± 4.4.
    assert 5 <= splits <= 28


def test_without_a_split_there_is_nothing_to_adjust():
    tree = partition(pennsylvania(2000, 1, PAPER_NODES[[0, 0, 0, 0]]))
    assert tree.rules == ("every row",)
    with pytest.raises(ModelFitError, match="no split"):
        fit_adjusted(tree)


@pytest.mark.parametrize("parameters", [1, 4, 12])
def test_the_sup_lm_p_value_matches_simulated_brownian_bridges(parameters):
    random, steps = np.random.default_rng(0), 400
    shares = np.arange(1, steps + 1) / steps
    squares = np.zeros((2000, steps))
    for _ in range(parameters):
        walk = random.normal(size=squares.shape).cumsum(axis=1) / steps**0.5
        squares += (walk - shares * walk[:, -1:]) ** 2
    inner = slice(39, 360)
    critical = np.quantile((squares[:, inner] / (shares * (1 - shares))[inner]).max(axis=1), 0.95)
    # The formula is for a continuum of cuts, so on a grid it errs a little on the safe side.
    assert 0.045 < np.exp(sup_lm_ln_p(critical, parameters, 0.1, 0.9, 321)) < 0.075


def test_p_values_stay_ordered_beyond_underflow():
    assert -np.inf < sup_lm_ln_p(9000, 6, 0.1, 0.9, 500) < sup_lm_ln_p(8000, 6, 0.1, 0.9, 500) < -3000


def test_a_continuous_cut_and_each_leafs_dispersion_are_recovered():
    random, rows = np.random.default_rng(1), 6000
    x, z = random.normal(size=rows), random.uniform(0, 100, rows)
    counts = np.where(
        z > 37, draw_counts(random, np.exp(1.5 + 0.2 * x), 0.1), draw_counts(random, np.exp(0.5 + 0.8 * x), 1.0)
    )
    tree = fit_partitioned(
        pl.DataFrame({"x": x, "z": z, "y": counts}), "y", ["x"], "z", dispersion="per_leaf", max_depth=2
    )
    assert tree.leaves[0].conditions[0].cut == pytest.approx(37, abs=0.3)
    assert [leaf.fit.k for leaf in tree.leaves] == pytest.approx([1.0, 0.1], rel=0.2)


@pytest.mark.parametrize("levels", ["abcd", "abcdefgh"])
def test_a_text_column_is_split_into_the_right_groups(levels):
    random = np.random.default_rng(2)
    kind = random.choice(list(levels), 3000, p=np.arange(1, len(levels) + 1) / sum(range(len(levels) + 1)))
    table = pl.DataFrame({"kind": kind, "y": draw_counts(random, np.where(np.isin(kind, ["a", "c"]), 4.0, 1.0), 0.3)})
    tree = fit_partitioned(table, "y", [], "kind", max_depth=2)
    assert tree.rules == ("kind is a or c", "kind is not a or c")
    with pytest.warns(UserWarning, match="never saw 'kind=unseen'"):
        assert tree.predict(pl.DataFrame({"kind": ["c", "unseen"]})) == pytest.approx([4, 1], rel=0.1)
