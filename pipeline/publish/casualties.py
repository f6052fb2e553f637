"""Each crash's deaths and serious injuries, and whether the records count people or only crashes."""

from dataclasses import dataclass
from typing import Literal

import polars as pl

IS_SEVERE = pl.col("severity").is_in(["K", "A"]).fill_null(value=False)
_COUNTS = ("deaths", "serious_injuries")


@dataclass(frozen=True)
class Casualties:
    unit: Literal["people", "least_people", "crashes"]
    """What the figures count. They are the least number of people where a record only says that someone was hurt."""
    told: list[str]
    """Which of `deaths` and `serious_injuries` the records tell."""


def with_casualties(crashes: pl.DataFrame, counts_people: bool, is_graded: bool) -> tuple[pl.DataFrame, Casualties]:
    """The crashes with `deaths` and `serious_injuries`, which are 1 for a crash where no people are counted."""
    given = [name for name in _COUNTS if name in crashes and crashes[name].count()]
    is_graded |= crashes["severity"].count() > 0
    told = given if "severity_from_counts" in crashes else list(_COUNTS) * is_graded
    deaths, serious = (pl.col(name) if name in given else pl.lit(None, pl.Int32) for name in _COUNTS)
    is_fatal, is_serious = pl.col("severity") == "K", pl.col("severity") == "A"
    is_counted = (is_fatal & (deaths > 0) & serious.is_not_null()) | (is_serious & (serious > 0))
    is_exact = counts_people and crashes.filter(IS_SEVERE).select(is_counted.fill_null(value=False).all()).item()
    # A flag for "severe" is often set on a fatal crash for the death alone, so it proves no second casualty.
    in_fatal = serious.fill_null(0) if counts_people else 0
    crashes = crashes.with_columns(
        deaths=pl.when(is_fatal).then(deaths.fill_null(1).clip(1)).otherwise(0),
        serious_injuries=pl.when(is_serious)
        .then(serious.fill_null(1).clip(1))
        .when(is_fatal)
        .then(in_fatal)
        .otherwise(0),
    )
    return crashes, Casualties("people" if is_exact else "least_people" if given else "crashes", told)
