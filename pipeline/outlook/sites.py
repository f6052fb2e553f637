"""All that the outlook needs to know of a site: its kind, position, bearing, size and traffic.

The outlook numbers the segments first and the intersections after them. An intersection goes by its major road.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np
import polars as pl

from roadrisk.pipeline.core.arrays import Floats, Indices, Mask
from roadrisk.pipeline.features.segments import site_features
from roadrisk.pipeline.features.sun_glare import RoadAxes, earth_vectors, site_numbers
from roadrisk.pipeline.features.weather import nearest_places
from roadrisk.pipeline.network.network import Intersections, Network
from roadrisk.schemas.settings import Settings
from roadrisk.schemas.units import miles_per_unit

INTERSECTION_COVARIATES = ("is_intersection", "has_signal")
_CLASSES = ("area_type", "functional_class", "median_type")
_POSITION = ("latitude", "longitude")
_ROUTE_REACH_MI = 2.0
_POSITION_REACH_MI = 0.25
_ALWAYS = {
    "site_id": pl.String,
    "is_intersection": pl.Boolean,
    "route_id": pl.String,
    "measure": pl.Float64,
    "control": pl.String,
    "area_type": pl.String,
    "length_mi": pl.Float64,
    "latitude": pl.Float64,
    "longitude": pl.Float64,
}


@dataclass(frozen=True)
class OutlookSites:
    """Each member has one row for each site."""

    ids: pl.Series
    is_intersection: Mask
    places: pl.DataFrame
    """`route_id`, and the site's middle as `mile`. Null for an intersection that lies on no known route."""
    positions: pl.DataFrame
    """`latitude` and `longitude` of the sites that have no lasting measure: intersections, and segments of street."""
    axes: RoadAxes
    """Position on the Earth, bearing and grade, for the sun and the weather stations. May be unknown."""
    size: pl.Series
    """What risk and crash density are measured per, within each kind: a segment's miles, or one intersection."""
    roads: pl.DataFrame
    """Traffic and the other covariates, null where unknown. `load` is the average hour's volume over capacity."""
    traits: pl.DataFrame
    """What makes sites similar enough to share a time profile."""

    @classmethod
    def of(cls, network: Network, settings: Settings) -> Self:
        kinds = [pl.DataFrame(schema=_ALWAYS)]
        if network.sites.height:
            kinds.append(_segments(network))
        if network.intersections is not None:
            kinds.append(_intersections(network.intersections))
        sites, is_intersection = pl.concat(kinds, how="diagonal_relaxed", rechunk=True), pl.col("is_intersection")
        roads = _road_covariates(sites, settings.outlook.lane_capacity_vph)
        traits = roads.select("ln_aadt", "truck_share", "lanes", "speed_limit_mph")
        traits = traits.hstack(sites.select(name for name in _CLASSES if name in sites.columns))
        if sites["is_intersection"].any():
            traits = sites.select(pl.col("is_intersection", "control", "legs").cast(pl.String)).hstack(traits)
        return cls(
            ids=sites["site_id"],
            is_intersection=sites["is_intersection"].to_numpy(),
            places=sites.select("route_id", mile=pl.col("measure") * miles_per_unit(network.measure_unit)),
            positions=sites.select(pl.when(is_intersection | network.is_streets).then(pl.col(_POSITION))),
            axes=RoadAxes.of(sites),
            size=sites.select(size=pl.when(is_intersection).then(1.0).otherwise("length_mi")).to_series(),
            roads=roads,
            traits=traits,
        )

    @property
    def keys(self) -> pl.DataFrame:
        """What a stored table needs so that `stored_rows` can find each site again."""
        if not self.is_intersection.any() and not self.positions["latitude"].count():
            return self.places
        return self.places.hstack(self.positions).with_columns(self.ids, is_intersection=self.is_intersection)

    def stored_rows(self, stored: pl.DataFrame) -> Indices:
        """Each site's row of a table stored with `keys`: by id, else by position, else along its route; else -1.

        A row of the site's own kind is taken, unless the table has none.
        """
        if "site_id" not in stored.columns:
            return nearest_rows(self.places, stored, _ROUTE_REACH_MI)
        by_id = self.ids.to_frame().join(stored.with_row_index("row"), "site_id", "left", maintain_order="left")
        found = by_id["row"].cast(pl.Int64).fill_null(-1).to_numpy(writable=True)
        for kind in (False, True):
            waiting = np.flatnonzero((found < 0) & (self.is_intersection == kind))
            alike = stored["is_intersection"].eq_missing(kind).arg_true().to_numpy().astype(np.int64)
            rows = alike if len(alike) else np.arange(stored.height)
            placed = rows[stored["latitude"].is_not_null().to_numpy()[rows]]
            here, there = position_vectors(self.positions[waiting]), position_vectors(stored[placed])
            near = np.append(placed, -1)[nearest_places(there, here, 1, _POSITION_REACH_MI)[:, 0]]
            along = np.append(rows, -1)[nearest_rows(self.places[waiting], stored[rows], _ROUTE_REACH_MI)]
            found[waiting] = np.where(near >= 0, near, along)
        return found

    def complete_roads(self, medians: dict[str, float], routes: list[str]) -> pl.DataFrame:
        """The covariates that have a median, which fills their gaps, and `route_number`: 0 unless among `routes`."""
        named, numbers = pl.Series(routes, dtype=pl.String), pl.Series(np.arange(len(routes)) + 1)
        route_number = self.places["route_id"].replace_strict(named, numbers, default=0, return_dtype=pl.Float32)
        filled = (pl.col(name).fill_null(median).cast(pl.Float32) for name, median in medians.items())
        return self.roads.select(*filled, route_number=route_number)


