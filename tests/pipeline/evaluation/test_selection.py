"""Nothing is built, so the true CMF is 1 however the sites were chosen."""

from dataclasses import replace

import numpy as np
import polars as pl
import pytest

from roadrisk.pipeline.core.notices import Notices
from roadrisk.pipeline.evaluation.evaluate import evaluate_projects
from roadrisk.pipeline.treatments.local_cmfs import local_cmf_rows
from roadrisk.schemas.settings import Settings
from tests.pipeline.evaluation.towns import YEARS, built, evaluated, holds, pooled, with_counts


@pytest.fixture
def random():
    return np.random.default_rng(1)


@pytest.fixture
def risk(city, random):
    """Crashes a year, of which no SPF can know anything."""
    return random.gamma(2, 0.5, len(city))


def draw(random, risk, change=1):
    return random.poisson(risk[:, None] * np.ones(len(YEARS)) * change)


def worst(score, count=200):
    return np.argsort(-score, kind="stable")[:count]


def placebo(city, counts, chosen, year, notices=None):
    return evaluated(with_counts(city, counts), built(("placebo", chosen, year)), notices)


@pytest.mark.parametrize(
    ("year", "spell"), [(2021, [0, 1]), (2024, [3, 4]), (2024, [0, 1, 2]), (2024, [0, 1, 2, 3, 4])]
)
def test_sites_chosen_for_their_bad_years(city, random, risk, year, spell):
    draws = [draw(random, risk) for _ in range(5)]
    rows = pl.DataFrame([pooled(placebo(city, each, worst(each[:, spell].sum(axis=1)), year)) for each in draws])
    assert set(rows["chosen_for", "self_check"].rows()) == {("bad_years", "passed")}
    assert rows["cmf"].mean() == pytest.approx(1, abs=0.07) and rows["naive_cmf"].mean() < 0.9


def test_sites_that_were_let_in_one_contract_are_still_seen_to_be_the_worst(city, random, risk):
    counts = draw(random, risk)
    works = built(("placebo", worst(counts[:, :2].sum(axis=1)), 2021))
    one = replace(works, projects=works.projects.head(1), covers=works.covers.with_columns(project=pl.lit(0, pl.Int64)))
    apart, together = (pooled(evaluated(with_counts(city, counts), each)) for each in (works, one))
    assert together["chosen_for"] == "bad_years" and together["cmf"] == pytest.approx(apart["cmf"])


def test_a_bad_spell_shows_against_the_earlier_years_even_without_a_cut_off(city, random, risk):
    counts = draw(random, risk)
    chance = (counts[:, 3:5].sum(axis=1) + 0.5) ** 2
    row = pooled(placebo(city, counts, random.choice(len(city), 200, replace=False, p=chance / chance.sum()), 2024))
    assert row["chosen_for"] == "bad_years" and holds(row, 1)


def test_sites_chosen_for_a_lasting_risk_are_not_shrunk_as_the_hsm_shrinks_them(city, random, risk):
    rows = pl.DataFrame([pooled(placebo(city, draw(random, risk), worst(risk, 400), 2024)) for _ in range(5)])
    assert set(rows["chosen_for"]) == {"lasting_risk"} and (rows["hsm_cmf_low"] > 1).all()
    assert rows["cmf"].mean() == pytest.approx(1, abs=0.07)


def test_where_the_records_cannot_tell_the_interval_covers_both_readings_and_says_so(city, random, risk):
    row = pooled(placebo(city, draw(random, risk), worst(risk), 2020))
    assert row["chosen_for"] == "unclear" and row["cmf_if_bad_years"] > 1.3
    assert holds(row, 1) and holds(row, row["cmf_if_bad_years"]) and holds(row, row["cmf_if_lasting_risk"])
    assert "cannot tell whether the sites were chosen for a bad spell" in row["sentence"]


def test_the_very_busiest_sites_come_back_as_fast_as_sites_wander(city, random):
    """Each year keeps 0.9 of the last one's excess, in logarithms. No untreated site is as busy as these."""
    excess = [random.normal(0, 0.6, len(city))]
    for _ in YEARS[1:]:
        excess.append(0.9 * excess[-1] + random.normal(0, 0.6 * (1 - 0.9**2) ** 0.5, len(city)))
    counts = random.poisson(10 * np.exp(excess).T)
    row = pooled(placebo(city, counts, worst(counts[:, :3].sum(axis=1), 30), 2022))
    assert holds(row, 1) and row["cmf"] == pytest.approx(1, abs=0.1) and row["hsm_cmf_high"] < 0.85


@pytest.mark.parametrize("treated", [200, 700])
def test_treating_most_sites_that_had_crashes_invents_no_harm(city, random, treated):
    """A few sites have far more risk than a gamma allows. The treated ones had 55 or 88 % of the crashes."""
    counts = draw(random, random.lognormal(-1, 1.3, len(city)))
    row = pooled(placebo(city, counts, worst(counts[:, :3].sum(axis=1), treated), 2022))
    assert holds(row, 1) and row["cmf"] == pytest.approx(1, abs=0.2)


