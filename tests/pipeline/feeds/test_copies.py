"""Each crash counts once, however its files were numbered, copied or appended."""

from datetime import date, timedelta

import numpy as np
import pytest

from tests.pipeline.feeds.drops import read

HEADER = "date,route_id,measure,severity"


def year_of_crashes(seed, count=120):
    random = np.random.default_rng(seed)
    days, measures = np.sort(random.integers(0, 366, count)), random.integers(0, 4900, count)
    return [
        f"{date(2020, 1, 1) + timedelta(int(day))},090,{at / 1000},O" for day, at in zip(days, measures, strict=True)
    ]


def coarse_crashes(seed, count, places):
    """Known only to the month and the tenth of a mile, so that many are alike."""
    random = np.random.default_rng(seed)
    return [f"2020-{random.integers(1, 13):02},090,{random.integers(places) / 10},O" for _ in range(count)]


def numbered(rows):
    return [f"{number},{row}" for number, row in enumerate(rows, 1)]


def read_files(*files, header=HEADER):
    texts = {f"crashes_{number}.csv": "\n".join([header, *rows]) for number, rows in enumerate(files)}
    result = read({"crashes.csv": None} | texts, "[coverage]\nfirst_day = 2020-01-01\nlast_day = 2020-12-31")
    used, rows = result.drop.crashes.height, sum(map(len, files))
    assert {"duplicate": 0} | result.account("crashes") == {"read": rows, "used": used, "duplicate": rows - used}
    return result


def read_numbered(*files):
    return read_files(*files, header=f"crash_id,{HEADER}")


NORTH, SOUTH = year_of_crashes(1), year_of_crashes(2, 90)


def test_files_that_each_number_their_own_crashes_keep_them_all():
    result = read_numbered(numbered(NORTH), numbered(SOUTH), numbered(year_of_crashes(3, 2)))
    assert result.drop.crashes.height == 212
    assert "92 crash ids" in result.said("crash_id_reused")
    assert read_numbered(*(numbered(coarse_crashes(seed, 50, 49)) for seed in (1, 2))).drop.crashes.height == 100


def test_an_amendment_finds_its_crash_among_files_that_number_their_own():
    north, south = numbered(NORTH), numbered(SOUTH)
    moved = f"8,{SOUTH[7][:10]},090,4.95,A"
    crashes = read_numbered(north, south, [north[4].replace(",O", ",K"), moved]).drop.crashes
    assert crashes.height == 210
    assert sorted(crashes.filter(crash_id="5")["source_file"]) == ["crashes_1.csv", "crashes_2.csv"]
    assert sorted(crashes.filter(crash_id="8")["source_file"]) == ["crashes_0.csv", "crashes_2.csv"]


def test_a_districts_next_export_replaces_only_its_own_crashes():
    assert read_numbered(numbered(NORTH), numbered(SOUTH[:87]), numbered(SOUTH)).drop.crashes.height == 210


def test_overlapping_exports_that_are_numbered_by_row():
    assert read_numbered(numbered(NORTH[:80]), numbered(NORTH[50:])).drop.crashes.height == 120


def test_amendments_may_move_a_whole_file_or_a_few_dates_and_places():
    relocated = read_numbered(numbered(NORTH), numbered(f"{row[:10]},090,4.95,O" for row in NORTH))
    assert relocated.drop.crashes["measure"].to_list() == [4.95] * 120
    assert not relocated.said("crash_id_reused")
    assert read_numbered(numbered(NORTH), numbered(SOUTH[-8:] + NORTH[8:])).drop.crashes.height == 120


@pytest.mark.parametrize("rows", [NORTH, NORTH[:2], NORTH + NORTH[:3], coarse_crashes(1, 400, 3)])
def test_a_copied_file_counts_once(rows):
    result = read_files(rows, rows[::-1], rows)
    assert result.drop.crashes.height == len(rows)
    assert "crashes_0.csv and crashes_1.csv" in result.said("crash_files_overlap")


def test_of_overlapping_exports_the_later_stands_with_its_amendments_and_late_reports():
    later = [NORTH[50].replace(",O", ",K"), *NORTH[51:], f"{NORTH[60][:10]},090,4.95,B"]
    crashes = read_files(NORTH[:80], later).drop.crashes
    assert dict(crashes["severity"].value_counts().rows()) == {"O": 119, "K": 1, "B": 1}


def test_a_copy_without_severities_does_not_replace_them():
    crashes = read_files([row.replace(",O", ",K") for row in NORTH[::10]], [row[:-1] for row in NORTH]).drop.crashes
    assert dict(crashes["severity"].value_counts().rows()) == {None: 108, "K": 12}


def test_pages_that_overlap_in_rows_and_not_in_days():
    rows = sorted(coarse_crashes(1, 900, 49), key=lambda row: row.split(",")[2])
    assert read_files(rows[:600], rows[450:]).drop.crashes.height == 900


def test_a_few_rows_that_go_round_many_times_all_count():
    assert read_files(NORTH[:12] * 10).drop.crashes.height == 120


def test_blank_ids_in_a_copied_file_count_once():
    rows = numbered(NORTH[:100]) + [f",{row}" for row in NORTH[100:]]
    assert read_numbered(rows, rows).drop.crashes.height == 120


@pytest.mark.parametrize(("count", "places"), [(40, 3), (400, 3), (600, 49), (3000, 49)])
def test_rows_that_agree_by_chance_all_count(count, places):
    first, second = (coarse_crashes(seed, count, places) for seed in (1, 2))
    assert read_files(first, second).drop.crashes.height == 2 * count
    assert read_files(sorted(first) + sorted(second)).drop.crashes.height == 2 * count


@pytest.mark.parametrize("rows", [NORTH, NORTH + NORTH[5:6], sorted(coarse_crashes(1, 400, 5))])
def test_an_export_that_was_appended_again_counts_once(rows):
    half = rows[: rows.index(rows[len(rows) // 2])]
    for doubled in (rows * 2, sorted(rows * 3), rows + half, half + rows):
        result = read_files(doubled)
        assert result.drop.crashes.height == len(rows)
        assert "set aside as duplicates" in result.said("crash_rows_repeat")


def test_a_row_for_each_vehicle_is_no_copied_block():
    rows = [row for number, row in enumerate(NORTH) for _ in range(1 + number % 3)]
    result = read_files(rows)
    assert result.drop.crashes.height == 240
    assert "200 of 240" in result.said("crash_rows_repeat")
