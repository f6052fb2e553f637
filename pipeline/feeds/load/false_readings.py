"""Finds readings that lie within bounds but were never measured: codes for unknown, and stuck instruments."""

from datetime import timedelta

import numpy as np
import polars as pl

from roadrisk.pipeline.core.notices import counted, some_of
from roadrisk.pipeline.feeds.intake import Intake
from roadrisk.pipeline.feeds.ledger import ROW
from roadrisk.schemas.fields.feeds import FEEDS
from roadrisk.schemas.fields.field import Field
from roadrisk.schemas.fields.inputs import Conversion, unit_choices
from roadrisk.schemas.lexicon import lexicon

_LEAST_CODE = lexicon("unknown")["least_code"]
_LEAST_PILE = 5
_PILE_OVER_NEIGHBOURS = 5
_ENOUGH_TO_JUDGE = 20
_EMPTY_DATE_YEAR = 1901
IS_CODE = "is a code for unknown, far commoner or larger than the real values"

# For how many days one value must last. Still air, and fog or frost at one reading, can last a while.
_STUCK_DAYS = {"temperature_f": 3, "wind_speed_mph": 30, "visibility_mi": 5, "precipitation_in": 3}
_STATION = ["station_id", "latitude", "longitude"]
_ZEROS = {"temperature_f": [0.0, 32.0], "wind_speed_mph": [0.0], "visibility_mi": [0.0]}
_DROPOUT_F = 15
_DRY_DAYS = 300
_DRY_DAYS_WITH_WITNESSES = 60
_WITNESSES = 3
_WITNESS_DEGREES = 0.7  # of latitude: about 50 miles
_WITNESSED_WET_DAYS = 15
_WET_DAY_IN = 0.1


def is_code_for_unknown(values: pl.Series, field: Field) -> pl.Series:
    """Where a number such as 999, in any unit of the field, stands out from the values around it."""
    conversions = unit_choices(field).values() or [Conversion(1.0)]
    codes = np.concatenate(
        [np.array(lexicon("unknown")["numbers"]) * unit.factor + unit.offset for unit in conversions]
    )
    codes = codes[codes >= _LEAST_CODE[field.name]]
    distinct, counts = (column.to_numpy() for column in values.drop_nulls().value_counts(name="rows"))
    suspect = np.isclose(distinct[:, None], codes, rtol=1e-7).any(axis=1)
    real, real_counts = distinct[~suspect], counts[~suspect]
    found = []
    for value, count in zip(distinct[suspect], counts[suspect], strict=True):
        neighbours = real_counts[np.abs(real - value) <= 0.1 * value].max(initial=0)
        is_pile = count >= max(_LEAST_PILE, _PILE_OVER_NEIGHBOURS * neighbours)
        is_far_out = real_counts.sum() >= _ENOUGH_TO_JUDGE and value > 2 * real.max() > 0
        if is_pile or is_far_out:
            found.append(float(value))
    return values.cast(pl.Float64).is_in(found).fill_null(False)


def without_codes_for_unknown(table: pl.DataFrame, feed: str, intake: Intake) -> pl.DataFrame:
    for field in FEEDS[feed].fields:
        if field.name in _LEAST_CODE and field.name in table:
            table = _blank(table, is_code_for_unknown(table[field.name], field), field.name, IS_CODE, feed, intake)
    if "model_year" in table:
        is_empty_date = table["model_year"] <= _EMPTY_DATE_YEAR
        table = _blank(table, is_empty_date, "model_year", "is a code for unknown, an empty date's year", feed, intake)
    return table


def _blank(table: pl.DataFrame, bad: pl.Series, name: str, fault: str, feed: str, intake: Intake) -> pl.DataFrame:
    return intake.ledger.blank(feed, table, bad, f"{name} {fault}", name, pl.col(name).round(4))


def steady_runs(table: pl.DataFrame, place: list[str], name: str, least: timedelta, readings: int) -> pl.DataFrame:
    """The runs of one value at one place that have so many readings and last so long.

    Beside `place` and `name` stand `start`, `end`, the first reading's file and row, and all their `positions`.
    The table must be in order of place and time.
    """
    rows = table.lazy().with_row_index("positions").select("positions", *place, "time", name, *ROW)
    time, run = pl.col("time"), pl.col("run")
    changes = pl.any_horizontal(pl.col(column).ne_missing(pl.col(column).shift()) for column in (*place, name))
    return (
        rows.drop_nulls(name)
        .with_columns(run=changes.cum_sum())
        .filter((run == run.shift(-1)) | (run == run.shift()))
        .group_by("run", maintain_order=True)
        .agg(pl.col(*place, name, *ROW).first(), "positions", start=time.first(), end=time.last())
        .filter(pl.col("positions").list.len() >= readings, pl.col("end") - pl.col("start") >= least)
        .collect()
    )


def in_runs(table: pl.DataFrame, runs: pl.DataFrame) -> pl.Series:
    """Which of the table's rows belong to these `steady_runs`."""
    inside = np.zeros(table.height, bool)
    for positions in runs["positions"]:
        inside[positions.to_numpy()] = True
    return pl.Series(inside)


