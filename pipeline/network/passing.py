"""Keeps on a freeway or a bridge the crashes that happen where it passes a street or an intersection."""

import numpy as np
import polars as pl
from scipy.special import pdtrc

from roadrisk.pipeline.network.axis import ROUTE_SPAN
from roadrisk.pipeline.network.intersections.places import Places
from roadrisk.pipeline.network.intersections.zones import along_route, reach_of_intersections
from roadrisk.pipeline.network.nearness import ROUTE, RoadFinder
from roadrisk.pipeline.network.overlay import holder
from roadrisk.pipeline.network.sites import freeways_among
from roadrisk.pipeline.network.streets.names import name_key, route_number
from roadrisk.schemas.settings import Settings

_SPREAD_M = (1.0, 10.0)
"""The least and the most by which a road's crashes are taken to stray from its line."""
_SIGHT_M = 300.0
_CROSSINGS_APART_M = 25.0
_FEWEST_TO_JUDGE = 5
_NAMED_SHARE, _MOSTLY = 0.9, 0.7
_BY_CHANCE = 0.05


def roads_of_crashes(
    crashes: pl.DataFrame, finder: RoadFinder, sites: pl.DataFrame, places: Places | None, settings: Settings
) -> pl.DataFrame:
    """As `RoadFinder.nearest`, and `is_passing` for a crash on a road that passes whatever else is there."""
    freeways, reach_m = freeways_among(sites), settings.network.street_tolerance_m

    def candidates(rows: pl.DataFrame, reach_m: float) -> pl.DataFrame:
        found = finder.candidates(rows, reach_m)
        return found.with_columns(is_freeway=holder(freeways, found["spot"].to_numpy()) >= 0)

    pairs = candidates(crashes, reach_m)
    if freeways.height and "route_id" in crashes:
        # A freeway is wide, and its name leaves no doubt.
        is_other_name = _calls_a_freeway_otherwise(crashes["route_id"], pairs, finder, freeways)
        named = (finder.naming(crashes, freeways["start"]) | is_other_name).arg_true()
        wider = candidates(crashes[named], settings.network.snap_tolerance_m)
        wider = wider.with_columns(point=named.gather(wider["point"]).cast(pl.Int64))
        wider = wider.filter(pl.col("is_named") | (pl.col("is_freeway") & is_other_name.gather(wider["point"])))
        pairs = pl.concat([pairs, wider.with_columns(is_named=True)])
    pairs = pairs.with_columns(is_passing=_is_passing(pairs, crashes, finder, places, settings))

    pairs = pairs.sort("point", ~pl.col("is_named"), "distance", "spot").unique(["point", "is_passing"], keep="first")
    streets = pairs.filter(~pl.col("is_passing"))
    above = pairs.filter("is_passing").join(
        streets.select("point", street_m="distance", names_street="is_named"), on="point", how="left"
    )
    above = _own_crashes(above, finder.aliases.axis.ticks_per_m)
    best = pl.concat([above.select(streets.columns), streets]).unique("point", keep="first")
    everyone = pl.DataFrame({"point": np.arange(crashes.height)}).join(best, "point", "left", maintain_order="left")
    return everyone.select("spot", "distance", "is_named", pl.col("is_passing").fill_null(value=False))


