"""Which other sites speak for a site: those along its routes, and in a city those around it."""

from dataclasses import replace
from functools import partial

import numpy as np
import polars as pl
from scipy import sparse
from scipy.linalg.lapack import dtbtrs
from scipy.spatial import KDTree

from roadrisk.pipeline.core.arrays import Floats, Indices
from roadrisk.pipeline.core.sites import NearbySum, Neighbours
from roadrisk.pipeline.network.centreline import Plane
from roadrisk.schemas.units import METRES_PER_MILE, MeasureUnit, miles_per_unit

_REACHES_MI = (0.1, 0.5, 2.0, 10.0)
_NEAR_MI, _WIDE_MI, _TREND_MI = 0.5, 2.0, 3.0
# Far enough that the longest reach carries nothing from one route to the next.
_ROUTE_GAP_MI = 40 * max(_REACHES_MI)
_OWN_WEIGHT = 0.1
# In a city, in metres: by straight distance, and along a shared street.
_AROUND_M, _ALONG_M = (60, 300, 1000), (100, 500, 2000)
_COUNTED_WITHIN_M = 150
_CELLS_A_REACH, _REACHES_SUMMED = 3, 3.5


class AlongRoute:
    """Sums over a route's other sites, weighted by exp(-distance / reach), in time linear in the sites."""

    def __init__(self, sites: pl.DataFrame, unit: MeasureUnit | None = None) -> None:
        unit_mi = miles_per_unit(unit) if unit else pl.col("length_mi").sum() / pl.col("length").sum()
        same_route = pl.col("route_id") == pl.col("route_id").shift()
        gap = (pl.col("from_measure") - pl.col("to_measure").shift()) * unit_mi
        self._gap = sites.select(pl.when(same_route).then(gap).otherwise(_ROUTE_GAP_MI)).to_series().to_numpy()
        self.length_mi = sites["length_mi"].to_numpy()
        self._middle = np.cumsum(self._gap + self.length_mi) - self.length_mi / 2

    def nearby(self, values: Floats, reach_mi: float) -> Floats:
        """`values` is sites x anything. Distances run between midpoints.

        The sum from one side is the neighbour's, plus its value, faded by one step: a bidiagonal system of equations.
        """
        if not values.size:
            return np.zeros_like(values)
        fade = np.exp(-np.diff(self._middle) / reach_mi)
        system, none = np.array([np.ones(len(values)), np.r_[-fade, 0]]), np.zeros_like(values[:1])
        behind, _ = dtbtrs(system, np.r_[none, fade[:, None] * values[:-1]], uplo="L", diag="U")
        ahead, _ = dtbtrs(system, np.r_[fade[:, None] * values[1:], none], uplo="L", trans="T", diag="U")
        return np.add(behind, ahead, order="C")

    def average(self, values: Floats, reach_mi: float) -> Floats:
        """The mean by length around each site, NaN left out. The site has a small weight, for where it stands alone."""
        known = ~np.isnan(values)
        lowest = values[known].min(initial=0)
        weighted = np.c_[np.where(known, values - lowest, 0), known] * self.length_mi[:, None]
        total, weight = (self.nearby(weighted, reach_mi) + _OWN_WEIGHT * weighted).T
        return total / np.where(known, weight, np.nan) + lowest

    def crashes_within(self, site: Indices, along: Floats, reach_mi: float) -> Indices:
        """The count within reach of each site's ends. A crash lies the share `along` of the way through its `site`."""
        positions = np.sort(self._middle[site] + (along - 0.5) * self.length_mi[site])
        span = self.length_mi / 2 + reach_mi
        first, last = (np.searchsorted(positions, edge - 1e-7) for edge in (self._middle - span, self._middle + span))
        return last - first - np.bincount(site, minlength=len(span))

    def touching(self, values: Floats, fill: float = 0.0) -> tuple[Floats, Floats]:
        """The values of the sites just before and just after, or `fill` where the road ends."""
        joined = (self._gap[1:] < 1e-3).reshape(-1, *[1] * (values.ndim - 1))
        before, after = np.full_like(values, fill), np.full_like(values, fill)
        before[1:] = np.where(joined, values[:-1], fill)
        after[:-1] = np.where(joined, values[1:], fill)
        return before, after


