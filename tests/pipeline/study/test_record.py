"""A study's place, dates and counts."""

import re
from datetime import date
from string import ascii_lowercase

import numpy as np
import polars as pl
import pytest
import shapely

from roadrisk.pipeline.core.periods import Period
from roadrisk.pipeline.study.dates import years_of
from roadrisk.pipeline.study.request import PARTS
from roadrisk.pipeline.study.run import open_run
from roadrisk.pipeline.study.study import make_studies
from roadrisk.schemas.errors import ConfigurationError
from tests.pipeline.study.studies import (
    CORNER,
    CORNER_ID,
    FIXTURES,
    ITS_SITES,
    STRETCH,
    TOWN,
    changed_town,
    every_crash,
    studied,
    table,
    written,
)


@pytest.fixture(scope="module")
def run():
    return open_run(TOWN)


def study_of(run, since=None, until=None, **place):
    return make_studies(run, pl.DataFrame([place], PARTS), since, until, has_names=False)[0]


def test_a_stretch_has_the_crashes_and_the_forecast_of_its_segments_and_intersections(tmp_path):
    study, crashes = studied(tmp_path, STRETCH), table("crashes").filter(pl.col("site_id").is_in(ITS_SITES))
    sites = pl.concat([table("hotspots"), table("intersections")], how="diagonal").filter(
        pl.col("site_id").is_in(ITS_SITES)
    )
    assert sorted(study["site_ids"]) == sorted(ITS_SITES)
    assert sorted(study.crashes["crash_id"].cast(pl.String)) == sorted(crashes["crash_id"])
    assert study["crashes"] == sites["observed_crashes"].sum() == 139
    assert study["ka_crashes"] == sites["observed_ka"].sum()
    assert [study["deaths"], study["serious_injuries"]] == [
        crashes[name].sum() for name in ("deaths", "serious_injuries")
    ]
    assert study["expected_crashes"] == pytest.approx(sites["expected_crashes"].sum())
    assert study["expected_ka"] == pytest.approx(sites["expected_ka"].sum())
    assert study["found_as"] == "Grand Ave, Elm St to Laurel St"
    headings = [
        "killed or seriously hurt",
        "By year",
        "By kind",
        "By light",
        "By hour",
        "should we expect",
        "treatments suit",
        "Collision diagrams",
    ]
    places = [study.text.index(heading) for heading in headings]
    assert places == sorted(places)


def test_a_corner_has_the_interval_of_its_card_and_a_diagram_whose_letters_are_in_its_list(tmp_path):
    study, site = studied(tmp_path, CORNER), table("intersections").filter(site_id=CORNER_ID)
    assert study["site_ids"] == [CORNER_ID]
    assert [study["expected_low"], study["expected_high"]] == pytest.approx(
        site.select("expected_low", "expected_high").row(0), rel=1e-3
    )
    assert "39 crashes:" in study.text
    assert study.page.count('<td class="symbol">') == 39
    assert '<td class="symbol">a</td>' in study.page and ">a</text>" in study.page


def test_a_busy_corner_lists_every_serious_crash_and_its_keys_run_from_a_to_z_first(tmp_path):
    def busier(crashes):
        headings = pl.Series(["north", "east", "south", "west"])
        ways = (
            pl.DataFrame({"first_heading": headings})
            .join(pl.DataFrame({"second_heading": headings}), how="cross")
            .join(pl.DataFrame({"first_manoeuvre": ["straight", "left", "right"]}), how="cross")
        )
        one = crashes.filter(site_id=CORNER_ID).head(1).drop(ways.columns)
        many = pl.concat([one.join(ways, how="cross")] * 25)
        return many.with_columns(severity=pl.lit("A"), crash_id=pl.int_range(pl.len()).cast(pl.String))

    page = studied(tmp_path / "out", CORNER, run=changed_town(tmp_path, crashes=busier)).page
    assert page.count('<td class="severity">A</td>') == 2 * 1200  # At the start, and under the diagram.
    keys = list(dict.fromkeys(re.findall(r'<td class="symbol">(\w+)</td>', page)))
    assert keys[:27] == [*ascii_lowercase, "aa"]


def test_a_stretch_that_ends_inside_a_segment_is_named_for_that_corner(run):
    study = study_of(run, place="Grand Ave between Walnut and Ash")
    assert study.place.found_as == "Grand Ave, Walnut St to Ash St"
    assert study.place.pieces["length"].sum() == pytest.approx(0.759884 - 0.564374)


@pytest.mark.parametrize("seed", range(3))
def test_the_two_parts_of_a_road_add_up_to_the_whole(run, seed):
    cut = np.random.default_rng(seed).uniform(0.02, 0.25)
    spans = ((0.0, cut), (cut, 0.29), (0.0, 0.29))
    first, second, whole = (
        study_of(run, route_id="Grand Ave", from_measure=low, to_measure=high) for low, high in spans
    )
    along = table("crashes").filter(pl.col("measure") < cut, site_id="Grand Ave:9z6sj42km")
    assert first.counts.crashes == along.height
    assert first.counts.crashes + second.counts.crashes == whole.counts.crashes
    assert first.expected.crashes + second.expected.crashes == pytest.approx(whole.expected.crashes)


