from dataclasses import replace
from datetime import date

import polars as pl
import pytest

from roadrisk.pipeline.core.notices import Notices
from roadrisk.pipeline.treatments.catalogue import Effect
from roadrisk.schemas.fields.treatments import TREATMENTS
from tests.pipeline.treatments.roads import (
    NETWORK,
    appraised,
    chosen,
    intersections,
    patterns,
    segments,
    treatment,
    where,
)


def offered(appraisal, site):
    return set(appraisal.table.filter(site_id=site)["treatment"])


def firm(appraisal, site):
    return set(appraisal.table.filter(pl.col("only_if").is_null(), site_id=site)["treatment"])


def test_one_site_by_hand(tmp_path):
    # Two crashes a year: 0.02 K, 0.08 A, 0.2 B, 0.3 C and 1.4 O. Run-off-road has 0.06 of the 0.1 KA, and 0.76 of the
    # 1.9 others, so 0.012 K, 0.048 A, 0.08 B, 0.12 C and 0.56 O. A CMF of 0.64 on KABC saves 0.36 of the first four:
    # 0.36 x (191,856 + 81,844.8 + 30,720 + 24,552) = $118,430.21 a year, times 13.590326.
    # The mile costs $4,200 now and again in ten years: 4,200 x (1 + 0.675564).
    (tmp_path / "own.csv").write_text("treatment,cost_usd,cmf,cmf_se,studies\nshoulder_rumble,4200,0.64,0.0971,1")
    road = segments([2.0])
    found = patterns(road, run_off_road=(0.41, 0.6))
    table = appraised(road, patterns=found, treatment_files=str(tmp_path / "own.csv")).table
    row = table.filter(treatment="shoulder_rumble").row(0, named=True)
    assert tuple(table.columns) == TREATMENTS.names
    figures = {"target_crashes": 0.82, "target_ka": 0.06, "crashes_saved": 0.0936, "ka_saved": 0.0216}
    figures |= {"benefit_usd": 1_609_505, "cost_usd": 7037, "first_cost_usd": 4200, "benefit_cost": 228.72}
    assert {name: row[name] for name in figures} == pytest.approx(figures, rel=1e-5)
    assert (row["pattern"], row["cost_is_placeholder"]) == ("run_off_road", False)
    # The forecast alone, a gamma of shape 4, would give 0.342 and 1.938 times the benefit.
    assert 0.2 < row["benefit_low_usd"] / row["benefit_usd"] < 0.33
    assert 2.0 < row["benefit_high_usd"] / row["benefit_usd"] < 2.4
    assert row["why"] == (
        "The site: rural, 2 lanes. Expect 0.82 run-off-road crashes a year, a greater share than at similar sites."
    )
    assert row["only_if"] == "if its shoulder width is at least 4 ft"
    assert row["ka_saved_low"] / row["ka_saved"] == pytest.approx(row["benefit_low_usd"] / row["benefit_usd"])


def test_the_range_includes_how_much_the_effect_varies_between_places():
    def width(error, spread):
        works = [treatment("t", 1, 100, effects=(Effect(("all",), "KABCO", 0.7, error, spread),))]
        return appraised(segments([5.0]), works).table.select(pl.col("ka_saved_high") - pl.col("ka_saved_low")).item()

    assert width(0.09, 0.12) == pytest.approx(width(0.15, 0)) and width(0.15, 0) > 1.1 * width(0.09, 0)


@pytest.mark.parametrize("turn", ["left", "right"])
def test_a_treatment_file_may_aim_at_left_turns_or_motorcycles(tmp_path, turn):
    (tmp_path / "own.csv").write_text(
        "treatment,pattern,cmf,life_years,cost_usd,cost_per,conditions\n"
        "arrow,left turn,0.1,20,9000,site,left_turn_stands_out = yes\nunderrun,motorcycle,0.5,20,9000,site,\n"
    )
    road, network = segments([2.0]), replace(NETWORK, keeps_left=turn == "right")
    found = patterns(road, left_turn=(0.3, 0.3), motorcycle=(0.1, 0.1))
    table = appraised(road, patterns=found, network=network, treatment_files=str(tmp_path / "own.csv")).table
    arrow, underrun = (table.filter(treatment=name).row(0, named=True) for name in ("arrow", "underrun"))
    assert (arrow["crashes_saved"], underrun["crashes_saved"]) == pytest.approx((2 * 0.3 * 0.9, 2 * 0.1 * 0.5))
    assert f"an excess of opposing {turn}-turn crashes. Expect 0.6 opposing {turn}-turn crashes a year" in arrow["why"]


