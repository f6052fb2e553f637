"""What the report holds of each site, and what it keeps when it must cut. `harmed.py` has the figures."""

import base64
import gzip
import json

import polars as pl
import pytest

from roadrisk.pipeline.publish.report_parts import explorer
from roadrisk.pipeline.publish.report_parts.areas import site_areas
from roadrisk.pipeline.publish.report_parts.casualties import with_casualties
from roadrisk.schemas.settings import Settings
from tests.pipeline.publish.harmed import SEGMENT, SETTINGS, as_flags, make_harmed, with_crashes, without_people
from tests.pipeline.publish.results import MARKUP
from tests.pipeline.publish.test_parts import unpacked

BOTH = ["deaths", "serious_injuries"]
FEW_LISTED = Settings(report={"listed_sites": 1})


@pytest.fixture(scope="module")
def harmed(town):
    return make_harmed(town)


def one_uncounted(crashes):
    return crashes.with_columns(pl.when(pl.col("source_row") != 4).then("serious_injuries"))


def deaths_alone(crashes):
    severity = pl.when(pl.col("deaths") > 0).then(pl.lit("K")).otherwise(pl.lit("O"))
    return crashes.drop("serious_injuries").with_columns(severity=severity, severity_from_counts=True)


@pytest.mark.parametrize(
    ("change", "unit", "told", "sums"),
    [
        (lambda crashes: crashes, "people", BOTH, (3, 4)),
        (as_flags, "least_people", BOTH, (2, 2)),
        (without_people, "crashes", BOTH, (2, 2)),
        (one_uncounted, "least_people", BOTH, (3, 2)),
        (deaths_alone, "least_people", ["deaths"], (3, 0)),
    ],
)
def test_casualties_are_people_only_as_far_as_the_records_count_them(harmed, change, unit, told, sums):
    crashes, casualties = with_casualties(with_crashes(harmed, change))
    assert (casualties.unit, casualties.told, crashes.select(pl.sum(*BOTH)).row(0)) == (unit, told, sums)


def test_an_intersection_is_in_its_roads_district_and_an_unknown_field_gives_no_areas(harmed):
    areas = site_areas(harmed.network, SETTINGS)
    assert set(areas.filter(area=MARKUP)["site_id"]) == {SEGMENT, "090:1.000-2.000", "x1", "x2", "x3", "x4"}
    assert areas.filter(area="South").height == 8 + 8
    assert site_areas(harmed.network, Settings(programme={"district_field": "absent"})).is_empty()


def test_every_site_has_its_card_and_its_crashes_however_few_are_listed(harmed):
    tables = unpacked(explorer.page_data(harmed, FEW_LISTED, [], {}, 10**6))[1]
    assert len(set(tables["details"]["site_id"])) == 52 and sum(tables["crashes"]["crashes"]) == 8
    assert not any(tables["sites"]["lacks_crashes"])


def test_a_page_just_over_its_size_gives_up_cards_before_sites_or_crashes(harmed):
    most_bytes = int(0.95 * len(explorer.page_data(harmed, FEW_LISTED, [], {}, 10**6)))
    tables = unpacked(explorer.page_data(harmed, FEW_LISTED, [], {}, most_bytes))[1]
    assert len(tables["sites"]["site_id"]) == 52 and sum(tables["crashes"]["crashes"]) == 8
    assert set(tables["details"]["site_id"]) == {SEGMENT, "x1", "x12", "x2", "x9"}


def test_the_tightest_budgets_keep_every_severe_crash_and_its_site(harmed, monkeypatch):
    for budget in ("MOST_SITES", "MOST_CRASHES", "MOST_CARDS"):
        monkeypatch.setattr(explorer, budget, 1)
    tables = unpacked(explorer.page_data(harmed, FEW_LISTED, [], {}, 10**6))[1]
    crashes, sites = (pl.DataFrame(tables[name], strict=False) for name in ("crashes", "sites"))
    assert sorted(crashes["site_id", "severity"].rows()) == [(SEGMENT, "K"), ("x2", "A"), ("x2", "A"), ("x9", "K")]
    assert set(sites["site_id"]) == {SEGMENT, "x1", "x12", "x2", "x9"}
    assert set(sites.filter("lacks_crashes")["site_id"]) == {"x2", "x9"}


def test_severe_sites_that_alone_are_too_many_are_cut_last_and_counted(harmed):
    data = json.loads(gzip.decompress(base64.b64decode(explorer.page_data(harmed, FEW_LISTED, [], {}, 1))))
    assert data["severeSitesCut"] == 2
