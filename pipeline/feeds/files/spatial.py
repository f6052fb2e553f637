"""GeoJSON, shapefiles, GeoPackages and file geodatabases, through GDAL."""

import re
import tempfile
import warnings
from pathlib import Path

import polars as pl

from roadrisk.pipeline.feeds.files.excel import chosen_parts
from roadrisk.pipeline.feeds.files.projection import geometry_in_degrees
from roadrisk.pipeline.feeds.files.raw import (
    GEOMETRY,
    RawTable,
    Request,
    distinct_names,
    row_numbers,
    unreadable,
)
from roadrisk.pipeline.feeds.files.truncation import refuse_flagged_download, refuse_missing_features
from roadrisk.pipeline.feeds.names import name_key
from roadrisk.schemas.errors import DropRefusedError

# GDAL picks its driver by content, and some drivers follow links to other files or servers.
_SIGNATURES = {".shp": b"\x00\x00\x27\x0a", ".gpkg": b"SQLite format 3\x00"}
_DBASE_VERSIONS = b"\x03\x04\x05\x30\x31\x83\x8b\xf5"
_CURVED_WKB_TYPES = range(8, 13)  # CircularString to MultiSurface
_QUOTED_COORDINATE = re.compile(rb'"coordinates"\s*:\s*\[[\s\[]*"')
_LINKED_CRS = re.compile(rb'"crs"\s*:\s*\{[^{}]*(?:\{[^{}]*\}[^{}]*)?"type"\s*:\s*"(?:link|url)', re.IGNORECASE)


def read_geojson(path: Path, content: bytes, name: str, request: Request) -> list[RawTable]:
    if not content:
        return [RawTable(name)]
    refuse_flagged_download(content, path, name)
    if not content.startswith(b"{") or b'"features"' not in content:
        raise DropRefusedError(
            f"{name} is neither a collection of GeoJSON features nor a list of records.", "Export it as GeoJSON or CSV."
        )
    if _LINKED_CRS.search(content):
        raise DropRefusedError(
            f"{name} gives its coordinate system as a link, which is not followed.", "Export it in WGS 84."
        )
    with tempfile.TemporaryDirectory(prefix="roadrisk-") as folder:
        copy = Path(folder, "features.json")
        copy.write_bytes(content)
        driver = "ESRIJSON" if b'"esriGeometry' in content[:4096] else "GeoJSON"
        options = {"DATE_AS_STRING": "YES"} if driver == "GeoJSON" else {}
        tables = _read_layers(f"{driver}:{copy}", name, request, None, options)
    if driver == "GeoJSON":
        _refuse_skipped_features(content, tables)
        refuse_missing_features(content, path, name)
    return tables


def _refuse_skipped_features(content: bytes, tables: list[RawTable]) -> None:
    """GDAL passes over a feature whose type is misspelt, and a shape whose coordinates are text."""
    # Every feature has both of these keys.
    written = min(content.count(b'"geometry":'), content.count(b'"properties":') - content.count(b'"crs":'))
    for table in tables:
        if table.cells.width and len(table.rows) < written:
            raise unreadable(
                table.name, "GeoJSON", f'only {len(table.rows):,} of its {written:,} features have the type "Feature"'
            )
        lacks_shapes = GEOMETRY in table.cells and table.cells[GEOMETRY].has_nulls()
        if lacks_shapes and (quoted := _QUOTED_COORDINATE.search(content)):
            raise DropRefusedError(
                f"{table.name} has coordinates in quotes, as on line {content.count(10, 0, quoted.end()) + 1:,}.",
                "GeoJSON needs them as numbers. Take the quotes away, or export it from a GIS.",
            )


def read_dataset(path: Path, name: str, request: Request) -> list[RawTable]:
    suffix = path.suffix.lower()
    if path.is_file():
        with path.open("rb") as file:
            head = file.read(16)
        if not (
            head[:1] and head[0] in _DBASE_VERSIONS
            if suffix == ".dbf"
            else head.startswith(_SIGNATURES.get(suffix, b"?"))
        ):
            raise unreadable(name, f"a {suffix} file", "it is empty or in another format")
    if suffix == ".shp":
        for companion in (".shx", ".dbf"):
            if not any(path.with_suffix(spelling).exists() for spelling in (companion, companion.upper())):
                raise DropRefusedError(
                    f"The shapefile {name} lacks its {companion} file.", "Copy all the files that share its name."
                )
    encoding = {"ENCODING": request.source.encoding} if request.source.encoding and suffix in (".shp", ".dbf") else {}
    return _read_layers(path.resolve(), name, request, request.source.layer, encoding)