def test_overlapping_effects_are_not_added():
    road = segments([10.0])
    effects = (Effect(("all",), "KABCO", 0.8, 0), Effect(("wet",), "KABCO", 0.5, 0))
    both = [treatment("surface", 1, 100, effects=effects)]
    for wet, saved in ((0.2, 2.0), (0.6, 3.0)):
        table = appraised(road, both, patterns(road, wet=(wet, wet))).table
        assert table["crashes_saved"].item() == pytest.approx(saved)


def test_a_harm_is_taken_off_and_is_never_left_out():
    road = segments([10.0])
    effects = (Effect(("angle",), "KABCO", 0.25, 0), Effect(("rear_end",), "KABCO", 1.5, 0))
    signal = [treatment("signal", 1, 100, effects=effects)]
    table = appraised(road, signal, patterns(road, angle=(0.4, 0.4), rear_end=(0.2, 0.2))).table
    assert table["crashes_saved"].item() == pytest.approx(3 - 1)
    assert appraised(road, signal, patterns(road, angle=(0.4, 0.4))).table.is_empty()


def test_a_curves_treatment_reaches_only_the_curves_and_is_priced_by_them():
    signs = [treatment("chevrons", 0.84, 3960, cost_per="curve")]
    row = appraised(segments([10.0], curve_density=3.0), signs).table.row(0, named=True)
    assert (row["first_cost_usd"], row["crashes_saved"]) == (3 * 3960, pytest.approx(10 * 0.3 * 0.16))


def test_a_price_in_another_unit_does_not_take_a_treatment_off_its_curves(tmp_path):
    def row(prices):
        (tmp_path / "own.csv").write_text(f"treatment,cost_usd,cost_per\nhfst,{prices}")
        road = segments([10.0], curve_degree=8.0, curve_density=3.0)
        table = appraised(road, treatment_files=str(tmp_path / "own.csv")).table
        return table.filter(treatment="hfst")["crashes_saved", "first_cost_usd"].row(0)

    # Three curves of 0.1 mile and two lanes.
    assert row("200000,lane_mile") == pytest.approx(row("20000,curve_lane")) == row("120000,site")


def test_without_patterns_only_treatments_for_all_crashes_are_offered():
    notices = Notices()
    appraisal = appraised(segments([2.0] * 2), notices=notices)
    assert offered(appraisal, "s0") == {"centerline_rumble", "wide_edge_lines", "passing_lanes"}
    assert set(appraisal.table["pattern"]) == {"all"}
    assert {"treatments_not_placed", "placeholder_costs"} <= notices.codes
    assert not notices.warnings


def test_nothing_is_offered_where_it_does_not_suit_or_is_there_already():
    works = pl.DataFrame({"site_id": ["s2", "s3"], "share": [1.0, 0.3], "treatment": "Centerline rumble strips"})
    roads = segments(
        [2.0] * 4,
        area_type=["urban", "rural", "rural", "rural"],
        shoulder_rumble_strips=[0, 1, 0, 0],
        shoulder_width_ft=6.0,
    )
    found = intersections([5.0] * 3, control=["signal", "roundabout", None], area_type="rural")
    appraisal = appraised([roads, found], patterns=patterns(roads, run_off_road=(0.4, 0.4)), works=works)
    rumble = [{name for name in offered(appraisal, f"s{n}") if "rumble" in name} for n in range(4)]
    assert rumble == [set(), {"centerline_rumble"}, {"shoulder_rumble"}, {"centerline_rumble", "shoulder_rumble"}]
    assert (offered(appraisal, "x0"), offered(appraisal, "x1")) == ({"roundabout_from_signal", "signal_rebuild"}, set())
    assert {"signal", "all_way_stop"} <= offered(appraisal, "x2") and not firm(appraisal, "x2")
    unknown = appraised(intersections([5.0], control=pl.Series([None], dtype=pl.String)))
    assert {"backplates", "all_way_stop"} <= offered(unknown, "x0") and not firm(unknown, "x0")
    assert unknown.table.filter(treatment="backplates")["only_if"].item() == "if it has a signal"


