from pathlib import Path

import polars as pl
import pytest

from roadrisk.pipeline.core.notices import Notices
from roadrisk.pipeline.core.quoting import is_code, stored_name, tally, without_quoted_text
from roadrisk.pipeline.drift.profile import IntersectionsProfile
from roadrisk.schemas.settings.load import load_settings, with_relative_files
from tests.pipeline.feeds.drops import read

NARRATIVE = "Other: child Zzname, age 9, ran out"


@pytest.mark.parametrize("value", ["X", "99", "-9999", "700000", "U-TURN", "code 31", "2020-13-45", "25:61", "0, 0"])
def test_a_short_code_is_quoted_however_rare(value):
    assert is_code(value)


@pytest.mark.parametrize("value", ["Sideswipe, same direction", "04 - Dark (no street lights)", "Colisão com objeto"])
def test_words_are_a_label_only_where_several_rows_share_them(value):
    assert is_code(value, 5) and not is_code(value, 4)


@pytest.mark.parametrize(
    "value",
    [NARRATIVE, "girl of 9 ran out", "RPT-7700003", "20210001234", "17:32", "2021-03-04T17:32", "ann@example.org"],
)
def test_prose_report_numbers_and_times_are_never_codes(value):
    assert not is_code(value, 1000)


def test_a_tally_counts_what_it_does_not_show():
    values = pl.Series(["Q", "Q", "Z", "Y", NARRATIVE, "Ann Lee", None])
    assert tally(values, 2) == "`Q` (2), `Y` (1) and 1 more, and text that is not shown (2)"


def test_a_librarys_message_loses_the_cells_that_it_quotes():
    error = f"can't parse `{NARRATIVE}` as 'i64' at \"{NARRATIVE}"
    assert without_quoted_text(error) == "can't parse … as 'i64' at …"


def test_a_profile_keeps_no_text_and_an_older_one_still_matches():
    facts = {"count": 1, "with_aadt": 1, "crashes_by_month": {}, "quantiles": {}}
    stored = IntersectionsProfile(**facts, levels={"note": {NARRATIVE: 0.5, "lit": 0.5}}).model_dump_json()
    assert "Zzname" not in stored
    assert list(IntersectionsProfile.model_validate_json(stored).levels["note"]) == [stored_name(NARRATIVE), "lit"]


@pytest.mark.parametrize(
    ("message", "kept"),
    [
        ("Cannot read /srv/road data/2021/a.csv.", "Cannot read 2021/a.csv."),
        ("There is no folder /srv/road data.", "There is no folder road data."),
        ("Denied: '/home/ann/spfs/own.toml'", "Denied: 'own.toml'"),
        (r"Denied: C:\Users\ann\own.toml", "Denied: own.toml"),
        ("See https://host/a/b, crashes/*.csv, km/h or a / b.", "See https://host/a/b, crashes/*.csv, km/h or a / b."),
    ],
)
def test_a_notice_keeps_no_folder_but_the_log_does(message, kept, caplog):
    notices = Notices(folders=[Path("/srv/road data")])
    notices.warn("failed", message)
    assert (notices.items[0].message, caplog.messages) == (kept, [message])


def test_the_recorded_settings_name_no_folder(tmp_path):
    (tmp_path / "roadrisk.toml").write_text('[models]\nspf_files = ["spfs/own.toml", "/srv/state.toml", "../up.toml"]')
    recorded = with_relative_files(load_settings(tmp_path, None), tmp_path)
    assert recorded.models.spf_files == ("spfs/own.toml", "state.toml", "up.toml")


def test_a_notice_gives_the_row_of_what_it_does_not_quote():
    rows = [f"R{number},2020-03-{number:02},090,1,O,2" for number in range(1, 29)]
    rows += [f'R1,2020-04-01,090,1,"{NARRATIVE}",2', "R40,2020-04-02,090,1,O,2"]
    found = read({"crashes.csv": "\n".join(["crash_id,date,route_id,measure,severity,other", *rows])})
    assert "crashes.csv row 30, severity" in found.said("values_set_missing")
    assert "crashes.csv row 2" in found.said("crash_id_reused") and "R1" not in found.said("crash_id_reused")
    assert (30, "set_missing", "severity", NARRATIVE) in found.listed("crashes")
