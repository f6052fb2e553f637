"""Columns whose name and values suit a role, but which the rest of their table shows to mean something else."""

import re
from datetime import date

import polars as pl

from roadrisk.pipeline.core.notices import some_of
from roadrisk.pipeline.feeds.discover import YEAR_IN_NAME
from roadrisk.pipeline.feeds.files.raw import GEOMETRY
from roadrisk.pipeline.feeds.load.volumes import DEGREES_A_STATION
from roadrisk.pipeline.feeds.names import name_key
from roadrisk.pipeline.feeds.plan import vocabulary
from roadrisk.pipeline.feeds.plan.columns import FEWEST_TO_TELL, clocks_of, meaning_of, year_in_name
from roadrisk.pipeline.feeds.plan.entry import Entry, Line, listed, quoted
from roadrisk.pipeline.feeds.plan.referencing import covered_length
from roadrisk.pipeline.feeds.values.words import ONE_BOUND, code_key, usual_words
from roadrisk.schemas.fields.feeds import ROADS

_PLACE = ("route_id", "measure", "latitude", "longitude", "x", "y")
_DATE_PARTS: tuple[str, ...] = ("year", "month", "day")
_MOMENT = ("date", *_DATE_PARTS, "time")
_MOST_SLIPS = 0.05
_MOST_AMENDED = 0.25
# With a row for each vehicle, about 45 % of the rows repeat another.
_LEAST_REPEATS = 0.15
_LEAST_DESCRIBED_AGAIN = 0.3
_LONGEST_PAPERWORK_DAYS = 120
_SHORTEST_FLEET_YEARS = 12
_DAYS_A_BATCH = 10
_STATION_SIZE = {"latitude": DEGREES_A_STATION, "longitude": DEGREES_A_STATION, "x": 50, "y": 50}


def settle_lookalikes(entry: Entry) -> None:
    if entry.layout == "fars":
        return
    if entry.feed == "crashes":
        _settle_crash_date(entry)
        _settle_crash_time(entry)
        _settle_severity(entry)
    if entry.feed in ("crashes", "vehicles"):
        _settle_model_year(entry)
    if entry.feed == "crashes":
        _settle_crash_id(entry)
    if entry.feed in ("roads", "volumes"):
        _settle_aadt(entry)
        _settle_inventory_year(entry)
        _settle_count_direction(entry)
        _settle_lane_number(entry)
    if entry.feed == "weather":
        _settle_running_total(entry)
    if entry.feed == "counts" and "volume" in entry.columns:  # The others count a class or a lane of it.
        entry.columns["volume"] = max(entry.candidates["volume"], key=lambda name: entry.sample.numbers(name).sum())
    _settle_half_day(entry)


def _is_office(column: str) -> bool:
    return bool(vocabulary.OFFICE_NAME.search(name_key(column)))


def _settle_crash_date(entry: Entry) -> None:
    """A report is filed, entered and exported after its crash."""
    if "date" not in entry.columns:
        return
    columns = sorted(entry.candidates["date"], key=_is_office)
    days = {column: entry.sample.dates(column, every_row=True)["date"] for column in columns}
    chosen = columns[0]
    is_named = bool(vocabulary.EVENT_NAME.search(name_key(chosen))) and not _is_office(chosen)

    def is_one_day(column: str) -> bool:
        return days[column].count() >= FEWEST_TO_TELL and days[column].drop_nulls().n_unique() == 1

    def is_in_batches(column: str, other: str) -> bool:
        is_daily = (entry.sample.dates(column)["precision"] == "day").all() and (days[column].dt.day() != 1).any()
        return is_daily and not _is_office(other) and _DAYS_A_BATCH * days[column].n_unique() < days[other].n_unique()

    for other in [] if is_named else columns[1:]:
        lag = (days[chosen] - days[other]).dt.total_days().drop_nulls()
        follows = lag.is_between(0, _LONGEST_PAPERWORK_DAYS).sum() > (1 - _MOST_SLIPS) * days[chosen].count()
        is_loaded = (is_one_day(chosen) and not is_one_day(other)) or (
            is_in_batches(chosen, other) and (lag >= 0).all()
        )
        if is_loaded or (follows and (lag > 0).sum() > _MOST_SLIPS * len(lag)):
            chosen = other
    if "time" not in entry.columns:  # The same day may be given again, with its time.
        same = [
            name for name in columns if name == chosen or (not _is_office(name) and (days[name] == days[chosen]).all())
        ]
        chosen = max(same, key=lambda name: (bool((clocks_of(entry.sample, name) > 0).any()), name == chosen))
    entry.columns["date"] = chosen
    parts = {name: entry.candidates[name][0] for name in _DATE_PARTS if name in entry.candidates}
    is_doubtful = is_one_day(chosen) or (_is_office(chosen) and not vocabulary.EVENT_NAME.search(name_key(chosen)))
    if not is_named and parts.keys() >= {"year", "month"}:
        differs = (entry.sample.numbers(parts["month"]) != days[chosen].dt.month()).drop_nulls()
        is_doubtful |= differs.sum() > _MOST_SLIPS * len(differs)
    if is_doubtful and "year" in parts and ("month" in parts or is_one_day(chosen)):
        entry.switch_off("date", f"{chosen} is not the day of the crash")
        entry.columns |= parts
    elif is_doubtful:
        entry.ask(f"{chosen} dates the crashes, but it may be the day of the report or the export. Confirm that.")


