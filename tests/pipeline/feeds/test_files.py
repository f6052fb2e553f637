import gzip
import io
import json
import struct
import zipfile
from datetime import date, datetime, time

import numpy as np
import polars as pl
import pyogrio.raw
import pytest
import shapely
import xlsxwriter
from hypothesis import given
from hypothesis import strategies as st

from roadrisk.pipeline.feeds.files import delimited
from roadrisk.pipeline.feeds.files.delimited import read_delimited
from roadrisk.pipeline.feeds.files.raw import Request
from roadrisk.pipeline.feeds.files.tables import read_tables
from roadrisk.schemas.errors import DropRefusedError
from roadrisk.schemas.settings import Settings
from roadrisk.schemas.settings.feeds import LimitSettings, Source
from tests.pipeline.feeds.drops import content, read, read_folder, write

CLEAN = "route,place,mp\n090,São José,1.5\n005,“Bend”,2\n"
ROWS = [("090", "São José", "1.5"), ("005", "“Bend”", "2")]
WANTED = Request(wanted=frozenset({"route", "place", "mp"}))
# Montana's state plane has its origin, 600,000 m east, at 44.25 N, 109.5 W.
STATE_PLANE = "EPSG:32100"


def zipped(**members):
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, data in members.items():
            archive.writestr(name, data)
    return buffer.getvalue()


def tables_in(tmp_path, name, data, request=WANTED):
    (tmp_path / name).write_bytes(data)
    return read_tables(tmp_path / name, name, request)


def write_lines(path, driver, wkt="LINESTRING (600000 0, 600000 1000)", layer=None, **options):
    columns = [np.array(["090"], dtype=object), np.array([0.0]), np.array([4.975]), np.array([800])]
    names = ["route_id", "from_measure", "to_measure", "aadt"]
    names = [name[:10] for name in names] if driver == "ESRI Shapefile" else names
    shapes = shapely.to_wkb(shapely.from_wkt([wkt]), flavor="iso")
    columns[-1] = columns[-1].astype("int32")
    options = {"geometry_type": "LineString", "crs": STATE_PLANE} | options
    pyogrio.raw.write(path, shapes, columns, names, driver=driver, layer=layer, **options)


@pytest.mark.parametrize(
    "data",
    [
        *(CLEAN.encode(name) for name in ("utf-8", "utf-8-sig", "utf-16", "utf-32", "cp1252")),
        *(CLEAN.replace(",", mark).encode() for mark in ";\t|"),
        *(CLEAN.replace("\n", end).encode() for end in ("\r\n", "\r", "\r\r\n", ",\n", "\n\n", "\n,,\n")),
        CLEAN.rstrip().encode(),
        f"sep=;\n{CLEAN.replace(',', ';')}".encode(),
        f'Crash report, 2020,\n"Run by: GIS; 1 May"\n\n{CLEAN}'.encode(),
        '"route", "place" , "mp"\n"090", "São José" , "1.5"\n"005", "“Bend”" , "2"\n'.encode(),
    ],
)
def test_text_as_people_save_it(data):
    assert read_delimited(data, "a.csv", WANTED).cells[:, :3].rows() == ROWS


@pytest.mark.parametrize(
    ("cell", "meant"),
    [
        ('"Main St', "Main St"),
        ('12" pipe', '12" pipe'),
        ('"a ""b"", c"', 'a "b", c'),
        ('"two\nlines"', "two\nlines"),
    ],
)
def test_a_stray_quote_swallows_no_row(cell, meant):
    table = read_delimited(f'route,place,mp\n1,{cell},5\n2,x,6\n3,"y",7\n4,z",8\n'.encode(), "a.csv", WANTED)
    assert table.cells["mp"].to_list() == ["5", "6", "7", "8"]
    assert table.cells["place"][0] == meant
    assert table.rows[1] == 3 + cell.count("\n")


