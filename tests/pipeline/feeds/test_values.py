from datetime import date

import polars as pl
import pytest

from roadrisk.pipeline.feeds.values.cells import MISSING_SPELLINGS, as_text, cleaned
from roadrisk.pipeline.feeds.values.dates import join_date_parts, read_clocks, read_dates, split_stamps
from roadrisk.pipeline.feeds.values.numbers import NumberStyle, read_numbers
from roadrisk.pipeline.feeds.values.words import code_key, meaning_of
from roadrisk.schemas.settings.programme import read_dollars


def text(*cells):
    return pl.Series("cell", cells, pl.String)


def one_file(cells):
    return pl.Series("source_file", ["a.csv"] * len(cells))


def numbers(*cells, **style):
    no_marks = pl.Series([None] * len(cells), dtype=pl.Int32)
    style = NumberStyle(**{"delimiter": ";"} | style)
    values, undecided = read_numbers(text(*cells), one_file(cells), style, lambda: no_marks)
    return ["?" if doubt else value for value, doubt in zip(values, undecided, strict=True)]


def dates(*cells, order=None, files=None):
    files = one_file(cells) if files is None else pl.Series("source_file", files)
    found = read_dates(split_stamps(text(*cells))["day"], files, order)
    return ["?" if row["undecided"] else row["date"] for row in found.iter_rows(named=True)]


@pytest.mark.parametrize(
    ("cell", "value"),
    [
        (".28", 0.28),
        (",28", 0.28),
        ("4.", 4),
        ("004+0.975", 4.975),
        ("004+0,975", 4.975),
        ("012-0.25", 11.75),
        ("1,234.5", 1234.5),
        ("1.234,5", 1234.5),
        ("1,234,567", 1234567),
        ("1.234.567", 1234567),
        ("12 345", 12345),
        ("12\u202f345,5", 12345.5),
        ("12'345", 12345),
        ("1e+05", 100000),
        ("1,5E+03", 1500),
        ("4.200E+03", 4200),
        ("4,200E+03", 4200),
        ("−3,5", -3.5),
        ("(2.5)", -2.5),
        ("2,5-", -2.5),
        ("0,975", 0.975),
        ("12+50", None),
        ("12+50.25", None),
        ("1,2,3", None),
        ("inf", None),
        ("1e999", None),
        ("twelve", None),
    ],
)
def test_a_number_in_one_form(cell, value):
    assert numbers(cell) == [value]


@pytest.mark.parametrize("cell", ["4.200E+03", "4,200E+03", "$4.200e3"])
def test_a_cost_with_an_exponent_has_no_thousands(cell):
    assert numbers(cell, "$5", unit="USD", is_count=True)[0] == read_dollars(cell) == 4200


def test_a_cell_may_end_in_its_own_unit_but_not_in_another():
    assert numbers("055 MPH", "90 km/h", unit="mph") == [55, None]


def test_coordinates_with_hemispheres_and_in_minutes():
    cells = ("45.5N", "111.25 W", "45°30'36\"N", "-111°15'")
    assert numbers(*cells, unit="degrees", stays_small=True) == pytest.approx([45.5, -111.25, 45.51, -111.25])


def test_other_cells_decide_between_decimals_and_thousands():
    assert numbers("1,234", "0,5") == [1.234, 0.5]
    assert numbers("1,234", "0.5") == [1234, 0.5]
    assert numbers("1.234", "2.345,5") == [1234, 2345.5]


def test_a_number_that_nothing_decides_is_left_to_the_setting():
    assert numbers("1,234", "7") == ["?", 7]
    assert numbers("1,234", mark=",") == [1.234]
    assert numbers("1.234", mark=",") == [1234]
    assert numbers("12.345", "800", is_count=True) == ["?", 800]
    assert numbers("12,345", "800", is_count=True, delimiter=",") == [12345, 800]


@pytest.mark.parametrize(
    "cell",
    [
        "2017-03-24",
        "2017/3/24",
        "2017.03.24",
        "20170324",
        "20170324.0",
        "3/24/2017",
        "24/03/2017",
        "24.03.2017",
        "3242017",
        "24-Mar-17",
        "24MAR2017:09:45:00",
        "24-MAR-17 09.45.00.000000000 PM",
        "March 24, 2017",
        "Friday, March 24th, 2017",
        "24 de março de 2017",
        "42818",
        "42818.40625",
        "2017-03-24T09:45:00.000-05:00",
        "2017/03/24 00:00:00+00",
        "3/24/2017 9:45 PM",
        "2017-03-24 0945",
        "201703240945",
        "1490348700000",
    ],
)
def test_a_date_in_one_form(cell):
    assert dates(cell) == [date(2017, 3, 24)]


@pytest.mark.parametrize("cell", ["2017-03", "03/2017", "Mar-17", "March 2017", "201703"])
def test_a_month_alone(cell):
    assert read_dates(text(cell), one_file([cell]), None).row(0) == ("month", date(2017, 3, 1), False)