def test_a_signal_that_was_built_rules_out_stop_treatments_that_a_stale_inventory_would_allow():
    works = pl.DataFrame({"site_id": ["x0"], "share": [1.0], "treatment": "New traffic signal"})
    appraisal = appraised(intersections([5.0] * 2, control="minor_stop"), works=works)
    assert offered(appraisal, "x0") == set() and "all_way_stop" in offered(appraisal, "x1")


EDGE_LINES = (Effect(("non_junction",), "KABC", 0.635, 0.05), Effect(("non_junction",), "KABCO", 0.825, 0.03))


@pytest.mark.parametrize(
    ("shares", "is_streets", "away"),
    [
        ({"junction": (0.4, 0.4), "angle": (0.1, 0.1), "rear_end": (0.1, 0.1)}, False, 0.6),
        ({"angle": (0.3, 0.3), "rear_end": (0.2, 0.2)}, False, 0.5),
        ({"dark": (0.3, 0.3)}, False, 0.7),
        ({"dark": (0.3, 0.3)}, True, 1),
    ],
)
def test_edge_lines_save_no_crashes_at_junctions_whether_or_not_those_are_marked(shares, is_streets, away):
    # Of 10 crashes a year, 0.5 are KA. Those away from junctions get the study's 0.635, and its 0.825 in all.
    road, network = segments([10.0]), replace(NETWORK, is_streets=is_streets)
    table = appraised(
        road, [treatment("lines", 1, 100, effects=EDGE_LINES)], patterns(road, **shares), network=network
    ).table
    assert table["crashes_saved", "ka_saved"].row(0) == pytest.approx((10 * away * 0.175, 0.5 * away * 0.365))


def test_a_segment_whose_crashes_are_at_one_junction_is_offered_its_treatments_for_those_crashes_alone():
    # s0 has 9 junction crashes, 8 of them within 250 ft of mile 0.4. Those of s1 are spread along it.
    measures = [0.4] * 6 + [0.41, 0.43, 0.9, 0.1] + [1.1, 1.3, 1.5, 1.7, 1.9]
    crashes = pl.DataFrame({"site": [0] * 10 + [1] * 5, "measure": measures, "date": date(2020, 1, 1)})
    crashes = crashes.with_columns(junction_related=pl.col("measure") != 0.1)
    road = segments([10.0, 10.0])
    works = [treatment("stop", 0.5, 100, site_kind="intersection", conditions_if_known=where("control = minor_stop"))]

    def table(crashes):
        network = replace(NETWORK, sites=road.sites.attributes, crashes=crashes)
        return appraised(road, works, patterns(road, junction=(0.6, 0.6)), network=network).table

    assert table(crashes)["site_id", "target_crashes", "crashes_saved", "only_if"].rows() == [
        ("s0", pytest.approx(6 * 0.8), pytest.approx(2.4), "if it has a minor-road stop (at the junction near 0.4)")
    ]
    assert table(crashes.with_columns(traffic_control=pl.lit("minor_stop")))["only_if"].to_list() == [None]
    assert table(crashes.with_columns(traffic_control=pl.lit("signal"))).is_empty()


def test_left_turns_are_among_the_angle_crashes_so_that_treatments_of_both_overlap():
    # Of 10 crashes 4 are at an angle, and 2 of those are left turns. Two halvings of the same crashes give 0.5.
    road = segments([10.0])
    works = [treatment("camera", 0.5, 100, "angle"), treatment("arrow", 0.5, 100, "left_turn")]
    appraisal = appraised(road, works, patterns(road, angle=(0.4, 0.4), left_turn=(0.2, 0.2)))
    assert appraisal.table["crashes_saved"].to_list() == pytest.approx([2, 1])
    both = {"force_in": [{"treatment": each.id, "route_id": "7"} for each in works]}
    assert chosen(appraisal, 1000, **both).rows["crashes_saved"].sum() == pytest.approx(2)


