"""Reasons are facts about the real road, in an engineer's words."""

from types import SimpleNamespace

import numpy as np
import polars as pl
import pytest

from roadrisk.pipeline.core.notices import Notices
from roadrisk.pipeline.core.plain_names import in_words
from roadrisk.pipeline.explain.phrases import effect_phrases, value_phrases
from roadrisk.pipeline.explain.reasons import told_terms
from roadrisk.pipeline.explain.shapley import feature_of
from roadrisk.pipeline.features.site_sets import site_sets_of
from roadrisk.pipeline.features.wording import ROAD_WORDINGS
from roadrisk.pipeline.feeds.read import read_drop
from roadrisk.pipeline.network.build import build_network
from roadrisk.pipeline.simulate import simulate, simulate_town
from roadrisk.schemas.fields.feeds import CONTROLS, ROADS
from roadrisk.schemas.settings.load import load_settings


def said(feature, value, unit="mi", is_fhwa=False):
    sites = SimpleNamespace(measure_unit=unit, has_fhwa_classes=is_fhwa, spellings={"system": {"ni_nhs": "NI_NHS"}})
    values = pl.Series([value], dtype=pl.String if isinstance(value, str) else pl.Float64)
    return value_phrases(feature, values, sites).item()


@pytest.mark.parametrize(
    ("feature", "value", "words"),
    [
        ("lanes", 5.4, "Five or six lanes"),
        ("lanes", 1, "One lane"),
        ("lanes", 14, "14 lanes"),
        ("lanes_major", 3.98, "Four lanes on the major road"),
        ("is_divided_minor", 1, "The minor road is divided"),
        ("is_one_way", 0.3, "The road is one-way in part"),
        ("speed_limit_mph", 35, "Speed limit of 35 mph"),
        ("speed_limit_mph", 32.6, "Speed limit of about 33 mph"),
        ("turning_deg_per_mi", 2, "The road is straight"),
        ("functional_class", "primary_link", "The road is a ramp or slip lane of a primary road"),
        ("functional_class", "minor_arterial", "The road is classed as minor arterial"),
        ("functional_class", "4-minor arterial", "The road is classed as minor arterial"),
        ("system_major", "ni_nhs", "System recorded as NI NHS on the major road"),
        ("control", "minor_stop", "Stop signs on the minor road"),
        ("counted_aadt", "5,000 to 10,000", "Traffic of 5,000 to 10,000 vehicles a day"),
        ("aadt_step_pct", 48, "Traffic changes by 48 % at one end, as at a junction"),
        ("shoulder_type", "c", "Shoulder type recorded as C"),
        ("parking_side", "one_side", "Parking side recorded as one side"),
        ("bus_stops_per_mi", 3, "3 bus stops a mile"),
        ("kerb_height_in", 6, "Kerb height of 6 in"),
    ],
)
def test_a_value_reads_as_an_engineer_would_say_it(feature, value, words):
    assert said(feature, value) == words


@pytest.mark.parametrize(
    ("feature", "value"),
    [
        *((name, 2) for name in ("node_count", "nearby_sites_per_mi", "whole_posts", "road_end", "midblock_share")),
        *((name, 2) for name in ("length", "intersections_per_mi", "aadt_step_pct", "shape_length", "seg_len_major")),
        ("aadt_over_nearby", 1.02),
        ("functional_class_minor", "not recorded"),
        ("lanes", None),
    ],
)
def test_what_only_tells_how_the_data_was_made_says_nothing(feature, value):
    assert said(feature, value) is None


def test_a_class_number_is_put_in_words_only_where_it_is_fhwas():
    assert said("functional_class", "3", is_fhwa=True) == "The road is classed as principal arterial"
    assert said("functional_class", "3") == "The road is in your inventory's class 3"


def test_a_network_in_kilometres_gets_metric_reasons():
    assert said("speed_limit_mph_major", 50 / 1.609344, "km") == "Speed limit of 50 km/h on the major road"
    assert said("lane_width_ft", 10, "km") == "Lanes 3 m wide"


def test_an_effect_is_a_multiple_from_twice_and_else_a_percentage():
    assert effect_phrases(np.log([6.68, 27.2, 1.999, 1.23, 0.81]), "a typical road").to_list() == [
        ": 6.7 times the risk of a typical road",
        ": 27 times the risk of a typical road",
        ": 2 times the risk of a typical road",
        ": 23 % more risk than a typical road",
        ": 19 % less risk than a typical road",
    ]


def test_crossing_points_count_as_a_divided_road_only_where_one_is_divided():
    facts = pl.DataFrame(
        {"node_count": [2.0, 2, 2, 1, 4], "is_divided_major": [1.0, 0, 0, 1, 1], "is_divided_minor": [0, 1, None, 0, 1]}
    )
    told = told_terms({"node_count": np.full(5, 1.0), "is_divided_major": np.full(5, 0.25)}, facts)
    assert {name: sizes.tolist() for name, sizes in told.items()} == {
        "node_count": [0, 0, 0, 0, 0],
        "is_divided_major": [1.25, 0.25, 0.25, 0.25, 1.25],
        "is_divided_minor": [0, 1, 0, 0, 0],
    }


def test_every_built_in_feature_has_a_wording(tmp_path):
    """A new one goes in `ROAD_WORDINGS`, with a phrase only if it is a fact about the real road."""
    simulate(tmp_path / "highways", miles=20, years=2, seed=1, feeds=("roads", "volumes", "crashes", "weather"))
    simulate_town(tmp_path / "town", 300, 2, 1)
    features = set(ROADS.names[ROADS.names.index("lanes") :])
    for folder in tmp_path.iterdir():
        settings = load_settings(folder, None)
        drop = read_drop(folder, settings, None, Notices())
        for sites in site_sets_of(drop, build_network(drop, settings, Notices()), None, settings, Notices()).values():
            described = sites.describe({name: aadt[:, -1] for name, aadt in sites.traffic.items()})
            features |= {*described.columns, *sites.spf_conditions.columns}
    names = {feature_of(name).removesuffix("_major").removesuffix("_minor") for name in features}
    assert {"whole_posts", "midblock_share", "skew_deg", "wet_hours"} < names
    assert names - ROAD_WORDINGS.keys() == set()
    assert set(CONTROLS) == ROAD_WORDINGS["control"].levels.keys()


@pytest.mark.parametrize(
    ("name", "words"),
    [
        ("sip_corridor", "SIP corridor"),
        ("rrfb", "RRFB"),
        ("slow_zone", "Slow zone"),
        ("Oak St by-pass", "Oak St by-pass"),
    ],
)
def test_an_unknown_id_is_spelled_out(name, words):
    assert in_words(name) == words