def _settle_crash_time(entry: Entry) -> None:
    if "time" not in entry.columns:
        return
    column = entry.columns["time"] = min(entry.candidates["time"], key=_is_office)
    if not _is_office(column):
        return
    if "date" in entry.columns and (clocks_of(entry.sample, entry.columns["date"]) > 0).any():
        entry.switch_off("time", "the date has the time of the crash")
    else:
        entry.ask(f"{column} times the crashes, but it may be the time of the report or the call. Confirm that.")


def _settle_half_day(entry: Entry) -> None:
    """Beside a 24-hour clock, AM and PM name a peak or a shift."""
    clock = entry.columns.get("time") or entry.columns.get("date")
    if "am_pm" in entry.columns:
        seconds = clocks_of(entry.sample, clock) if clock else pl.Series([], dtype=pl.Int64)
        if not seconds.count() or (seconds >= 13 * 3600).sum() > _MOST_SLIPS * len(seconds):
            entry.switch_off("am_pm", "no time is on a 12-hour clock")


def _settle_severity(entry: Entry) -> None:
    """A scale with a word for death is one of injury. Another may grade the damage or the delay."""
    if "severity" not in entry.columns:
        return

    def levels(column: str) -> set[str | None]:
        return {meaning_of("severity", code) for code in entry.codes_of(column)}

    column = entry.columns["severity"]
    of_crash = [
        name for name in entry.candidates["severity"] if not vocabulary.ONE_PERSON_NAME.fullmatch(name_key(name))
    ]
    fatal = [name for name in of_crash if "K" in levels(name)]
    if "K" not in levels(column) and fatal:
        column = entry.columns["severity"] = fatal[0]
    elif of_crash and column not in of_crash:
        column = entry.columns["severity"] = of_crash[0]
    if entry.columns.get("crash_type") == column:
        entry.switch_off("crash_type", "it holds the severity")
        if others := [name for name in entry.candidates["crash_type"] if name != column]:
            entry.switched_off.pop("crash_type", None)
            entry.columns["crash_type"] = others[0]


def _settle_model_year(entry: Entry) -> None:
    """Crashes are spread evenly over a few years. Model years tail off over decades."""

    def is_model_year(column: str) -> bool:
        years = entry.sample.numbers(column)
        years = years.filter(years.is_between(1900, 2100))
        if len(years) < FEWEST_TO_TELL or vocabulary.EVENT_NAME.search(name_key(column)):
            return False
        first, last = years.quantile(0.01) or 0, years.quantile(0.99) or 0
        has_make = any(
            re.fullmatch("(veh|vehicle)?(make|model)", name_key(name)) for name in entry.sample.cells.columns
        )
        return last - first >= _SHORTEST_FLEET_YEARS and (
            has_make or (years < (first + last) / 2).sum() < len(years) / 3
        )

    if "year" not in entry.columns or not is_model_year(column := entry.columns["year"]):
        return
    if others := [name for name in entry.candidates["year"] if not is_model_year(name)]:
        entry.columns["year"] = others[0]
    else:
        entry.misfits.add("date")
        entry.switch_off("year", "it spans decades, as model years do")
        entry.ask(
            f"{column} spans decades, as vehicles' model years do, so it does not date the crashes. Confirm that."
        )
    if entry.feed == "vehicles":
        entry.columns.setdefault("model_year", column)


