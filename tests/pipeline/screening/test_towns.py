"""Simulated towns, from their files: against their truth, and with one kind of site nearly free of crashes."""

from dataclasses import replace
from datetime import date

import polars as pl
import pytest
from scipy.spatial import KDTree

from benchmarks.patterns import ENOUGH_TO_TELL, flag_rates
from roadrisk.pipeline.core.notices import Notices
from roadrisk.pipeline.diagnosis.recording import recorded_marks
from roadrisk.pipeline.diagnosis.score import diagnose
from roadrisk.pipeline.diagnosis.train import train_patterns
from roadrisk.pipeline.features.site_history import site_history
from roadrisk.pipeline.screening.score import score_sites
from roadrisk.pipeline.screening.train import train_screening
from roadrisk.pipeline.simulate import Patterns, simulate_town
from tests.pipeline.simulated_towns import read_town, settings_of, site_sets

POSITION = ("latitude", "longitude")
QUICK = '[models]\ninclude = ["nb_spf"]\n[ranking]\n'


def scored(sites, settings, notices=None, part=None):
    notices = notices or Notices(logs=False)
    scores = score_sites(sites, part or train_screening(sites, settings, notices), settings, notices)
    found = diagnose(scores, train_patterns(scores, settings, notices), settings, notices)
    return replace(scores, figures=scores.figures.hstack(found.sites)), found.patterns


@pytest.mark.slow
def test_intervals_hold_the_truth_plants_are_flagged_and_the_bridge_is_no_intersection(tmp_path):
    town = simulate_town(tmp_path, 3000, 5, 0, crash_level=2, patterns=Patterns(0, 30, 30))
    drop, network, notices = read_town(tmp_path)
    scores, patterns = scored(site_sets(tmp_path, drop, network)["intersections"], settings_of(tmp_path))
    ours = scores.figures
    degrees, nearest = KDTree(town.intersections[POSITION].to_numpy()).query(ours[POSITION].to_numpy())
    truth = town.intersections[nearest]

    assert (sorted(nearest), notices.warnings) == (list(range(town.intersections.height)), [])
    assert degrees.max() < 1e-5
    assert KDTree(ours[POSITION].to_numpy()).query(town.bridge)[0] > 5e-4  # about 50 m
    assert 0.87 <= truth["true_crashes"].is_between(ours["expected_low"], ours["expected_high"]).mean() <= 0.93

    rows = patterns.join(ours.select("site_id", site=truth["site"]), on="site_id")
    rows = rows.join(town.patterns, on=["site", "pattern"])
    told = rows.filter("planted", pl.col("recorded_crashes") >= ENOUGH_TO_TELL)
    assert told.height >= 20
    assert told["flagged"].mean() >= 0.8
    assert flag_rates(rows)["ordinary"].max() < 0.02


@pytest.fixture(scope="module")
def town(tmp_path_factory):
    folder = tmp_path_factory.mktemp("town") / "drop"
    simulate_town(folder, 300, 4, 1)
    (folder / "volumes.csv").unlink()
    return folder, *read_town(folder)[:2]


def thinned(town, crashes, ranking=""):
    """The intersections with only so many crashes, each a rear-end one with no injury."""
    folder, drop, network = town
    kept = network.intersections.crashes.filter(severity="O", crash_group="rear_end").tail(crashes)
    network = replace(network, intersections=replace(network.intersections, crashes=kept))
    return site_sets(folder, drop, network)["intersections"], settings_of(folder, QUICK + ranking)


@pytest.mark.parametrize("crashes", [0, 3])
def test_a_kind_with_few_crashes_takes_the_other_kinds_shares(town, crashes):
    sites, settings = thinned(town, crashes, 'measure = "expected_pedestrian"')
    scores, _ = scored(sites, settings, notices := Notices(logs=False))
    others, sums = town[2].crashes, scores.figures.select("^expected_.*$").sum().row(0, named=True)

    ka_share = others["severity"].is_in(["K", "A"]).mean()
    assert sums["expected_ka"] / sums["expected_crashes"] == pytest.approx(ka_share * (50 - crashes) / 50, rel=0.02)
    network_share = others["pedestrian"].sum() / (others.height + crashes)
    assert sums["expected_pedestrian"] / sums["expected_crashes"] == pytest.approx(2 / (crashes + 2 / network_share))
    assert scores.ranked_values.count() == len(sites)
    assert [notice.code for notice in notices.warnings] == ["site_kind_without_crashes"] * (not crashes)


def test_a_bundle_still_fits_once_a_kind_has_its_first_crash(town):
    part = train_screening(*thinned(town, 0), Notices(logs=False))
    scores, _ = scored(*thinned(town, 1), part=part)
    assert (scores.order.measure, scores.figures["observed_crashes"].sum()) == ("expected_ka", 1)


