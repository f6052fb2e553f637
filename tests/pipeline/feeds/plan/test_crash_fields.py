"""What matters about a crash is read, asked about, or declared not recorded."""

from collections import Counter
from datetime import date, time, timedelta

import polars as pl
import pytest

from roadrisk.pipeline.feeds.plan.vocabulary import counted_in
from roadrisk.pipeline.feeds.values.dates import read_dates
from roadrisk.pipeline.feeds.values.words import meaning_of
from tests.pipeline.feeds.drops import read
from tests.pipeline.feeds.plan.test_lookalikes import CRASHES, DAYS, PLACES, N, cycle, draft

__all__ = ["draft"]


def crashes_with(**columns):
    header = ",".join(["date", "route_id", "measure", *columns])
    rows = zip(("2020-01-15", "2020-06-20", "2020-12-25"), ["090"] * 3, "123", *columns.values(), strict=True)
    return {"crashes.csv": "\n".join([header, *map(",".join, rows)])}


@pytest.mark.parametrize(
    ("subject", "cell", "meaning"),
    [
        ("crash_group", "Opposite Direction (Head On, Angular)", "head_on"),
        ("crash_group", "OVRTRN", "run_off_road"),
        ("crash_group", "Rear End / Sideswipe", "multi_vehicle"),
        ("surface_condition", "Wet W/Visible Icy Road Treatment", "wet"),
        ("crash_group", "Motor Vehicle in Transport;Guardrail Face", "multi_vehicle"),
        ("crash_group", "Curb;Pedestrian", "pedestrian"),
        ("severity", "FAT", "K"),
        ("severity", "A Injury Crash", "A"),
        ("severity", "Fatal or serious", None),
        ("severity", "Fatal/Serious Injury", None),
        ("severity", "Injury - Not Severe", "B"),
        ("severity", "Non-fatal injury - Incapacitating", "A"),
        ("severity", "Non-fatal injury - Non-incapacitating", "B"),
        ("severity", "Non-Traffic Fatality", "missing"),
        ("crash_group", "Pedestrian Signal Pole", "run_off_road"),
        ("unit_type", "Wheelchair", "pedestrian"),
        ("role", "DRVR", "driver"),
        ("role", "Passenger Car", None),
        ("unit_type", "MTRCYCLE", "motorcycle"),
    ],
)
def test_what_a_cell_means(subject, cell, meaning):
    assert meaning_of(subject, cell) == meaning


@pytest.mark.parametrize(
    ("column", "level", "users"),
    [
        ("PED_MAJ_INJ_COUNT", "serious_injuries", {"pedestrian"}),
        ("TOT_INJ_LVL_A_CNT", "serious_injuries", set()),
        ("MAJ_INJ_CO", "serious_injuries", set()),
        ("Bicycle Yes/No", None, {"bicycle"}),
        ("NumberOfCyclistKilled", "deaths", {"bicycle"}),
        ("B_COUNT", "minor_injuries", set()),
        ("NONINJURED", None, set()),
        ("non_injry_cnt", None, set()),
        ("UNINJURED_COUNT", None, set()),
        ("FATAL_OR_MAJ_INJ", None, set()),
    ],
)
def test_what_a_column_counts(column, level, users):
    assert counted_in(column) == (level, users)


def test_a_column_of_codes_is_no_count_of_the_seriously_injured(draft):
    counts = {"KILLED": cycle(1, *[0] * 19), "SERIOUS": cycle(0, 1, *[0] * 18), "INJURED": cycle(0, 1, 1, 0)}
    levels = Counter(draft(collisions=CRASHES | counts | {"INJ_SEVERE": cycle(5, 4, 2, 1)}).drop().crashes["severity"])
    assert (levels["K"], levels["A"]) == (6, 6)


def test_a_shortened_heading_is_tried_on_its_words(draft):
    found = draft(collisions=CRASHES | {"RD_SRFC_COND_SHORT_DESC": cycle("DRY", "SNO")})
    assert Counter(found.drop().crashes["surface_condition"]) == {"dry": N / 2, "snow_ice": N / 2}


def test_a_column_that_may_hold_the_severity_leaves_it_null_and_is_asked_about(draft):
    found = draft(
        collisions=CRASHES | {"Killed": cycle(0, 0, 1), "Injured": cycle(0, 1), "Inj_X": cycle(0, 1, 0, 0, 0)}
    )
    assert found.asks("Inj_X", "severity")
    assert "severity" not in found.drop().crashes


