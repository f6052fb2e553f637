"""A place as pieces of sites, with its name, its crashes and its part of their forecasts."""

from dataclasses import dataclass

import polars as pl

from roadrisk.pipeline.network.network import Network
from roadrisk.pipeline.network.work_places import place_words
from roadrisk.pipeline.study.run import IS_SEGMENT, Run
from roadrisk.pipeline.treatments.suitability import RUN

_ENDS = ("from_measure", "to_measure")
_LOW, _HIGH = map(pl.col, _ENDS)
_DECIMALS, _SLIVER = 6, 2e-4
_MANY_ROADS, _MOST_NAMED = 8, 3


@dataclass(frozen=True)
class Place:
    title: str
    found_as: str
    pieces: pl.DataFrame
    """Rows of the run's sites in order along the road, cut to the place, and numbered as `piece`.

    `share` is of the site's length, and `forecast_share` of its forecast.
    """
    crashes: pl.DataFrame | None
    """Those of every year, each with its `piece`."""


def cut_into_pieces(covers: pl.DataFrame, run: Run) -> pl.DataFrame:
    """`site_id` and the measures of what the covers hold together, cut wherever one of them ends."""
    ends = run.sites.select("site_id", "site_kind", first="from_measure", last="to_measure")
    covers = covers.join(ends, on="site_id")
    along = covers.filter(IS_SEGMENT).with_columns(
        pl.when(_LOW - pl.col("first") > _SLIVER).then(_LOW).otherwise("first").alias("from_measure"),
        pl.when(pl.col("last") - _HIGH > _SLIVER).then(_HIGH).otherwise("last").alias("to_measure"),
    )
    cuts = pl.concat(along.select("site_id", from_measure=end) for end in _ENDS).unique().sort(pl.all())
    pieces = cuts.with_columns(to_measure=_LOW.shift(-1).over("site_id")).drop_nulls()
    pieces = pieces.filter(is_covered(pieces, along), _HIGH - _LOW > _SLIVER)
    corners = covers.filter(~IS_SEGMENT).select("site_id", from_measure="first", to_measure="last").unique()
    return pl.concat([pieces, corners]).sort(pl.all())


def is_covered(pieces: pl.DataFrame, covers: pl.DataFrame) -> pl.Series:
    middles = pieces.select("site_id", middle=(_LOW + _HIGH) / 2).with_row_index("piece")
    is_inside = pl.col("middle").is_between(_LOW, _HIGH).fill_null(value=True)
    return middles["piece"].is_in(middles.join(covers, on="site_id").filter(is_inside)["piece"].implode())


def place_of(covers: pl.DataFrame, run: Run) -> Place:
    """Each cover has the words in which its `place` was asked for, if any. Words for the whole are the title."""
    cut = cut_into_pieces(covers, run)
    is_id = pl.col("place").is_in(run.sites["site_id"].implode())
    is_by_id = covers.select(is_id.all(ignore_nulls=False)).item()
    worded = covers.filter(~is_id).sort("row").partition_by("row")
    title = next((each["place"][0] for each in worded if is_covered(cut, each).all()), None)
    pieces = run.sites.rename({end: f"site_{end}" for end in _ENDS}).join(cut, on="site_id")
    share = pl.when(IS_SEGMENT).then((_HIGH - _LOW) / (pl.col("site_to_measure") - pl.col("site_from_measure")))
    pieces = pieces.with_columns(share=share.otherwise(1.0)).with_columns(
        pl.col("length", "length_mi") * pl.col("share")
    )
    pieces = _along_the_road(pieces, run.network).with_row_index("piece")
    found_as = _in_words(pieces, run.network)
    crashes = None if run.crashes is None else _crashes_on(pieces, run, takes_both_ends=not is_by_id)
    pieces = pieces.with_columns(forecast_share=_forecast_shares(pieces, crashes, run))
    return Place(title or found_as, found_as, pieces, crashes)