def test_a_year_alone():
    assert read_dates(text("2017"), one_file("a"), None).row(0) == ("year", date(2017, 1, 1), False)


@pytest.mark.parametrize(
    "cell",
    ["2017-02-30", "13/13/2017", "17-Mar", "Mar 7", "201713", "3/4/7", "9136428", "yesterday", "0", "-42818", "3/24"],
)
def test_what_is_no_date(cell):
    assert dates(cell) == [None]


def test_day_and_month_follow_the_file_then_the_other_files_then_the_setting():
    assert dates("01/02/2024", "13/02/2024")[0] == date(2024, 2, 1)
    assert dates("01/02/2024", "02/13/2024", files=["a", "b"])[0] == date(2024, 1, 2)
    assert dates("01/02/2024", "02/13/2024", "01/02/2024", "13/02/2024", files=[*"aabb"])[::2] == [
        date(2024, 1, 2),
        date(2024, 2, 1),
    ]
    assert dates("01/02/2024", "03/03/2024") == ["?", date(2024, 3, 3)]
    assert dates("01/02/2024", "02/13/2024", "13/02/2024")[0] == "?"
    assert dates("01/02/2024", "02/13/2024", order="dmy") == [date(2024, 2, 1), None]


def test_a_two_digit_year_that_may_come_first_is_not_guessed():
    cells = ("17-03-04", "17-03-21", "17-11-28")
    assert dates(*cells) == ["?"] * 3
    assert dates(*cells, order="ymd")[0] == date(2017, 3, 4)
    assert dates("3/4/17", "3/21/17", "11/28/17")[0] == date(2017, 3, 4)


def test_a_year_first_setting_also_governs_a_named_month():
    assert dates("20-Jan-15", "20-Jan-2015", "Jan 20, 15", order="ymd") == [date(2020, 1, 15), *[date(2015, 1, 20)] * 2]
    assert dates("20-Jan-15") == [date(2015, 1, 20)]


def test_dates_in_parts_get_coarser_where_a_part_is_unknown():
    joined = join_date_parts(
        text("2017", "17", "2017.0", "2017", None), text("MARCH", "3", "03", None, "3"), text("4", "99", None, "4", "4")
    )
    assert joined.to_list() == ["2017-03-04", "2017-03", "2017-03", "2017", None]


@pytest.mark.parametrize(
    ("cells", "clocks"),
    [
        (["945", "0945", "5", "2400", "945.0", "2460"], ["09:45", "09:45", "00:05", "24:00", "09:45", None]),
        (["9:45 PM", "12:05 am", "12:05 p.m.", "9pm", "945P"], ["21:45", "00:05", "12:05", "21:00", "21:45"]),
        (["09:45:30", "9h45", "9.45", "25:00", "noon"], ["09:45", "09:45", "09:45", None, "12:00"]),
        (["0.40625", "0.5", "0"], ["09:45", "12:00", "00:00"]),
        (["0.25000", "0.00000"], ["06:00", "00:00"]),
        (["9:5", "13:45 am", "13:45 PM", "9 a.m.", "0945 hrs"], [None, None, "13:45", "09:00", "09:45"]),
        (["9", "17", "0"], ["09:00", "17:00", "00:00"]),
        (["0", "9", "17", "23", "25"], ["00:00", "09:00", "17:00", "23:00", None]),
        (["94500", "174500", "500"], ["09:45", "17:45", "00:05"]),
    ],
)
def test_clock_times(cells, clocks):
    seconds = read_clocks(text(*cells))
    assert [None if value is None else f"{value // 3600:02}:{value // 60 % 60:02}" for value in seconds] == clocks


def test_padding_excel_guards_and_spellings_of_missing():
    cells = text(" 090\u00a0", '="090"', "'090", "N/A", "NULL", "#N/A", "-", " ")
    assert cleaned(cells, MISSING_SPELLINGS).to_list() == ["090"] * 3 + [None] * 5


def test_a_whole_number_stored_as_a_float_is_written_without_a_point():
    assert as_text(pl.Series([90.0, 2006000001.0, 0.28, float("nan")])).to_list() == ["90", "2006000001", "0.28", None]


def test_codes_match_in_any_case_or_spacing_and_severity_has_no_numbers():
    assert code_key(" Fatal  INJURY") == code_key("fatal_injury")
    assert code_key("01") == code_key("1.0") != code_key("10")
    assert meaning_of("severity", "Suspected Serious Injury (A)") == "A"
    assert not any(meaning_of("severity", str(code)) for code in range(100))


@pytest.mark.parametrize(
    ("cells", "meant"),
    [
        (("850", "12.500", "3.275"), [850, 12_500, 3275]),
        (("87", "45.333", "120.667"), [87, 45.333, 120.667]),
        (("87.000", "45.250"), [87, 45.25]),
        (("4000", "45.250"), [4000, 45.25]),
    ],
)
def test_a_workbooks_counts_may_be_text_with_points_between_thousands(cells, meant):
    assert numbers(*cells, delimiter=None, is_count=True) == meant
