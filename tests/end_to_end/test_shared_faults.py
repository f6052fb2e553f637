"""Each drop of ../shared/faults gives the right result that its README states."""

from collections import Counter
from datetime import date, time
from functools import cached_property

import polars as pl
import pytest

from roadrisk.pipeline.core.notices import Notices
from roadrisk.pipeline.feeds.plan.init import guess_configuration
from roadrisk.pipeline.feeds.read import read_drop
from roadrisk.pipeline.models.hourly.age_groups import fit_age_groups
from roadrisk.pipeline.network.build import build_network
from roadrisk.pipeline.network.works import place_projects
from roadrisk.schemas.errors import DropRefusedError, ModelFitError
from roadrisk.schemas.settings.load import parse_settings
from tests.pipeline.feeds.weather.reading import read as read_weather

pytestmark = pytest.mark.slow


class Fault:
    """A drop as a user would run it: with its own configuration, or else with the one that `init` drafts."""

    def __init__(self, folder):
        self.folder, self.notices = folder, Notices()

    @cached_property
    def draft(self):
        return guess_configuration(self.folder)

    @cached_property
    def settings(self):
        own = self.folder / "roadrisk.toml"
        return parse_settings(own.read_text() if own.exists() else self.draft.text)

    @cached_property
    def drop(self):
        return read_drop(self.folder, self.settings, None, self.notices)

    @cached_property
    def network(self):
        return build_network(self.drop, self.settings, self.notices)

    @property
    def miles(self):
        return round(self.network.sites["length_mi"].sum(), 2)

    @property
    def crashes_by_site(self):
        return sorted(Counter(self.network.crashes["site"]).values(), reverse=True)

    @property
    def warnings(self):
        assert self.network
        return " ".join(notice.message for notice in self.notices.items if notice.level == "warning")

    @property
    def said(self):
        assert self.network
        return " ".join(notice.message for notice in self.notices.items)


@pytest.fixture
def fault(shared, request):
    """The drop that the test is named after."""
    return Fault(shared / "faults" / request.node.name.removeprefix("test_").replace("_", "-"))


def test_row_number_as_crash_id(fault):
    assert fault.network.crashes.height == 200


def test_count_year_shrinks_network(fault):
    assert (fault.miles, fault.network.crashes.height) == (25, 250)


def test_planned_roads_kept(fault):
    assert "PLANNED (10)" in " ".join(fault.draft.undecided)
    assert fault.miles == 10


def test_aadt_year_columns(fault):
    years = fault.network.site_years.join(fault.network.sites.drop("aadt"), on="site").sort("year")
    assert years.filter(from_measure=0)["aadt"].to_list() == [4000, 4500, 5000]
    assert fault.network.sites.filter(route_id="R1", from_measure=7)["aadt"].item() == 30_500


def test_killed_injured_counts_unused(fault):
    levels = Counter(fault.network.crashes["severity"])
    assert (levels["K"], levels["A"] + levels["B"] + levels["C"], levels["O"]) == (10, 60, 130)


def test_am_pm_column(fault):
    assert Counter(fault.network.crashes["time"].dt.hour()) == dict.fromkeys(range(24), 10)
    unmapped = Fault(fault.folder)
    unmapped.settings = parse_settings('[crashes.columns]\nam_pm = ""')
    assert "12:59" in unmapped.warnings


def test_headerless_file_not_named(fault):
    (question,) = [question for question in fault.draft.undecided if "Accidents2023.txt" in question]
    assert "seems to have no header" in question
    assert "column_names" in question


def test_weather_temperature_dropped(fault):
    assert "temperature_f" in fault.drop.weather or "temperature" in fault.said


def test_hpms_ignored_items(fault):
    used = " ".join((*fault.network.numeric_attributes, *fault.network.category_attributes))
    assert [item for item in ("curve", "grade", "terrain", "access") if item not in used + fault.said.lower()] == []


def test_ritis_xd(fault):
    assert fault.drop.speeds.select("tmc_code", "speed_mph").rows() == [("1236893704", 55)]
    assert fault.drop.speed_segments["tmc_code"].to_list() == ["1236893704"]


def test_ritis_travel_time_minutes(fault):
    assert fault.drop.speeds["travel_time_seconds"].to_list() == pytest.approx([42, 43.2])


def test_severity_against_death_count(fault):
    assert fault.network.crashes["severity"].is_in(["K", "A"]).sum() == 26
    assert "severity" in fault.warnings


def test_milepost_against_coordinates(fault):
    assert fault.network.crashes.filter(site=0).height == 40
    assert "coordinates" in fault.warnings


def test_geocoder_default_pile(fault):
    assert fault.crashes_by_site[0] == 30
    assert "100 " in fault.warnings


def test_zeroed_m_value(fault):
    assert fault.crashes_by_site == [10] * 100
    assert "M " in fault.warnings


def test_truncated_export(fault):
    with pytest.raises(DropRefusedError, match="exceededTransferLimit"):
        assert fault.drop


def test_concurrent_routes(fault):
    assert (fault.miles, fault.crashes_by_site[0], fault.network.crashes.height) == (19, 40, 400)


def test_directional_count_stations(fault):
    assert set(fault.network.sites["aadt"]) == {10_000}


