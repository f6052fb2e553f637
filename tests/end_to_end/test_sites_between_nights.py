"""A town whose lines change between nights, and one of whose corners holds another place's crashes."""

import json
import re
import shutil

import polars as pl
import pytest
import shapely

from roadrisk.pipeline.simulate import simulate_town
from tests.end_to_end.conftest import QUICK, Agency
from tests.end_to_end.launcher import run_record

pytestmark = pytest.mark.slow

BUDGET = ("--budget", "20M")


def table(agency, name):
    return pl.read_parquet(agency.out / f"latest/{name}.parquet")


def headline(agency):
    return re.search(r'<section id="headline">.*?</section>', (agency.out / "latest/report.html").read_text(), re.S)[0]


def edit_streets(agency, edit):
    path = agency.drop / "roads.geojson"
    streets = json.loads(path.read_text())
    edit(streets["features"])
    path.write_text(json.dumps(streets))


def ranks(agency, rank):
    return dict(pl.concat(table(agency, name)["site_id", rank] for name in ("hotspots", "intersections")).rows())


@pytest.fixture(scope="module")
def first_night(roadrisk, tmp_path_factory):
    agency = Agency(tmp_path_factory.mktemp("town"))
    simulate_town(agency.drop, blocks=300, seed=3)
    agency.configure(QUICK.replace('"nb_spf"', '"nb_spf", "boosted_poisson"'))
    roadrisk(*agency.command("run", *BUDGET)).expect(0)
    return agency.root


@pytest.fixture
def town(first_night, tmp_path):
    return Agency(shutil.copytree(first_night, tmp_path / "town", symlinks=True))


def test_moved_and_renamed_lines_change_nothing_even_after_a_damaged_run(roadrisk, town):
    def redraw(features):
        for feature in features:
            feature["properties"]["route_id"] = f"NEW {feature['properties']['route_id']}".upper()
            feature["geometry"]["coordinates"] = [[x + 1e-5, y + 1e-5] for x, y in feature["geometry"]["coordinates"]]

    before = ranks(town, "site_rank")
    edit_streets(town, redraw)
    roadrisk(*town.command("score")).expect(0)
    assert ranks(town, "previous_rank") == before
    assert not (town.out / "latest/former_sites.parquet").exists() and "roads have changed" not in headline(town)
    (town.out / "latest/hotspots.parquet").write_text("damaged")
    roadrisk(*town.command("score")).expect(0)
    assert ranks(town, "site_rank").keys() == before.keys()


def test_a_split_segment_hands_on_its_rank_its_project_and_its_bar(roadrisk, town):
    offered = table(town, "programme")["site_id"].implode()
    old = table(town, "hotspots").filter(pl.col("site_id").is_in(offered)).sort("length").row(-1, named=True)
    x, y = shapely.from_wkb(old["geometry"]).interpolate(0.5, normalized=True).coords[0]
    spur = {"type": "LineString", "coordinates": [[x, y], [x + 5e-4, y + 5e-4]]}
    edit_streets(town, lambda lines: lines.append({**lines[0], "geometry": spur}))
    (town.drop / "projects.csv").write_text(
        f"project_id,treatment,intersection_id,start_date,end_date\nP1,paint,{old['site_id']},2024-03-01,2024-04-01\n"
    )
    town.configure(f'[[programme.force_out]]\nsite_ids = "{old["site_id"]}"')

    for night in (1, 2):
        roadrisk(*town.command("score", *BUDGET)).expect(0)
        former = table(town, "former_sites").filter(site_id=old["site_id"]).row(0, named=True)
        parts = table(town, "hotspots").filter(pl.col("site_id").is_in(former["now_site_ids"].split("; ")))
        assert (former["fate"], parts.height) == ("split", 2)
        assert parts["treated"].str.starts_with("Paint").to_list() == [True, True]
        assert not set(parts["site_id"]) & set(table(town, "programme")["site_id"])
        assert (f"{old['name']} was split: now " in headline(town)) == (night == 1)
        assert night == 2 or parts["previous_rank"].to_list() == [old["site_rank"]] * 2


def test_a_doubtful_corner_keeps_its_row_and_nothing_else_until_it_is_confirmed(roadrisk, town):
    offered = table(town, "treatments")["site_id"].implode()
    quiet = (
        table(town, "intersections")
        .filter(pl.col("site_id").is_in(offered), control="signal")
        .sort("predicted_crashes")
    )
    quiet = quiet.row(0, named=True)
    crashes = pl.read_csv(town.drop / "crashes.csv", infer_schema=False)
    strays = crashes.sample(500, seed=1).with_columns(
        crash_id="stray" + pl.col("crash_id"),
        **dict.fromkeys(("junction_related", "on_street", "cross_street"), pl.lit(None, pl.String)),
        **{side: pl.lit(str(quiet[side])) for side in ("latitude", "longitude")},
    )
    pl.concat([crashes, strays.select(crashes.columns)]).write_csv(town.drop / "crashes.csv")

    def shown():
        said = roadrisk(*town.command("score", *BUDGET)).expect(0).stdout
        row = table(town, "intersections").filter(site_id=quiet["site_id"]).row(0, named=True)
        assert row["observed_crashes"] > 450
        return {
            "trusted": not row["location_doubtful"],
            "headline": quiet["site_id"] in headline(town),
            "console": quiet["name"] in said.partition("The worst of")[2],
            "entered": quiet["site_id"] in run_record(town.out)["intersection_top_change"]["entered"],
            "programme": quiet["site_id"] in table(town, "programme")["site_id"],
        }

    assert not any(shown().values())
    town.configure(f'[ranking]\nconfirmed_sites = "{quiet["site_id"]}"')
    assert all(shown().values())


@pytest.mark.parametrize("edit", ["shifted_1m", "capitals", "renamed"])
def test_ids_change(roadrisk, shared, tmp_path, edit):
    agency, source = Agency(tmp_path), shared / "faults/ids-change"
    agency.drop.mkdir()
    for path in (*source.glob("*.csv"), source / "roads.geojson"):
        shutil.copyfile(path, agency.drop / path.name)
    roadrisk(*agency.command("run")).expect(0)
    before = ranks(agency, "site_rank")
    shutil.copyfile(source / f"edits/{edit}.geojson.txt", agency.drop / "roads.geojson")
    roadrisk(*agency.command("run")).expect(0)
    assert ranks(agency, "previous_rank") == before and len(before) == 92