def test_a_line_is_the_stretch_that_it_follows_and_an_area_all_that_it_holds(tmp_path):
    lines = shapely.from_wkb(table("hotspots").filter(pl.col("site_id").is_in(ITS_SITES))["geometry"].to_numpy())
    along = studied(tmp_path / "line", shapely.line_merge(shapely.union_all(lines)).wkt)
    assert set(ITS_SITES) <= set(along["site_ids"]) and along["crashes"] == 139
    town = shapely.box(*shapely.total_bounds(shapely.from_wkb(table("hotspots")["geometry"].to_numpy()))).buffer(0.01)
    whole = studied(tmp_path / "area", shapely.to_geojson(town))
    assert whole["crashes"] == table("crashes").height
    assert "too few other sites to compare" in whole.text


def test_a_place_that_is_found_in_part_or_in_parts_says_so(run):
    short = study_of(run, route_id="Grand Ave", from_measure=1.4, to_measure=2.4)
    assert short.cautions[0].startswith("Only 0.21 of the 1.00 miles that were asked for")
    rows = [{"project_id": "P", "place": f"Grand from {ends}"} for ends in ("Elm St to Walnut", "Laurel to Lake")]
    (apart,) = make_studies(run, pl.DataFrame(rows, PARTS), None, None, has_names=True)
    assert apart.place.title == "Grand Ave, Elm St to Walnut St; Grand Ave, Laurel St to Lake St"


def test_a_point_gives_way_to_words_that_have_limits(run):
    point = shapely.to_wkb(
        shapely.Point(table("intersections").filter(site_id=CORNER_ID).select("longitude", "latitude").row(0))
    )
    assert [
        study_of(run, place=words, geometry=point).counts.crashes for words in (STRETCH, "Grand Ave", "Phase 2")
    ] == [139, 39, 39]


@pytest.mark.parametrize(
    ("since", "until", "first", "last"),
    [
        ("2019-01-01", "2019-12-31", "2019-01-01", "2019-12-31"),
        ("2024-07-15", None, "2024-07-15", "2025-12-31"),
        (None, "2022-06-30", "2020-01-01", "2022-06-30"),
        ("1990-01-01", "2040-01-01", "2019-01-01", "2025-12-31"),
    ],
)
def test_any_dates_that_the_files_cover(run, since, until, first, last):
    since, until, first, last = (each and date.fromisoformat(each) for each in (since, until, first, last))
    study, here = study_of(run, since, until, place=STRETCH), every_crash().filter(pl.col("site_id").is_in(ITS_SITES))
    assert study.period == Period(first_day=first, last_day=last)
    assert study.counts.crashes == here["date"].is_between(first, last).sum() > 0
    assert study.counts.crashes + sum(each.crashes for each in study.outside.values()) == here.height
    assert any("are cut, since" in words for words in study.cautions) == (since == date(1990, 1, 1))
    for heading in ("By year", "By worst injury", "By kind", "By light", "By hour"):
        assert study.comparisons[heading]["crashes"].sum() == study.counts.crashes


def test_the_funders_years_are_the_last_of_the_history(tmp_path):
    study = studied(tmp_path / "out", CORNER, config=written(tmp_path / "own.toml", "[funder]\nyears = 3"))
    assert [study["since"], study["until"], study["years"]] == ["2022-01-01", "2024-12-31", 3]


def test_crashes_that_are_dated_by_month_count_by_whole_months(tmp_path):
    def by_month(crashes):
        return crashes.with_columns(pl.col("date").dt.month_start(), date_precision=pl.lit("month"))

    run = changed_town(tmp_path, crashes=by_month, basis__crashes=by_month)
    study = studied(tmp_path / "out", STRETCH, run=run, since=date(2021, 3, 15), until=date(2022, 3, 15))
    assert [study["since"], study["until"]] == ["2021-04-01", "2022-02-28"]
    assert "by whole months" in study.text


@pytest.mark.parametrize(
    ("first", "last", "years"),
    [((2020, 1, 1), (2024, 12, 31), 5), ((2019, 7, 1), (2024, 6, 30), 5), ((2021, 1, 1), (2021, 3, 31), 0.25)],
)
def test_whole_years_are_whole_wherever_they_begin(first, last, years):
    assert years_of(Period(first_day=date(*first), last_day=date(*last))) == years


def test_similar_places_have_the_crashes_that_their_features_predict(run):
    """The simulator has no trend, so the other sites' rate is the SPF's."""
    study = study_of(run, place=STRETCH)
    similar = {heading: rows["similar"].sum() for heading, rows in study.comparisons.items()}
    assert similar["By year"] == pytest.approx(5 * study.expected.similar, rel=0.25)
    assert similar["By kind"] == pytest.approx(similar["By year"])