def _settle_crash_id(entry: Entry) -> None:
    """The rows of one crash share its id, and rows that share an id are one crash."""
    sample = entry.sample
    moment, place = ([entry.columns[name] for name in names if name in entry.columns] for names in (_MOMENT, _PLACE))
    if not moment or not place or sample.cells.height < FEWEST_TO_TELL:
        return
    rows = pl.select(
        moment=pl.struct(map(sample.text, dict.fromkeys(moment))).hash(),
        place=pl.struct(map(sample.text, dict.fromkeys(place))).hash(),
    )
    if _find_shared_id(entry, rows) or "crash_id" not in entry.columns:
        return
    named = [column for column in entry.candidates["crash_id"] if not _counts_rows(entry, column)]
    # An amended report may have a number of its own beside its crash's.
    sound = {column: count for column in named if (count := _crashes_by_id(rows, sample.text(column)))}
    if sound:
        entry.columns["crash_id"] = min(sound, key=sound.__getitem__)
    elif named:
        _qualify_reused_id(entry, rows, named[0])
    else:
        entry.switch_off("crash_id", "it only numbers the rows")


def _crashes_by_id(rows: pl.DataFrame, *parts: pl.Series) -> int | None:
    """How many crashes these ids make; None if rows of other moments and places share them."""
    ids = pl.select(pl.concat_str(parts, separator="/")).to_series()
    groups = rows.with_columns(id=ids).drop_nulls().group_by("id").agg(pl.all().n_unique(), pl.len())
    moved = groups.filter(pl.col("moment") > 1)
    strangers = moved.filter(pl.col("place") > 1)["len"].sum()
    is_sound = strangers <= _MOST_SLIPS * ids.count() and moved["len"].sum() <= _MOST_AMENDED * ids.count()
    return groups.height + ids.null_count() if is_sound else None


def _find_shared_id(entry: Entry, rows: pl.DataFrame) -> bool:
    """In a table with a row for each vehicle or person, the column that the rows of a crash share, by any name."""
    events, most = rows.n_unique(), (1 - _LEAST_REPEATS) * rows.height
    if events >= most:
        return False
    sample, named = entry.sample, entry.candidates.get("crash_id", [])
    others = sorted(entry.unused(), key=lambda column: not vocabulary.ID_NAME.fullmatch(name_key(column)))
    for column in dict.fromkeys(named + others):
        is_code = column in named or sample.text(column).str.contains(r"^[\w{}/-]*\d[\w{}/-]*$").all()
        if is_code and 0.9 * events <= (_crashes_by_id(rows, sample.text(column)) or 0) < most:
            entry.columns["crash_id"] = column
            return True
    has_days = "day" in entry.columns or (
        "date" in entry.columns and (sample.dates(entry.columns["date"])["precision"] == "day").any()
    )
    if has_days and not any(sample.text(column).n_unique() < most for column in named):
        entry.ask(
            f"{1 - events / rows.height:.0%} of its rows have the date and place of another, and no column gives "
            "them one id. Each counts as a crash. If there is a row for each vehicle or person, derive crash_id "
            "from the date, the time and the place."
        )
    return False


def _qualify_reused_id(entry: Entry, rows: pl.DataFrame, column: str) -> None:
    """Report numbers often start again in each year, or with each agency."""
    sample, ids = entry.sample, entry.sample.text(column)
    entry.columns["crash_id"] = column
    if "date" in entry.columns or "year" in entry.columns:
        day = entry.columns.get("date")
        years = sample.dates(day, every_row=True)["date"].dt.year() if day else entry.numbers("year")
        if years.count() and _crashes_by_id(rows, ids, years):
            entry.options["ids_restart_yearly"] = Line(True, "other years have other crashes with the same ids")
            return
    for issuer in entry.unused():
        if vocabulary.ISSUER_NAME.fullmatch(name_key(issuer)) and _crashes_by_id(rows, sample.text(issuer), ids):
            entry.derive("crash_id", "{} || '-' || {}", [issuer, column], f"each {issuer} numbers its own reports")
            return
    entry.switch_off("crash_id", "crashes of other days and places share its values")
    entry.ask(
        f"{column} is not read as crash_id, because crashes of other days and places share its values. Each row "
        "counts as a crash. If it is unique together with another column, join the two under [crashes.derived]."
    )