def route_neighbours(sites: pl.DataFrame, unit: MeasureUnit) -> Neighbours:
    route = AlongRoute(sites)
    within = {reach: partial(route.nearby, reach_mi=reach) for reach in (*_REACHES_MI, _TREND_MI)}

    def count_around(crashes: pl.DataFrame) -> Indices:
        homes = sites.select("from_measure", "length")[crashes["site"]]
        along = ((crashes["measure"] - homes["from_measure"]) / homes["length"]).clip(0, 1).to_numpy()
        return route.crashes_within(crashes["site"].to_numpy(), along, miles_per_unit(unit))

    return Neighbours(
        frequency={f"{reach:g}_mi": within[reach] for reach in _REACHES_MI},
        near=within[_NEAR_MI],
        wide=within[_WIDE_MI],
        severity={f"{reach:g}_mi": within[reach] for reach in _REACHES_MI if reach >= _NEAR_MI},
        trend=within[_TREND_MI],
        touching=route.touching,
        count_around=count_around,
        where="along the route",
        around=f"within a {'kilometre' if unit == 'km' else 'mile'}",
    )


def street_neighbours(sites: pl.DataFrame, unit: MeasureUnit) -> Neighbours:
    """A street's own segments show its traffic, and those around it the district's."""
    route, along = AlongRoute(sites), route_neighbours(sites, unit)
    city = _city_neighbours(
        sites, {reach: partial(route.nearby, reach_mi=reach / METRES_PER_MILE) for reach in _ALONG_M}
    )
    return replace(
        city, touching=along.touching, count_around=along.count_around, around=f"{along.around} along the street"
    )


def intersection_neighbours(sites: pl.DataFrame, on_routes: pl.DataFrame, unit: MeasureUnit) -> Neighbours:
    """`on_routes` has the `site`, `route_id` and `measure` of each street at each intersection."""
    rows = on_routes.unique(["site", "route_id"], maintain_order=True).sort("route_id", "measure", "site")
    if rows.is_empty():
        return _city_neighbours(sites, {})
    route, site = (
        AlongRoute(rows.with_columns(from_measure="measure", to_measure="measure", length_mi=0.0), unit),
        rows["site"].to_numpy(),
    )
    to_sites = sparse.csr_array((np.ones(len(site)), (site, np.arange(len(site)))), (sites.height, len(site)))

    def along(values: Floats, reach_m: float) -> Floats:
        return to_sites @ route.nearby(values[site], reach_m / METRES_PER_MILE)

    return _city_neighbours(sites, {reach: partial(along, reach_m=reach) for reach in _ALONG_M})


def _city_neighbours(sites: pl.DataFrame, along: dict[int, NearbySum]) -> Neighbours:
    named = {f"along_{reach}_m": nearby for reach, nearby in along.items()}
    if "latitude" not in sites or not sites["latitude"].count():
        return Neighbours(frequency=named, severity=dict(list(named.items())[1:]))
    placed = np.flatnonzero(sites["latitude"].is_not_null().to_numpy())
    longitude, latitude = sites[placed].select("longitude", "latitude").to_numpy().T
    points = Plane.around(longitude, latitude).project(longitude, latitude).view(np.float64).reshape(-1, 2)
    around = {reach: _within_distance(points, placed, sites.height, reach) for reach in _AROUND_M}
    _, near, wide = around.values()

    def count_around(crashes: pl.DataFrame) -> Indices:
        own = np.bincount(crashes["site"].to_numpy(), minlength=sites.height)
        pairs = placed[KDTree(points).query_pairs(_COUNTED_WITHIN_M, output_type="ndarray")]
        return np.bincount(pairs.ravel(), own[pairs[:, ::-1]].ravel(), sites.height).astype(np.int64)

    return Neighbours(
        frequency=named | {f"around_{reach}_m": nearby for reach, nearby in around.items()},
        fade=1.0,  # A block has so few crashes that an old year tells as much as a new one.
        near=near,
        wide=wide,
        severity=dict(list(named.items())[1:]) | {"near": near, "wide": wide},
        trend=wide,
        count_around=count_around,
        around=f"at other intersections within {_COUNTED_WITHIN_M} m",
    )


def _within_distance(points: Floats, placed: Indices, sites: int, reach_m: float) -> NearbySum:
    """Weights by exp(-distance / reach). Sites are gathered in cells, so a long reach costs no more than a short."""
    corners, cell = np.unique(np.floor(points * _CELLS_A_REACH / reach_m), axis=0, return_inverse=True)
    tree = KDTree(corners / _CELLS_A_REACH)
    pairs = tree.sparse_distance_matrix(tree, _REACHES_SUMMED, output_type="ndarray")
    between = sparse.csr_array((np.exp(-pairs["v"]), (pairs["i"], pairs["j"])), (len(corners),) * 2)
    to_cells = sparse.csr_array((np.ones(len(placed)), (cell, placed)), (len(corners), sites))
    is_placed = np.isin(np.arange(sites), placed)[:, None]
    return lambda values: np.maximum(to_cells.T @ (between @ (to_cells @ values)) - values * is_placed, 0)
