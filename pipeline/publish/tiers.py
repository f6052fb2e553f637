"""The tiers and the kinds of crash by which the report's map and the GeoPackage's styles are coloured."""

from dataclasses import dataclass

import polars as pl


@dataclass(frozen=True)
class Tier:
    label: str
    up_to_share: float
    """Of the network's length or of its intersections, counted from the worst site."""
    colour: str
    """Darker is worse, so that the order survives colour blindness and a grey printer."""
    width_px: float


TIERS = (
    Tier("Worst 1 %", 0.01, "#6b0f4a", 4.5),
    Tier("1 to 5 %", 0.05, "#d9532c", 3.5),
    Tier("5 to 10 %", 0.10, "#eeb23c", 2.5),
    Tier("The rest", 1.0, "#b4bcc4", 1.2),
)


@dataclass(frozen=True)
class CrashKind:
    name: str
    """As in the corridors' `crash_kind`."""
    label: str
    column: str
    """The sites' expected crashes of this kind."""
    colour: str


CRASH_KINDS = (
    CrashKind("all", "all crashes", "expected_crashes", "#56b4e9"),
    CrashKind("ka", "fatal and serious", "expected_ka", "#6b0f4a"),
    CrashKind("pedestrian", "pedestrian", "expected_pedestrian", "#e69f00"),
    CrashKind("bicycle", "bicycle", "expected_bicycle", "#009e73"),
)


def site_size(sites: pl.DataFrame) -> pl.Expr:
    """A segment counts by its length, and an intersection as one."""
    return pl.col("length") if "length" in sites else pl.ones(pl.len())


def tier_index(sites: pl.DataFrame) -> pl.Expr:
    """For sites in rank order: the place in `TIERS` of the tier in which each starts."""
    size = site_size(sites)
    share_before = (size.cum_sum() - size) / size.sum()
    return pl.sum_horizontal(share_before >= tier.up_to_share - 1e-12 for tier in TIERS[:-1]).alias("tier")
