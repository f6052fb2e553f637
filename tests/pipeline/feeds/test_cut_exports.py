import gzip
import io
import json
import zipfile

import polars as pl
import pytest

from roadrisk.pipeline.feeds.files.raw import Request
from roadrisk.pipeline.feeds.files.tables import read_tables
from roadrisk.schemas.errors import DropRefusedError
from tests.pipeline.feeds.drops import read

CRASH = {"date": "2020-01-15", "route_id": "090", "measure": 1.0}


def geojson(first=0, **envelope):
    features = [{"type": "Feature", "geometry": None, "properties": {"crash_id": first + n, **CRASH}} for n in (1, 2)]
    return json.dumps({"type": "FeatureCollection", "features": features, **envelope}, indent=1)


def zipped(text):
    with zipfile.ZipFile(buffer := io.BytesIO(), "w") as archive:
        archive.writestr("query.json", text)
    return buffer.getvalue()


FLAGGED = geojson(exceededTransferLimit=True)
ESRI = json.dumps({"fields": [], "exceededTransferLimit": True, "features": [{"attributes": CRASH}]})


@pytest.mark.parametrize(
    ("name", "content"),
    [
        ("crashes_2.geojson", FLAGGED),
        ("crashes_2.geojson", geojson(properties={"exceededTransferLimit": True})),
        ("crashes_2.geojson", FLAGGED.encode("utf-16")),
        ("crashes_2.json.gz", gzip.compress(ESRI.encode())),
        ("barriers.json", ESRI),
        ("weather.json", ESRI),
        ("volumes.zip", zipped(ESRI)),
    ],
    ids=range(7),
)
def test_arcgis_downloads_that_hit_the_limit_are_refused(name, content):
    with pytest.raises(DropRefusedError, match=f"{name} is only part.*exceededTransferLimit"):
        read({name: content})


@pytest.mark.parametrize("key", ["numberMatched", "totalFeatures"])
def test_wfs_downloads_with_fewer_features_than_matched_are_refused(key):
    with pytest.raises(DropRefusedError, match="matched 3,500 features, and the download holds 2"):
        read({"crashes_2.json": geojson(**{key: 3500})})


@pytest.mark.parametrize(
    "pages",
    [
        {"": geojson(exceededTransferLimit=False, numberMatched=2, totalFeatures="unknown")},
        {"_page1": FLAGGED, "_page2": geojson(2)},
        {"_offset0": geojson(numberMatched=4), "_offset2": geojson(2, numberMatched=4)},
    ],
)
def test_whole_downloads_are_read(pages):
    files = {f"crashes{page}.json": text for page, text in pages.items()}
    assert read(files | {"crashes.csv": None}).drop.crashes.height == 2 * len(pages)


@pytest.mark.parametrize(
    "pages",
    [
        {"page1": FLAGGED, "page2": FLAGGED},
        {"page1": FLAGGED, "page2": FLAGGED, "page4": geojson()},
        {"2019": FLAGGED, "2020": geojson()},
        {"page1": geojson(numberMatched=5), "page2": geojson(numberMatched=5)},
    ],
)
def test_a_missing_page_is_refused(pages):
    with pytest.raises(DropRefusedError, match="only part of its layer"):
        read({f"crashes_{page}.json": text for page, text in pages.items()})


@pytest.mark.parametrize("limit", [65_536, 1_048_576])
def test_a_table_that_fills_a_spreadsheet_is_refused(tmp_path, limit):
    path = tmp_path / "crashes.csv"
    path.write_text("a,b\n" + "1,2\n" * limit)
    assert len(read_tables(path, path.name, Request())[0].rows) == limit
    path.write_text("a,b\n" + "1,2\n" * (limit - 1))
    with pytest.raises(DropRefusedError, match=f"ends at row {limit:,}"):
        read_tables(path, path.name, Request())


def test_power_bi_says_so_in_a_footer(tmp_path):
    footer = "Exported data exceeded the allowed volume. Some data may have been omitted."
    pl.DataFrame({"id": ["1", footer], "route": ["090", None]}).write_excel(path := tmp_path / "data.xlsx")
    with pytest.raises(DropRefusedError, match="only part of its table"):
        read_tables(path, path.name, Request())