def test_a_draft_declares_what_no_column_could_hold(draft):
    assert set(draft().settings.crashes[0].not_recorded) == {"severity", "time", "pedestrian", "bicycle", "crash_group"}


def test_a_run_reads_what_it_is_sure_of_unless_it_is_switched_off():
    files = crashes_with(PED_COUNT="102")
    result = read(files)
    assert result.drop.crashes["pedestrian"].to_list() == [True, False, True]
    assert "PED_COUNT" in result.said("columns_found")
    assert "pedestrian" not in read(files, "crashes.columns.pedestrian = ''").drop.crashes


def test_a_run_warns_of_codes_that_it_cannot_read_until_the_field_is_declared():
    files = crashes_with(COLLISION_TYPE_CD="478")
    assert "COLLISION_TYPE_CD" in read(files).said("column_unused")
    assert not read(files, "crashes.not_recorded = ['crash_group']").said("column_unused")


def test_several_columns_speak_to_one_field_each_in_its_own_codes():
    config = """
    [crashes.columns]
    crash_group = ["event", "manner"]
    pedestrian = ["walking", "on_foot"]
    [crashes.column_codes]
    event.crash_group = { run_off_road = [1], multi_vehicle = [2] }
    manner.crash_group = { rear_end = [1], head_on = [2] }
    """
    crashes = read(crashes_with(event="122", manner="212", walking="NNN", on_foot="NNY"), config).drop.crashes
    assert crashes["crash_group"].to_list() == ["run_off_road", "rear_end", "pedestrian"]


def test_an_excluded_crash_is_read_and_does_not_count():
    result = read(crashes_with(lot="NYN"), "crashes.columns.exclude = 'lot'")
    assert result.drop.crashes["measure"].to_list() == [1, 3]


@pytest.mark.parametrize("form", ["%H:%M", "%H:%M:%S", "%-I:%M %p", "%-I:%M:%S %p", "%I:%M:%S%p", "%H%M", "%H%M%S"])
def test_every_hour_of_the_day_is_read_back_from_a_column_of_times(draft, form):
    times = [time(at % 24, 1 + at % 59) for at in range(N)]
    found = draft(collisions=CRASHES | {"Time": [each.strftime(form) for each in times]})
    assert found.drop().crashes["time"].to_list() == times


def test_a_flag_with_an_unknown_word_in_its_name_counts_if_it_agrees_with_the_groups(draft):
    columns = {"Crash Type": cycle("Pedestrian", "Rear End", "Angle", "Other")}
    columns |= {"Ped Struck": cycle(*"YNNYYNNN"), "Ped Signal": cycle(*"YYNNNYNN")}
    assert draft(collisions=CRASHES | columns).drop().crashes["pedestrian"].sum() == N * 3 / 8


def test_links_to_the_news_name_no_road_users(draft):
    site = "https://news.example/local/2022/reports-of-the-day/"
    links = [f"{site}{title}" for title in ("pedestrian-badly-hurt-on-monday", "car-and-truck-collide-on-friday")]
    assert "pedestrian" not in draft(collisions=CRASHES | {"news": links + [None] * (N - 2)}).drop().crashes


def test_a_file_named_for_a_road_user_holds_their_crashes(draft):
    walkers = CRASHES | {"MP": [at * 41 % 1000 / 100 for at in range(N)], "HP_ACC_IMAGE_NO": list(range(700, 700 + N))}
    found = draft(pedestrian_crashes=walkers)
    assert found.asks("file's name", "pedestrian")
    assert found.drop().crashes.select(pl.col("pedestrian").sum(), pl.col("crash_id").count()).row(0) == (N, N)


@pytest.mark.parametrize(("counts", "injured"), [(cycle(2, 1, 0, 3), 0), (cycle(0, 0, 0, 1), N / 4)])
def test_no_injuries_is_a_number_of_injuries_unless_most_crashes_have_some(draft, counts, injured):
    columns = {"Killed": cycle(1, *[0] * 19), "Serious Injuries": cycle(0, 1, *[0] * 18), "No Injuries": counts}
    assert Counter(draft(collisions=CRASHES | columns).drop().crashes["severity"])["C"] == injured


def test_a_drivers_injury_is_not_the_crashs_severity(draft):
    found = draft(collisions=CRASHES | {"Driver 1 Injury Severity": cycle("Fatal", *["No Injury"] * 19)})
    assert found.asks("Driver 1 Injury Severity", "severity")
    assert "severity" not in found.drop().crashes


