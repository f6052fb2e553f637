"""One batch of cells to a checked table with our names, types and units."""

from dataclasses import replace

import polars as pl

from roadrisk.pipeline.feeds.files.projection import point_degrees, to_degrees
from roadrisk.pipeline.feeds.intake import Intake
from roadrisk.pipeline.feeds.ledger import ROW, SOURCE_FILE, SOURCE_ROW
from roadrisk.pipeline.feeds.load.batches import FAULT, NAME_YEAR, NOT_DATA, NOT_DRIVER, TOTAL_LABEL, Batch
from roadrisk.pipeline.feeds.load.coordinates import correct_positions
from roadrisk.pipeline.feeds.load.merging import in_years_that_name_one, merged, only_if_whole
from roadrisk.pipeline.feeds.load.moments import DATE_PRECISION, crash_moments, instants, project_dates
from roadrisk.pipeline.feeds.load.parse import CellParser, Parsed
from roadrisk.pipeline.feeds.load.summaries import CRASH_COUNT, with_totals_marked, without_counts_of_people
from roadrisk.pipeline.feeds.names import name_key
from roadrisk.pipeline.feeds.quality.rules import apply_rules
from roadrisk.pipeline.feeds.values.cells import as_text
from roadrisk.pipeline.feeds.values.dates import split_stamps
from roadrisk.schemas.errors import ConfigurationError
from roadrisk.schemas.fields.field import Field
from roadrisk.schemas.settings.feeds import Source, TimedSource

_UNREADABLE = {
    "number": "is not a number",
    "integer": "is not a number",
    "boolean": "is neither yes nor no",
    "date": "is not a date",
    "time": "is not a time of day",
    "timestamp": "is not a date and time that exists",
    "geometry": "is not a shape in longitude and latitude",
}
# A row without an AADT still has its length and its other values, and the AADT can be imputed.
_REPORTED_BUT_KEPT = "aadt"
_VITAL_WITHOUT_MEASURES = {"roads": ("geometry",), "volumes": ("latitude", "longitude")}


def convert(batch: Batch, intake: Intake, title: str) -> pl.DataFrame:
    source = batch.mapping.source
    feed = source.table.name
    is_summary = feed == "crashes" and CRASH_COUNT in batch.mapping.names
    if is_summary:
        intake.ledger.count_summary_rows(feed, batch.cells)
    else:
        intake.ledger.count_read(feed, batch.cells.height)
    parser = CellParser(batch, _rows_to_use(batch, source, intake), intake)
    parts: dict[Field, list[Parsed]] = {}
    for position, binding in enumerate(batch.mapping.bindings):
        parts.setdefault(binding.field, []).append(parser.parse(position))
    columns = {field.name: merged(field, parsed) for field, parsed in parts.items()}
    columns = _put_together(columns, parser, batch, source, intake)
    if is_summary:
        columns = without_counts_of_people(columns, source, intake.notices)
    table = parser.cells.select(SOURCE_FILE, SOURCE_ROW, NOT_DATA).with_columns(
        *(parsed.values.alias(name) for name, parsed in columns.items()),
        *(parsed.written.alias(_written(name)) for name, parsed in columns.items()),
    )
    fields = [field for field in source.fields if field.name in columns]
    if is_summary:
        fields = [replace(field, required=field.required or field.name == CRASH_COUNT) for field in fields]
        count = pl.col(CRASH_COUNT)
        table = table.with_columns(pl.when(count == count.round()).then(count))
        return with_totals_marked(check_table(table, fields, feed, intake, title), batch.mapping)
    if batch.mapping.by_position:
        fields = [replace(field, required=field.name in _VITAL_WITHOUT_MEASURES[feed]) for field in fields]
        if feed == "volumes":
            # A station is counted in few of the years for which its table has a column.
            is_uncounted = pl.col(_written("aadt")).is_null()
            intake.ledger.set_aside(feed, table.filter(is_uncounted), "filtered")
            table = table.filter(~is_uncounted)
    return check_table(table, fields, feed, intake, title)


