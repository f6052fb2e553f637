"""Which patterns each crash belongs to."""

import numpy as np
import polars as pl

from roadrisk.pipeline.features.sun_glare import earth_vectors, sun_vectors
from roadrisk.pipeline.feeds.drop import LACKS_MOVEMENTS, is_corrected
from roadrisk.schemas.fields.patterns import ACTIVE_GROUPS, GROUPS, PATTERN_NAMES, VEHICLE_GROUPS

# Civil twilight ends here, and police forms call what follows dark.
_DARK_ELEVATION_DEG = -6.0
_ONLY_TICKS = 0.98
_PLACE = ("latitude", "longitude")
_MARKED_BY = {
    **dict.fromkeys(GROUPS, ("crash_group", "crash_type", *ACTIVE_GROUPS)),
    **dict.fromkeys(("wet", "snow_ice"), ("surface_condition",)),
    "dark": ("light_condition", "time"),
    "junction": ("junction_related",),
    "left_turn": ("left_turn",),
    "motorcycle": ("motorcycle",),
}


def pattern_marks(
    crashes: pl.DataFrame, timezone: str | None, places: pl.DataFrame | None = None, *, at_junctions: bool = False
) -> pl.DataFrame:
    """A Boolean column for every pattern and a row for every crash; null where it is not recorded.

    `places` has a row for each `site`, whose position serves for darkness; a crash of no `site` has its own.
    `at_junctions` says that the crashes are at intersections, where being junction-related is no pattern.
    """

    def text(name: str) -> pl.Expr:
        return pl.col(name).cast(pl.String) if name in crashes else pl.lit(None, pl.String)

    def flag(name: str) -> pl.Expr:
        return pl.col(name) if crashes.schema.get(name) == pl.Boolean else pl.lit(None, pl.Boolean)

    group = text("crash_group")
    marks = {name: pl.coalesce(flag(name) | (group == name), flag(name), group == name) for name in ACTIVE_GROUPS}
    is_active = pl.any_horizontal(marks.values()).fill_null(value=False)
    marks = {name: _blank_as_no(crashes, name, mark, is_active) for name, mark in marks.items()}
    marks |= {name: pl.when(group.is_not_null()).then((group == name) & ~is_active) for name in VEHICLE_GROUPS}
    marks |= {name: text("surface_condition") == name for name in ("wet", "snow_ice")}
    junction = pl.lit(None, pl.Boolean) if at_junctions else flag("junction_related")
    marks["junction"] = _blank_as_no(crashes, "junction", junction, junction)
    marks |= {name: _blank_as_no(crashes, name, flag(name), flag(name)) for name in ("left_turn", "motorcycle")}
    # Without a heading a crash can still be known to be no left turn, but never to be one. Counting it would be biased.
    marks["left_turn"] = pl.when(~flag(LACKS_MOVEMENTS).fill_null(value=False)).then(marks["left_turn"])
    marks["dark"] = text("light_condition") == "dark"
    if not crashes.select((marks["dark"].is_not_null() & ~is_corrected(crashes, "light_condition")).any()).item():
        marks["dark"] = marks["dark"].fill_null(_dark_by_sun(crashes, timezone, places))
    found = crashes.with_columns(**marks).select(PATTERN_NAMES)
    # Corrections are no sample of the crashes, so they alone give no pattern its share.
    unrecorded = (mark.name for mark in uncorrected_marks(crashes, found) if not mark.count())
    return found.with_columns(found[name].clear(found.height) for name in unrecorded)


def uncorrected_marks(crashes: pl.DataFrame, marks: pl.DataFrame) -> pl.DataFrame:
    """Without the marks that corrections gave. Only the rest can tell how the export records a pattern."""
    return crashes.select(
        pl.when(~is_corrected(crashes, *_MARKED_BY[mark.name])).then(mark).alias(mark.name) for mark in marks
    )


def _blank_as_no(crashes: pl.DataFrame, name: str, mark: pl.Expr, is_ticked: pl.Expr) -> pl.Expr:
    """A column that is filled in only where something is ticked has no other way to say no."""
    is_filled = mark.is_not_null() & ~is_corrected(crashes, *_MARKED_BY[name])
    ticked = crashes.with_columns(is_filled=is_filled, ticked=is_ticked).filter("is_filled")["ticked"]
    return mark.fill_null(value=False) if ticked.sum() > _ONLY_TICKS * len(ticked) else mark


def _dark_by_sun(crashes: pl.DataFrame, timezone: str | None, places: pl.DataFrame | None) -> pl.Expr:
    positions = [table.select(_PLACE) for table in (crashes,) if set(_PLACE) <= set(table.columns)]
    if places is not None and set(_PLACE) <= set(places.columns):
        positions.insert(0, places.select(pl.col(_PLACE).gather(crashes["site"])))
    if timezone is None or "time" not in crashes or not positions:
        return pl.lit(None, pl.Boolean)
    latitude, longitude = (
        pl.select(pl.coalesce(table[name].cast(pl.Float64).fill_nan(None) for table in positions))
        .to_series()
        .to_numpy()
        for name in _PLACE
    )
    is_timed = (pl.col("date_precision") == "day") & ~pl.col("time").is_in(placeholder_times(crashes["time"]).implode())
    local: pl.Expr = pl.when(is_timed).then(pl.col("date").dt.combine(pl.col("time"), "us"))
    is_exported = ~is_corrected(crashes, "time")
    if crashes.select((pl.col("time").filter(is_exported).dt.minute() == 0).all()).item():
        local += pl.duration(minutes=30 * is_exported)  # only the hour is known
    utc = local.dt.replace_time_zone(timezone, ambiguous="earliest", non_existent="null").dt.convert_time_zone("UTC")
    moments = crashes.select(utc.dt.replace_time_zone(None)).to_series().to_numpy()
    height = pl.Series((sun_vectors(moments) * earth_vectors(latitude, longitude)).sum(axis=1)).fill_nan(None)
    return pl.lit(height < np.sin(np.radians(_DARK_ELEVATION_DEG)))


def placeholder_times(times: pl.Series) -> pl.Series:
    """Exports often write 00:00 or 12:00 for an unknown time, which is then far commoner than any real one near it."""
    counts = times.drop_nulls().value_counts()
    is_suspect = (pl.col("time").dt.hour() % 12 == 0) & (pl.col("time").dt.minute() == 0)
    # Midnight is set against the night, for a rush hour's round times are common too.
    is_by_day = pl.col("time").dt.hour().is_between(6, 21)
    busiest_other = pl.col("count").filter(~is_suspect).max().over(is_by_day).fill_null(0)
    return counts.filter(is_suspect, pl.col("count") > 3 * busiest_other + 15)["time"]