def test_work_in_the_last_programme_is_not_ended_by_a_crash_more_or_less():
    works = [treatment("surface", 0.5, 100, conditions=where("expected_crashes >= 2; lanes = 2"))]
    last = chosen(appraised(segments([2.1] * 2), works), 1000).rows
    tonight = segments([1.9] * 3, lanes=[2.0, 4, 2])
    assert appraised(tonight, works, last=last).table["site_id"].to_list() == ["s0"]
    assert appraised(segments([1.0] * 2), works, last=last).table.is_empty()
    assert appraised(tonight, works, last=last, keep_margin=0).table.is_empty()


def test_a_list_of_signals_is_not_trusted_where_it_is_likely_to_have_gaps():
    minor = ["residential", "residential", "secondary", "residential"]
    appraisal = appraised(
        intersections([9.0, 3, 3, 30], control=["signal", None, None, None], functional_class_minor=minor)
    )
    signs = appraisal.table.filter(treatment="backplates").sort("site_id")
    assert signs["site_id", "only_if"].rows() == [
        ("x0", None),
        *((site, "if it has a signal") for site in ("x2", "x3")),
    ]
    # Even where it is trusted, it only rules treatments out.
    assert "all_way_stop" in offered(appraisal, "x1") and not firm(appraisal, "x1")


def test_signals_that_only_reports_name_are_no_list_of_signals():
    found = intersections([9.0, 3], control=["signal", None], control_source=["crash_reports", None])
    appraisal = appraised(found)
    assert "backplates" in firm(appraisal, "x0") & offered(appraisal, "x1") and not firm(appraisal, "x1")
    assert "only its crash reports" in appraisal.table.filter(site_id="x0")["check_on_site"][0]


def test_a_reported_stop_is_known_to_pass_only_where_either_kind_would_and_leaves_the_list_of_signals_whole():
    sources = ["inventory", "crash_reports", None]
    found = intersections([9.0, 3, 3], control=["signal", "stop", None], control_source=sources, area_type="rural")
    appraisal = appraised(found)
    assert firm(appraisal, "x1") == {"stop_signing_package"}
    assert "all_way_stop" in offered(appraisal, "x1") & offered(appraisal, "x2")
    assert "signal_rebuild" not in offered(appraisal, "x2")


def test_a_treatment_needs_its_least_length_of_unbroken_road():
    roads = segments(
        [1.0] * 4,
        area_type="urban",
        lanes=4.0,
        speed_limit_mph=35.0,
        from_measure=[0.0, 0.3, 0.6, 5],
        length=0.3,
        length_mi=0.3,
    )
    assert sorted(appraised(roads).table.filter(treatment="road_diet")["site_id"]) == ["s0", "s1", "s2"]


def test_the_settings_price_the_crashes_and_stand_in_for_missing_severities():
    notices = Notices()
    costs, mix = {"K": 1000, "A": 0, "B": 0, "C": 0, "O": 10}, {"K": 1, "A": 0, "B": 0, "C": 0, "O": 3}
    programme = {"crash_costs_usd": costs, "assumed_severities": mix, "discount_rate": 0, "period_years": 10}
    table = appraised(segments([8.0], mix=None), [treatment("half", 0.5, 100)], notices=notices, **programme).table
    assert table.select("benefit_usd", "ka_saved", "target_ka").row(0) == (pytest.approx(10 * (1000 + 30)), None, None)
    assert "severities_assumed" in notices.codes