def check_table(table: pl.DataFrame, fields: list[Field], feed: str, intake: Intake, title: str) -> pl.DataFrame:
    """Rejects the rows that fail the suite in a required field, and blanks the other values that fail it."""
    ledger = intake.ledger
    table = table.with_columns(
        *(pl.col(field.name).alias(_written(field.name)) for field in fields if _written(field.name) not in table),
        *([] if NOT_DATA in table else [pl.lit(False).alias(NOT_DATA)]),
    )
    table = _without_totals(table, fields, feed, intake)
    for prefix in ("", "start_", "end_"):
        if f"{prefix}latitude" in table:
            table = correct_positions(table, prefix, intake.extent, feed, ledger)
    if "from_measure" in table or "measure" in table:  # Most streets have never been counted.
        fields = [replace(field, required=True) if field.name == _REPORTED_BUT_KEPT else field for field in fields]
    faults = _faults(table, fields, intake, title)
    vital = [field.name for field in fields if _is_vital(field)]
    table = table.with_columns(fault.alias(_fault(name)) for name, fault in faults.items())
    for name in (name for name in vital if name in faults):
        unusable = pl.col(_fault(name)).is_not_null()
        rows = table.filter(unusable)
        ledger.set_aside(feed, rows, "rejected", pl.col(_fault(name)), name, pl.lit(as_text(rows[_written(name)])))
        table = table.filter(~unusable)
    for name in (name for name in faults if name not in vital):
        bad = pl.col(_fault(name)).is_not_null()
        rows = table.filter(bad)
        if name == "aadt" and "facility_type" in table:  # such rows carry no traffic of their own
            is_unranked = pl.col("facility_type").cast(pl.String).is_in(["non_inventory", "planned"]).fill_null(False)
            rows = rows.filter(pl.col("aadt").is_not_null() | ~is_unranked)
        ledger.note_values(feed, rows, "set_missing", pl.col(_fault(name)), name, pl.lit(as_text(rows[_written(name)])))
        table = table.with_columns(pl.when(~bad).then(name).alias(name))
    return table.select(
        *(pl.col(field.name).round().cast(pl.Int32) if field.kind == "integer" else field.name for field in fields),
        *([DATE_PRECISION] if DATE_PRECISION in table else []),
        SOURCE_FILE,
        SOURCE_ROW,
    )


def _written(name: str) -> str:
    return f"written {name}"


def _fault(name: str) -> str:
    return f"fault {name}"


def _rows_to_use(batch: Batch, source: Source, intake: Intake) -> pl.DataFrame:
    feed, ledger = source.table.name, intake.ledger
    cells = batch.cells
    broken = pl.col(FAULT).is_not_null()
    left_out = pl.col(NOT_DRIVER) | (broken & pl.col(NOT_DATA))
    ledger.set_aside(feed, cells.filter(left_out), "filtered")
    ledger.set_aside(feed, cells.filter(broken, ~left_out), "rejected", pl.col(FAULT))
    cells = cells.filter(~broken, ~left_out)
    if batch.mapping.row_filter is None or cells.is_empty():
        return cells
    kept = CellParser(batch, cells, intake).evaluate(batch.mapping.row_filter)
    if kept.dtype != pl.Boolean:
        raise ConfigurationError(
            f"`{feed}.filter` is not a condition.", "Write something that is true or false, such as status <> 'VOID'."
        )
    kept = kept.fill_null(False)
    ledger.set_aside(feed, cells.filter(~kept), "filtered")
    return cells.filter(kept)


def _put_together(
    columns: dict[str, Parsed], parser: CellParser, batch: Batch, source: Source, intake: Intake
) -> dict[str, Parsed]:
    """Fields that came in parts, as the fields themselves."""
    feed = source.table.name
    name_year = parser.cells[NAME_YEAR].cast(pl.Float64)
    if feed == "crashes":
        columns |= crash_moments(columns, parser, intake)
        days = columns["date"].values
        columns |= {name: in_years_that_name_one(flag, days) for name, flag in columns.items() if flag.is_worded}
        columns |= {"severity": only_if_whole(columns["severity"])} if "severity" in columns else {}
    elif isinstance(source, TimedSource):
        stamp = next(binding for binding in batch.mapping.bindings if binding.field.name == "time")
        columns["time"] = instants(
            columns, parser, source, intake, name_key(stamp.column or "").endswith(("utc", "gmt"))
        )
    elif feed == "projects":
        columns |= project_dates(columns, parser, source)
    elif feed == "volumes" and "date" in columns:
        written = columns["date"].values
        day = parser.dates(split_stamps(written)["day"])["date"]
        year = columns.get("year", Parsed(name_year, name_year))
        columns["date"] = Parsed(day, written)
        # Beside a column for each year, the date is only that of the last count.
        is_yearly = intake.ledger.has_copies(feed) and name_year.count()
        own = day.dt.year().cast(pl.Float64)
        columns["year"] = Parsed(name_year if is_yearly else own.fill_null(year.values), year.written)
        columns = {name: parsed for name, parsed in columns.items() if name != "date" or not is_yearly}
    elif "year" in source.table.names and name_year.count():
        year = columns.get("year", Parsed(name_year, name_year))
        columns["year"] = Parsed(year.values.fill_null(name_year), year.written)
    kept = {*source.table.names, DATE_PRECISION, *getattr(source, "own_features", ())}
    if feed == "volumes" and batch.mapping.by_position:
        kept |= {"latitude", "longitude", "date"}
    if feed == "crashes" and "severity" in columns and not columns["severity"].written.count():
        kept -= {"severity"}  # A blank column leaves the severity to the counts. One that is not understood does not.
    if "latitude" in kept:
        columns |= _positions(columns, source, parser.cells, intake)
    return {name: parsed for name, parsed in columns.items() if name in kept or feed == "roads"}


