"""Which sites are marked `location_doubtful`."""

from types import SimpleNamespace

import numpy as np
import polars as pl
import pytest

from roadrisk.pipeline.core.notices import Notices
from roadrisk.pipeline.features.segments import segment_sites
from roadrisk.pipeline.screening.doubts import doubtful_locations
from roadrisk.schemas.settings import Settings
from tests.pipeline.network.drops import build, crashes_at, make_drop, message, roads


class Sites(SimpleNamespace):
    def __len__(self):
        return self.labels.height


def doubted(confirmed=(), **attributes):
    labels, notices = pl.DataFrame({"site_id": list("abcd"), "name": ["A & B", None, "C & D", "E & F"]}), Notices()
    sites = Sites(labels=labels, attributes=pl.DataFrame(attributes), crashes=pl.DataFrame({"site": [0]}))
    found = doubtful_locations(sites, np.array([60.0, 200, 49, 100]), np.array([3.0, 8, 0.1, 5.1]), confirmed, notices)
    return labels["site_id"].filter(found).to_list(), message(notices, "site_far_above_prediction")


def test_only_many_crashes_at_twenty_times_the_prediction_are_doubted():
    ids, said = doubted()
    assert ids == ["a", "b"]
    assert "See b (200 crashes, 8.0 predicted), A & B, a (60 crashes, 3.0 predicted). " in said


@pytest.mark.parametrize(("worst", "expected"), [([300], [0]), ([400, 300], [0, 1]), ([290], [])])
def test_a_site_that_dwarfs_all_others_is_doubted_whatever_is_predicted_for_it(worst, expected):
    observed = np.array([*worst, *[30] * 20], float)
    labels = pl.DataFrame({"site_id": [f"s{at}" for at in range(len(observed))], "is_unmapped": True})
    sites = Sites(labels=labels, attributes=labels, crashes=pl.DataFrame({"site": [0]}))
    assert np.flatnonzero(doubtful_locations(sites, observed, observed, (), Notices())).tolist() == expected


def test_neither_a_confirmed_site_nor_an_unmapped_junction_is_doubted():
    assert doubted(confirmed=("a",), is_unmapped=[False, True, False, False]) == ([], "")


@pytest.mark.parametrize(
    ("measure", "expected"), [(0, ["A:0.000-1.000", "B:0.000-1.000"]), (2.5, ["A:2.000-3.000", "B:2.000-3.000"])]
)
def test_sites_that_rest_on_a_measure_that_may_stand_for_unknown_are_doubted(measure, expected):
    ordinary = [(route, 0.013 + step / 20) for route in "AB" for step in range(100)]
    busy = [("C", 0.1 + step / 400) for step in range(1200)]
    piles = [(route, measure) for route in "ABC" for _ in range(30)]
    drop = make_drop(roads(*((route, 0, 5) for route in "ABC")), crashes=crashes_at(*ordinary, *busy, *piles))
    sites = segment_sites(build(drop)[0], None, Settings())
    found = doubtful_locations(sites, np.zeros(15), np.ones(15), (), Notices())
    assert sites.labels["site_id"].filter(found).to_list() == expected
