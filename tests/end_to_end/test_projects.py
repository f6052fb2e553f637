"""A night with a projects feed whose years before are older than the ranking's history."""

import polars as pl
import pytest

pytestmark = pytest.mark.slow


def test_projects_are_evaluated_from_older_crashes_and_the_ranking_says_what_was_built(roadrisk, agency):
    before = pl.read_parquet(agency.out / "latest/hotspots.parquet")
    assert "treated" not in before
    crashes = pl.read_csv(agency.drop / "crashes.csv", schema_overrides={"route_id": pl.String}, try_parse_dates=True)
    year = crashes["date"].max().year - 2
    route = crashes["route_id"].mode().sort()[0]
    rows = [f"done,signs,{route},0,999,{year},{year}", f"reversed,signs,nowhere,0,1,{year},{year - 1}"]
    header = "project_id,treatment,route_id,from_measure,to_measure,start_date,end_date"
    (agency.drop / "projects.csv").write_text("\n".join([header, *rows]) + "\n")
    settings = agency.drop / "roadrisk.toml"
    settings.write_text(settings.read_text().replace("[network]", "[network]\nhistory_years = 3"))
    roadrisk(*agency.command("run")).expect(0)

    table = pl.read_parquet(agency.out / "latest/evaluation.parquet").filter(level="project", crash_kind="all")
    done, reversed_ = table.sort("name").iter_rows(named=True)
    years = crashes.filter(route_id=route)["date"].dt.year()
    assert (done["observed_before"], done["observed_after"]) == ((years < year).sum(), (years > year).sum())
    assert done["cmf_low"] < 1 < done["cmf_high"]
    assert reversed_["sentence"] == "Not evaluated: its end date is before its start date."
    sites = pl.read_parquet(agency.out / "latest/hotspots.parquet")
    assert done["length_mi"] == pytest.approx(sites.filter(route_id=route)["length"].sum())
    assert sites.drop_nulls("treated")["route_id", "treated"].unique().rows() == [
        (route, f"Signs, finished {year}-12-31. Its earlier crashes count for less.")
    ]
