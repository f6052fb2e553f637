"""Each feature's name and value in an engineer's words."""

from dataclasses import dataclass

import numpy as np
import polars as pl

from roadrisk.pipeline.core.arrays import Floats
from roadrisk.pipeline.explain.contributions import HISTORY, NEARBY_SEVERITY, SEVERITY_MIX, SEVERITY_PREFIX
from roadrisk.pipeline.explain.shapley import NEARBY_CRASHES, feature_of
from roadrisk.pipeline.features.model_inputs import NOT_RECORDED
from roadrisk.pipeline.screening.score import Scores

BASE = "base"
FOLD_MODEL = "fold_model"


@dataclass(frozen=True)
class Wording:
    label: str
    phrase: str
    """With {} for the value."""
    decimals: int = 0
    scale: float = 1.0
    if_zero: str | None = None


WORDINGS = {
    "aadt": Wording("Traffic (vehicles a day)", "Traffic of {} vehicles a day"),
    "length": Wording("Length (mi)", "Length {} mi", 2),
    "lanes": Wording("Lanes", "Lanes: {}", 1),
    "lane_width_ft": Wording("Lane width (ft)", "Lanes {} ft wide", 1),
    "shoulder_width_ft": Wording("Shoulder width (ft)", "Shoulder {} ft wide", 1, if_zero="No shoulder"),
    "median_width_ft": Wording("Median width (ft)", "Median {} ft wide", if_zero="No median"),
    "speed_limit_mph": Wording("Speed limit (mph)", "Speed limit {} mph"),
    "grade_pct": Wording("Grade (%)", "Grade {} %", 1),
    "steepest_grade_pct": Wording("Steepest grade (%)", "Steepest grade {} %", 1),
    "curve_degree": Wording("Sharpest curve (degrees)", "Curve of {}°", 1, if_zero="No curve"),
    "mean_curve_degree": Wording("Mean curve (degrees)", "Curves average {}°", 1, if_zero="No curves"),
    "mean_grade_pct": Wording("Mean grade (%)", "Grades average {} %", 1),
    "curve_density": Wording("Curves per mile", "{} curves a mile", 1, if_zero="No curves"),
    "curve_degree_per_mi": Wording("Curvature (degrees per mile)", "Curves of {}° a mile", 1, if_zero="No curvature"),
    "turning_deg_per_mi": Wording("Turning (degrees per mile)", "Road turns {}° a mile", if_zero="Straight road"),
    "access_density": Wording("Accesses per mile", "{} accesses a mile", 1, if_zero="No accesses"),
    "passing_zone": Wording("Passing allowed (share)", "Passing allowed on {} %", scale=100, if_zero="No passing"),
    "capacity_vph": Wording("Capacity (vehicles an hour)", "Capacity {} vehicles an hour"),
    "truck_share": Wording("Truck share", "Trucks {} % of traffic", scale=100),
    "aadt_step_pct": Wording(
        "Change in traffic at an end (%)",
        "Traffic changes by {} % at one end, as at a junction",
        if_zero="No change in traffic at either end",
    ),
    "aadt_over_nearby": Wording("Traffic over that nearby (ratio)", "Traffic {} times that of the route nearby", 2),
    "nearby_aadt_step_pct": Wording(
        "Changes in traffic nearby (%)",
        "Traffic changes by about {} % from site to site nearby",
        1,
        if_zero="No change in traffic nearby",
    ),
    "nearby_sites_per_mi": Wording("Sites per mile nearby", "The inventory breaks {} times a mile nearby", 1),
    "road_end": Wording("Road ends here", "The road begins or ends here", if_zero="The road runs on at both ends"),
    "whole_posts": Wording(
        "Whole-number posts",
        "Holds a whole-number post, to which reports are often rounded",
        if_zero="Holds no whole-number post, to which reports are often rounded",
    ),
    "is_rural_two_lane": Wording("Rural two-lane road", "Rural two-lane road", if_zero="Not a rural two-lane road"),
    "counted_aadt": Wording("Counted traffic", ""),
    "legs": Wording("Legs", "{} legs"),
    "control": Wording("Control", ""),
    "skew_deg": Wording("Skew (degrees)", "The roads meet {} degrees off square", if_zero="The roads meet square"),
    "node_count": Wording("Crossing points", "Made of {} crossing points"),
    "is_divided": Wording("Divided (share)", "Divided road", 1, if_zero="Undivided road"),
    "is_one_way": Wording("One-way (share)", "One-way", 1, if_zero="Two-way"),
    "midblock_share": Wording(
        "Length away from intersections (share)", "{} % of it lies away from intersections", 0, 100
    ),
    "intersections_per_mi": Wording("Intersections per mile", "{} intersections a mile", 1, if_zero="No intersections"),
    "is_urban": Wording("Urban setting", "Urban setting", if_zero="Not an urban setting"),
    "is_signal": Wording("Signal", "Signal", if_zero="No signal"),
    "is_minor_stop": Wording("Stop on the minor road", "Stop on the minor road", if_zero="No stop on the minor road"),
    "has_three_legs": Wording("Three legs", "Three legs", if_zero="Not three legs"),
    "has_four_legs": Wording("Four legs", "Four legs", if_zero="Not four legs"),
    "wet_hours": Wording("Wet hours a year", "{} wet hours a year"),
    "freezing_hours": Wording("Freezing hours a year", "{} freezing hours a year"),
    "low_visibility_hours": Wording("Low-visibility hours a year", "{} hours of poor visibility a year"),
    "glare_hours": Wording("Sun-glare hours a year", "{} hours of sun glare a year"),
    HISTORY: Wording("The site's own crashes (observed over predicted)", ""),
    NEARBY_CRASHES: Wording("Crashes nearby (over similar roads)", ""),
    NEARBY_SEVERITY: Wording(
        "Severity of crashes nearby (KA share)", "{} % of crashes nearby were fatal or serious", 0, 100
    ),
    "severity_history": Wording("Severity of the site's own crashes (KA share)", ""),
    "severity_crash_types": Wording("Severity of the site's crash types", "The types of crash seen here"),
    "severity_lesser_injuries": Wording("Lesser injuries at the site", "The share of lesser injuries here"),
    "severity_crash_density": Wording("Severity at this crash frequency", ""),
    SEVERITY_MIX: Wording("Mix of severities", "The mix of deaths and lesser injuries"),
    FOLD_MODEL: Wording("Difference between fold models", ""),
    BASE: Wording("Typical site", ""),
}


