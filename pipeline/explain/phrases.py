"""What a feature's value says of a site, and how large its effect is, in plain words."""

import re

import numpy as np
import polars as pl

from roadrisk.pipeline.core.arrays import Floats, Indices, Mask
from roadrisk.pipeline.core.road_classes import fhwa_numbers_in_words
from roadrisk.pipeline.core.sites import SiteSet
from roadrisk.pipeline.explain.contributions import HISTORY, SEVERITY_MIX
from roadrisk.pipeline.explain.shapley import NEARBY_CRASHES
from roadrisk.pipeline.explain.vocabulary import wording
from roadrisk.pipeline.features.model_inputs import NOT_RECORDED
from roadrisk.pipeline.features.wording import Wording
from roadrisk.pipeline.screening.score import Scores
from roadrisk.schemas.units import KM_PER_MILE, METRES_PER_FOOT

# For the terms that have no value: the words where one raises the site, and where it lowers it.
_BY_DIRECTION = {
    "severity_crash_types": ("The kinds of crash here tend to be severe", "The kinds of crash here are seldom severe"),
    "severity_lesser_injuries": (
        "The share of crashes with injuries here points to more serious ones",
        "The share of crashes with injuries here points to fewer serious ones",
    ),
    SEVERITY_MIX: ("Crashes here tend to do more harm", "Crashes here tend to do less harm"),
}
_FROM_COUNTS = (HISTORY, NEARBY_CRASHES, "severity_history")
_UNKNOWN_LEVELS = (NOT_RECORDED, "unknown", "other")
_CODE = re.compile(r"[a-z]{1,2}(?<!no)|[a-z]?\d+[a-z]?")
# For a network in kilometres: the words to replace, and the factor on the value.
_METRIC = (
    ("{} ft", "{} m", METRES_PER_FOOT),
    ("{} mph", "{} km/h", KM_PER_MILE),
    (" a mile", " a kilometre", 1 / KM_PER_MILE),
)


def is_told(feature: str, facts: pl.DataFrame) -> Mask:
    """The sites at which the feature says something that is known and true of the real road."""
    if feature in _BY_DIRECTION or feature in _FROM_COUNTS:
        return np.ones(facts.height, bool)
    if feature not in facts:
        return np.zeros(facts.height, bool)
    return _templates(wording(feature), facts[feature]).is_not_null().to_numpy()


def phrases(feature: str, facts: pl.DataFrame, scores: Scores, sites: Indices, raises: Mask) -> pl.Series:
    """The feature and its value at each of these sites, where it `is_told`."""
    if feature in _BY_DIRECTION:
        return pl.Series(_BY_DIRECTION[feature]).gather((~raises).astype(int))
    if feature == NEARBY_CRASHES:
        return _nearby_phrases(scores, sites, raises)
    if feature in _FROM_COUNTS:
        return _history_phrases(feature, scores.figures[sites].with_columns(raises=raises))
    text = value_phrases(feature, facts[feature].gather(sites), scores.sites)
    if feature in scores.sites.exposure.traffic:
        return text.zip_with(scores.inputs.features[feature].gather(sites).is_not_null(), text + " (estimated)")
    return text


def value_phrases(feature: str, values: pl.Series, sites: SiteSet) -> pl.Series:
    """Null where the value says nothing."""
    words = wording(feature)
    if values.dtype == pl.String:
        if feature.startswith("functional_class") and sites.has_fhwa_classes:
            values = pl.select(fhwa_numbers_in_words(pl.lit(values))).to_series()
        spelled = sites.spellings.get(feature.removesuffix("_major").removesuffix("_minor"), {})
        shown = {level: _level_words(spelled.get(level, level)) for level in values.drop_nulls().unique()}
        template, value = pl.lit(_templates(words, values)), pl.lit(values).replace(shown)
    else:
        template, scale = pl.lit(_templates(words, values)), words.scale
        for imperial, metric, factor in _METRIC if sites.measure_unit == "km" else ():
            if imperial in (words.phrase or ""):
                template, scale = template.str.replace(imperial, metric, literal=True), scale * factor
        value = _number(pl.lit(values) * scale, words.decimals)
        if words.step:
            is_mean = (pl.lit(values) * scale).round() % words.step != 0
            value = pl.when(is_mean).then("about " + value).otherwise(value)
    parts = template.str.splitn("{}", 2).struct
    text = pl.coalesce(pl.concat_str(parts.field("field_0"), value, parts.field("field_1")), template)
    return pl.select(text).to_series()


def effect_phrases(contributions: Floats, against: str) -> pl.Series:
    """Such as ": 6.7 times the risk of a typical road"."""
    ratio = pl.lit(pl.Series(np.exp(contributions)))
    times = _number(pl.when(ratio < 10).then(ratio).otherwise(ratio.round()), 1)
    percent = _number((100 * (ratio - 1)).abs().clip(1, 99), 0)
    way = pl.when(ratio > 1).then(pl.lit("more")).otherwise(pl.lit("less"))
    text = pl.when(ratio >= 1.995).then(pl.format(": {} times the risk of ", times))
    return pl.select(text.otherwise(pl.format(": {} % {} risk than ", percent, way)) + against).to_series()


def _templates(words: Wording, values: pl.Series) -> pl.Series:
    if values.dtype == pl.String:
        levels = {**dict.fromkeys(_UNKNOWN_LEVELS), **words.levels}
        chosen = values.replace_strict(levels, default=pl.lit(words.phrase, pl.String), return_dtype=pl.String)
    else:
        band = np.searchsorted(list(words.below), values.to_numpy(), side="right")
        chosen = pl.Series([*words.below.values(), words.phrase], dtype=pl.String).gather(band)
    return pl.select(pl.when(values.is_not_null()).then(chosen)).to_series()


def _level_words(level: str) -> str:
    """A short code in capitals; else the words, without a number before them as in "4-minor_arterial"."""
    return level.upper() if _CODE.fullmatch(level) else re.sub(r"^\d+ ?- ?(?=[A-Za-z]{4})", "", level).replace("_", " ")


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
        # The estimate weighs crashes by date and kind, so it can point the other way than the plain count.
        is_against = (crashes > predicted) != pl.col("raises")
        caveat = pl.when(is_against).then(pl.lit(", before weighting by date and kind of crash"))
        text = pl.format("{} here in {}, against {} predicted{}", counted, span, rounded, caveat.fill_null(""))
    else:
        ka = pl.col("observed_ka")
        verb = pl.when(ka > 1).then(pl.lit("were")).otherwise(pl.lit("was"))
        many = pl.format("{} of the {} here {}", _number(ka, 0).replace("0", "None"), counted, verb)
        one = pl.when(ka > 0).then(pl.lit("The one crash here was")).otherwise(pl.lit("The one crash here was not"))
        text = pl.when(crashes == 1).then(one).otherwise(many) + " fatal or serious"
    return figures.select(text).to_series()


def _number(value: pl.Expr, decimals: int) -> pl.Expr:
    """Without trailing zeros, and with thousands marked."""
    text = (value.cast(pl.Float64).round(decimals) + 0.0).cast(pl.String).str.strip_suffix(".0")
    return text.str.replace(r"^(-?\d{1,3})(\d{3})(\.|$)", "${1},${2}${3}")