@pytest.mark.parametrize(
    ("untold", "recorded", "cost"),
    [
        ("AB", (0.1, 0, 0, 0.4, 0.5, 0), 100 + 0.4 * (100 + 3 * 50 + 4 * 20) / 8 + 0.5),
        ("BC", (0.1, 0.2, 0, 0, 0.7, 0), 100 + 20 + 0.7 * (3 * 50 + 4 * 20 + 12) / 19),
        ("ABC", (0.1, 0, 0, 0, 0.9, 0), 100 + 0.9 * (100 + 3 * 50 + 4 * 20 + 12) / 20),
        ("", (0.1, 0, 0, 0.4, 0.5, 0), 100 + 0.4 * 20 + 0.5),
    ],
)
def test_injuries_that_are_lumped_together_are_priced_at_the_assumed_mix(untold, recorded, cost):
    costs, mix = {"K": 1000, "A": 100, "B": 50, "C": 20, "O": 1}, {"K": 1, "A": 1, "B": 3, "C": 4, "O": 12}
    programme = {"crash_costs_usd": costs, "assumed_severities": mix, "discount_rate": 0, "period_years": 10}
    road, notices = segments([2.0], recorded, tuple(untold)), Notices()
    table = appraised(road, [treatment("half", 0.5, 100)], notices=notices, **programme).table
    assert table["benefit_usd"].item() == pytest.approx(10 * cost)
    assert ("minor_injuries_unknown" in notices.codes) == bool(untold)


@pytest.mark.parametrize(("minor", "is_warned"), [("secondary", True), ("residential", False)])
def test_a_budget_that_cannot_reach_the_worst_intersections_is_warned_of(minor, is_warned):
    notices = Notices()
    found = intersections([9.0, 3], control=["signal", None], functional_class_minor=minor)
    appraised(found, notices=notices, budget_usd=1e6)
    assert ("control_unknown" in notices.codes) == is_warned


def test_a_new_roundabout_gets_no_treatment_of_the_stop_that_the_inventory_still_shows():
    works = pl.DataFrame({"site_id": ["x0", "x1"], "share": 1.0, "treatment": ["Roundabout", "Signs and markings"]})
    appraisal = appraised(intersections([5.0] * 2, control="minor_stop"), works=works)
    assert offered(appraisal, "x0") == set()
    assert offered(appraisal, "x1") == {"roundabout_from_stop", "all_way_stop"}


def test_a_pattern_that_one_kind_of_site_lacks_is_unknown_there_and_not_zero():
    road, crossing = segments([10.0]), intersections([10.0])
    found = pl.concat([patterns(road, angle=(0.4, 0.4), rear_end=(0.2, 0.2)), patterns(crossing, angle=(0.4, 0.4))])
    effects = (Effect(("angle",), "KABCO", 0.25, 0), Effect(("rear_end",), "KABCO", 1.5, 0))
    works = [treatment("signal", 1, 100, effects=effects), treatment("queue_warning", 0.5, 100, "rear_end")]
    table = appraised([road, crossing], works, found).table
    assert table.select("site_id", "treatment", "crashes_saved").rows() == [
        ("s0", "signal", pytest.approx(3 - 1)),
        ("s0", "queue_warning", pytest.approx(1)),
    ]


def test_every_crash_at_an_intersection_is_a_junction_crash():
    road = segments([10.0])
    works = [treatment("signs", 0.5, 100, "junction"), treatment("verges", 0.5, 100, "non_junction")]
    table = appraised([road, intersections([4.0])], works, patterns(road, junction=(0.2, 0.2))).table
    saved = {(site, name): crashes for site, name, crashes in table["site_id", "treatment", "crashes_saved"].rows()}
    assert saved == pytest.approx({("s0", "signs"): 1, ("s0", "verges"): 4, ("x0", "signs"): 2})


def test_a_town_highway_is_offered_lighting_and_refuges_only_where_those_crashes_stand_out():
    roads = segments([10.0] * 2, area_type="urban", lanes=5.0, speed_limit_mph=40.0, aadt=25_000.0)
    found = patterns(roads, pedestrian=(0.2, 0.5), dark=(0.5, 0.5)).with_columns(flagged=pl.col("site_id") == "s0")
    appraisal = appraised(roads, patterns=found)
    assert offered(appraisal, "s0") - offered(appraisal, "s1") == {"raised_median", "segment_lighting"}
    rows = appraisal.table.rows_by_key("treatment", named=True, unique=True)
    assert rows["raised_median"]["crashes_saved"] == pytest.approx(10 * 0.2 * (1 - rows["raised_median"]["cmf"]))
    assert "an excess of pedestrian crashes" in rows["raised_median"]["why"]
    assert "unlit" in rows["segment_lighting"]["check_on_site"]