@pytest.mark.parametrize("last", ["5", ""])
def test_a_row_whose_quotes_do_not_pair_up_is_faulted(last):
    data = f'route,place,mp\n1,"the "Narrows", north",{last}\n2,x,6\n'.encode()
    table = read_delimited(data, "a.csv", WANTED)
    assert (table.rows.to_list(), table.faults.is_not_null().to_list()) == ([2, 3], [True, False])


def test_two_stray_quotes_swallow_no_rows_between_them():
    data = b'route,place,mp\n1,"Main St, north,5\n2,x,6\n3,y,7\n4,z",8\n'
    assert read_delimited(data, "a.csv", WANTED).rows.to_list() == [2, 3, 4, 5]


def test_a_short_row_keeps_its_quoted_comma():
    assert read_delimited(b'route,place,mp\n1,"a,5"\n', "a.csv", WANTED).cells.rows() == [("1", "a,5", None)]


def test_a_zip_from_powershell_has_backslashes(tmp_path):
    archive = zipped(**{"2020\\a.csv": CLEAN, "2021\\a.csv": CLEAN})
    assert [table.name for table in tables_in(tmp_path, "a.zip", archive)] == ["a.zip/2020/a.csv", "a.zip/2021/a.csv"]


def test_no_member_of_a_zip_overwrites_another(tmp_path):
    with pytest.raises(DropRefusedError, match="same name"):
        tables_in(tmp_path, "a.zip", zipped(**{"a.csv": CLEAN, "./a.csv": CLEAN}))


def test_a_long_row_and_a_row_cut_short_are_faulted():
    table = read_delimited(b"route,place,mp\n1,Main St, north,5\n2,x\n3,y,7\n4,z", "a.csv", WANTED)
    assert table.faults.is_not_null().to_list() == [True, False, False, True]


# With two commas in a cell, both of its lines could pass for whole rows.
CELLS = st.text('ab ,;"\n').map("x{}".format).filter(lambda cell: cell.count(",") < 2)


@given(st.lists(st.lists(CELLS, min_size=3, max_size=3), min_size=1))
def test_whatever_a_csv_writer_quotes_comes_back_across_blocks(rows):
    data = pl.DataFrame(rows, ["route", "place", "mp"], orient="row").write_csv().encode()
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(delimited, "BLOCK_BYTES", 20)
        assert read_delimited(data, "a.csv", WANTED).cells.rows() == list(map(tuple, rows))


def test_a_file_without_a_header_keeps_its_first_row():
    request = Request(Source(column_names=("route", "place", "mp")))
    assert read_delimited(CLEAN.partition("\n")[2].encode(), "a.csv", request).cells.rows() == ROWS


def test_zip_and_gzip(tmp_path):
    archive = zipped(**{"../export/a.csv": CLEAN, "__MACOSX/._a.csv": "x", "notes.pdf": "x"})
    for name, data in (("a.zip", archive), ("a.csv.gz", gzip.compress(CLEAN.encode()))):
        (table,) = tables_in(tmp_path, name, data)
        assert (table.name, table.cells.rows()) == (name, ROWS)


@pytest.mark.parametrize(
    ("name", "data", "limits", "setting"),
    [
        ("a.zip", zipped(**{"a.csv": CLEAN * 5000}), {"max_unpacked_mb": 0.1}, "max_unpacked_mb"),
        ("a.csv.gz", gzip.compress(CLEAN.encode() * 5000), {"max_unpacked_mb": 0.1}, "max_unpacked_mb"),
        ("a.csv", CLEAN.encode(), {"max_columns": 2}, "max_columns"),
        ("a.csv", CLEAN.encode() * 50 + b"x" * 2000, {"max_row_kb": 1}, "max_row_kb"),
    ],
    ids=["zip", "gzip", "columns", "line"],
)
def test_a_limit_names_its_setting(tmp_path, name, data, limits, setting):
    with pytest.raises(DropRefusedError, match=f"(?s){name}.*{setting}"):
        tables_in(tmp_path, name, data, Request(limits=LimitSettings(**limits)))


