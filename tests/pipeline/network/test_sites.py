from itertools import accumulate, pairwise

import numpy as np
import pytest
from pydantic import ValidationError

from roadrisk.schemas.errors import DropRefusedError
from roadrisk.schemas.settings import Settings
from tests.pipeline.network.drops import build, crashes_at, extents, layer, make_drop, message, roads


def cut_at(*breaks, **settings):
    return extents(build(make_drop(roads(*(("A", *pair) for pair in pairwise(breaks)))), **settings)[0])


@pytest.mark.parametrize(
    ("breaks", "sites"),
    [
        ((0, 0.04, 0.08, 0.12, 0.5), [(0, 0.12), (0.12, 0.5)]),
        ((0, 0.5, 0.53), [(0, 0.53)]),
        ((0, 0.1, 0.2), [(0, 0.1), (0.1, 0.2)]),
        ((0, 0.03), [(0, 0.03)]),
        ((0, 1), [(0, 1)]),
        ((0, 2.4), [(0, 0.8), (0.8, 1.6), (1.6, 2.4)]),
        ((0, 0.04, 1.04), [(0, 0.52), (0.52, 1.04)]),
        ((-0.5, 0.25), [(-0.5, 0.25)]),
    ],
)
def test_pieces_are_joined_to_a_tenth_and_split_to_a_mile(breaks, sites):
    assert cut_at(*breaks) == sites


def test_the_lengths_are_miles_on_a_network_in_kilometres():
    assert cut_at(0, 0.15, 0.3, 1.9, 3.6, network={"measure_unit": "km"}) == [
        (0, 0.3),
        (0.3, 1.9),
        (1.9, 2.75),
        (2.75, 3.6),
    ]


def test_the_lengths_can_be_set_or_the_segments_kept():
    assert cut_at(0, 0.2, 0.4, 5, sites={"min_length_mi": 0.3, "max_length_mi": 3}) == [(0, 0.4), (0.4, 2.7), (2.7, 5)]
    assert cut_at(0, 0.01, 5, sites={"keep_segments": True}) == [(0, 0.01), (0.01, 5)]
    with pytest.raises(ValidationError, match="twice"):
        Settings(sites={"min_length_mi": 0.6})


def test_a_gap_and_a_change_of_route_are_never_joined():
    network, _ = build(make_drop(roads(("A", 0, 0.05), ("A", 0.06, 0.1), ("B", 0.1, 0.15))))
    assert network.sites["site_id"].to_list() == ["A:0.000-0.050", "A:0.060-0.100", "B:0.100-0.150"]


def test_ids_of_tiny_sites_still_differ():
    tiny = roads(("A", 0, 1.0006), ("A", 1.0006, 1.0009), ("A", 1.0009, 1.0012), ("A", 1.0012, 2))
    network, _ = build(make_drop(tiny), sites={"keep_segments": True})
    assert network.sites["site_id"].n_unique() == network.sites.height == 4


@pytest.mark.parametrize("store", [float, lambda value: float(np.float32(value))])
def test_repeated_addition_makes_no_gaps_or_slivers_and_moves_no_crash(store):
    starts = list(accumulate([0.1] * 299, initial=400.0))
    drifting = roads(*(("A", store(start), store(400 + (number + 1) * 0.1)) for number, start in enumerate(starts)))
    crashes = crashes_at(*(("A", round(400 + number / 10, 1)) for number in range(300)))
    network, notices = build(make_drop(drifting, crashes=crashes))
    assert extents(network) == [((4000 + number) / 10, (4001 + number) / 10) for number in range(300)]
    assert network.crashes["site"].to_list() == list(range(300))
    assert "rows_overlap" not in notices.codes


def test_ends_that_differ_by_rounding_touch():
    network, notices = build(make_drop(roads(("A", 0, 0.3333), ("A", 0.33333, 0.6667), ("A", 0.66667, 1))))
    assert extents(network) == [(0, 0.33333), (0.33333, 0.66667), (0.66667, 1)]
    assert "rows_overlap" not in notices.codes


def test_overlapping_base_rows_count_their_length_once():
    network, notices = build(make_drop(roads(("A", 0, 0.9), ("A", 0.3, 0.5), ("A", 0, 0.9))))
    assert extents(network) == [(0, 0.3), (0.3, 0.5), (0.5, 0.9)]
    assert "rows_overlap" in notices.codes


def test_a_row_without_length_is_dropped_and_reported():
    drop = make_drop(roads(("A", 2, 2.0000001), ("A", 0, 1e12), ("A", 0, 1)))
    network, notices = build(drop)
    assert extents(network) == [(0, 1)]
    assert drop.ledger.accounts()["roads"].rejected == 2
    assert "made.csv, row 2" in message(notices, "segments_without_length")


def test_the_newest_year_sets_the_network_and_a_partial_one_is_reported():
    years = layer([("A", 0, 0.5, 900, 2021), ("B", 0, 1, 900, 2021), ("A", 0, 0.4, 1000, 2022)], "aadt", "year")
    drop = make_drop(years)
    network, notices = build(drop)
    assert extents(network) == [(0, 0.4)]
    assert drop.ledger.accounts()["roads"].off_network == 1
    assert "all_years" in message(notices, "newest_inventory_partial")
    assert extents(build(make_drop(years), sites={"extent": "all_years"})[0]) == [(0, 0.4), (0.4, 0.5), (0, 1)]


def test_too_many_sites_are_refused_with_the_longest_row():
    feet = roads(*((f"R{number}", 0, 900_000 + number) for number in range(3)))
    with pytest.raises(DropRefusedError, match=r"2,700,003 sites.*route R2 from 0 to 900002 \(made.csv, row 4\)"):
        build(make_drop(feet))