def position_vectors(table: pl.DataFrame) -> Floats:
    return earth_vectors(*(site_numbers(table, name) for name in _POSITION))


def major_roads(intersections: Intersections | None) -> pl.DataFrame:
    """`route_id` and `measure` of each intersection on its major road, null where it lies on no known route."""
    places = pl.DataFrame(schema={"route_id": pl.String, "measure": pl.Float64})
    if intersections is None:
        return places
    if intersections.on_routes.is_empty():
        return places.clear(intersections.sites.height)
    major = intersections.on_routes.unique("site", keep="first", maintain_order=True)
    return intersections.sites.select("site").join(major, "site", "left", maintain_order="left").select(places.columns)


def _segments(network: Network) -> pl.DataFrame:
    sites = network.sites
    placed = sites.select(
        "site_id",
        "route_id",
        pl.col("^(latitude|longitude|bearing_deg|grade_pct)$"),
        measure=(pl.col("from_measure") + pl.col("to_measure")) / 2,
        is_intersection=False,
    )
    return placed.hstack(site_features(network, None, site_numbers(sites, "aadt")).drop(placed.columns, strict=False))


def _intersections(intersections: Intersections) -> pl.DataFrame:
    sites = intersections.sites
    of_major = {
        name.replace("_major", ""): pl.col(name) for name in sites.columns if "_major" in name and "grade" not in name
    }
    own = pl.col("^(site_id|control|legs|area_type|latitude|longitude|bearing_deg)$")
    described = sites.select(own, is_intersection=True).with_columns(sites.select(**of_major))
    return described.drop("length_mi", strict=False).with_columns(major_roads(intersections))


def _road_covariates(sites: pl.DataFrame, lane_capacity_vph: float) -> pl.DataFrame:
    aadt, lanes, capacity = (site_numbers(sites, name) for name in ("aadt", "lanes", "capacity_vph"))
    capacity = np.where(np.isnan(capacity), lanes * lane_capacity_vph, capacity)
    is_intersection = pl.col("is_intersection")
    return sites.select(
        "length_mi",
        ln_aadt=np.log(np.where(aadt > 0, aadt, np.nan)),
        lanes=lanes,
        speed_limit_mph=site_numbers(sites, "speed_limit_mph"),
        truck_share=site_numbers(sites, "truck_share"),
        median_width_ft=site_numbers(sites, "median_width_ft"),
        urban=(pl.col("area_type") == "urban").cast(pl.Float64),
        load=aadt / 24 / capacity,
        is_intersection=is_intersection.cast(pl.Float64),
        has_signal=(is_intersection & pl.col("control").eq_missing("signal")).cast(pl.Float64),
    ).fill_nan(None)


def nearest_rows(places: pl.DataFrame, stored: pl.DataFrame, limit_mi: float) -> Indices:
    """For each place, the nearest row of `stored` on its route; -1 where none is in reach.

    So a stored table still serves when the sites are cut otherwise than in training.
    """
    candidates = stored.select("route_id", "mile", found=pl.int_range(pl.len())).drop_nulls().sort("mile", "found")
    ordered = places.with_row_index("order").drop_nulls().sort("mile")
    joined = ordered.join_asof(
        candidates, on="mile", by="route_id", strategy="nearest", tolerance=limit_mi, check_sortedness=False
    )
    found = np.full(places.height, -1)
    found[joined["order"].to_numpy()] = joined["found"].fill_null(-1).to_numpy()
    return found