def test_crashes_are_never_passed_off_as_people(tmp_path):
    def without_people(crashes):
        return crashes.drop("deaths", "serious_injuries")

    changes = {"crashes": without_people, "basis__crashes": without_people}
    run = changed_town(tmp_path, basis=lambda basis: basis.update(people_per_crash=None), **changes)
    study = studied(tmp_path / "out", STRETCH, run=run)
    assert [study["deaths"], study["serious_injuries"]] == [None, None] and study["ka_crashes"] > 0
    assert "The records count crashes, and not people." in study.text and "people killed" not in study.text
    assert "deaths" not in study.crashes.columns


def test_a_missing_month_and_a_death_that_has_no_site_are_told(tmp_path):
    is_lost = pl.col("date").dt.strftime("%Y-%m") == "2022-05"
    run = changed_town(tmp_path, crashes=lambda crashes: crashes.filter(~is_lost))
    stray = table("crashes").filter(site_id=CORNER_ID).head(1).with_columns(source_row=10**6, severity=pl.lit("K"))
    stray.with_columns(pl.col("source_row").cast(pl.Int64), fate=pl.lit("ambiguous")).write_parquet(
        run / "crashes_read.parquet"
    )
    cautions = " ".join(studied(tmp_path / "out", CORNER, run=run)["cautions"])
    assert "unusually few crashes in May 2022" in cautions
    assert "Not counted: 1 report" in cautions and "Fatal or serious among them: 1." in cautions


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"place": "Grand Ave & Nowhere Rd"}, "not in the network.*nearest matches"),
        ({"place": "Walnut St & Ash St"}, "do not meet. The nearest matches: .*Grand Ave & Walnut St"),
        ({"place": "Grand Ave from Elm St to Oz"}, "is not found"),
        ({"place": "Oak & Grand"}, "fit several places. The nearest matches: Grand Ave & Oak .*; Grand Ave & Oak "),
        ({"place": "Grand Ave east of Walnut"}, "does not say how far"),
        ({"place": "Grand at Walnut and Lake"}, 'more than one corner.\nWrite "Grand from Walnut to Lake"'),
        ({"place": "POINT (10 10)"}, "lies on no site"),
        ({"place": "LINESTRING (3100000 13800000, 3100100 13800000)"}, "not a shape in longitude and latitude"),
        ({"place": " "}, "is empty"),
        ({"place": CORNER, "since": date(2030, 1, 1)}, "cover 1 January 2019 to 31 December 2025"),
        ({"place": CORNER, "since": date(2024, 1, 1), "until": date(2023, 1, 1)}, "is after --until"),
        ({"place": CORNER, "run": FIXTURES}, "is not a run of roadrisk"),
        ({}, "either --place or --places"),
    ],
)
def test_what_cannot_be_studied_is_refused_with_its_cause(tmp_path, options, message):
    with pytest.raises(ConfigurationError, match=message):
        studied(tmp_path / "out", **options)
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize("lost", ["basis/sites.parquet", "basis/basis.json", "hotspots.parquet"])
def test_a_damaged_run_is_refused(tmp_path, lost):
    run = changed_town(tmp_path)
    (run / lost).write_bytes(b"PAR1")
    with pytest.raises(ConfigurationError, match="damaged"):
        studied(tmp_path / "out", CORNER, run=run)


@pytest.mark.parametrize(
    ("version", "place", "treatment"),
    [
        ("v1", "US 21, mile 3.898 to 4.106", "wide_edge_lines"),
        ("v2", "Grand Ave & Elm Blvd", "lpi"),
        ("v3", "Grand Ave & Elm Blvd", "lpi"),
    ],
)
def test_a_run_of_an_earlier_release_is_studied_as_far_as_its_tables_allow(tmp_path, version, place, treatment):
    (folder,) = (FIXTURES / version / "out/runs").iterdir()
    study = studied(tmp_path, place, treatment, run=FIXTURES / version / "out", cost="10k")
    site = table("hotspots" if version == "v1" else "intersections", folder).filter(site_id=study["site_ids"][0])
    assert len(study["site_ids"]) == 1
    assert [study["crashes"], study["expected_crashes"]] == pytest.approx(
        site.select("observed_crashes", "expected_crashes").row(0)
    )
    assert study["benefit_cost"] > 0 and study["observed_benefit_cost"] is None and study["deaths"] is None
    assert "earlier release" in study.text


def test_without_its_basis_a_run_gives_the_same_counts_from_its_tables(tmp_path):
    run = changed_town(tmp_path)
    (run / "basis").rename(tmp_path / "aside")
    earlier, today = (
        studied(tmp_path / name, STRETCH, "road_diet", run=each, cost="1M") for name, each in (("a", run), ("b", TOWN))
    )
    for name in ("site_ids", "crashes", "deaths", "expected_crashes", "observed_benefit_cost"):
        assert earlier[name] == pytest.approx(today[name])
    assert earlier["benefit_cost"] == pytest.approx(today["benefit_cost"], rel=0.25)