def _counts_rows(entry: Entry, column: str) -> bool:
    """The next export would give its numbers to other crashes."""
    numbers = entry.sample.numbers(column)
    steps = numbers.diff().drop_nulls()
    is_bare = vocabulary.ROW_NUMBER_NAME.fullmatch(name_key(column))
    return bool(is_bare) and (numbers <= 1).any() and (steps == 1).sum() > 0.9 * len(steps)


def _settle_aadt(entry: Entry) -> None:
    if "aadt" not in entry.columns:
        forecast = entry.found_unasked.get("aadt", "")
        if (year_in_name(forecast) or 0) > date.today().year:
            entry.switch_off("aadt", f"{forecast} is a forecast")
            entry.ask(f"{forecast} is a forecast, so it is not read. Add the counted AADT.")
        return
    chosen, others = entry.columns["aadt"], entry.candidates["aadt"][1:]

    def pattern(column: str) -> str:
        return re.sub(r"(?<![0-9])[0-9]{2}$", "{yy}", YEAR_IN_NAME.sub("{year}", column, count=1))

    if years := [column for column in others if pattern(column) == pattern(chosen)]:
        entry.yearly_columns["aadt"] = pattern(chosen)
        entry.read_by_expressions.update(years)
        entry.switch_off("year", "the AADT's columns give the years")
    rivals = [
        column
        for column in others
        if column not in years
        and not vocabulary.VAGUE_AADT_NAME.fullmatch(name_key(column))
        and (year_in_name(column) or name_key(chosen) != "aadt")
        and (entry.sample.numbers(column) != entry.numbers("aadt")).any()
    ]
    if vocabulary.VAGUE_AADT_NAME.fullmatch(name_key(chosen)):
        entry.ask(
            f"{chosen} is read as the AADT. Confirm that it is a day's traffic, not an hour's or a whole count's."
        )
    elif rivals:
        entry.ask(
            f"{chosen} is read as the AADT, and {some_of(rivals)} not. Confirm that it is today's traffic, both ways. "
            'Columns for several years can all be read, with a pattern such as aadt = "AADT_{year}".'
        )