def _calls_a_freeway_otherwise(
    names: pl.Series, pairs: pl.DataFrame, finder: RoadFinder, freeways: pl.DataFrame
) -> pl.Series:
    """Whether each name is no line's, but has a freeway's number, or is mostly given to crashes nearest a freeway."""
    lines = finder.names.drop_nulls().unique()
    numbers = route_number(pl.lit(finder.names.gather(freeways["start"] // ROUTE_SPAN).unique())).drop_nulls()
    name = pl.col("name")
    known = names.drop_nulls().unique().to_frame("name")
    known = known.filter(~name_key(name).is_in(name_key(pl.lit(lines)).drop_nulls().implode()))
    known = known.with_columns(key=pl.coalesce(route_number(name), name_key(name)))
    nearest = pairs.sort("distance").unique("point", keep="first")
    nearest = nearest.with_columns(name=names.gather(nearest["point"])).join(known, on="name")
    usual = nearest.group_by("key").agg(pl.len(), pl.mean("is_freeway"))
    usual = usual.filter(pl.col("len") >= _FEWEST_TO_JUDGE, pl.col("is_freeway") >= _MOSTLY)
    known = known.filter(pl.col("key").is_in(usual["key"].implode()) | pl.col("key").is_in(numbers.implode()))
    return names.is_in(known["name"].implode()).fill_null(value=False)


def _is_passing(
    pairs: pl.DataFrame, crashes: pl.DataFrame, finder: RoadFinder, places: Places | None, settings: Settings
) -> pl.Series:
    """Near an intersection, a road that meets none there. Elsewhere, a freeway."""
    if places is None:
        return pairs["is_freeway"]
    near = places.nearest(crashes).with_columns(crashes.select(reach_m=reach_of_intersections(crashes, settings.sites)))
    pairs = pairs.hstack(near.select("site", "reach_m", near_m="distance")[pairs["point"]])
    pairs = pairs.hstack(along_route(pairs["spot"], places.on_routes, finder.aliases.axis))
    meeting = places.on_routes.select("site", ROUTE, meets=True).unique()
    pairs = pairs.with_columns(ROUTE).join(meeting, on=["site", "route"], how="left", maintain_order="left")
    is_apart = pl.col("is_freeway") | (pl.col("along_m") > 2 * pl.col("reach_m")).fill_null(value=True)
    is_near = pl.col("near_m") <= pl.col("reach_m")
    return pairs.select(pl.when(is_near).then(pl.col("meets").is_null() & is_apart).otherwise("is_freeway")).to_series()


def _own_crashes(above: pl.DataFrame, ticks_per_m: float) -> pl.DataFrame:
    """Those of the crashes within reach of a passing road that are its own.

    Where it crosses a street, a position fits both. The road then gets as many as it has on a like length nearby.
    """
    own_m, street_m = pl.col("distance"), pl.col("street_m").fill_null(np.inf)
    above = above.filter(pl.col("is_named") | ~pl.col("names_street").fill_null(value=False)).with_columns(ROUTE)
    is_clear = street_m > own_m + _SPREAD_M[1]
    spread = own_m.filter(is_clear).quantile(0.95).over("route").fill_null(np.inf).clip(*_SPREAD_M)
    # Where reports name the road as a rule, one that does not is of the street.
    is_named_as_a_rule = (pl.col("is_named").filter(is_clear).mean() >= _NAMED_SHARE) & (
        is_clear.sum() >= _FEWEST_TO_JUDGE
    )
    above = above.filter(pl.col("is_named") | is_clear | ~is_named_as_a_rule.over("route").fill_null(value=False))
    above = above.with_columns(spread=spread).sort("spot", "distance")
    is_sure = pl.col("is_named") | (street_m > own_m + pl.col("spread"))
    sure, unsure = above.filter(is_sure), above.filter(~is_sure, own_m <= pl.col("spread"))

    is_new = (pl.col("spot").diff() > _CROSSINGS_APART_M * ticks_per_m).fill_null(value=True)
    unsure = unsure.with_columns(crossing=is_new.cum_sum().cast(pl.Int64) - 1)
    low, high = pl.col("spot").min(), pl.col("spot").max()
    crossings = unsure.group_by("crossing", maintain_order=True).agg(
        count=pl.len(), low=low, high=high, length_m=(high - low) / ticks_per_m + 2 * pl.col("spread").first()
    )
    spots, sight = sure["spot"].to_numpy(), round(_SIGHT_M * ticks_per_m)
    nearby = np.searchsorted(spots, crossings["high"] + sight) - np.searchsorted(spots, crossings["low"] - sight)
    usual, count = nearby * crossings["length_m"].to_numpy() / (2 * _SIGHT_M), crossings["count"].to_numpy()
    quota = np.where(pdtrc(count - 1.0, usual) > _BY_CHANCE, count, np.round(usual))[unsure["crossing"].to_numpy()]
    place = (own_m - street_m).rank("ordinal").over("crossing")
    # With no crashes of its own nearby to go by, the nearer line decides, but for a pile at one place.
    is_pile = (count >= _FEWEST_TO_JUDGE) & (crossings["length_m"].to_numpy() <= 2 * _CROSSINGS_APART_M)
    is_alone = pl.Series(((nearby == 0) & ~is_pile)[unsure["crossing"].to_numpy()]) & (own_m < street_m)
    return pl.concat([sure, unsure.filter((place <= pl.Series(quota)) | is_alone).drop("crossing")])
