"""What the crashes saved are worth."""

from dataclasses import replace
from datetime import date

import numpy as np
import polars as pl
import pytest

from tests.pipeline.evaluation.towns import YEARS, built, evaluated, pooled, with_counts

TREATED = range(0, 600, 2)


def graded(city, cmf, ka_cmf):
    """Five crashes a year at each site, a tenth of them serious, until the works of 2022."""
    random, sites = np.random.default_rng(3), []
    for severity, mean, change in (("O", 4.5, cmf), ("A", 0.5, ka_cmf)):
        means = np.full((len(city), len(YEARS)), mean)
        means[np.ix_(TREATED, YEARS > 2022)] *= change
        sites.append(with_counts(city, random.poisson(means)).crashes.with_columns(severity=pl.lit(severity)))
    return replace(city, crashes=pl.concat(sites))


def test_without_ka_crashes_the_benefit_rests_on_the_severities_known_or_else_assumed(town):
    sites, works, _ = town
    plain = sites.crashes.select("site", "date", "date_precision")
    injuries = plain.with_columns(severity=pl.lit("C"), severity_from_counts=True, deaths=0, injuries=1)
    # FHWA's costs: 0.5 % of 15,988,000, 2.5 % of 1,705,100, 10 % of 384,000, 15 % of 204,600 and 72 % of 18,100.
    # An injury that may be A, B or C is the mean of those three, which make up 27.5 %.
    for crashes, cost in ((injuries, 11_171_750 / 27.5), (plain, 204_689.5)):
        result = pooled(evaluated(replace(sites, crashes=crashes), works))
        assert result["benefit_usd"] == pytest.approx((result["expected_without"] - result["observed_after"]) * cost)


def test_a_treatment_that_trades_serious_crashes_for_slight_ones_has_a_benefit_and_says_why(city):
    row = pooled(evaluated(graded(city, 1.3, 0.4), built(("barrier", TREATED, 2022))))
    # 900 site-years: 0.3 serious crashes saved in each at $1,705,100, and 1.35 slight ones added at $18,100.
    assert row["benefit_usd"] == pytest.approx(900 * (0.3 * 1_705_100 - 1.35 * 18_100), rel=0.2)
    assert (
        row["sentence"].startswith("Crashes rose")
        and "The benefit is positive since fatal and serious" in row["sentence"]
    )


def test_a_fall_never_stands_beside_a_loss_without_the_reason(city):
    table = evaluated(graded(city, 0.6, 1.8), built(("widening", TREATED, 2022)))
    at_odds = table.filter(pl.col("cmf") < 1, pl.col("benefit_usd") < 0)
    assert pooled(at_odds)["cmf_high"] < 1 and at_odds.height > 100
    assert at_odds["sentence"].str.contains("The benefit is negative since").all()


@pytest.mark.parametrize("projects", [TREATED, [0]])
def test_one_death_moves_a_projects_benefit_no_more_than_any_crash(city, projects):
    sites, works = graded(city, 0.8, 0.8), built(("signs", projects, 2022))
    is_fatal = (pl.col("severity") == "A") & (pl.int_range(pl.len()) % 2 == 0)
    crashes = sites.crashes.with_columns(severity=pl.when(is_fatal).then(pl.lit("K")).otherwise("severity"))
    death = crashes.head(1).with_columns(site=pl.lit(0, pl.Int64), date=date(2024, 5, 1), severity=pl.lit("K"))
    one, other = (
        evaluated(replace(sites, crashes=each), works).filter(pl.col("projects") == 1)["benefit_usd"]
        for each in (crashes, pl.concat([crashes, death]))
    )
    # The mean crash: 5 % of 15,988,000, 5 % of 1,705,100 and 90 % of 18,100.
    assert (one - other).abs().max() == pytest.approx(900_945, rel=0.2)