def _positions(columns: dict[str, Parsed], source: Source, cells: pl.DataFrame, intake: Intake) -> dict[str, Parsed]:
    """Latitude and longitude as given, else from x and y, else from a point."""
    found = []
    if "x" in columns:
        if source.crs is None:
            raise ConfigurationError(
                f"[{source.table.name}] maps `x` and `y` but has no `crs`.", 'Add it, such as crs = "EPSG:32100".'
            )
        x, y = columns["x"].values.to_numpy(), columns["y"].values.to_numpy()
        degrees = to_degrees(x, y, source.crs)
        degrees[(x == 0) & (y == 0)] = 0
        found.append((degrees, columns["x"].written, columns["y"].written))
    if points := columns.get("geometry"):
        degrees = point_degrees(points.values, or_middle=source.table.name in ("volumes", "intersections", "projects"))
        found.append((degrees, points.written, points.written))
    positions: dict[str, Parsed] = {name: columns[name] for name in ("longitude", "latitude") if name in columns}
    for degrees, *written in found:
        if positions:
            pairs = {name: used.values for name, used in positions.items()} | {"x": degrees[:, 0], "y": degrees[:, 1]}
            apply_rules("positions", source.table.name, cells[ROW].with_columns(**pairs).fill_nan(None), intake)
        for axis, name in enumerate(("longitude", "latitude")):
            new = Parsed(pl.Series(degrees[:, axis]).fill_nan(None), as_text(written[axis]))
            old = positions.get(name, new)
            positions[name] = Parsed(old.values.fill_null(new.values), as_text(old.written).fill_null(new.written))
    return positions


def _is_vital(field: Field) -> bool:
    return field.required and field.name != _REPORTED_BUT_KEPT


def _without_totals(table: pl.DataFrame, fields: list[Field], feed: str, intake: Intake) -> pl.DataFrame:
    lacking = pl.any_horizontal(pl.lit(False), *(pl.col(field.name).is_null() for field in fields if _is_vital(field)))
    no_data = pl.col(NOT_DATA) & (lacking | pl.lit(not any(map(_is_vital, fields))))
    if feed == "intersections" and "latitude" in table:
        no_data &= pl.col("latitude").is_null()
    labels = {"route_id", "intersection_id", "name"} if feed == "intersections" else {"route_id"}
    for label in labels & set(table.columns):
        no_data |= pl.col(label).str.contains(TOTAL_LABEL + r"\W*$").fill_null(False)
    intake.ledger.set_aside(feed, table.filter(no_data), "filtered")
    return table.filter(~no_data)


def _faults(table: pl.DataFrame, fields: list[Field], intake: Intake, title: str) -> dict[str, pl.Series]:
    """For each field that has bad values, what is wrong in each row."""
    faults: dict[str, pl.Series] = {}

    def record(name: str, rows: pl.Series, fault: str) -> None:
        if len(rows):
            column = faults.setdefault(name, pl.repeat(None, table.height, dtype=pl.String, eager=True))
            faults[name] = column.scatter(rows, f"{name} {fault}")

    for failure in intake.checker.failures(title, fields, table):
        rows = pl.Series(failure.rows)
        if (failure.field, failure.rule) == ("aadt", "present") and table.schema.get("facility_type") == pl.String:
            # A second carriageway's traffic is counted on the first, and an unbuilt road has none.
            rows = rows.filter(
                ~table["facility_type"].gather(rows).is_in(["non_inventory", "planned"]).fill_null(False)
            )
        record(failure.field, rows, failure.fault)
    for field in fields:
        unreadable = table[field.name].is_null() & table[_written(field.name)].is_not_null()
        fault = "is not a whole number" if field.name == CRASH_COUNT else _UNREADABLE.get(field.kind, "cannot be read")
        record(field.name, unreadable.arg_true(), fault)
    return faults
