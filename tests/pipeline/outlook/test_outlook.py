import json
import pickle
import subprocess
import sys
from dataclasses import replace
from datetime import datetime, time
from pathlib import Path

import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal

from roadrisk.pipeline.bundle.part import Part
from roadrisk.pipeline.core.notices import Notices
from roadrisk.pipeline.network.build import build_network
from roadrisk.pipeline.outlook.write import merge_shards, write_shard
from roadrisk.pipeline.simulate import Effects
from roadrisk.schemas.errors import BundleError
from roadrisk.schemas.fields.outlook import OUTLOOK
from tests.pipeline.outlook.study import Study

STORED = Path(__file__).parent / "stored_v1"


@pytest.fixture(scope="module")
def untrained(tmp_path_factory):
    effects = Effects(crashes_per_mile=60, rain=2)
    return Study.of(tmp_path_factory.mktemp("drop"), 25, 1, 1, effects=effects, probe_miles=4, probe_days=60)


@pytest.fixture(scope="module")
def study(untrained):
    return untrained.trained()


def test_one_positive_row_for_each_site_and_hour_in_the_registrys_columns(study):
    outlook = study.outlook("2025-12-31T12:00", 24)
    assert tuple(outlook.columns) == OUTLOOK.names
    assert outlook.n_unique(["site_id", "hour_utc"]) == outlook.height == study.network.sites.height * 24
    assert outlook.null_count().sum_horizontal().item() == 0
    assert outlook["expected_crashes"].min() > 0
    assert outlook["hour_local"][0] == datetime(2025, 12, 31, 12)
    assert (
        outlook.select(pl.col("likelihood", "p_injury", "p_driver_injury").is_between(0.01, 0.99).all()).row(0)
        == (True,) * 3
    )
    # The probes end with the year.
    assert set(outlook.filter("speeds_used")["hour_local"].dt.year()) == {2025}


@pytest.mark.parametrize("year", [2025, 2030], ids=["observed weather", "no weather"])
def test_a_year_adds_up_to_each_sites_yearly_figure(study, year):
    totals = (
        study.outlook(f"{year}-01-01", 8760)
        .group_by("site_id")
        .agg(hourly=pl.col("expected_crashes").sum(), risk=pl.col("relative_risk").mean())
        .join(study.hotspots, on="site_id")
    )
    assert (totals["hourly"] / totals["expected_crashes"]).to_numpy() == pytest.approx(1, abs=0.03)
    assert np.average(totals["risk"], weights=totals["length"]) == pytest.approx(1, abs=0.02)


def test_missing_weather_lies_between_dry_and_wet_and_is_flagged(study):
    def under(**readings):
        weather = study.drop.weather.with_columns(visibility_mi=10.0, **readings)
        return replace(study, drop=replace(study.drop, weather=weather)).outlook()

    unknown = pl.lit(None, pl.Float64)
    dry, wet, missing = (
        under(precipitation_in=value, precipitation_chance_pct=unknown) for value in (0.0, 0.03, unknown)
    )
    even = under(precipitation_in=unknown, precipitation_chance_pct=50.0)
    for column in ("expected_crashes", "likelihood"):
        assert dry[column].mean() < missing[column].mean() < even[column].mean() < wet[column].mean()
    assert even["expected_crashes"].sum() == pytest.approx(
        (dry["expected_crashes"] + wet["expected_crashes"]).sum() / 2, rel=0.03
    )
    assert [table["weather_missing"].mean() for table in (dry, even, missing)] == [0, 0, 1]


@pytest.mark.parametrize(("start", "hours"), [("2025-03-09", [0, 1, 3, 4]), ("2025-11-02", [0, 1, 1, 2])])
def test_the_nights_when_clocks_change(study, start, hours):
    first_site = study.outlook(start, 4)[:4]
    assert first_site["hour_local"].dt.hour().to_list() == hours
    assert first_site["hour_utc"].diff().dt.total_hours().to_list()[1:] == [1, 1, 1]


def test_shards_may_be_cut_anyhow_and_run_in_any_order_and_twice(study, tmp_path):
    plan = replace(study.plan("2025-12-31", 48), shard_rows=1000)
    paths = [write_shard(shard, tmp_path / "a") for shard in plan.shards]
    shards = list(plan.shards)
    again = [write_shard(pickle.loads(pickle.dumps(shard)), tmp_path / "b") for shard in [*shards[::-1], shards[0]]]
    merge_shards(paths, tmp_path / "a.parquet")
    merge_shards(again, tmp_path / "b.parquet")
    assert len(paths) > 2
    assert (tmp_path / "a.parquet").read_bytes() == (tmp_path / "b.parquet").read_bytes()
    assert_frame_equal(pl.read_parquet(tmp_path / "a.parquet"), study.outlook("2025-12-31", 48), abs_tol=2e-4)


def test_sites_may_be_cut_otherwise_than_in_training(study):
    longer = study.setting("sites", min_length_mi=1.0, max_length_mi=3.0)
    longer = replace(longer, network=build_network(study.drop, longer.settings, Notices()))
    assert longer.network.sites.height < study.network.sites.height / 1.5
    totals = [one.outlook()["expected_crashes"].sum() for one in (study, longer)]
    assert totals[1] == pytest.approx(totals[0], rel=0.03)