def test_a_crash_type_or_a_rate_that_one_kind_lacks_does_not_stop_it(town):
    sites, settings = thinned(town, 3, 'crash_types = ["angle"]\nmeasure = "crash_rate"')
    scores, _ = scored(sites, settings, notices := Notices(logs=False))
    assert (scores.order.measure, scores.figures["observed_crashes"].sum()) == ("expected_ka", 0)
    assert [notice.code for notice in notices.warnings] == ["measure_unavailable"]


def marks_of(town, kind, **columns):
    folder, drop, network = town
    found = replace(network.intersections, crashes=network.intersections.crashes.with_columns(**columns))
    network = replace(network, crashes=network.crashes.with_columns(**columns), intersections=found)
    sites, settings, notices = site_sets(folder, drop, network)[kind], settings_of(folder), Notices(logs=False)
    marks = recorded_marks(sites, site_history(sites, settings.ranking, notices), settings, notices)
    return sites.crashes, marks, [notice.code for notice in notices.warnings]


def test_years_without_a_pattern_are_found_from_both_kinds_of_site_together(town):
    # One crash in thirty is too few to miss on the segments alone, which have about 320 in the two years.
    is_late = pl.col("date").dt.year() >= 2024
    walked = (pl.int_range(pl.len()) % 30 == 0) & ~is_late
    crashes, marks, codes = marks_of(town, "ranking", pedestrian=walked, crash_group=None)

    years = crashes["date"].dt.year()
    assert marks["pedestrian"].filter(years >= 2024).count() == 0
    assert marks["pedestrian"].filter(years < 2024).is_null().mean() < 0.05
    assert codes == ["pattern_not_recorded"]


def test_a_sound_town_gets_no_warning_of_how_its_patterns_are_recorded(town):
    for kind in ("ranking", "intersections"):
        _, marks, codes = marks_of(town, kind)
        assert (sum(marks.null_count().row(0)), codes, "junction" in marks) == (0, [], kind == "ranking")


def test_a_route_whose_force_leaves_the_light_at_its_default_is_found_at_intersections_too(town):
    is_states = pl.col("longitude") > -97.499
    route, light = (pl.when(is_states).then(pl.lit(text)) for text in ("SR 9", "daylight"))
    crashes, marks, codes = marks_of(
        town, "intersections", route_id=route, light_condition=light.otherwise("light_condition")
    )

    assert marks["dark"].is_null().to_list() == crashes["route_id"].is_not_null().to_list()
    assert codes == ["pattern_not_recorded"]


def test_a_kind_with_few_crashes_takes_the_missing_months_from_the_other(town):
    folder, drop, network = town
    is_reported = (pl.col("date").dt.year() < 2025) | ~pl.col("date").dt.month().is_between(3, 5)
    found = replace(network.intersections, crashes=network.intersections.crashes.filter(is_reported))
    network = replace(network, crashes=network.crashes.filter(is_reported).gather_every(5), intersections=found)
    history = site_history(site_sets(folder, drop, network)["ranking"], settings_of(folder).ranking, Notices())

    assert history.years[0] == pytest.approx([1, 1, 1, 273 / 365], abs=0.002)


@pytest.mark.parametrize(("since", "years"), [(date(2025, 1, 1), 3), (date(2024, 7, 1), 2.5)])
def test_intersections_on_a_street_whose_reports_stop_are_no_safer(town, since, years):
    folder, drop, network = town
    whole, settings = site_sets(folder, drop, network)["intersections"], settings_of(folder, QUICK)
    street = whole.major_routes.gather(whole.crashes["site"]).mode().sort()[0]
    on_street = whole.major_routes == street
    kept = whole.crashes.filter(~on_street.gather(whole.crashes["site"]) | (pl.col("date") < since))
    network = replace(network, intersections=replace(network.intersections, crashes=kept))
    part = train_screening(whole, settings, Notices())
    before, after = (
        score_sites(sites, part, settings, Notices()).figures.filter(on_street)
        for sites in (whole, site_sets(folder, drop, network)["intersections"])
    )
    assert after["history_years"].to_numpy() == pytest.approx(years, abs=0.06)
    # Taken as crash-free, the last year alone would cost them 39 %.
    assert after["expected_crashes"].sum() == pytest.approx(before["expected_crashes"].sum(), rel=0.2)


def test_intersections_too_quiet_to_show_a_gap_take_it_from_their_streets_segments(town):
    folder, drop, network = town
    routes = site_sets(folder, drop, network)["intersections"].major_routes
    street = network.crashes.filter(pl.col("route_id").is_in(routes.implode()))["route_id"].mode().sort()[0]
    is_lost, found = pl.col("date").dt.year() == 2025, network.intersections
    along = pl.concat([network.crashes, *[network.crashes.filter(route_id=street)] * 5])
    along = along.filter(~is_lost | (pl.col("route_id") != street))
    few = found.crashes.filter(~is_lost | (routes != street).gather(found.crashes["site"])).gather_every(20)
    network = replace(network, crashes=along, intersections=replace(found, crashes=few))
    history = site_history(site_sets(folder, drop, network)["intersections"], settings_of(folder).ranking, Notices())

    assert (history.years[:, -1] == 0).tolist() == (routes == street).to_list()
