import subprocess
import sys
from dataclasses import replace
from datetime import date

import numpy as np
import polars as pl
import pytest

from roadrisk.pipeline.bundle.part import Part
from roadrisk.pipeline.bundle.runtime import Graph
from roadrisk.pipeline.core.notices import Notices
from roadrisk.pipeline.core.periods import Period
from roadrisk.pipeline.feeds.drop import Drop
from roadrisk.pipeline.feeds.read import read_drop
from roadrisk.pipeline.models.exposure_risk.vehicle import fit_vehicle_risk, kloeden_relative_risk, train_vehicle_risk
from roadrisk.pipeline.models.exposure_risk.vehicle_sites import GRAPH_FILE, shrunken_means, site_vehicle_risk
from roadrisk.pipeline.models.graph_builder import GraphBuilder
from roadrisk.pipeline.network.network import Intersections, Network
from roadrisk.pipeline.simulate import simulate
from roadrisk.schemas.settings import Settings
from roadrisk.schemas.settings.load import load_settings

HISTORY = Period(first_day=date(2024, 1, 1), last_day=date(2025, 12, 31))


def drop_of(vehicles):
    return Drop(HISTORY.last_day, HISTORY, (), pl.DataFrame(), vehicles=vehicles)


def test_kloedens_published_values_and_range():
    np.testing.assert_allclose(kloeden_relative_risk([0, 10, 20]), [1, 2.2036, 5.7689], atol=1e-4)
    np.testing.assert_equal(kloeden_relative_risk([-50, 90]), kloeden_relative_risk([-10, 30]))


def test_shrinkage_matches_a_hand_calculation():
    # Within variance 2, between (16 - 2) / 2 = 7, so the credibility of two crashes is 2 / (2 + 2 / 7) = 0.875.
    apart = pl.DataFrame({"site": [0, 0, 1, 1], "risk": [1.0, 3, 5, 7]})
    assert shrunken_means(apart)["vehicle_lambda"].to_list() == pytest.approx([2.25, 5.75])
    alike = apart.with_columns(risk=pl.Series([1.0, 7, 3, 9]))
    assert shrunken_means(alike)["vehicle_lambda"].to_list() == [5, 5]
    assert shrunken_means(apart.head(1))["vehicle_lambda"].to_list() == [1]


def test_vehicles_reach_their_sites_by_crash_id_and_year():
    builder = GraphBuilder(["travel_speed_mph", "vehicle_type=car", "driver_age"])
    part = Part({}, {GRAPH_FILE: builder.build("speed", {"vehicle_lambda": builder.column("travel_speed_mph")})})
    crashes = pl.DataFrame(
        {
            "crash_id": ["1", "2", "1", "2"],
            "site": [0, 0, 1, 1],
            "date": [date(2024, 5, 1)] * 2 + [date(2025, 5, 1)] * 2,
        }
    )
    sites = pl.DataFrame({"site": [0, 1, 2], "site_id": ["a", "b", "no vehicles"]})
    network = Network("mi", HISTORY, sites, (), (), pl.DataFrame(), crashes)
    vehicles = pl.DataFrame(
        [
            ("1", 2024, 0.5),
            ("1", 2024, 1.5),
            ("2", 2024, 3.0),
            ("2", 2024, 0.0),
            ("1", 2025, 5.0),
            ("2", 2025, 7.0),
            ("2", 2025, None),
            ("unlocated", 2025, 90.0),
        ],
        schema=["crash_id", "year", "travel_speed_mph"],
        orient="row",
    ).with_columns(speed_limit_mph=55.0, vehicle_type=pl.lit("car"))
    assert site_vehicle_risk(drop_of(vehicles), network, part).rows() == [("a", 2.25), ("b", 5.75)]
    assert site_vehicle_risk(drop_of(vehicles.drop("year")), network, part) is None
    assert site_vehicle_risk(drop_of(vehicles), replace(network, crashes=crashes.drop("crash_id")), part) is None
    assert site_vehicle_risk(drop_of(vehicles), network, None) is None
    # Each kind has one site, which gets its own kind's mean.
    crossing = pl.DataFrame({"site": [1], "site_id": ["x"]})
    found = Intersections(crossing, (), (), pl.DataFrame(), crashes[2:], pl.DataFrame())
    both = replace(network, crashes=crashes[:2], intersections=found)
    assert site_vehicle_risk(drop_of(vehicles), both, part).rows() == [("a", 2), ("x", 6)]
    alone = replace(both, sites=sites.clear(), crashes=crashes.clear())
    assert site_vehicle_risk(drop_of(vehicles), alone, part).rows() == [("x", 6)]


