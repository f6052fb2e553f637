"""Small drops built by hand."""

from datetime import date

import polars as pl
import shapely
from pyproj import Geod

from roadrisk.pipeline.core.notices import Notices
from roadrisk.pipeline.core.periods import Period
from roadrisk.pipeline.feeds.drop import Drop, RoadLayer
from roadrisk.pipeline.network.build import build_network
from roadrisk.pipeline.network.published import PublishedSites
from roadrisk.schemas.settings import Settings
from tests import PROJECT

EXAMPLES = PROJECT / "examples"
SEGMENT = ("route_id", "from_measure", "to_measure")
MILE_M = 1609.344
EARTH = Geod(ellps="WGS84")


def as_published(network, settings):
    """The network's sites, as the next night reads them."""
    tables = {"stretch": network.sites} | (
        {"intersection": network.intersections.sites} if network.intersections else {}
    )
    return PublishedSites.of(tables, settings)


def table(names, rows):
    frame = pl.DataFrame(list(rows), list(names), orient="row", infer_schema_length=None, strict=False)
    numbers = {"from_measure", "to_measure", "measure", "aadt", "latitude", "longitude"} & set(names)
    frame = frame.cast(dict.fromkeys(numbers, pl.Float64) | {"route_id": pl.String} if "route_id" in names else {})
    return frame.with_columns(source_file=pl.lit("made.csv"), source_row=pl.int_range(2, pl.len() + 2))


def layer(rows, *columns, name="base"):
    attributes = tuple(column for column in columns if column not in ("year", "geometry", "direction"))
    return RoadLayer(name, table((*SEGMENT, *columns), rows), attributes)


def points(rows, *columns, name="points", holds=False):
    attributes = tuple(column for column in columns if column not in ("year", "direction"))
    return RoadLayer(name, table(("route_id", "measure", *columns), rows), attributes, True, holds)


def roads(*segments):
    return layer([(*segment, 1000) for segment in segments], "aadt")


def crashes_at(*places, columns=("route_id", "measure")):
    return table(columns, places).with_columns(date=date(2022, 6, 1))


def make_drop(*layers, crashes=None, **feeds):
    """Without crashes of its own, it has one at the start of the base layer's last row."""
    if crashes is None:
        crashes = crashes_at(layers[0].table.select("route_id", "from_measure").row(-1))
    history = Period(first_day=date(2020, 1, 1), last_day=date(2022, 12, 31))
    drop = Drop(history.last_day, history, layers, crashes, **feeds)
    for feed, rows in (*(("roads", each.table) for each in layers), ("crashes", crashes), *feeds.items()):
        drop.ledger.count_read(feed, rows.height)
    return drop


def build(drop, published=None, **settings):
    """The drop's own ledger takes the rows that find no place, for the test to look at."""
    notices = Notices()
    return build_network(drop, Settings(**settings), notices, published, drop.ledger), notices


def message(notices, code):
    return " ".join(notice.message for notice in notices.items if notice.code == code)


def extents(network):
    return network.sites.select("from_measure", "to_measure").rows()


def place(east_mi, north_mi=0.0):
    """Longitude and latitude of a point so many miles east and north of 110 W on the equator."""
    longitude, _, _ = EARTH.fwd(-110, 0, 90, east_mi * MILE_M)
    return EARTH.fwd(longitude, 0, 0, north_mi * MILE_M)[:2]


def line(*miles):
    return shapely.LineString([place(*point) for point in miles]).wkb


def miles_along(wkb):
    """The vertices of a shape as (east, north) in miles, to the hundredth."""
    per_east, per_north = place(1)[0] + 110, place(0, 1)[1]
    return [
        (round((x + 110) / per_east, 2), round(y / per_north, 2))
        for x, y in shapely.get_coordinates(shapely.from_wkb(wkb)).tolist()
    ]
