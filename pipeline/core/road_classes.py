"""What a road's functional class says of it. Agencies number their classes as they please, so only words count."""

import re

import polars as pl

from roadrisk.schemas.settings.feeds import FeedSettings, RoadSource

_FHWA_NUMBERS = {
    "1": "interstate",
    "2": "other freeway or expressway",
    "3": "principal arterial",
    "4": "minor arterial",
    "5": "major collector",
    "6": "minor collector",
    "7": "local",
}
_FHWA_COLUMN = re.compile(r"(?i)(?<![a-z])(f[\W_]?system|nfc(?![a-z]))|fhwa|hpms")
_TELLING = ("functional_class", "route_id")
_INTERSTATE = r"(?i)^(i|ih|interstate)[ -]*\d{1,3}( ?[nsew]b?)?( \(\d+\))?$"
_SLOWEST_FREEWAYS_MPH = 45
_TIGER_CODES = {"s1100": "freeway", "s1200": "arterial", "s1400": "local", "s1630": "ramp", "s1640": "frontage"}

_FREEWAY = "interstate|freeway|expressway|motorway"
_RAMP = r"ramp|(^|[\W_])link$"
# Such as "Principal Arterial - Non-Interstate" and "Freeway frontage road".
_NO_FREEWAY = rf"(non|not|excluding|except)\W*({_FREEWAY})|frontage|service|feeder|business"
_ARTERIAL = "arterial|trunk|primary|secondary"
_LOCAL = "local|residential|living"
_UNDERSTOOD = f"{_FREEWAY}|{_ARTERIAL}|collector|tertiary|{_LOCAL}"
# Least first, in the words of FHWA and of OpenStreetMap. The last that fits counts.
_RANKS = (
    "service|alley|living|private",
    "local|residential|unclassified",
    "collector|tertiary",
    "major.*collector",
    "arterial|secondary|thoroughfare",
    "primary|principal|major.*(arterial|thoroughfare)",
    "trunk|expressway",
    "motorway|freeway|interstate",
)


def class_in_words(settings: FeedSettings, roads: pl.DataFrame, is_streets: bool) -> pl.Expr:
    """The roads' class as the functions below take it. Where it says nothing, a name such as I-35 does."""
    words, name = (pl.col(each).cast(pl.String) if each in roads else pl.lit(None, pl.String) for each in _TELLING)
    words = fhwa_numbers_in_words(words) if has_fhwa_numbers(settings, roads, is_streets) else words
    is_named = name.str.contains(_INTERSTATE) & ~is_understood(words) & ~_says(words, f"{_RAMP}|{_NO_FREEWAY}")
    return pl.when(is_named).then(pl.lit("interstate")).otherwise(words)


def has_fhwa_numbers(settings: FeedSettings, roads: pl.DataFrame, is_streets: bool) -> bool:
    """Whether the classes come from a column such as HPMS's F_SYSTEM, so that 1 is an interstate."""
    mapped = [name for layer in settings.roads if (name := _name_of_classes(layer))]
    if mapped or is_streets or "functional_class" not in roads:
        return bool(mapped) and all(map(_FHWA_COLUMN.search, mapped))
    # Unmapped and with measures, it is HPMS's item or has our own name. Slow roads in classes 1 and 2 tell a city's.
    highest = roads.filter(pl.col("functional_class").cast(pl.String).is_in(["1", "2"]))
    limits = highest.get_column("speed_limit_mph", default=pl.Series(dtype=pl.Float64)).drop_nulls()
    return (limits >= _SLOWEST_FREEWAYS_MPH).sum() >= len(limits) / 2


def _name_of_classes(layer: RoadSource) -> str:
    """HPMS calls every item's column Value_Numeric, and names the item in the file's name or in a row."""
    column = layer.derived.get("functional_class") or "".join(layer.columns_of("functional_class"))
    return " ".join((column, *layer.files, layer.filter or "")) if column.lower().startswith("value") else column


def fhwa_numbers_in_words(functional_class: pl.Expr) -> pl.Expr:
    """Only for roads of which `has_fhwa_numbers` is true."""
    return functional_class.cast(pl.String).replace(_FHWA_NUMBERS)


def is_understood(functional_class: pl.Expr) -> pl.Expr:
    """Where it is not, the functions below say False for want of knowing."""
    return _says(functional_class, _UNDERSTOOD)


def is_freeway(functional_class: pl.Expr) -> pl.Expr:
    """True for a freeway's main line, in FHWA's or OpenStreetMap's words. False for ramps, bare numbers and blanks."""
    return _says(functional_class, _FREEWAY) & ~_says(functional_class, f"{_RAMP}|{_NO_FREEWAY}")


def has_no_crossings(functional_class: pl.Expr) -> pl.Expr:
    return is_freeway(functional_class) & _says(functional_class, "interstate|freeway|motorway")


def is_ramp(functional_class: pl.Expr) -> pl.Expr:
    return _says(functional_class, _RAMP)


def is_arterial(functional_class: pl.Expr) -> pl.Expr:
    return _says(functional_class, _ARTERIAL)


def is_local(functional_class: pl.Expr) -> pl.Expr:
    return _says(functional_class, _LOCAL)


def class_rank(functional_class: pl.Expr) -> pl.Expr:
    """Higher for a greater road, with a ramp just under its road; null where the words do not tell."""
    rank = pl.max_horizontal(pl.when(_says(functional_class, words)).then(at) for at, words in enumerate(_RANKS))
    return rank - 0.5 * is_ramp(functional_class)


def _says(functional_class: pl.Expr, pattern: str) -> pl.Expr:
    words = functional_class.cast(pl.String).str.to_lowercase().replace(_TIGER_CODES)
    return words.str.contains(pattern).fill_null(value=False)