def test_a_column_that_a_few_rows_of_one_moment_and_place_share_is_the_id(draft):
    rows = CRASHES | {"fkey": [f"{7000 + 3 * at}" for at in range(N)]}
    again = {name: cells + cells[:5] if isinstance(cells, list) else cells for name, cells in rows.items()}
    assert draft(collisions=again).drop().crashes.height == N


def test_a_year_whose_box_is_never_ticked_did_not_record_it(draft):
    days = [date(2021 + at % 2, 1, 1) + timedelta(days=3 * at) for at in range(N)]
    crashes = draft(collisions=CRASHES | {"Date": days, "Pedestrian": cycle("", "Y", "", "")}).drop().crashes
    told = crashes.group_by(pl.col("date").dt.year()).agg(pl.col("pedestrian").count())
    assert dict(told.rows()) == {2021: 0, 2022: N / 2}


def test_a_heading_that_says_utc_moves_the_crash_to_local_time():
    config = "network.timezone = 'America/Denver'\ncrashes.columns.date = 'crash_datetime_utc'"
    crashes = read(
        {"crashes.csv": "crash_datetime_utc,route_id,measure\n2021-01-01 06:30,090,1\n"}, config
    ).drop.crashes
    assert crashes.select("date", "time").row(0) == (date(2020, 12, 31), time(23, 30))


@pytest.mark.parametrize(("shift", "timed"), [(0, 504), (8, 0)])
def test_times_whose_rush_hours_fall_at_night_are_not_used(shift, timed):
    hours = [*range(24), *[7, 8, 9, 15, 16, 17, 17, 18] * 6] * 7
    rows = [
        f"2021-{1 + at % 12}-{13 + at % 13} {(hour + shift) % 24}:30,090,{at / 200},O" for at, hour in enumerate(hours)
    ]
    result = read({"crashes.csv": "\n".join(["date,route_id,measure,severity", *rows])}, as_of=date(2021, 12, 31))
    crashes = result.drop.crashes
    assert (crashes.height, crashes["time"].count() if "time" in crashes else 0) == (504, timed)
    assert bool(result.said("clock_shifted")) == (not timed)


def test_days_counted_from_1960_are_not_taken_for_excels(draft):
    assert draft(collisions=CRASHES | {"Date": list(range(22_300, 22_300 + N))}).asks("Date", "not dates")


def test_a_table_without_dates_that_repeats_the_crashes_ids_adds_no_crashes(draft):
    ids = {"Crash Number": [f"C{at}" for at in range(N)]}
    assert draft(collisions=CRASHES | ids, crash_places_2022=PLACES | ids).drop().crashes.height == N


def test_blank_counts_in_a_table_that_writes_its_zeros_give_no_severity(draft):
    counts = {"Killed": cycle(0, 0, 0, None), "Serious": cycle(0, 0, 0, None), "Minor Injuries": cycle(0, 0, 1, None)}
    crashes = draft(collisions=CRASHES | counts).drop().crashes
    assert Counter(crashes["severity", "injuries"].rows()) == {("O", 0): 60, ("B", 1): 30, (None, None): 30}


def test_a_file_in_which_2_means_no_is_not_read_as_its_neighbours_counts():
    def year(number, values):
        rows = (f"{number}-{1 + at % 12}-{13 + at % 13},090,{at / 100},{value}" for at, value in enumerate(values))
        return "\n".join(["date,route_id,measure,pedestrian", *rows])

    files = {"crashes_a.csv": year(2019, cycle(*"0001", rows=400)), "crashes_b.csv": year(2020, cycle(*"2221"))}
    crashes = read({"crashes.csv": None} | files, "crashes.columns.pedestrian = 'pedestrian'").drop.crashes
    assert crashes["pedestrian"].sum() == 100 + N / 4


def test_a_file_that_only_mentions_a_road_user_is_not_all_theirs(draft):
    others = CRASHES | {"MP": [at * 41 % 1000 / 100 for at in range(N)]}
    assert "pedestrian" not in draft(crashes_excluding_pedestrians=others).drop().crashes


def test_a_time_that_few_rows_have_does_not_beat_the_hour(draft):
    found = draft(collisions=CRASHES | {"FATAL_TIME": cycle("13:45", *[None] * 29), "HR": cycle(*range(24))})
    assert found.drop().crashes["time"].count() == N


