"""`corridors.parquet`."""

from roadrisk.schemas.fields.field import Field, Table

CORRIDORS = Table(
    "corridors",
    "For each kind of crash, corridors that do not overlap, worst first, until they cover 15 % of the length.",
    (
        Field("crash_kind", "text", "all, ka, pedestrian or bicycle."),
        Field("corridor_rank", "integer", "1 is worst for that kind, by expected crashes per unit length."),
        Field("name", "text", "The road and its ends."),
        Field("route_id", "text", "The route."),
        Field("from_measure", "number", "Where it starts.", "measure unit"),
        Field("to_measure", "number", "Where it ends.", "measure unit"),
        Field("length", "number", "At least half a mile, unless its road is shorter.", "measure unit"),
        Field("observed_crashes", "integer", "Crashes of that kind over the history.", "crashes"),
        Field(
            "expected_crashes", "number", "Of that kind. An intersection counts for its worst corridor.", "crashes/year"
        ),
        Field("cumulative_length_share", "number", "The share of the network's length, down to this row."),
        Field("cumulative_crash_share", "number", "The share of its expected crashes of that kind."),
        Field("cumulative_observed_share", "number", "The share of its past ones."),
        Field("high_injury", "boolean", "Whether it is part of the high-injury network."),
        Field("geometry", "geometry", "The line, in longitude and latitude, where shapes are known."),
    ),
)
