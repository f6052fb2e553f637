"""Groups the listed rows into problems that an analyst can work through."""

import polars as pl

from roadrisk.pipeline.core.quoting import is_code
from roadrisk.pipeline.feeds.ledger import SOURCE_FILE, SOURCE_ROW
from roadrisk.schemas.record import Record

EXAMPLES = 3

# The first whose words are in the reason applies.
_REMEDIES = (
    ("over their limit", "Keep fewer with `filter` under [{feed}], or simplify their shapes."),
    ("from any street", "Check the coordinates and `crs`, or raise `street_tolerance_m` under [network]."),
    ("has no coordinates", "Fill in its place at the source."),
    ("follows no street", "Add the road to the layer, or leave its crashes out with `filter`."),
    ("not in the inventory", "Compare the ids with those under [[intersections]]."),
    ("at no intersection", "Add the roads, or the missing intersections."),
    ("neither an intersection_id", "Fill in its place at the source."),
    ("no intersection of the lines", "Check its position. A midblock signal needs no correction."),
    ("no id, name or place", "Give it an `intersection_id` or a position."),
    ("from its road", "Check its position and name. Unranked roads need no correction."),
    ("no road runs beside", "Check `crs`. Unranked roads need no correction."),
    ("no measures to place", "Give these rows lines or coordinates."),
    ("no base layer of roads", "Add the roads, or take this feed out."),
    ("lies on no site", "Check its route and measures, its intersection's id or its position. It is not evaluated."),
    ("not a line", "Export the streets' centrelines, or leave other shapes out with `filter` under [[roads]]."),
    ("crash_count is blank", 'If a blank means none, derive it, such as crash_count = "coalesce(crashes, 0)".'),
    ("crash_count is", "Map the column that counts one place's crashes in one period, not an average or a total."),
    ("neither an id", "Fill in its id, its position, or its route and measure at the source."),
    ("has no coordinates", "Locate the crash at the source, from its street names or address."),
    ("neither an intersection_id", "Fill in its place at the source."),
    ("not in the inventory", "Add the intersection to the inventory, or correct the crash's `intersection_id`."),
    ("at no intersection", "Nothing is wrong if these are between intersections. To rank those too, add the roads."),
    ("from any street", "Add the roads that the layer lacks, or raise `street_tolerance_m` under [network]."),
    ("from any road", "Check the position and `crs`. Counts on roads that you do not rank need no correction."),
    ("follows no street", "Add that road to the streets, or leave its crashes out with `filter` under [crashes]."),
    ("runs beside the line", "Check the layer's coordinate system. Roads that you do not rank need no correction."),
    ("no measures to place", "Give these rows lines or positions in place of measures."),
    ("leads nowhere", "Nothing is lost."),
    ("stand-in for unknown", "Fill in the real value at the source."),
    ("code for unknown", "Add it to `missing_values` under [{feed}]."),
    ("seems to", "Check the instrument, and leave out the hours that it did not measure."),
    ("lacks some of", "Check the instrument, and leave out the hours that it did not measure."),
    ("outside the US", "Add the rain of Open-Meteo or of the national weather service."),
    ("without probes", "Export again without the filled-in periods."),
    ("reference speed", "Export again without the filled-in periods."),
    ("casualty counts show", "It was raised. Correct the severity or the counts at the source."),
    ("time stands for unknown", "The crash still counts. Leave an unknown time blank."),
    ("more cells than the header", "Put quotes around cells that hold the delimiter, or export with another."),
    ("file ends in the middle", "The file was cut short. Export or copy it again."),
    ("aadt is blank", "Fill it in if you can. Meanwhile it comes from another year, or is imputed."),
    ("aadt is outside", "Correct it if you can. Meanwhile it comes from another year, or is imputed."),
    ("neither a route and measure", "Fill in its place at the source."),
    ("neither geometry nor markers", "Add the roads' lines or a markers feed, or map `route_id` and `measure`."),
    ("m from the road", "Check the coordinates and `crs`, or raise `snap_tolerance_m` under [network]."),
    ("out of line", "The route is drawn without it. Correct its position if the map looks wrong there."),
    ("about as near", "Give these rows a route, or a route and a measure."),
    (
        "code for not counted",
        "List it as `missing` under [{feed}.codes.aadt]. Another year's is used, or it is imputed.",
    ),
    ("only planned", "If the road is open, correct its `facility_type`."),
    ("second carriageway", "Add the roads' lines, or give both carriageways ids that differ only in a direction."),
    ("is a placeholder", "The coordinates are used. List the measure as `missing` under [{feed}.codes.measure]."),
    ("over a mile from", "The route and measure are used. Correct whichever is wrong at the source."),
    ("is a default", "Locate them at the source. If the place is real, set `check_piles = false` under [network]."),
    (
        "base layer",
        "Compare the ids and measures with the base layer's. Roads that you do not rank need no correction.",
    ),
    ("is blank", "Fill it in at the source, or leave such rows out with `filter` under [{feed}]."),
    ("is not one of", "List the agency's codes under [{feed}.codes.{field}], and those for unknown as `missing`."),
    ("neither yes nor no", "List the codes as `true` and `false` under [{feed}.codes.{field}]."),
    ("in the future", "Correct the date at the source."),
    ("is not a date", "Correct it at the source. If day and month are the other way round, set `date_order`."),
    ("is not a time", "Correct it at the source, or list it as `missing` under [{feed}.codes.{field}]."),
    ("is not a number", "Correct it at the source, or add the spelling to `missing_values` under [{feed}]."),
    ("is not a shape", "Check the geometry, and `crs` under [{feed}]."),
    ("itude is outside", "For projected coordinates, map `x` and `y` and set `crs` under [{feed}]."),
    (
        "is outside",
        "If the file has another unit, set it under [{feed}.units]. If the value stands for unknown, list it as "
        "`missing` under [{feed}.codes.{field}]. Else correct it.",
    ),
    ("from and to were swapped", "They were put in order. Correct them at the source."),
    ("has no length", "Nothing is lost. For point events, map `measure` in place of from and to."),
    ("were swapped", "They were put right. Check which column is mapped to which."),
    ("wrong sign", "It was put right. West and south are negative."),
    ("position is 0, 0", "Leave an unknown position blank."),
    ("rounded by a spreadsheet", "Export the ids as text. Until then amendments to these crashes count twice."),
)


