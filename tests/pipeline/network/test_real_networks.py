"""The real networks, against the referee's own reading of the raw files."""

from datetime import date

import numpy as np
import polars as pl
import pytest
import shapely
from pyproj import Proj

from roadrisk.pipeline.core.notices import Notices
from roadrisk.pipeline.feeds.read import read_drop
from roadrisk.pipeline.network.build import build_network
from roadrisk.schemas.settings.load import parse_settings
from tests.pipeline.network.drops import EXAMPLES

pytestmark = pytest.mark.slow


def network_of(folder, text, as_of=None):
    settings, notices = parse_settings(text), Notices()
    drop = read_drop(folder, settings, as_of, notices)
    return build_network(drop, settings, notices, ledger=drop.ledger), drop


def test_montanas_crashes_snap_to_their_own_route_and_milepost(shared):
    folder, example = shared / "data" / "montana", (EXAMPLES / "montana.toml").read_text()
    truth, _ = network_of(folder, example)
    withheld = example.replace('[crashes.columns]\nroute_id = "CORRIDOR"\nmeasure = "REF_POINT"', "[crashes.columns]")
    assert withheld != example
    snapped, drop = network_of(folder, withheld)

    both = truth.crashes.join(snapped.crashes, on=["source_row", "route_id"])
    right = both.filter((pl.col("measure") - pl.col("measure_right")).abs() <= 0.2).height
    account = drop.ledger.accounts()["crashes"]
    print(f"right {right / account.read:.1%}, ambiguous {account.ambiguous / account.read:.1%}, {account}")
    assert right / account.read >= 0.93
    assert account.ambiguous > 0
    assert account.used == snapped.crashes.height


def test_brazil_south_has_the_published_extent_and_the_referees_counts(shared):
    example = (EXAMPLES / "brazil-south.toml").read_text().partition("[weather]")[0]
    network, _ = network_of(shared / "data" / "brazil-south", example, date(2020, 12, 31))
    sites = network.sites
    assert sites["length"].sum() == pytest.approx(5948, rel=0.01)
    assert (sites["length"] * sites["aadt"]).sum() == pytest.approx(57e6, rel=0.05)

    reference = pl.read_csv(shared / "reference" / "crashes" / "brazil-south.csv.gz").filter(pl.col("year") <= 2020)
    nudged = reference.select("route_id", "measure", at=pl.col("measure") + 1e-6).sort("at")
    found = nudged.join_asof(sites, left_on="at", right_on="from_measure", by="route_id", check_sortedness=False)
    theirs = found.filter(pl.col("measure") <= pl.col("to_measure") + 1e-6)
    signed = pl.concat([theirs.select("site", sign=1), network.crashes.select("site", sign=-1)])
    assert signed.group_by("site").sum()["sign"].abs().sum() / theirs.height <= 0.002


def test_the_hpms_files_overlay_into_one_inventory_of_the_same_length(shared, tmp_path):
    for file in (shared / "data" / "formats" / "hpms").iterdir():
        (tmp_path / file.name).symlink_to(file)
    (tmp_path / "crashes.csv").write_text("date,route_id,measure\n2021-12-31,01200330000EB,1\n")
    network, _ = network_of(
        tmp_path,
        """
        [[roads]]
        files = "2021_combined.csv"
        [[roads]]
        files = ["DataItem1*", "DataItem2*", "DataItem3*"]
        [[roads]]
        files = "DataItem7_*"
        columns = { lanes = "Value_Numeric" }
        """,
    )
    # The length by brute force: the distinct thousandths of a mile that the raw rows cover, without the
    # second carriageways (6).
    raw = pl.read_csv(tmp_path / "2021_combined.csv", infer_schema=False)
    raw = raw.filter(pl.col("FacilityType_ValueNumeric").ne_missing("6"))
    start, stop = ((pl.col(name).cast(pl.Float64) * 1000).round().cast(pl.Int64) for name in ("BMP", "EMP"))
    spans = raw.select("RouteID", start=pl.min_horizontal(start, stop), stop=pl.max_horizontal(start, stop))
    thousandths = sum(
        len(set().union(*map(range, starts, stops))) for _, starts, stops in spans.group_by("RouteID").all().iter_rows()
    )
    assert network.sites["length"].sum() == pytest.approx(thousandths / 1000, abs=0.01)

    # The first row of each item's file is for this site.
    site = network.sites.filter(route_id="01200330000EB", from_measure=0).row(0, named=True)
    items = ("lanes", "lane_width_ft", "shoulder_width_ft", "aadt_single_unit", "aadt_combination")
    assert [site[item] for item in items] == [4, 12, 11, 1029, 586]
    assert "speed_limit_mph" in network.numeric_attributes


@pytest.mark.parametrize(("city", "year", "least_located"), [("houston", 2021, 0.97), ("cambridge", 2012, 0.94)])
def test_a_citys_intersections_get_the_crashes_within_30_m(shared, city, year, least_located):
    network, drop = network_of(shared / "data" / city, (EXAMPLES / f"{city}.toml").read_text(), date(year, 12, 31))
    found = network.intersections
    reference = pl.read_csv(shared / "reference" / "crashes" / f"{city}.csv.gz")
    reference = reference.filter(pl.col("year").is_between(drop.history.first_day.year, year))
    to_metres = Proj(proj="aeqd", lon_0=reference["longitude"].median(), lat_0=reference["latitude"].median())
    nodes = shapely.transform(shapely.from_wkb(found.sites["geometry"].to_numpy()), to_metres, interleaved=False)
    points = shapely.points(*to_metres(reference["longitude"].to_numpy(), reference["latitude"].to_numpy()))
    _, theirs = shapely.STRtree(nodes).query_nearest(points, max_distance=30, all_matches=False)

    ours, expected = (np.bincount(site, minlength=len(nodes)) for site in (found.crashes["site"], theirs))
    assert np.abs(ours - expected).sum() <= 0.02 * expected.sum()
    assert found.crashes.height + network.crashes.height >= least_located * reference.height