def test_every_unusable_file_is_named_in_one_refusal():
    files = {
        "crashes_empty.csv": "",
        "crashes_header.csv": "date,route_id,measure\n",
        "crashes_cut.zip": zipped(**{"a.csv": CLEAN})[:-30],
        "crashes_large.csv": "x" * 2000,
        "crashes_page.xls": "<html><body>Sign in</body></html>",
        "crashes_other.csv": CLEAN,
        "roads_lines.shp": "<OGRVRTDataSource/>",
    }
    with pytest.raises(DropRefusedError) as refusal:
        read(files, "[limits]\nmax_file_mb = 0.001")
    for words in (
        "crashes_empty.csv is empty",
        "crashes_header.csv has a header but no rows",
        "crashes_cut.zip cannot be read as a zip file",
        "max_file_mb",
        "crashes_page.xls is a web page",
        "crashes_other.csv cannot be read as crashes: it has no column for `date`",
        "roads_lines.shp cannot be read",
    ):
        assert words in refusal.value.cause


def test_a_workbook_with_a_title_a_total_and_a_sheet_of_notes(tmp_path):
    with xlsxwriter.Workbook(tmp_path / "crashes.xlsx") as book:
        book.add_worksheet("Notes").write(0, 0, "Exported for the safety office")
        sheet = book.add_worksheet("2020")
        sheet.write(1, 1, "Crashes, 2020")
        sheet.write_row(3, 1, ["Crash ID", "Date", "Time", "Route ID", "Measure"])
        sheet.write_row(4, 1, [2006000001, None, None, 90, 1.234])
        sheet.write_datetime(4, 2, date(2020, 2, 1), book.add_format({"num_format": "dd/mm/yyyy"}))
        sheet.write_datetime(4, 3, time(21, 45), book.add_format({"num_format": "hh:mm"}))
        sheet.write_row(5, 1, ["12345678901234567890", 43891, 945, "090", "004+0.975"])
        sheet.write_row(7, 1, ["Total", None, None, None, 2])
    result = read_folder(write(tmp_path, {"crashes.csv": None}))
    assert result.drop.crashes.select("crash_id", "date", "time", "route_id", "measure", "source_row").rows() == [
        ("2006000001", date(2020, 2, 1), time(21, 45), "090", 1.234, 5),
        ("12345678901234567890", date(2020, 3, 1), time(9, 45), "090", 4.975, 6),
    ]
    assert result.account("crashes") == {"read": 3, "used": 2, "filtered": 1}


@pytest.mark.parametrize(
    ("name", "driver", "zip_it"),
    [
        ("roads.shp", "ESRI Shapefile", False),
        ("roads.shp", "ESRI Shapefile", True),
        ("roads.gpkg", "GPKG", False),
        ("roads.gdb", "OpenFileGDB", False),
        ("roads.gdb", "OpenFileGDB", True),
        ("roads.geojson", "GeoJSON", False),
    ],
)
def test_gis_formats_come_out_in_longitude_and_latitude(tmp_path, name, driver, zip_it):
    drop, export = tmp_path / "drop", tmp_path / "export"
    for folder in (drop, export):
        folder.mkdir()
    write_lines((export if zip_it else drop) / name, driver)
    members = {path.relative_to(export).as_posix(): path.read_bytes() for path in export.rglob("*") if path.is_file()}
    write(drop, {"roads.csv": None, "roads.zip": zipped(**members) if zip_it else None})
    (road,) = content(read_folder(drop).drop.roads[0].table)
    assert shapely.get_coordinates(shapely.from_wkb(road.pop("geometry")))[0] == pytest.approx(
        [-109.5, 44.25], abs=1e-4
    )
    assert road == {"route_id": "090", "from_measure": 0, "to_measure": 4.975, "aadt": 800}