def road_feature(feature: str) -> str:
    """The road feature behind a severity term, or else the feature itself."""
    return feature if feature in WORDINGS else feature.removeprefix(SEVERITY_PREFIX)


def reason_feature(feature: str) -> str:
    """The reason that a term is part of. Many crashes mostly means many minor ones, which takes back some of them."""
    return HISTORY if feature == "severity_crash_density" else road_feature(feature)


def road_side(feature: str) -> tuple[str, str] | None:
    """For an attribute of one of an intersection's roads: the attribute, and the words for that road."""
    name, _, side = feature.rpartition("_")
    return (name, f"{side.capitalize()} road,") if name and side in ("major", "minor") else None


def lower_first(text: str) -> str:
    return text[:1].lower() + text[1:]


def label(feature: str) -> str:
    name = road_feature(feature)
    text = WORDINGS[name].label if name in WORDINGS else name.replace("_", " ").capitalize()
    if name not in WORDINGS and (side := road_side(name)):
        text = f"{side[1]} {lower_first(label(side[0]))}"
    return text if name == feature else f"{text}, through severity"


def feature_values(scores: Scores) -> pl.DataFrame:
    """One row per site and one column per feature that has a value: text for a category, else a number."""
    inputs, history, prior = scores.inputs, scores.history, scores.estimate.prior
    crashes, ka, years = history.crashes.sum(axis=1), history.ka.sum(axis=1), history.exposure.sum(axis=1)
    counts = np.stack([crashes, prior.similar * years, ka], axis=1)
    near, wide = scores.sites.neighbours.near(counts).T, scores.sites.neighbours.wide(counts).T
    numbers = (*inputs.encoding.numeric, *inputs.encoding.exposure.columns, *scores.sites.spf_conditions.columns)
    return inputs.table.select("site", *(pl.col(name).alias(feature_of(name)) for name in numbers)).with_columns(
        *inputs.features.select(pl.col(list(inputs.encoding.categories)).fill_null(NOT_RECORDED)),
        _ratio(HISTORY, crashes, prior.predicted * scores.estimate.own.years),
        _ratio(NEARBY_CRASHES, near[0], near[1]),
        _ratio(NEARBY_SEVERITY, wide[2], wide[0]),
        _ratio("severity_history", ka, crashes),
    )


def _ratio(name: str, numerator: Floats, denominator: Floats) -> pl.Series:
    return pl.Series(name, numerator / np.where(denominator > 1e-6, denominator, np.nan), nan_to_null=True).round(4)