def test_hpms_facility_type(fault):
    assert sorted(fault.network.sites.select("route_id", "facility_type").unique().rows()) == [
        ("I64EB", "mainline"),
        ("I64RAMP", "ramp"),
    ]
    assert fault.network.crashes.filter(route_id="I64EB").height == 400


def test_hpms_divided_road(fault):
    assert (fault.miles, fault.network.crashes.height) == (4.43, 400)


def test_hpms_items_false_overlap(fault):
    assert "overlap" not in fault.warnings


def test_iem_non_us_false_dry(fault):
    hours, _ = read_weather(fault.folder / "weather.csv")
    assert hours.height == 4
    assert "precipitation_in" not in hours or hours["precipitation_in"].count() == 0


def test_open_meteo_rain_without_snow(fault):
    hours, _ = read_weather(fault.folder / "weather.csv")
    assert (hours["precipitation_in"] > 0).sum() == 4


def test_lcd_awos_station(fault):
    for name in ("weather_lcd.csv", "weather_iem_same_reports.csv"):
        rain = read_weather(fault.folder / name)[0]["precipitation_in"]
        assert (round(rain.sum(), 2), (rain > 0).sum(), rain.count()) == (0.51, 3, 8)


def test_open_meteo_undefined_unit(fault):
    assert fault.drop.weather["precipitation_in"].count() > 0
    assert "visibility_mi" not in fault.drop.weather


def test_npmrds_zero_is_no_data(fault):
    assert fault.drop.speeds["speed_mph"].to_list() == [60]


def test_npmrds_merged_datasources(fault):
    assert fault.drop.speeds["speed_mph"].to_list() == [60]


def test_hpms_blank_median(fault):
    undivided = fault.network.sites.filter(pl.col("route_id").str.starts_with("TWOLANE"))
    assert set(undivided["median_width_ft"]) == {0}


def test_fars_fatal_only(fault):
    with pytest.raises(ModelFitError, match="only fatal crashes"):
        fit_age_groups(fault.drop.vehicles)


def test_freeway_bridge(fault):
    named = fault.drop.crashes.filter(route_id="I-80")["source_row"]
    assert sorted(fault.network.crashes.filter(route_id="I-80")["source_row"]) == sorted(named) and len(named) == 400


def test_overpass_levels(fault):
    assert fault.network.intersections.sites.height == 16


def test_esri_one_way_f_t(fault):
    assert fault.miles == 1.74


def test_one_way_yes_same_drawn_direction(fault):
    assert fault.miles == 1.74


def test_osm_driveways_become_intersections(fault):
    assert fault.network.intersections.sites.height == 12


def test_osmnx_listed_paths_pass_init_filter(fault):
    assert fault.network.intersections.sites.height == 12


def test_tangled_lines(fault):
    with pytest.raises(DropRefusedError, match="far denser than roads"):
        assert fault.network


def test_casualty_table_not_joined(fault):
    assert fault.drop.crashes.select("pedestrian", "bicycle").sum().row(0) == (40, 25)


def test_harmful_event_beside_manner(fault):
    groups = {"pedestrian": 30, "bicycle": 20, "run_off_road": 30, "angle": 45, "rear_end": 45, "sideswipe": 30}
    assert Counter(fault.drop.crashes["crash_group"]) == groups


def test_serious_count_cut_name(fault):
    assert Counter(fault.drop.crashes["severity"]) == {"K": 4, "A": 16, "C": 100, "O": 80}
    assert fault.drop.crashes["time"].count() == 200


def test_total_below_parts(fault):
    assert Counter(fault.drop.crashes["severity"])["K"] == 9


def test_uninjured_count_false_warning(fault):
    assert (Counter(fault.drop.crashes["severity"])["O"], fault.warnings) == (124, "")


def test_junction_blank_means_no(fault):
    assert Counter(fault.drop.crashes["junction_related"]) == {True: 230, False: 470}


def test_sparser_coordinates_chosen(fault):
    assert fault.network.crashes.height == 200


def test_local_clock_tagged_utc(fault):
    assert min(fault.drop.crashes.select("date", "time").rows()) == (date(2021, 1, 1), time(0, 25))


def test_centreline_not_streets(fault):
    assert fault.network.intersections.sites.height == 16
    assert fault.miles * 1.609344 == pytest.approx(6.4, abs=0.05)


def test_unfallatlas_not_recognised(fault):
    crashes = fault.drop.crashes
    levels = Counter(crashes["severity"])
    assert (crashes.height, levels["K"], levels["A"]) == (200, 4, 30)
    assert crashes.select("pedestrian", "bicycle").sum().row(0) == (30, 60)


@pytest.mark.parametrize("config", ["its own", "drafted"])
def test_project_parts_differ(shared, config):
    fault = Fault(shared / "faults/project-parts-differ")
    if config == "drafted":
        fault.settings = parse_settings(fault.draft.text)
    built = place_projects(fault.drop, fault.network).finished(fault.drop.as_of)
    assert built["site_id"].is_unique().all()
    assert sorted(built["treatment", "end_date"].rows()) == [
        ("Leading pedestrian interval", date(2020, 4, 15)),
        ("Lighting", date(2020, 6, 1)),
        ("Roundabout", date(2020, 9, 30)),
        ("Signal - PHB", date(2020, 8, 1)),
    ]
