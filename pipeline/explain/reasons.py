"""Each site's three largest contributions, in plain words."""

from dataclasses import replace

import numpy as np
import polars as pl

from roadrisk.pipeline.core.arrays import Floats, Indices, Mask
from roadrisk.pipeline.explain.contributions import HISTORY, NEARBY_SEVERITY, Contributions
from roadrisk.pipeline.explain.shapley import NEARBY_CRASHES, SIZE
from roadrisk.pipeline.explain.vocabulary import WORDINGS, Wording, label, lower_first, reason_feature, road_side
from roadrisk.pipeline.screening.score import Scores
from roadrisk.schemas.units import KM_PER_MILE, METRES_PER_FOOT

REASONS = 3
# Under half a percent, a reason would read "+0 %".
_LEAST_CONTRIBUTION = 0.005
_FROM_HISTORY = (
    HISTORY,
    NEARBY_CRASHES,
    NEARBY_SEVERITY,
    "severity_history",
    "severity_crash_types",
    "severity_lesser_injuries",
)
_UNIT_SUFFIXES = {"ft": "ft", "in": "in", "mi": "mi", "mph": "mph", "m": "m", "km": "km", "kph": "km/h", "pct": "%"}
# For a network in kilometres: the words to replace, and the factor on the value.
_METRIC = ((" ft", " m", METRES_PER_FOOT), (" mph", " km/h", KM_PER_MILE), (" a mile", " a kilometre", 1 / KM_PER_MILE))


def reasons(scores: Scores, found: Contributions, values: pl.DataFrame) -> pl.DataFrame:
    """`reason_1` to `reason_3` in site order: what raises the site most, then what lowers it most; else null."""
    by_feature = _quotable(scores, found)
    names, sizes = list(by_feature), np.stack(list(by_feature.values()), axis=1)
    precedence = np.where(sizes >= _LEAST_CONTRIBUTION, 1000 + sizes, np.abs(sizes))
    chosen = np.argsort(-precedence.round(9), axis=1, kind="stable")[:, :REASONS]
    columns = {}
    for place in range(REASONS):
        column = pl.Series([None] * len(sizes), dtype=pl.String)
        for index, name in enumerate(names if place < len(names) else ()):
            sites = np.flatnonzero((chosen[:, place] == index) & (np.abs(sizes[:, index]) >= _LEAST_CONTRIBUTION))
            if len(sites):
                size = sizes[sites, index]
                column = column.scatter(sites, phrases(name, values, scores, sites, size > 0) + effect_phrases(size))
        columns[f"reason_{place + 1}"] = column
    return pl.DataFrame(columns)


def _quotable(scores: Scores, found: Contributions) -> dict[str, Floats]:
    """One term per feature, whether it acts through frequency or severity."""
    order = scores.order
    terms = found.every_site["expected" if order.outcome == "crashes" else f"expected_{order.outcome}"]
    merged: dict[str, Floats] = {}
    for name, values in terms.by_feature.items():
        feature = reason_feature(name)
        merged[feature] = merged.get(feature, 0) + values
    merged.pop(SIZE, None)
    if order.is_excess:  # road features raise the SPF's prediction just as much
        return {name: values for name, values in merged.items() if name in _FROM_HISTORY}
    return {name: values for name, values in merged.items() if not (order.is_rate and name in scores.sites.traffic)}


def phrases(feature: str, values: pl.DataFrame, scores: Scores, sites: Indices, raises: Mask) -> pl.Series:
    """The feature and its value at each of these sites."""
    if feature == NEARBY_CRASHES:
        return _nearby_phrases(scores, sites, raises)
    if feature in (HISTORY, "severity_history"):
        return _history_phrases(feature, scores.figures[sites].with_columns(raises=raises))
    wording = _wording(feature, scores.sites.measure_unit)
    before, has_value, after = wording.phrase.rpartition("{}")
    if feature not in values.columns:
        return pl.Series([wording.phrase] * len(sites), dtype=pl.String)
    value = pl.lit(values[feature].gather(sites))
    if values[feature].dtype == pl.String:
        return pl.select(pl.concat_str(pl.lit(f"{wording.label} "), value)).to_series()
    text = pl.lit(after)
    if has_value:
        text = pl.concat_str(pl.lit(before), _number(value * wording.scale, wording.decimals), text)
    text = pl.when(value.is_null()).then(pl.lit(wording.label)).otherwise(text)
    if wording.if_zero:
        text = (
            pl.when((value * wording.scale).round(wording.decimals) == 0).then(pl.lit(wording.if_zero)).otherwise(text)
        )
    if feature in scores.inputs.features.columns:
        imputed = pl.lit(scores.inputs.features[feature].gather(sites).is_null())
        text = pl.when(imputed).then(text + " (estimated)").otherwise(text)
    return pl.select(text).to_series()