def test_dates_over_many_years_are_month_first_where_most_cannot_be_year_first():
    days = [date(2000 + at % 15, 1 + at % 12, 1 + at % 28) for at in range(N)]
    written = pl.Series([f"{day.month}/{day.day}/{day:%y}" for day in days])
    assert read_dates(written, pl.Series(["a.csv"] * N), None)["date"].to_list() == days


def test_codes_of_injury_are_no_count_of_the_injured(draft):
    found = draft(collisions=CRASHES | {"Injury": cycle(5, 5, 5, 5, 4, 3, 2, 5, 1)})
    assert found.asks("Injury", "severity")
    assert "severity" not in found.drop().crashes


def test_a_run_takes_the_latest_version_of_a_report_even_if_it_is_milder():
    rows = "1,2020-01-15,090,1,B,2\n1,2020-01-15,090,1,K,1\n2,2020-12-25,090,2,A,\n2,2020-12-25,090,2,O,1\n"
    result = read({"crashes.csv": "crash_id,date,route_id,measure,severity,Revision No\n" + rows})
    assert result.drop.crashes["severity"].to_list() == ["B", "O"]
    assert result.account("crashes") == {"read": 4, "used": 2, "duplicate": 2}


def test_a_run_reads_fatal_injury_and_damage_only_under_the_name_severity():
    crashes = read(crashes_with(Severity=["Fatal", "Injury", "PDO"])).drop.crashes
    assert crashes["severity"].to_list() == ["K", "C", "O"]


def test_a_flag_called_serious_that_ignores_the_severity_raises_none(draft):
    found = draft(collisions=CRASHES | {"Severity": cycle(*"KAABBBCCCC", *"O" * 20), "SERIOUS": cycle(*"NNNNNNY")})
    assert Counter(found.drop().crashes["severity"])["A"] == 8


def test_an_unread_part_of_the_injured_is_not_taken_for_nobody(draft):
    counts = {"Killed": cycle(1, *[0] * 29), "Severe Injuries": cycle(0, 1, *[0] * 28)}
    counts |= {"Minor Injuries": cycle(0, 0, 1, 2, *[0] * 26), "Inj Claimed": cycle(0, 0, 0, 1, 1, 2, *[0] * 24)}
    found = draft(collisions=CRASHES | counts)
    assert found.asks("Inj Claimed", "injuries")
    assert "injuries" not in found.drop().crashes
    assert Counter(found.drop().crashes["severity"]) == {"K": 4, "A": 4, "B": 8, None: 8, "O": 96}


def test_a_column_that_only_repeats_the_counts_leaves_no_doubt(draft):
    counts = {"Killed": cycle(1, *[0] * 29), "Injured": cycle(0, 1, 0), "Fatality class": cycle("Some", *["No"] * 29)}
    assert Counter(draft(collisions=CRASHES | counts).drop().crashes["severity"])["K"] == 4


def test_a_cyclist_who_was_ticked_as_a_pedestrian_is_no_pedestrian():
    files = crashes_with(crash_group=["pedestrian", "pedestrian", "angle"], pedestrian="YNN", bicycle="NYN")
    found = read(files).drop.crashes.select("crash_group", "pedestrian").rows()
    assert found == [("pedestrian", True), ("bicycle", False), ("angle", False)]


def test_a_list_of_unknown_words_that_names_a_pedestrian_is_asked_about():
    result = read(crashes_with(Analysis=["Mid-block", "Collision with pedestrian", "Leaving an entrance"]))
    assert "`pedestrian`, though `Analysis`" in result.said("column_unused")


def test_names_are_understood_without_the_prefix_that_they_all_have(draft):
    parts = {name: [getattr(day, name) for day in DAYS] for name in ("year", "month", "day")}
    table = {f"a_{name}": cells for name, cells in (parts | PLACES).items()}
    assert draft(collisions=table).drop().crashes["date"].to_list() == DAYS


def test_a_file_called_crashes_gets_its_entry_even_if_nothing_is_recognised(draft):
    found = draft(collisions={"wann": DAYS, "wo": cycle("here", "there")})
    assert found.settings.crashes[0].files == ("collisions.csv",)
    assert found.asks("No column was found for", "measure")


def test_a_list_that_calls_cyclists_pedestrians_gives_way_to_one_that_tells_them_apart(draft):
    columns = {"Unit Type": cycle("Car", "Pedestrian", "Pedestrian"), "Mode": cycle("Car", "Pedestrian", "Bicycle")}
    crashes = draft(collisions=CRASHES | columns).drop().crashes
    assert crashes.select("pedestrian", "bicycle").sum().row(0) == (N / 3, N / 3)