@pytest.mark.parametrize(
    ("vehicles", "reason"),
    [
        ({"driver_age": [30.0]}, "no travel speeds"),
        ({"travel_speed_mph": [50.0] * 99, "speed_limit_mph": 55.0}, "there are 99"),
        ({"travel_speed_mph": [20.0, 30.0] * 99, "speed_limit_mph": 55.0}, "same relative risk"),
    ],
)
def test_a_feed_that_cannot_support_it_is_left_out_with_the_reason(vehicles, reason):
    notices = Notices()
    assert train_vehicle_risk(drop_of(pl.DataFrame(vehicles)), Settings(), notices) is None
    assert reason in notices.items[0].message


@pytest.mark.slow
def test_scoring_imports_no_training_library():
    check = "import sys, roadrisk.pipeline.models.exposure_risk.vehicle_sites; print(*sys.modules)"
    loaded = subprocess.run([sys.executable, "-c", check], capture_output=True, text=True, check=True).stdout.split()
    assert not {"torch", "onnx", "shap", "sklearn", "statsmodels"} & set(loaded)


@pytest.mark.slow
def test_network_learns_the_label_from_speeds_and_its_graph_and_shap_values_agree():
    random = np.random.default_rng(0)
    kind, limit = random.choice(["car", "motorcycle"], 600), random.choice([35.0, 55, 70], 600)
    speed = limit + random.normal(0, 4, 600) + 12 * (kind == "motorcycle")
    table = pl.DataFrame({"travel_speed_mph": speed, "speed_limit_mph": limit, "kind": kind, "age": random.random(600)})
    model = fit_vehicle_risk(table, ["kind", "age"])
    with_speeds, without = model.scores["r_squared"]
    assert with_speeds > 0.85
    assert 0.25 < without < 0.6
    odd = table.head(30).with_columns(pl.col("kind").replace("car", "tram"), pl.col("age").shift(3) * 1e6)
    rows = pl.concat([table.head(30), odd])
    outputs = Graph(model.to_onnx()).run(model.onnx_inputs(rows))
    np.testing.assert_allclose(outputs["vehicle_lambda"], model.predict(rows), rtol=1e-4)
    np.testing.assert_allclose(model.shap_values(rows).sum_horizontal(), model.predict(rows), rtol=1e-4)


@pytest.mark.slow
def test_runs_on_fars(shared, tmp_path):
    simulate(tmp_path, 20, 5, 1, feeds=("roads", "crashes"))
    (tmp_path / "vehicles.csv").write_bytes((shared / "data/formats/vehicles/fars_virginia_2021.csv").read_bytes())
    settings, notices = load_settings(tmp_path, None), Notices()
    part = train_vehicle_risk(read_drop(tmp_path, settings, None, notices), settings, notices)
    assert part.record["clipped_share"] == pytest.approx(0.38, abs=0.005)
    assert part.record["r_squared"] > 0.85
    assert part.record["r_squared_without_speeds"] < 0.3
    assert part.exhibits[1].rows[0][0] == "travel_speed_mph"
    assert "surface_condition=dry" in Graph(part.files[GRAPH_FILE]).columns