def _read_layers(
    path: Path | str, name: str, request: Request, wanted: str | None, options: dict[str, str]
) -> list[RawTable]:
    import pyogrio
    from pyogrio.errors import DataLayerError, DataSourceError

    try:
        # GDAL remarks on harmless things, such as M values or a GeoPackage's version.
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            layers = [str(layer) for layer, _ in pyogrio.list_layers(path)]
            return [
                _read_layer(path, layer, f"{name}/{layer}" if len(layers) > 1 else name, request, options)
                for layer in chosen_parts(layers, wanted, name, "layer")
            ]
    except (DataLayerError, DataSourceError, ValueError, OSError, pl.exceptions.PolarsError) as error:
        raise unreadable(name, "a GIS file", str(error).replace(str(path), name)) from None


def _read_layer(path: Path | str, layer: str, name: str, request: Request, options: dict[str, str]) -> RawTable:
    import pyogrio

    about = pyogrio.read_info(path, layer=layer, **options)
    fields = [str(field) for field in about["fields"]]
    header = distinct_names([GEOMETRY, *fields])[1:]
    positions = request.positions(header, name)
    has_shapes = about["geometry_type"] is not None and (request.wanted is None or GEOMETRY in request.wanted)
    if request.wanted is not None and not request.matches(header) and not (has_shapes and request.shapes_suffice):
        return RawTable(name, header)
    columns = [fields[index] for index in positions]
    # As typed values, GDAL would call a GeoPackage's local times UTC.
    meta, table = pyogrio.read_arrow(
        path, layer=layer, columns=columns, read_geometry=has_shapes, datetime_as_string=True, **options
    )
    if table.num_rows < about["features"] and about["driver"] != "ESRI Shapefile":
        raise unreadable(name, "a GIS file", f"only {table.num_rows:,} of {about['features']:,} features are there")
    cells = {header[index]: _plain(pl.Series(table[fields[index]])) for index in positions}
    overruled = has_shapes and about["driver"] == "ESRI Shapefile" and _overrules(meta["crs"], header, request)
    if has_shapes:
        shapes = table[meta["geometry_name"] or "wkb_geometry"].to_pylist()
        if any(map(_has_arcs, shapes)):
            # This reader turns arcs into short lines, but drops M values, so the other shapes stay as they are.
            lines = pyogrio.raw.read(path, layer=layer, columns=[], **options)[2]
            shapes = [line if _has_arcs(shape) else shape for shape, line in zip(shapes, lines, strict=True)]
        crs = request.source.crs if overruled else _crs(meta["crs"], about["driver"], request)
        cells[GEOMETRY] = geometry_in_degrees(pl.Series(shapes, dtype=pl.Binary), crs, name)
        header = (*header, GEOMETRY)
    return RawTable(name, header, pl.DataFrame(cells), row_numbers(table.num_rows), prj_overruled=overruled)


def _plain(cells: pl.Series) -> pl.Series:
    """GDAL hands over a property that mixes numbers, text or lists as JSON."""
    if not isinstance(cells.dtype, pl.BaseExtension):
        return cells
    stored = cells.ext.storage()
    return stored.str.replace(r'^"(.*)"$', "$1") if stored.dtype == pl.String else stored


def _has_arcs(wkb: bytes | None) -> bool:
    return bool(wkb and int.from_bytes(wkb[1:5], "little" if wkb[0] else "big") % 1000 in _CURVED_WKB_TYPES)


def _overrules(prj: str | None, header: tuple[str, ...], request: Request) -> bool:
    """Whether `crs` differs from a shapefile's .prj, and can be meant for nothing else."""
    source = request.source
    has_xy = "x" in {*source.columns, *source.derived, *map(name_key, header)}
    return bool(prj and source.crs and source.crs.upper() != prj and request.is_only_file and not has_xy)


def _crs(declared: str | None, driver: str, request: Request) -> str | None:
    """A file's own word wins, but GDAL reports WGS 84 for any GeoJSON that says nothing."""
    assumed = declared is None or "Undefined" in declared or (driver == "GeoJSON" and declared == "EPSG:4326")
    has_xy = "x" in request.source.columns
    return (None if has_xy and declared else request.source.crs) if assumed else declared
