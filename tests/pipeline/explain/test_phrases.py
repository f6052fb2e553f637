"""A reason must not seem to contradict itself."""

from types import SimpleNamespace

import numpy as np
import polars as pl

from roadrisk.pipeline.explain.contributions import HISTORY
from roadrisk.pipeline.explain.phrases import phrases


def test_a_count_that_points_against_its_effect_says_why():
    figures = pl.DataFrame({"observed_crashes": [20, 14, 15, 1], "history_years": 4.0, "predicted_over_history": 14.5})
    raises = np.array([True, True, False, False])
    assert phrases(HISTORY, pl.DataFrame(), SimpleNamespace(figures=figures), np.arange(4), raises).to_list() == [
        "20 crashes here in 4 years, against 14.5 predicted",
        "14 crashes here in 4 years, against 14.5 predicted, before weighting by date and kind of crash",
        "15 crashes here in 4 years, against 14.5 predicted, before weighting by date and kind of crash",
        "1 crash here in 4 years, against 14.5 predicted",
    ]


def test_a_small_prediction_is_not_rounded_to_none():
    figures = pl.DataFrame({"observed_crashes": [1], "history_years": 4.0, "predicted_over_history": 0.02})
    said = phrases(HISTORY, pl.DataFrame(), SimpleNamespace(figures=figures), np.arange(1), np.array([True]))
    assert said.item() == "1 crash here in 4 years, against under 0.1 predicted"
