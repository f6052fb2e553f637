"""What HPMS needs beyond its format file: a row for each item, lengths by class, and urban codes."""

from dataclasses import replace

import polars as pl

from roadrisk.pipeline.feeds.files.raw import RawTable
from roadrisk.pipeline.feeds.ledger import SOURCE_FILE, SOURCE_ROW
from roadrisk.pipeline.feeds.names import name_key
from roadrisk.pipeline.feeds.values.cells import cleaned

# HPMS gives a section's length in classes A to F. Each stands for its middle, but F is open and curve A is straight.
_CLASSES = {
    "curves": ("mean_curve_degree", (0.0, 4.5, 7.0, 11.2, 21.0, 28.0)),
    "grades": ("mean_grade_pct", (0.2, 1.5, 3.5, 5.5, 7.5, 8.5)),
}
NONE_CODE = "1"
"""Of Median_Type and Shoulder_Type."""
ITEM_KEY, VALUE_KEY = "dataitem", "valuenumeric"
RURAL_URBAN_CODE = 99999


def split_items(table: RawTable) -> dict[str, RawTable]:
    """A per-item table as one table for each item, whose value column takes the item's name; else nothing."""
    columns = {name_key(name): name for name in table.cells.columns}
    if ITEM_KEY not in columns or VALUE_KEY not in columns:
        return {}
    items = cleaned(table.cells[columns[ITEM_KEY]], {""}).str.to_uppercase().fill_null("UNNAMED ITEM")
    tables, taken = {}, set(map(name_key, table.header))
    for item in items.unique().sort():
        part, renamed = table.where(items == item), {} if name_key(item) in taken else {columns[VALUE_KEY]: item}
        header = tuple(renamed.get(name, name) for name in table.header)
        tables[item] = replace(part, header=header, cells=part.cells.rename(renamed))
    return tables


def layer_of(item: str) -> str:
    """The six classes of curves, or of grades, make one layer."""
    stem = item.rpartition("_")[0]
    return stem if stem.lower() in _CLASSES else item


def with_class_means(table: pl.DataFrame) -> pl.DataFrame:
    """A section's mean curve and grade in place of its length in each class, be the classes columns or rows."""
    section = [name for name in ("route_id", "from_measure", "to_measure", "year", SOURCE_FILE) if name in table]
    for item, (feature, values) in _CLASSES.items():
        by_class = zip((f"hpms_{item}_{letter}" for letter in "abcdef"), values, strict=True)
        if not (held := {name: value for name, value in by_class if name in table}):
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