def test_conditions_can_be_switched_off_without_training_again(study):
    outlook = study.setting("outlook", conditions=False).outlook("2025-12-20", 200)
    assert set(outlook["conditions_ratio"]) == {1}
    assert set(outlook["likelihood"]) == {0.2}
    assert outlook["sun_glare"].any()


def test_configured_age_shares_replace_the_observed(study):
    young, old = (
        study.setting("outlook", age_group_shares=tuple(5 * np.eye(9)[group])).outlook()["p_driver_injury"].mean()
        for group in (0, 8)
    )
    assert [young, old] == pytest.approx(np.take(study.record.drivers.injury_chances, [0, 8]), abs=0.02)


@pytest.mark.slow
def test_training_ignores_row_order_and_what_follows_as_of(study):
    def shuffled(table):
        return table.sample(fraction=1, shuffle=True, seed=1)

    feeds = {name: shuffled(getattr(study.drop, name)) for name in ("counts", "speeds", "speed_segments", "vehicles")}
    later = pl.col("time").dt.convert_time_zone("America/Chicago").dt.year() > 2025
    storm = study.drop.weather.with_columns(
        is_forecast=False, precipitation_in=pl.when(later).then(2.0).otherwise("precipitation_in")
    )
    other = replace(study, drop=replace(study.drop, weather=shuffled(storm), **feeds))
    assert other.with_crashes(shuffled(study.network.crashes)).trained().part == study.part


@pytest.mark.parametrize(
    ("change", "reason"),
    [
        (lambda crashes: crashes.drop("time"), "no clock times"),
        (lambda crashes: crashes.with_columns(time=time(0)), "no clock times"),
        (lambda crashes: crashes.with_columns(date_precision=pl.lit("month")), "no clock times"),
        (lambda crashes: crashes[:40], "only 40 located crashes"),
        (None, "[network] timezone"),
    ],
)
def test_switching_off_takes_one_line(untrained, change, reason):
    study = (
        untrained.with_crashes(change(untrained.network.crashes))
        if change
        else untrained.setting("network", timezone=None)
    )
    notices = Notices()
    assert study.trained(notices).plan(notices=notices) is None
    assert [reason in notice.message for notice in notices.items] == [True]


def test_thin_bare_data_gets_profiles_alone_and_midnight_placeholders_are_not_believed(untrained):
    crashes = untrained.network.crashes.drop("severity", "direction").sample(200, seed=0)
    crashes = crashes.with_columns(time=pl.when(pl.int_range(200) < 70).then(time(0)).otherwise("time"))
    sites = untrained.network.sites.drop("geometry", "latitude", "longitude", "bearing_deg")
    bare = replace(untrained, network=replace(untrained.network, sites=sites, crashes=crashes))
    notices = Notices()
    outlook = bare.trained(notices).outlook()
    assert {"crash_time_placeholder", "outlook_model_left_out", "weather_unmatched", "speeds_unplaced"} <= notices.codes
    assert outlook.select("conditions_ratio", "likelihood", "p_injury", "sun_glare").unique().rows() == [
        (1, 0.2, None, None)
    ]
    assert outlook["expected_crashes"][0] < outlook["expected_crashes"][:24].mean()


@pytest.mark.slow
def test_weather_that_the_fitting_rows_never_saw_is_no_input_of_the_severity_model(untrained):
    autumn = untrained.drop.weather.filter(pl.col("time").dt.month() >= 11)
    study = replace(untrained, drop=replace(untrained.drop, weather=autumn, speeds=None, vehicles=None)).trained()
    offered = {
        exhibit.title: [row[0] for row in exhibit.rows] for exhibit in study.part.exhibits if "inputs" in exhibit.title
    }
    assert "Any rain or snow" in offered["Crash likelihood: choice of inputs"]
    assert "Any rain or snow" not in offered["Crash severity: choice of inputs"]


def test_the_outlook_says_when_it_is_for_one_crash_type(study):
    notices = Notices()
    study.setting("ranking", crash_types=("barrier",)).plan(notices=notices)
    assert notices.codes == {"outlook_crash_types", "outlook_other_crash_types"}


def test_a_newer_format_is_refused(study):
    with pytest.raises(BundleError):
        replace(study, part=replace(study.part, record=study.part.record | {"format_version": 2})).plan()


def test_a_stored_first_format_still_scores(untrained):
    files = {path.name: path.read_bytes() for path in STORED.iterdir()}
    part = Part(json.loads(files.pop("record.json")), files)
    study = replace(untrained, part=part)
    outlook = study.beside_truth(study.outlook("2025-12-01", 744))
    assert np.corrcoef(outlook["conditions_ratio"], outlook["multiplier"])[0, 1] > 0.8


def test_scoring_imports_no_fitting_library():
    heavy = {"onnx", "sklearn", "shap", "statsmodels", "torch", "catboost", "pvlib"}
    code = f"import sys; from roadrisk.pipeline.outlook import plan, write; print(sorted({heavy} & set(sys.modules)))"
    assert subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout == "[]\n"
