from pathlib import Path

import polars as pl
import pytest

from roadrisk.flows.job import Published, TopList, show_outcome


@pytest.mark.parametrize(("ranked_value", "times_shown"), [(3.33333333, 1), (3.3334, 2)])
def test_the_figure_that_orders_the_sites_is_not_repeated_for_being_rounded(ranked_value, times_shown, capsys):
    site = {"site_rank": 1, "name": "Oak St", "observed_crashes": 9, "reason_1": "Busy"}
    sites = pl.DataFrame([site | {"expected_crashes": 10 / 3, "ranked_value": ranked_value}])
    show_outcome(Published("bundle", [], "run", Path("out"), [TopList("The worst", sites, "Ranked by")], []))
    assert capsys.readouterr().out.count("3.333") == times_shown
