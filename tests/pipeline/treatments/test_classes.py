from dataclasses import replace

import polars as pl
import pytest

from roadrisk.pipeline.core.notices import Notices
from roadrisk.pipeline.core.road_classes import is_freeway
from roadrisk.pipeline.treatments.sites import gather_sites
from roadrisk.schemas.settings.load import parse_settings
from tests.pipeline.treatments.roads import NETWORK, segments

NUMBERS = ["1", "2", "3", "7"]
AS_FHWAS = [(True, False, False), (True, False, False), (False, True, False), (False, False, True)]
UNTOLD = [(False, None, None)] * 4


def facts(classes, config="", is_streets=False, **fields):
    roads = segments([1.0] * len(classes), functional_class=classes, **fields)
    network = replace(NETWORK, is_streets=is_streets)
    table = gather_sites([roads], None, None, network, parse_settings(config), Notices()).table
    return table.select("freeway", "arterial", "local_street").rows()


def test_only_words_make_a_freeway():
    freeways = ["1-Interstate", "Principal Arterial - Other Freeways and Expressways", "motorway", "S1100"]
    others = ["1", "2", None, "motorway_link", "Freeway Ramp", "trunk", "Non-Interstate NHS", "Freeway frontage road"]
    found = pl.select(is_freeway(pl.lit(pl.Series(freeways + others)))).to_series()
    assert found.to_list() == [True] * len(freeways) + [False] * len(others)


@pytest.mark.parametrize("is_streets", [False, True])
@pytest.mark.parametrize(
    ("config", "expected"),
    [
        ('roads.columns.functional_class = "MajorRoad"', UNTOLD),
        ('roads.columns.functional_class = "FUNC_CLASS"', UNTOLD),
        ('roads.columns.functional_class = "F_SYSTEM"', AS_FHWAS),
        ('[[roads]]\nfiles = "1_F_System.csv"\ncolumns.functional_class = "Value_Numeric"', AS_FHWAS),
    ],
)
def test_numbers_are_fhwas_only_in_a_column_named_for_them(config, expected, is_streets):
    assert facts(NUMBERS, config, is_streets) == expected


def test_unmapped_numbers_are_fhwas_only_on_fast_roads_with_measures():
    assert facts(NUMBERS) == AS_FHWAS
    assert facts(NUMBERS, speed_limit_mph=30.0) == facts(NUMBERS, is_streets=True) == UNTOLD


def test_a_freeway_with_an_agencys_own_number_is_told_by_its_design():
    design = {"lanes": 4.0, "median_width_ft": 40.0, "speed_limit_mph": 70.0}
    assert facts(["5"], 'roads.columns.functional_class = "CLASS"', **design) == [(True, None, None)]