class Example(Record):
    file: str
    row: int | None
    value: str | None
    rows_alike: int
    """How many of the problem's rows have this value."""

    def __str__(self) -> str:
        value = "" if self.value is None else f" (`{' '.join(self.value.split())[:60]}`)"
        return self.file + ("" if self.row is None else f" row {self.row}") + value


class Problem(Record):
    feed: str
    outcome: str
    """rejected, off_network, ambiguous, set_missing or repaired."""
    field: str | None
    reason: str
    count: int
    examples: list[Example]
    remedy: str

    def examples_for_notices(self) -> list[Example]:
        """Without the values that are free text or report numbers."""
        return [
            example
            if self.field != "crash_id" and is_code(example.value or "", example.rows_alike)
            else example.model_copy(update={"value": None})
            for example in self.examples
        ]


def group_problems(listed: pl.DataFrame) -> list[Problem]:
    """`Ledger.listed()` by feed and reason: rejected rows first, then the most frequent. Examples differ in value."""
    key = ("feed", "outcome", "field", "reason")
    example = pl.struct(file=SOURCE_FILE, row=SOURCE_ROW, value="raw_value", rows_alike="rows_alike")
    telling = pl.col("raw_value").is_first_distinct() | pl.col("raw_value").is_null()
    listed = listed.with_columns(rows_alike=pl.len().over(*key, "raw_value"))
    groups = listed.group_by(key).agg(count=pl.len(), examples=example.filter(telling).head(EXAMPLES))
    groups = groups.sort(pl.col("outcome") != "rejected", -pl.col("count").cast(pl.Int64), *key)
    return [
        Problem(**group, remedy=_remedy(group["feed"], group["field"], group["reason"]))
        for group in groups.iter_rows(named=True)
    ]


def _remedy(feed: str, field: str | None, reason: str) -> str:
    remedy = next((text for words, text in _REMEDIES if words in reason), None)
    return (remedy or "Check these rows of the {feed}, and correct them at the source if they are wrong.").format(
        feed=feed, field=field
    )
