"""CSV files that are safe in a spreadsheet and keep their column types in a GIS."""

from collections.abc import Mapping
from pathlib import Path

import polars as pl
import polars.selectors as cs

# A spreadsheet runs a cell that starts so, even after blanks and inside quotes.
_FORMULA_START = r"^(\s*[=+\-@＝＋－＠]|[\t\r\n])"


def write_spreadsheet_csv(path: Path, table: pl.DataFrame) -> None:
    """Text that would run gets a leading apostrophe. The byte-order mark tells Excel that the file is UTF-8."""
    text = cs.string() | cs.categorical() | cs.enum()
    table.lazy().with_columns(text.cast(pl.String).str.replace(_FORMULA_START, "'$1")).sink_csv(
        path, include_bom=True, quote_style="non_numeric", float_scientific=False, time_format="%H:%M:%S"
    )


def write_event_tables(folder: Path, tables: Mapping[str, pl.DataFrame]) -> None:
    """Each CSV, and beside it its column types for GDAL and for ArcGIS, which would both read route 090 as 90."""
    lines = []
    for name, table in tables.items():
        table = table.with_columns(cs.boolean().cast(pl.Int8))
        write_spreadsheet_csv(folder / f"{name}.csv", table)
        gdal, odbc = zip(*map(_type_names, table.dtypes), strict=True)
        (folder / f"{name}.csvt").write_text(",".join(f'"{kind}"' for kind in gdal) + "\n", encoding="utf-8")
        lines += [f"[{name}.csv]", "Format=CSVDelimited", "ColNameHeader=True", "CharacterSet=65001", "DecimalSymbol=."]
        lines += [f"Col{n + 1}={column} {odbc[n]}" for n, column in enumerate(table.columns)]
    (folder / "schema.ini").write_text("\n".join([*lines, ""]), encoding="utf-8", newline="\r\n")


def _type_names(dtype: pl.DataType) -> tuple[str, str]:
    if dtype.is_integer():
        return "Integer", "Long"
    if dtype.is_float():
        return "Real", "Double"
    return "String", "Text"