@pytest.mark.filterwarnings("ignore::RuntimeWarning", "ignore::UserWarning")
def test_m_values_survive_reprojection(tmp_path):
    write_lines(tmp_path / "a.gpkg", "GPKG", "LINESTRING M (600000 0 2, 600000 1000 7)", geometry_type="Unknown")
    (table,) = read_tables(tmp_path / "a.gpkg", "a.gpkg", Request())
    points = shapely.get_coordinates(shapely.from_wkb(table.cells["geometry"][0]), include_m=True)
    assert points[0] == pytest.approx([-109.5, 44.25, 2], abs=1e-4)
    assert points[1, 2] == 7


@pytest.mark.parametrize(("name", "driver"), [("a.gpkg", "GPKG"), ("a.gdb", "OpenFileGDB")])
def test_a_true_arc_is_read_as_a_line(tmp_path, name, driver):
    half_circle = struct.pack("<BII6d", 1, 8, 3, 1, 0, 0, 1, -1, 0)
    table = pl.DataFrame({"route": ["090", "005"], "shape": [half_circle, shapely.LineString([(0, 0), (3, 4)]).wkb]})
    options = {"geometry_name": "shape", "geometry_type": "Unknown" if driver == "GPKG" else "MultiLineString"}
    pyogrio.write_arrow(table.to_arrow(), tmp_path / name, driver=driver, crs="EPSG:4326", **options)
    (found,) = read_tables(tmp_path / name, name, Request())
    assert shapely.length(shapely.from_wkb(found.cells["geometry"].to_list())) == pytest.approx([np.pi, 5], rel=1e-3)


def test_an_arc_in_text_costs_only_its_own_line():
    rows = '090,0,2,900,"CIRCULARSTRING (1 0, 0 1, -1 0)"\n090,2,5,900,"LINESTRING (0 0, 1 1)"\n'
    result = read({"roads.csv": f"route_id,from_measure,to_measure,aadt,wkt\n{rows}"})
    assert result.drop.roads[0].table["geometry"].is_null().to_list() == [True, False]
    assert [row[:3] for row in result.listed("roads")] == [(2, "set_missing", "geometry")]


@pytest.mark.parametrize(("zone", "hour"), [(None, 9), ("UTC", 2)])
def test_a_geopackages_times_are_utc_only_if_it_says_so(tmp_path, zone, hour):
    table = pl.DataFrame({"date": [datetime(2020, 1, 1, 9, 30)], "route_id": ["090"], "measure": [1.0]})
    table = table.with_columns(pl.col("date").dt.replace_time_zone(zone))
    pyogrio.write_arrow(table.to_arrow(), tmp_path / "crashes.gpkg")
    drop = read_folder(write(tmp_path, {"crashes.csv": None}), 'network.timezone = "America/Denver"').drop
    assert drop.crashes["date", "time"].row(0) == (date(2020, 1, 1), time(hour, 30))


def test_projected_geometry_without_a_system_names_the_setting(tmp_path):
    write_lines(tmp_path / "a.shp", "ESRI Shapefile")
    (tmp_path / "a.prj").unlink()
    with pytest.raises(DropRefusedError, match="crs = "):
        read_tables(tmp_path / "a.shp", "a.shp", Request())
    (table,) = read_tables(tmp_path / "a.shp", "a.shp", Request(Source(crs=STATE_PLANE)))
    assert shapely.from_wkb(table.cells["geometry"][0]).bounds[0] == pytest.approx(-109.5, abs=1e-4)


@pytest.mark.parametrize(("is_only_file", "columns"), [(False, {}), (True, {"x": "EAST", "y": "NORTH"})])
def test_a_prj_stands_where_crs_may_be_meant_for_another_file_or_for_x_and_y(tmp_path, is_only_file, columns):
    write_lines(tmp_path / "a.shp", "ESRI Shapefile")
    source = Settings(crashes={"crs": "EPSG:32612", "columns": columns}).crashes[0]
    (table,) = read_tables(tmp_path / "a.shp", "a.shp", Request(source, is_only_file=is_only_file))
    assert shapely.from_wkb(table.cells["geometry"][0]).bounds[0] == pytest.approx(-109.5, abs=1e-4)