def effect_phrases(contributions: Floats) -> pl.Series:
    percent = pl.lit(pl.Series(100 * np.expm1(contributions))).round()
    sign = pl.when(percent > 0).then(pl.lit("+")).otherwise(pl.lit(""))
    return pl.select(pl.format(": {}{} %", sign, _number(percent, 0))).to_series()


def _wording(feature: str, measure_unit: str) -> Wording:
    if side := road_side(feature):
        own, lead = _wording(side[0], measure_unit), side[1]
        if_zero = own.if_zero and f"{lead} {lower_first(own.if_zero)}"
        return replace(
            own, label=f"{lead} {lower_first(own.label)}", phrase=f"{lead} {lower_first(own.phrase)}", if_zero=if_zero
        )
    if feature not in WORDINGS:
        if feature.endswith("_share"):
            return Wording(label(feature), f"{label(feature)} {{}} %", 1, 100)
        name, _, suffix = feature.rpartition("_")
        if not name or suffix not in _UNIT_SUFFIXES:
            return Wording(label(feature), f"{label(feature)} {{}}", 2)
        return Wording(label(feature), f"{label(name)} {{}} {_UNIT_SUFFIXES[suffix]}", 1)
    wording = WORDINGS[feature]
    for imperial, metric, factor in _METRIC if measure_unit == "km" else ():
        if imperial in wording.phrase:
            return replace(wording, phrase=wording.phrase.replace(imperial, metric), scale=wording.scale * factor)
    return wording


def _nearby_phrases(scores: Scores, sites: Indices, raises: Mask) -> pl.Series:
    """The correction weighs many ratios, so the phrase gives its direction and a count that anyone can check."""
    neighbours, crashes = scores.sites.neighbours, scores.sites.crashes[scores.history.events["crash"]]
    counts = neighbours.count_around(crashes)[sites] if neighbours.count_around else np.zeros(len(sites))
    count = pl.col("count")
    text = pl.concat_str(
        pl.when("raises").then(pl.lit("More")).otherwise(pl.lit("Fewer")),
        pl.lit(f" crashes {neighbours.where} than usual"),
        pl.when(count > 0).then(pl.format(f" ({{}} {neighbours.around})", _number(count, 0))).otherwise(pl.lit("")),
    )
    return pl.DataFrame({"count": counts, "raises": raises}).select(text).to_series()


def _history_phrases(feature: str, figures: pl.DataFrame) -> pl.Series:
    crashes, years, predicted = pl.col("observed_crashes"), pl.col("history_years"), pl.col("predicted_over_history")
    counted = pl.format(
        "{} {}", _number(crashes, 0), pl.when(crashes == 1).then(pl.lit("crash")).otherwise(pl.lit("crashes"))
    )
    if feature == HISTORY:
        span = pl.format(
            "{} {}", _number(years, 1), pl.when(years.round(1) == 1).then(pl.lit("year")).otherwise(pl.lit("years"))
        )
        rounded = _number(pl.when(predicted < 20).then(predicted).otherwise(predicted.round()), 1)
        rounded = pl.when(rounded == "0").then(pl.lit("under 0.1")).otherwise(rounded)
        # The estimate weighs crashes by age and type, so it can point the other way than the plain count.
        caveat = pl.when((crashes > predicted) != pl.col("raises")).then(pl.lit(", before weighting by age and type"))
        text = pl.format("{} here in {}, against {} predicted{}", counted, span, rounded, caveat.fill_null(""))
    else:
        text = pl.format("{} fatal or serious among {} here", _number(pl.col("observed_ka"), 0), counted)
    return figures.select(text).to_series()


def _number(value: pl.Expr, decimals: int) -> pl.Expr:
    """Without trailing zeros, and with thousands marked."""
    text = (value.cast(pl.Float64).round(decimals) + 0.0).cast(pl.String).str.strip_suffix(".0")
    return text.str.replace(r"^(-?\d{1,3})(\d{3})(\.|$)", "${1},${2}${3}")
