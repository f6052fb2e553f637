"""A night whose roads name their districts."""

import polars as pl
import pytest

pytestmark = pytest.mark.slow


def test_districts_are_published_as_the_agency_writes_them(roadrisk, agency):
    routes = pl.read_parquet(agency.out / "latest/hotspots.parquet")["route_id"].unique().sort()
    districts = ["01", *["North East"] * (len(routes) - 1)]
    layer = pl.DataFrame({"route_id": routes, "from_measure": 0, "to_measure": 999, "district": districts})
    layer.write_csv(agency.drop / "districts.csv")
    agency.configure("""
        [[roads]]
        files = "roads.*"
        [[roads]]
        files = "districts.csv"
        category_features = ["district"]
        [ranking]
        group_by = ["district"]
        [programme]
        district_field = "district"
        districts.01.cap_usd = "50M"
    """)
    roadrisk(*agency.command("score", "--budget", "50M")).expect(0)
    assert set(pl.read_parquet(agency.out / "latest/hotspots.parquet")["site_group"]) == set(districts)
    assert set(pl.read_parquet(agency.out / "latest/programme_projects.parquet")["district"].drop_nulls()) == set(
        districts
    )
