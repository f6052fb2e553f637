"""The Highway Performance Monitoring System's layouts: one row per item and section, or one column per item."""

from dataclasses import replace

import polars as pl

from roadrisk.pipeline.feeds.files.raw import RawTable
from roadrisk.pipeline.feeds.ledger import SOURCE_FILE, SOURCE_ROW
from roadrisk.pipeline.feeds.names import name_key
from roadrisk.pipeline.feeds.values.cells import cleaned
from roadrisk.schemas.fields.field import Field

_ITEMS = {
    "aadt": ("AADT",),
    "aadt_combination": ("AADT_Combination",),
    "aadt_single_unit": ("AADT_Single_Unit",),
    "lanes": ("Through_Lanes",),
    "lane_width_ft": ("Lane_Width",),
    "shoulder_width_ft": ("Shoulder_Width_R",),
    "median_width_ft": ("Median_Width",),
    "median_type": ("Median_Type",),
    "speed_limit_mph": ("Speed_Limit",),
    "functional_class": ("F_System", "FSystem"),
    "area_type": ("Urban_Code", "Urban_ID"),
    "facility_type": ("Facility_Type",),
}
# HPMS gives a section's length in classes A to F. Each stands for its middle, but F is open and curve A is straight.
_CLASSES = {
    "curves": ("mean_curve_degree", (0.0, 4.5, 7.0, 11.2, 21.0, 28.0)),
    "grades": ("mean_grade_pct", (0.2, 1.5, 3.5, 5.5, 7.5, 8.5)),
}
FEATURES = (
    Field("access_control", "category", "Full, partial or no control of access."),
    Field("terrain_type", "category", "Level, rolling or mountainous."),
    Field("shoulder_type", "category", "Kind of shoulder."),
    *(
        Field(f"hpms {item}_{letter}", "number", "Length in the class.", low=0)
        for item in _CLASSES
        for letter in "abcdef"
    ),
)
"""Items that have no field in the registry, and go to the models as an agency's own features do."""
FEATURE_COLUMNS = {
    field.name: (item, f"{item}_ValueNumeric", f"{item}_VN", item[:10])
    for field in FEATURES
    for item in [field.name.removeprefix("hpms ")]
}
COLUMNS = {
    "from_measure": ("Begin_Point", "Begin_Poin", "BMP"),
    "to_measure": ("End_Point", "EMP"),
    "year": ("Year_Record", "Year_Recor", "Data_Year", "Begin_Date"),
    # The public release is a shapefile, whose names stop at ten characters.
    **{
        field: tuple(name for item in items for name in (item, f"{item}_ValueNumeric", f"{item}_VN", item[:10]))
        for field, items in _ITEMS.items()
    },
}
# Type 5 is a turning roadway or a collector-distributor road: like a ramp, it has its own traffic beside a mainline.
CODES = {
    "facility_type": {"mainline": ("1", "2", "3"), "ramp": ("4", "5"), "non_inventory": ("6",), "planned": ("7",)},
    "speed_limit_mph": {"missing": ("999",)},
    "access_control": {"full": ("1",), "partial": ("2",), "none": ("3",)},
    "terrain_type": {"level": ("1",), "rolling": ("2",), "mountainous": ("3",)},
}
NONE_CODE = "1"
"""Of Median_Type and Shoulder_Type."""
ITEM_KEY, VALUE_KEY = "dataitem", "valuenumeric"
RURAL_URBAN_CODE = 99999


def is_hpms(header: tuple[str, ...]) -> bool:
    keys = {name_key(name) for name in header}
    return "routeid" in keys and all(keys & set(map(name_key, COLUMNS[end])) for end in ("from_measure", "to_measure"))


def split_items(table: RawTable) -> dict[str, RawTable]:
    """A per-item table as one table for each item, whose value column takes the item's name; else nothing."""
    columns = {name_key(name): name for name in table.cells.columns}
    if not is_hpms(table.header) or ITEM_KEY not in columns or VALUE_KEY not in columns:
        return {}
    items = cleaned(table.cells[columns[ITEM_KEY]], {""}).str.to_uppercase().fill_null("UNNAMED ITEM")
    tables = {}
    for item in items.unique().sort():
        held = items == item
        taken = name_key(item) in {name_key(name) for name in table.header}
        renamed = {} if taken else {columns[VALUE_KEY]: item}
        tables[item] = replace(
            table,
            header=tuple(renamed.get(name, name) for name in table.header),
            cells=table.cells.filter(held).rename(renamed),
            rows=table.rows.filter(held),
            faults=None if table.faults is None else table.faults.filter(held),
        )
    return tables


def layer_of(item: str) -> str:
    """The six classes of curves, or of grades, make one layer."""
    stem = item.rpartition("_")[0]
    return stem if stem.lower() in _CLASSES else item


def with_class_means(table: pl.DataFrame) -> pl.DataFrame:
    """A section's mean curve and grade in place of its length in each class, be the classes columns or rows."""
    section = [name for name in ("route_id", "from_measure", "to_measure", "year", SOURCE_FILE) if name in table]
    for item, (feature, values) in _CLASSES.items():
        held = {
            name: value
            for letter, value in zip("abcdef", values, strict=True)
            if (name := f"hpms {item}_{letter}") in table
        }
        if not held:
            continue
        length = pl.sum_horizontal(*held).sum().over(section)
        total = pl.sum_horizontal(pl.col(name) * value for name, value in held.items()).sum().over(section)
        table = table.with_columns(pl.when(length > 0).then(total / length).round(6).alias(feature)).drop(*held)
        if set(table.columns) <= {*section, feature, "geometry", SOURCE_ROW}:
            table = table.unique(section, keep="first", maintain_order=True)
    return table


def area_types(urban_codes: pl.Series) -> pl.Series:
    """Every code but one names an urban area."""
    code = urban_codes.cast(pl.Float64, strict=False)
    area = pl.when(code == RURAL_URBAN_CODE).then(pl.lit("rural")).when(code > 0).then(pl.lit("urban"))
    return pl.select(area.otherwise(urban_codes)).to_series()
