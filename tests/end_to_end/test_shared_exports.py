"""Real exports, read from an unedited draft, give the counts that were made from them without roadrisk."""

import json

import polars as pl
import pytest

from roadrisk.pipeline.core.notices import Notices
from roadrisk.pipeline.feeds.plan.init import guess_configuration
from roadrisk.pipeline.feeds.read import inspect_drop
from roadrisk.schemas.settings import formats
from roadrisk.schemas.settings.load import parse_settings

pytestmark = pytest.mark.slow

COUNTS = {
    "crashes": ("date", pl.col("date").is_not_null()),
    "fatal": ("severity", pl.col("severity") == "K"),
    "ka": ("severity", pl.col("severity").is_in(["K", "A"])),
    "pedestrian": ("pedestrian", pl.col("pedestrian")),
    "bicycle": ("bicycle", pl.col("bicycle")),
    "timed": ("time", pl.col("time").is_not_null()),
    "rear_end": ("crash_group", pl.col("crash_group") == "rear_end"),
}


@pytest.mark.parametrize("knows_formats", [True, False])
@pytest.mark.parametrize("name", ["berkeley", "chicago", "edinburgh", "leeds", "philadelphia", "somerville"])
def test_each_count_is_right_or_else_asked_about(shared, monkeypatch, name, knows_formats):
    if not knows_formats:
        monkeypatch.setattr(formats, "built_in_formats", tuple)
    folder = next(path for path in (shared / "exports" / name, shared / "data" / name) if path.exists())
    draft = guess_configuration(folder)
    found = inspect_drop(folder, parse_settings(draft.text), None, Notices())
    crashes = pl.concat([found.drop.crashes, found.uncounted_crashes], how="diagonal_relaxed")
    for count, true in json.loads((shared / "exports/truth.json").read_text())[name].items():
        field, counted = COUNTS[count]
        if knows_formats or (field in crashes and crashes[field].count()):
            low, high = true if isinstance(true, list) else (true, true)
            assert 0.99 * low <= crashes.select(counted.sum()).item() <= 1.01 * high, count
        else:
            assert field in " ".join(draft.undecided)