def warn_of_stuck(runs: pl.DataFrame, name: str, feed: str, likely_cause: str, intake: Intake) -> None:
    if runs.height:
        examples = [
            f"{value:g} from {start:%Y-%m-%d} to {end:%Y-%m-%d} ({file} row {row:,})"
            for value, start, end, file, row in runs.select(name, "start", "end", *ROW).rows()
        ]
        intake.notices.warn(
            "readings_stuck",
            f"`{name}` does not change over {counted(runs.height, 'long period')} of the {feed}: "
            f"{some_of(examples, 3)}. {likely_cause} These readings are not used. Check the instrument, or leave "
            f"them out of the export, or with `filter` under [{feed}].",
        )


def without_stuck_sensors(weather: pl.DataFrame, intake: Intake) -> pl.DataFrame:
    """A long run of one value is a dead or stuck sensor, and is taken as missing."""
    weather = weather.sort(*_STATION, "time")
    if "temperature_f" in weather:
        weather = _without_outages(weather, intake)
    observed = ~pl.col("is_forecast").fill_null(False) if "is_forecast" in weather else pl.lit(True)
    for name in (name for name in _STUCK_DAYS if name in weather):
        days, value = _STUCK_DAYS[name], pl.col(name)
        readings = weather.with_columns(pl.when(observed).then(value).alias(name))
        runs = steady_runs(readings, _STATION, name, timedelta(days), 12 * days)
        if name == "precipitation_in":
            dead, odd = _dead_gauges(runs.filter(value == 0), readings), runs.filter(value > 0)
            fault = "is 0 for months on end, so the gauge seems to be dead"
        else:
            dead, odd = runs.filter(value.is_in(_ZEROS[name])), runs.filter(~value.is_in(_ZEROS[name]))
            fault = f"is 0 for over {days} days on end, so the sensor seems to be dead"
        # A clear view is reported as the sensor's longest range for weeks.
        odd = odd.filter(value < 1) if name == "visibility_mi" else odd
        warn_of_stuck(odd, name, "weather", "The sensor may be stuck.", intake)
        weather = _blank(weather, in_runs(weather, dead), name, fault, "weather", intake)
        fault = f"does not change for over {days} days, so the sensor seems to be stuck"
        weather = _blank(weather, in_runs(weather, odd), name, fault, "weather", intake)
    return weather


def _without_outages(weather: pl.DataFrame, intake: Intake) -> pl.DataFrame:
    """A logger that loses a sensor writes zeros. Air does not leap to exactly 0 degrees, and back again."""
    temperature, time = pl.col("temperature_f"), pl.col("time")
    rows = weather.with_row_index("positions").drop_nulls("temperature_f")
    is_zero = temperature.is_in(_ZEROS["temperature_f"])
    step = pl.col("station_id").eq(pl.col("station_id").shift()) & (time.diff() <= timedelta(hours=1))
    leaps = (step & (temperature.diff().abs() >= _DROPOUT_F)).fill_null(False)
    run = (~step.fill_null(False) | (temperature.diff() != 0)).cum_sum()
    zeros = rows.with_columns(run=run, into=leaps, out=leaps.shift(-1)).filter(is_zero)
    outages = zeros.group_by("run").agg("positions", pl.col("into").first(), pl.col("out").last()).filter("into", "out")
    is_out = in_runs(weather, outages)
    others = [name for name in _STUCK_DAYS if name != "temperature_f" and name in weather]
    all_zero = weather.select(pl.all_horizontal(is_out, *(pl.col(name).fill_null(0) == 0 for name in others)))[:, 0]
    fault = "is 0 while the station seems to have been out of order"
    for name in others:
        weather = _blank(weather, all_zero & weather[name].is_not_null(), name, fault, "weather", intake)
    return _blank(weather, is_out, "temperature_f", fault, "weather", intake)


def _dead_gauges(dry_spells: pl.DataFrame, weather: pl.DataFrame) -> pl.DataFrame:
    """Spells too long for a drought, and shorter ones in which it often rained at most of the nearest stations."""
    hours = pl.col("positions").list.len()
    spells = dry_spells.filter(hours >= 24 * _DRY_DAYS_WITH_WITNESSES)
    if spells.is_empty():
        return spells
    from scipy.spatial import KDTree

    stations = (
        weather.drop_nulls("precipitation_in")
        .group_by(*_STATION, day=pl.col("time").dt.date())
        .agg(pl.col("precipitation_in").sum())
        .group_by(_STATION)
        .agg(wet_days=pl.col("day").filter(pl.col("precipitation_in") >= _WET_DAY_IN))
        .sort(_STATION)
    )
    squeeze = np.array([1, np.cos(np.radians(np.median(stations["latitude"].to_numpy())))])
    tree = KDTree(stations.select("latitude", "longitude").to_numpy() * squeeze)
    places = spells.select("latitude", "longitude").to_numpy() * squeeze
    _, nearest = tree.query(places, _WITNESSES + 1, distance_upper_bound=_WITNESS_DEGREES)
    witnessed = []
    for (station, start, end), near in zip(spells.select("station_id", "start", "end").rows(), nearest, strict=True):
        others = stations[near[near < stations.height]].filter(pl.col("station_id") != station)
        wet_days = [days.is_between(start.date(), end.date()).sum() for days in others["wet_days"]]
        witnessed.append(bool(wet_days and np.median(wet_days) >= _WITNESSED_WET_DAYS))
    lasts_too_long = (pl.col("end") - pl.col("start") >= timedelta(_DRY_DAYS)) & (hours >= 12 * _DRY_DAYS)
    return spells.filter(pl.Series(witnessed) | lasts_too_long)
