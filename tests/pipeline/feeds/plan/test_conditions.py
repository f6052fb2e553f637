import polars as pl
import pytest

from roadrisk.pipeline.feeds.plan.conditions import present, that_hold
from roadrisk.pipeline.feeds.plan.init import guess_configuration


def holds(condition, facts):
    return any(that_hold([{"when": condition}], facts))


def test_a_field_that_the_table_lacks_is_false_and_a_misspelled_name_is_an_error():
    assert holds("on_route AND NOT latitude", present(["route_id", "measure"]))
    with pytest.raises(KeyError, match="lattitude"):
        holds("NOT lattitude", {})


def test_a_costly_fact_is_worked_out_only_if_it_is_named():
    assert holds("avg(number > 1) = 0.5", {"number": lambda: pl.Series([1, 2, None]), "clock": pytest.fail})


def roads(folder, **columns):
    rows = {"route": "1", "beg_mp": [0, 0, 1, 1], "end_mp": [1, 1, 2, 2]} | columns
    pl.DataFrame(rows).write_csv(folder / "roads.csv")
    return guess_configuration(folder).text


@pytest.mark.parametrize(
    ("columns", "words"),
    [
        ({"direction": ["N", "S"] * 2, "aadt": [900, 900, 700, 700]}, "Both have the same AADT"),
        ({"direction": ["N", "S"] * 2, "aadt": [900, 800, 700, 600]}, 'direction = "direction"'),
        ({"direction": ["Q", "Z"] * 2, "aadt": [900, 800, 700, 600]}, "Its codes are not understood: Q (2), Z (2)"),
        ({"aadt": 900, "year": [2020, 2090] * 2}, "year has years to come"),
        ({"aadt": 900, "aadt_2019": 800}, 'such as aadt = "AADT_{year}"'),
    ],
)
def test_the_draft_says_what_it_doubts_about_a_layer(tmp_path, columns, words):
    assert words in roads(tmp_path, **columns).replace("\n# ", " ")