def test_crashes_that_come_in_clusters_are_not_taken_for_a_risk_that_fades(city, random, risk):
    """As on mountain passes: each site's year is a good or a bad one, and the next starts afresh."""
    counts = draw(random, 4 * risk, random.gamma(6, 1 / 6, (len(city), len(YEARS))))
    assert pooled(placebo(city, counts, worst(risk), 2022))["cmf_if_lasting_risk"] == pytest.approx(1, abs=0.07)


def test_an_excess_that_wears_off_by_itself_is_not_credited_to_the_works(town, random):
    excess = random.lognormal(0, 0.6, len(town[0]))
    counts = random.poisson(5 * excess[:, None] ** np.where(YEARS <= 2022, 1, 0.7))
    row = pooled(placebo(town[0], counts, worst(counts[:, :3].sum(axis=1), 30), 2022))
    assert holds(row, 1) and row["cmf"] == pytest.approx(1, abs=0.1)


def test_projects_on_one_corridor_are_as_unsure_as_a_corridors_own_trend(town, random):
    """Each corridor's crashes rise or fall by a fifth."""
    corridor = np.arange(len(town[0])) // 30
    counts = random.poisson(np.where(YEARS <= 2022, 5, np.where(corridor % 2, 4, 6)[:, None]))
    sites = replace(
        town[0], labels=town[0].labels.drop("latitude", "longitude"), major_routes=pl.Series(corridor).cast(pl.String)
    )
    row = pooled(placebo(sites, counts, range(30), 2022))
    assert row["cmf_se"] / row["cmf"] == pytest.approx(0.2, abs=0.05)


def assert_claims_nothing(table, notices):
    row = pooled(table)
    assert row["cmf"] < 0.85 and row["cmf_high"] == 1 and row["self_check"] == "failed"
    assert (
        table["benefit_usd"].count() == 0 and table["sentence"].str.starts_with("No effect on crashes is claimed").all()
    )
    assert local_cmf_rows(table).is_empty() and notices.codes == {"studies_failed_checks"}
    return row


@pytest.mark.parametrize("since", [2021, 2022])
def test_a_fall_that_began_before_the_works_fails_the_check(city, random, risk, since):
    chosen = np.arange(len(city)) % 8 == 0
    counts = draw(random, 4 * risk, np.where(chosen[:, None] & (since <= YEARS), 0.6, 1))
    row = assert_claims_nothing(placebo(city, counts, np.flatnonzero(chosen), 2023, notices := Notices()), notices)
    assert row["check_before_cmf"] < 0.85 and "before anything was built" in row["sentence"]


def test_a_fall_at_like_untreated_sites_fails_the_check(city, random):
    """From 2023 on, the police put a third of the crashes of one class of site somewhere else."""
    risk = np.array([1, 5, 25])[np.arange(len(city)) % 3]
    counts = draw(random, risk, np.where((risk == 5)[:, None] & (YEARS >= 2023), 0.65, 1))
    table = placebo(city, counts, np.flatnonzero(risk == 5)[:150], 2022, notices := Notices())
    assert "at similar sites that were not treated" in assert_claims_nothing(table, notices)["sentence"]


def test_the_years_before_are_as_expected_where_the_risk_is_lasting(city, random, risk):
    works = built(("signs", worst(risk, 500), 2024))
    years = evaluate_projects(works, [with_counts(city, draw(random, risk / 2))], Settings(), Notices()).years
    before = years.filter(pl.col("year_from_works") < 0)
    assert before["observed_crashes"].sum() == pytest.approx(before["expected_crashes"].sum(), rel=0.04)


def test_the_years_show_the_bad_spell_and_then_the_effect(city, random, risk):
    counts = draw(random, risk)
    chosen = worst(counts[:, 2:4].sum(axis=1))
    counts[chosen, 5:] = random.binomial(counts[chosen, 5:], 0.5)
    found = evaluate_projects(built(("signs", chosen, 2023)), [with_counts(city, counts)], Settings(), Notices())
    years = found.years
    assert years["year_from_works"].to_list() == [-4, -3, -2, -1, 1, 2] and set(years["projects"]) == {200}
    assert years["observed_crashes"].to_list() == np.delete(counts[chosen].sum(axis=0), 4).tolist()
    ratio = (years["observed_crashes"] / years["expected_crashes"]).to_numpy()
    assert ratio[[0, 1, 4, 5]] == pytest.approx([1, 1, 0.5, 0.5], abs=0.12) and (ratio[2:4] > 1.2).all()
    assert years["expected_crashes"].tail(2).sum() == pytest.approx(pooled(found.table)["expected_without"])