def test_a_layer_that_is_not_there_gets_a_suggestion(tmp_path):
    write_lines(tmp_path / "a.gpkg", "GPKG", layer="Centerlines")
    with pytest.raises(DropRefusedError, match="Did you mean `Centerlines`"):
        read_tables(tmp_path / "a.gpkg", "a.gpkg", Request(Source(layer="centreline")))


def test_parquet_with_its_own_types_equals_the_text(tmp_path):
    clean = read({}).drop.crashes
    typed = clean.select("date", "measure", pl.col("crash_id").cast(pl.Float64), pl.col("route_id").cast(pl.Int16))
    typed.with_columns(pl.col("measure").cast(pl.Float32)).write_parquet(tmp_path / "crashes.parquet")
    assert content(read_folder(write(tmp_path, {"crashes.csv": None})).drop.crashes) == content(clean)


@pytest.mark.parametrize(("place", "encoding"), [("Новгород", "cp1251"), ("北京市", "gbk")])
def test_another_code_page_is_not_taken_for_windows_1252(place, encoding):
    data = f"route,place,mp\n090,{place},1\n".encode(encoding)
    with pytest.raises(DropRefusedError, match=r"(?s)a\.csv.*line 2.*encoding = "):
        read_delimited(data, "a.csv", WANTED)
    assert read_delimited(data, "a.csv", Request(Source(encoding=encoding))).cells["place"][0] == place


@pytest.mark.parametrize("encoding", ["utf-16-le", "utf-16-be"])
def test_utf_16_without_its_mark_needs_its_encoding(encoding):
    with pytest.raises(DropRefusedError, match=r"(?s)a\.csv.*line 1.*encoding"):
        read_delimited(CLEAN.encode(encoding), "a.csv", WANTED)
    assert read_delimited(CLEAN.encode(encoding), "a.csv", Request(Source(encoding=encoding))).cells.rows() == ROWS


def test_a_file_that_mixes_encodings_is_refused():
    data = "route,place,mp\n090,São José,1.5\n".encode() + "005,“Bend”,2\n".encode("cp1252")
    with pytest.raises(DropRefusedError, match=r"(?s)a\.csv.*mixes encodings.*line 2.*UTF-8"):
        read_delimited(data, "a.csv", WANTED)


def test_no_geojson_feature_is_skipped_in_silence(tmp_path):
    features = [{"type": kind, "properties": {"route": "090"}, "geometry": None} for kind in ("Feature", "feature")]
    data = json.dumps({"type": "FeatureCollection", "features": features}).encode()
    with pytest.raises(DropRefusedError, match="only 1 of its 2 features"):
        tables_in(tmp_path, "a.geojson", data)


def test_no_shape_is_lost_in_silence_for_coordinates_in_quotes(tmp_path):
    feature = {"type": "Feature", "properties": {"id": 1}, "geometry": {"type": "Point", "coordinates": ["-112", "46"]}}
    data = json.dumps({"type": "FeatureCollection", "features": [feature]}).encode()
    with pytest.raises(DropRefusedError, match=r"a\.geojson has coordinates in quotes, as on line 1"):
        tables_in(tmp_path, "a.geojson", data, Request())


def test_a_geojson_property_may_mix_numbers_and_text():
    features = [
        {
            "type": "Feature",
            "properties": {"route_id": "090", "from_measure": n, "to_measure": n + 1, "lanes": lanes},
            "geometry": None,
        }
        for n, lanes in enumerate([2, "4", "several"])
    ]
    found = read({"roads.csv": None, "roads.geojson": json.dumps({"type": "FeatureCollection", "features": features})})
    assert found.drop.roads[0].table["lanes"].to_list() == [2, 4, None]
    assert found.listed("roads") == [(3, "set_missing", "lanes", "several")]
