"""Takes as unknown the crashes' times, positions and severities that are in doubt."""

import polars as pl

from roadrisk.pipeline.feeds.intake import Intake
from roadrisk.pipeline.feeds.load.severity import apply_casualty_counts
from roadrisk.pipeline.feeds.quality.detectors import Subject
from roadrisk.pipeline.feeds.quality.rules import apply_rules


def question_crashes(crashes: pl.DataFrame, intake: Intake) -> pl.DataFrame:
    """Every crash stays. Where a severity is taken away, the casualty counts may still give one."""
    checked = apply_rules("crashes", Subject("crashes", crashes, intake))
    lost_severities = "severity" in crashes and checked["severity"].count() < crashes["severity"].count()
    return apply_casualty_counts(checked, intake) if lost_severities else checked