def _in_words(pieces: pl.DataFrame, network: Network) -> str:
    """Each unbroken length of road by its ends, where they are few."""
    if pieces.height == 1 and (pieces["share"][0] == 1 or network.is_streets):
        return "Part of " * (pieces["share"][0] < 1) + pieces["label"][0]
    roads = pieces.filter(IS_SEGMENT)
    if roads["route_id"].n_unique() > _MANY_ROADS:
        return f"The roads around {pieces['label'][int(pieces['expected_crashes'].arg_max() or 0)]}"
    runs = roads.select("site_id", *_ENDS, group=RUN)
    if not 0 < (count := runs["group"].n_unique()) <= _MOST_NAMED:
        whole = place_words(pieces.select("site_id", *_ENDS, group=0), network)["place"][0]
        return whole + f", in {count} parts" * (count > 0)
    return "; ".join(place_words(runs, network).sort("group")["place"])


def _along_the_road(pieces: pl.DataFrame, network: Network) -> pl.DataFrame:
    """The longest road first, with each intersection in its place on it."""
    lengths = pieces.filter(IS_SEGMENT).group_by("route_id").agg(road_length=pl.sum("length"))
    spots = [pieces.filter(IS_SEGMENT).select("site_id", "route_id", measure=pl.lit(None, pl.Float64))]
    if network.intersections is not None:
        met = network.intersections.on_routes
        spots.append(met.select(network.intersections.sites["site_id"].gather(met["site"]), "route_id", "measure"))
    on_road = pl.concat(spots).join(lengths, on="route_id").sort("road_length", "route_id", "measure")
    on_road = on_road.unique("site_id", keep="last").select("site_id", "road_length", road="route_id", at="measure")
    pieces = pieces.join(on_road, on="site_id", how="left").with_columns(pl.col("at").fill_null((_LOW + _HIGH) / 2))
    return pieces.sort(-pl.col("road_length"), "road", "at", "label", "site_id", nulls_last=True)


def _crashes_on(pieces: pl.DataFrame, run: Run, *, takes_both_ends: bool) -> pl.DataFrame:
    """A crash at the very end of a stretch is within it, as in an agency's query, though its site is the next one."""
    assert run.crashes is not None
    measure = pl.col("measure").round(_DECIMALS)
    spans = pieces.select("piece", "site_id", "share", *_ENDS, "site_to_measure")
    own = run.crashes.join(spans, on="site_id")
    is_last = pl.col("to_measure") == pl.col("site_to_measure")
    own = own.filter((pl.col("share") == 1) | ((measure >= _LOW) & ((measure < _HIGH) | is_last)))
    found = [own]
    if takes_both_ends and not run.network.is_streets:
        ends = pieces.filter(IS_SEGMENT).select("piece", "route_id", end=_HIGH.round(_DECIMALS))
        on_segments = run.crashes.filter(pl.col("site_id").is_in(run.network.sites["site_id"].implode()))
        found.append(on_segments.with_columns(end=measure).join(ends, on=["route_id", "end"]))
    crashes = pl.concat(each.select(*run.crashes.columns, "piece") for each in found).unique("crash", keep="first")
    return crashes.sort("piece", "date", "time", "crash")


def _forecast_shares(pieces: pl.DataFrame, crashes: pl.DataFrame | None, run: Run) -> pl.Series:
    """The part of a forecast that stems from the site's crashes stays where they were. The rest is spread evenly."""
    if crashes is None:
        return pieces["share"]
    own = crashes.filter(
        pl.col("date").is_between(run.history.first_day, run.history.last_day),
        pl.col("site_id") == pieces["site_id"].gather(crashes["piece"]),
    )
    counts = pieces.join(own.group_by("piece").len("own"), on="piece", how="left", maintain_order="left")
    of_crashes = (pl.col("own").fill_null(0) / pl.col("observed_crashes")).fill_nan(0).clip(0, 1)
    part = pl.col("own_share") * of_crashes + (1 - pl.col("own_share")) * pl.col("share")
    return counts.select(pl.when(pl.col("share") < 1).then(part).otherwise(1.0)).to_series()