def _segments(entry: Entry, **more: pl.Series) -> pl.DataFrame:
    """A point counts as a very short segment. Counties may share a route's number."""
    if entry.is_count_points:
        place = [entry.numbers(name) // size for name, size in _STATION_SIZE.items() if name in entry.columns]
        point = entry.sample.cells.select(place or entry.columns.get(GEOMETRY, GEOMETRY)).hash_rows().cast(pl.String)
        return pl.select(route=point, start=0.0, stop=1.0).with_columns(**more).drop_nulls()
    route = [entry.sample.text(column).fill_null("") for column in entry.candidates.get("state", [])[:1]]
    route.append(entry.sample.text(entry.columns["route_id"]))
    if entry.is_linear:
        ends = [entry.numbers(name).alias(name) for name in ("from_measure", "to_measure")]
    else:
        ends = [entry.numbers("measure").alias("from"), (entry.numbers("measure") + 0.001).alias("to")]
    start, stop = pl.min_horizontal(ends), pl.max_horizontal(ends)
    return (
        pl.select(route=pl.concat_str(route, separator="/"), start=start, stop=stop).with_columns(**more).drop_nulls()
    )


def _is_placed(entry: Entry) -> bool:
    return "route_id" in entry.columns and (entry.is_linear or "measure" in entry.columns)


def _settle_inventory_year(entry: Entry) -> None:
    """The years of an inventory describe the same roads again. The year of a count or of construction does not."""
    if "year" not in entry.columns or not _is_placed(entry) or entry.holds_items:
        return
    column = entry.columns["year"]
    rows = _segments(entry, year=entry.numbers("year"))
    if rows.is_empty():
        return
    if (rows["year"] > date.today().year + 1).any() and "aadt" in entry.columns:
        entry.ask_for_filter(
            f"{column} has years to come, so {entry.columns['aadt']} may be a forecast. Keep only counted traffic.",
            f"coalesce({quoted(column)}, 0) <= {date.today().year}",
        )
    lengths = [covered_length(part)[0] for part in rows.sort("year").partition_by("year")]
    whole = covered_length(rows)[0]
    is_of_count = vocabulary.COUNT_YEAR_NAME.fullmatch(name_key(column))
    if len(lengths) > 1 and sum(lengths) - whole <= _LEAST_DESCRIBED_AGAIN * (sum(lengths) - max(lengths)):
        entry.switch_off("year", "each segment has one year, as of a count or of construction, and all are in use")
    elif is_of_count and len(lengths) > 1:
        entry.site_options["extent"] = Line("all_years", "a road stays in the network in a year without a count")
    elif is_of_count and entry.repeats_places:
        entry.switch_off("year", "the files' names give the years")


def _settle_count_direction(entry: Entry) -> None:
    """Only where a place has a row for each direction does a row count one. Elsewhere it is the route's heading."""
    if "direction" not in entry.columns:
        return
    column = entry.columns["direction"]
    if "aadt" not in entry.columns or not (_is_placed(entry) or entry.is_count_points):
        entry.switch_off("direction", "the layer has no AADT")
        return
    year = (
        entry.numbers("year").fill_null(0)
        if "year" in entry.columns
        else pl.zeros(entry.sample.cells.height, eager=True)
    )
    rows = _segments(entry, way=entry.sample.text(column), aadt=entry.numbers("aadt"), year=year)
    rows = rows.with_columns(route=pl.format("{}/{}", "route", "year"))
    each_way = sum(covered_length(part)[0] for part in rows.partition_by("way"))
    is_bound = entry.is_count_points and rows["way"].str.contains(ONE_BOUND).any()
    # Near a corner, a few stations of different streets lie together.
    if each_way <= (1.1 if entry.is_count_points else 1.001) * covered_length(rows)[0] and not is_bound:
        entry.switch_off("direction", "no place has a row for each direction")
        return
    counts = entry.codes_of(column)
    pairs = rows.group_by("route", "start", "stop").agg(pl.col("way", "aadt").n_unique()).filter(pl.col("way") > 1)
    usual = usual_words(ROADS.field("direction"))
    more = {code: meaning_of("direction", code) for code in sorted(counts) if code_key(code) not in usual}
    if not counts or not all(more.values()):
        doubt = f"Its codes are not understood: {listed(counts)}. If each row counts one direction"
    elif pairs.height and (pairs["aadt"] == 1).all():
        doubt = "Both have the same AADT, which is read as the total. If it is half of the total"
    else:
        for code, meaning in more.items():
            way = "both" if name_key(code) == "ambos" else str(meaning)
            entry.codes.setdefault("direction", {}).setdefault(way, []).append(code)
        return
    entry.switch_off("direction", "it is not certain that a row counts one direction")
    entry.ask(f"A place has a row for each {column}. {doubt}, map it as direction, and the two are added up.")


def _settle_lane_number(entry: Entry) -> None:
    """In a table with a row for each lane, one segment has lanes 1, 2, 3."""
    if "lanes" not in entry.columns or not _is_placed(entry) or entry.holds_items:
        return
    rows = _segments(entry, lane=entry.numbers("lanes"))
    lane = pl.col("lane")
    counts_up = rows.group_by("route", "start", "stop").agg((lane.n_unique() == lane.max()) & (lane.max() > 1))["lane"]
    if counts_up.sum() > len(counts_up) / 2:
        column = entry.columns["lanes"]
        entry.switch_off("lanes", "it numbers the lanes")
        entry.ask(f"{column} numbers the lanes of a segment, so it is not read as how many there are. Add that column.")


def _settle_running_total(entry: Entry) -> None:
    """An hour's rain falls as often as it rises. A gauge's total falls only when it is reset."""
    if "precipitation_in" not in entry.columns:
        return
    station = entry.sample.text(entry.columns["station_id"]) if "station_id" in entry.columns else pl.lit("")
    rain = pl.select(rain=entry.numbers("precipitation_in"), station=station).drop_nulls()
    steps = rain.select(step=pl.col("rain").diff().over("station"), rain="rain").filter(pl.col("rain") > 0).drop_nulls()
    # One value that lasts is a stuck gauge, which the readers name.
    steps = steps.filter(pl.col("rain") != pl.col("rain").mode().min())
    if (
        steps.height >= FEWEST_TO_TELL
        and (steps["step"] < 0).sum() < _MOST_SLIPS * steps.height < (steps["step"] == 0).sum()
    ):
        column = entry.columns["precipitation_in"]
        entry.switch_off("precipitation_in", "it is a running total")
        entry.ask(
            f"{column} seldom falls, as a running or daily total does, so it is not read. Export each hour's own."
        )
