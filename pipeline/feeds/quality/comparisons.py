"""Compares two columns that speak of the same thing, and warns where they disagree."""

from collections.abc import Iterator
from dataclasses import dataclass

import polars as pl

from roadrisk.pipeline.core.notices import Notices
from roadrisk.pipeline.feeds.intake import first_row
from roadrisk.pipeline.feeds.load.severity import is_milder
from roadrisk.schemas.fields.feeds import CASUALTY_COUNTS

NO_MEDIAN = r"^(\d+\W+)?(none|no|no median|undivided|not divided|non-?divided)\b"
# Any large file has a few slips, which move no ranking.
_USUAL_SLIPS = 0.01
_DEGREES_APART = 0.01
_DEGREES_FROM_INTERSECTION = 0.004


@dataclass(frozen=True)
class Comparison:
    disagree: pl.Expr
    """Null for a row that lacks either value."""
    finding: str
    remedy: str
    tolerated_share: float = _USUAL_SLIPS


def report(comparison: Comparison, table: pl.DataFrame, feed: str, notices: Notices) -> None:
    disagree = table.select(comparison.disagree).to_series()
    if disagree.sum() > comparison.tolerated_share * disagree.count():
        notices.warn(
            "columns_disagree",
            f"In {disagree.sum():,} of {disagree.count():,} rows of the {feed}, such as "
            f"{first_row(table.filter(disagree))}, {comparison.finding}. {comparison.remedy}",
        )


def compare_fields(table: pl.DataFrame, feed: str, notices: Notices) -> None:
    """Makes every comparison for which the table has the columns."""
    for comparison in _between_fields(table, feed):
        if set(comparison.disagree.meta.root_names()) <= set(table.columns):
            report(comparison, table, feed, notices)


def lie_apart(one: pl.Expr, other: pl.Expr) -> pl.Expr:
    """By about a kilometre, in latitude or longitude. A lost sign is corrected elsewhere, and 0 is no position."""
    return pl.when((one != 0) & (other != 0)).then((one.abs() - other.abs()).abs() > _DEGREES_APART)


def compare_with_intersections(table: pl.DataFrame, feed: str, inventory: pl.DataFrame, notices: Notices) -> None:
    place = ["intersection_id", "latitude", "longitude"]
    if not set(place) <= set(table.columns) & set(inventory.columns):
        return
    sites = inventory.drop_nulls(place).group_by("intersection_id").agg(pl.col(place[1:]).median())
    north, east = (pl.col(axis) - pl.col(f"{axis}_right") for axis in place[1:])
    comparison = Comparison(
        (north**2 + (east * pl.col("latitude").radians().cos()) ** 2).sqrt() > _DEGREES_FROM_INTERSECTION,
        "the position is over 400 m from the intersection that `intersection_id` names",
        'The id is used. Correct whichever is wrong, or place them by position with intersection_id = "" under '
        f"[{feed}.columns].",
    )
    report(comparison, table.join(sites, on="intersection_id"), feed, notices)


def compare_speeds(speeds: pl.DataFrame, segments: pl.DataFrame, notices: Notices) -> None:
    if "length_mi" not in segments or not {"speed_mph", "travel_time_seconds"} <= set(speeds.columns):
        return
    length = pl.col("tmc_code").replace_strict(segments["tmc_code"], segments["length_mi"], default=None)
    ratio = pl.col("speed_mph") * pl.col("travel_time_seconds") / 3600 / length
    comparison = Comparison(
        pl.when(ratio > 0).then(~ratio.is_between(0.75, 1.33)),
        "the speed does not fit the travel time and the segment's length",
        "The speed is used. Check the units of all three, and set them under [speeds.units].",
        tolerated_share=0.25,
    )
    report(comparison, speeds, "speeds", notices)


def compare_drivers(vehicles: pl.DataFrame, crashes: pl.DataFrame, notices: Notices) -> None:
    if not (
        {"crash_id", "driver_severity"} <= set(vehicles.columns) and {"crash_id", "severity"} <= set(crashes.columns)
    ):
        return
    key = [name for name in ("crash_id", "year") if name in vehicles]
    coded = crashes.with_columns(year=pl.col("date").dt.year()).select(*key, "severity").unique(key, keep="none")
    driver = pl.col("driver_severity")
    comparison = Comparison(
        pl.when(driver.is_in(["K", "A"])).then(is_milder(pl.col("severity"), driver)),
        "a driver was killed or seriously injured, but the crash with that id has a milder severity",
        "The crash's is used. Check the severity codes of both feeds, and that they number their crashes alike.",
    )
    report(comparison, vehicles.join(coded, on=key), "vehicles", notices)


def _between_fields(table: pl.DataFrame, feed: str) -> Iterator[Comparison]:
    severity, aadt = pl.col("severity"), pl.col("aadt")
    kept = "The severity is kept. Check both columns, and [crashes.codes.severity]."
    if feed == "crashes":
        yield Comparison(pl.when(severity == "K").then(pl.col("deaths") == 0), "a fatal crash has no death", kept)
    if feed == "crashes" and "injuries" in table:
        unhurt = pl.all_horizontal(pl.col(name) == 0 for name in CASUALTY_COUNTS if name in table)
        # Some agencies leave serious injuries, and many leave possible ones, out of their count of the injured.
        counted = ["A", "B"] if "serious_injuries" in table else ["B"]
        yield Comparison(pl.when(severity.is_in(counted)).then(unhurt), "an injury crash has nobody hurt", kept, 0.05)
    if feed == "crashes":
        hour, light = pl.col("time").dt.hour(), pl.col("light_condition")
        yield Comparison(
            pl.when(hour.is_between(10, 14))
            .then(light == "dark")
            .when(~hour.is_between(4, 22))
            .then(light == "daylight"),
            "it is dark around noon or daylight around midnight",
            "Both are used. Check [crashes.codes.light_condition], and that the time is local and has its AM or PM.",
            tolerated_share=0.12,
        )
    if trucks := [name for name in ("aadt_combination", "aadt_single_unit") if name in table]:
        yield Comparison(
            pl.sum_horizontal(trucks) > aadt,
            "there are more trucks than vehicles in all",
            "Both are used as they are. Check which column is `aadt`, and that both count the same directions.",
        )
    yield Comparison(
        pl.col("median_type").str.contains(NO_MEDIAN) & (pl.col("median_width_ft") > 0),
        "an undivided road has a median width",
        "The width is used. If it stands for none, list it under [roads.codes.median_width_ft].",
        tolerated_share=0.05,
    )
    yield Comparison(
        pl.col("functional_class").str.extract(r"\b(rural|urban)\b") != pl.col("area_type"),
        "the functional class says rural and `area_type` urban, or the reverse",
        "`area_type` is used. Check [roads.codes.area_type].",
        tolerated_share=0.2,
    )
    yield Comparison(
        pl.col("aadt_minor") > pl.col("aadt_major"),
        "the minor road has more traffic than the major",
        "Check which column is `aadt_major` and which `aadt_minor`.",
        tolerated_share=0.5,
    )
    if feed == "vehicles":
        yield Comparison(
            (pl.col("year") - pl.col("model_year") - pl.col("vehicle_age")).abs() > 1,
            "`vehicle_age` is not the year less the model year",
            "`vehicle_age` is used. Check the three columns.",
        )
