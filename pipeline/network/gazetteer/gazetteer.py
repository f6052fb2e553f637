"""Finds each place in words on the network, or says why it cannot."""

from dataclasses import dataclass

import numpy as np
import polars as pl

from roadrisk.pipeline.core.route_words import ROUTE_NAME, UNIT_NAMES
from roadrisk.pipeline.network.axis import measures_at
from roadrisk.pipeline.network.gazetteer.candidates import CANDIDATES, Candidates
from roadrisk.pipeline.network.gazetteer.phrases import WORDS, as_words, read_phrases
from roadrisk.pipeline.network.gazetteer.spellings import MISSPELT
from roadrisk.pipeline.network.gazetteer.streets import NamedStreets
from roadrisk.pipeline.network.intersections.zones import along_route
from roadrisk.pipeline.network.overlay import holder
from roadrisk.pipeline.network.streets.names import OWN_WORDS

AMBIGUOUS = "the words fit several places"
PROBLEMS = pl.Schema({"row": pl.UInt32, "problem": pl.String, "candidates": pl.String})
IN_FULL = pl.concat_str("problem", pl.format("Perhaps {}", "candidates"), separator=". ", ignore_nulls=True)
NO_LIMITS = "the words name a street, but not its limits"
IS_EXACT = pl.col("cost") < MISSPELT / 2
"""No name needed a guess."""
_MOST_COST, _MARGIN = 2.75, 0.25
_FAR_LONGER = 8
_SHOWN = 4
_TEXTS = ("on_street", "cross_street", "location")


@dataclass(frozen=True)
class Found:
    pieces: pl.DataFrame
    """For each `row` that is one place, the `start` and `stop` of its pieces of ranked road.

    They are equal for a point, which may be `at` an intersection. An `intersection` on no road has neither. `is_corner`
    is the junction itself, `is_whole_street` has no limits, and `cost` is the doubt in the match.
    """
    problems: pl.DataFrame
    """For each other `row` that has words: the `problem`, and the `candidates` in words that `find` understands."""
    house_numbers: pl.DataFrame
    """`row`, `name` and `number` of the addresses on a known street, whether or not they were found."""


@dataclass(frozen=True)
class Gazetteer:
    streets: NamedStreets
    sites: pl.DataFrame
    """The segments, with `start` and `stop`."""
    radius_m: float
    is_streets: bool

    def find_texts(self, texts: pl.Series) -> Found:
        return self.find(texts.to_frame("location"))

    def find(self, table: pl.DataFrame, house_numbers: pl.DataFrame | None = None) -> Found:
        """`table` has any of `PLACE_WORDS`. `house_numbers` adds to the streets' own."""
        words = as_words(table).with_row_index("given").filter(pl.any_horizontal(pl.col(_TEXTS).is_not_null()))
        words = words.with_columns(row=pl.col("given").first().over(WORDS.names()))
        distinct = words.filter(pl.col("row") == pl.col("given"))
        readings = read_phrases(distinct, self.streets.aliases.axis.unit).unique()
        search = Candidates(self.streets, readings, self.radius_m, self.is_streets, house_numbers)
        by_id = self._by_id(distinct)
        found = self._best(pl.concat([search.all().join(by_id, on="row", how="anti"), by_id]))
        is_one = pl.col("place").n_unique().over("row") == 1
        pieces = self._pieces(found.filter(is_one))
        problems = pl.concat([self._ambiguous(found.filter(~is_one)), search.problems(found["row"])])

        def for_each(rows: pl.DataFrame) -> pl.DataFrame:
            return words.select("row", "given").join(rows, on="row").drop("row").rename({"given": "row"}).sort("row")

        return Found(for_each(pieces), for_each(problems), for_each(search.addresses))

    def describe(self, spots: pl.Series) -> pl.Series:
        """Each spot in words that `find` understands: its position, or else its route and measure."""
        axis = self.streets.aliases.axis
        spot = pl.DataFrame({"route_id": axis.routes_at(spots), "measure": measures_at(spots).round(3)})
        if self.streets.finder is None or not self.is_streets:
            return spot.select(pl.format(f"{{}}, {UNIT_NAMES[axis.unit]} {{}}", ROUTE_NAME, "measure")).to_series()
        degrees = self.streets.finder.centreline.plane.degrees(self.streets.points_at(spots.to_numpy()))
        longitude, latitude = (pl.Series(side).round(5).cast(pl.Decimal(8, 5), strict=False) for side in degrees)
        name = self.sites["name"].gather(np.maximum(holder(self.sites, spots.to_numpy()), 0))
        if (places := self.streets.places) is not None:
            name = places.sites["name"].gather(self._intersections_at(spots)).fill_null(name)
        return pl.select(pl.format("{} ({}, {})", pl.lit(name), pl.lit(latitude), pl.lit(longitude))).to_series()

    def _by_id(self, words: pl.DataFrame) -> pl.DataFrame:
        """Our `site_id` is a place too, and so is an agency's id of an intersection, unless it is a bare number.

        So is a site's name in words of our own, such as "Ramp, near Oak St", which no phrase reads.
        """
        own_name = pl.when(pl.col("name").str.contains(OWN_WORDS)).then("name")
        keys = [pl.col("site_id"), *[own_name] * self.is_streets]
        known = [self.sites.select("start", "stop", location=key, is_corner=False) for key in keys]
        if (places := self.streets.places) is not None:
            ids = pl.concat(places.sites.select("site", location=key) for key in (*keys, pl.col("intersection_id")))
            ids = ids.join(places.on_routes.unique("site", keep="first"), on="site", how="left")
            intersection = pl.when(pl.col("spot").is_null()).then("site")
            known.append(ids.select("location", start="spot", stop="spot", intersection=intersection, is_corner=True))
        ids = pl.concat(known, how="diagonal").filter(pl.col("location").str.contains(r"\D"))
        found = words.select("row", pl.col("location").str.strip_chars()).join(ids, on="location").drop("location")
        return pl.concat(
            [CANDIDATES.to_frame(), found.with_columns(cost=0.0, is_whole_street=False)], how="diagonal_relaxed"
        )

    def _best(self, found: pl.DataFrame) -> pl.DataFrame:
        """The candidates that nothing rules out, each with the number of its `place`. One site is one place."""
        cost, start, stop = pl.col("cost"), pl.col("start"), pl.col("stop")
        found = found.filter(cost <= _MOST_COST, cost < cost.min().over("row") + _MARGIN)
        # Where a name is given in full, the street that has just that name is meant.
        found = found.filter((cost == 0) | (cost.min().over("row") > 0))
        # "Ashby" is the avenue that crosses the town, and not the short street beside it.
        lengths = [pl.col(name).fill_null(1) for name in ("length", "other_length")]
        found = found.filter(each * _FAR_LONGER > each.max().over("row") for each in lengths)
        found = self._on_ranked_roads(found)
        spots = found["start"].fill_null(-1)
        at = pl.coalesce("intersection", pl.lit(self._intersections_at(spots)))
        site = pl.coalesce(-1 - at, pl.lit(pl.Series(holder(self.sites, spots.to_numpy()))))
        # A cross street that jogs has two corners, and the stretch lies between the inner ones.
        is_nested = (start.max() < stop.min()).over("row") & pl.col("group").is_null()
        found = found.with_columns(
            start=pl.when(is_nested).then(start.max().over("row")).otherwise(start),
            stop=pl.when(is_nested).then(stop.min().over("row")).otherwise(stop),
        )
        is_stretch = pl.col("group").is_null() & (start < stop)
        place = pl.struct(
            "group",
            pl.when(is_stretch).then(pl.col("start", "stop")),
            site=pl.when(pl.col("group").is_null() & ~is_stretch.fill_null(value=False)).then(site),
        )
        return found.with_columns(at=at, place=place.rank("dense")).sort("row", "cost", "start", "stop")

    def _on_ranked_roads(self, found: pl.DataFrame) -> pl.DataFrame:
        aliases, is_point = self.streets.aliases, (pl.col("start") == pl.col("stop")).fill_null(value=False)
        if aliases.segments.is_empty():
            return found
        points = aliases.move_points(found.filter(is_point), "start").with_columns(stop="start")
        pieces = found.filter(~is_point).drop_nulls("start")
        pieces = aliases.move_segments(pieces.with_columns(route_id=pl.lit(""), _is_own=True)).select(found.columns)
        pieces = pieces.filter(holder(aliases.ranked, (pieces["start"] // 2 + pieces["stop"] // 2).to_numpy()) >= 0)
        return pl.concat([points, pieces, found.filter(pl.col("start").is_null())])

    def _intersections_at(self, spots: pl.Series) -> pl.Series:
        if (places := self.streets.places) is None:
            return pl.repeat(None, len(spots), dtype=pl.Int64, eager=True)
        along = along_route(spots, places.on_routes, self.streets.aliases.axis)
        return along.select(pl.when(pl.col("along_m") <= self.radius_m).then("along")).to_series()

    def _pieces(self, found: pl.DataFrame) -> pl.DataFrame:
        """Points on either side of a junction give way to it, and those on one segment to the stretch between."""
        is_point, is_at = (pl.col("start") == pl.col("stop")).fill_null(value=True), pl.col("at").is_not_null()
        low, high = pl.col("start").min().over("row"), pl.col("start").max().over("row")
        is_spread = is_point & (low < high).fill_null(value=False)
        found = found.with_columns(
            is_corner=pl.col("is_corner") | (is_spread & is_at),
            at=pl.when(is_point).then("at"),
            start=pl.when(is_spread & ~is_at).then(low).otherwise("start"),
            stop=pl.when(is_spread & ~is_at).then(high).otherwise("stop"),
            is_repeat=is_point & ~pl.col("row").is_first_distinct(),
        ).filter(~pl.col("is_repeat"))
        return found.select(
            "row",
            "start",
            "stop",
            "intersection",
            "at",
            "is_corner",
            "is_whole_street",
            pl.col("cost").first().over("row"),
        ).unique()

    def _ambiguous(self, found: pl.DataFrame) -> pl.DataFrame:
        found = found.unique(["row", "place"], keep="first", maintain_order=True)
        middle = found.select(pl.col("start") + (pl.col("stop") - pl.col("start")) // 2).to_series()
        words = pl.repeat(None, found.height, dtype=pl.String, eager=True)
        if self.sites.height and middle.count():
            words = self.describe(middle.fill_null(self.sites["start"][0])).set(middle.is_null(), None)
        if (places := self.streets.places) is not None:
            words = words.fill_null(places.sites["site_id"].gather(found["intersection"]))
        listed = found.with_columns(words=words).group_by("row", maintain_order=True).agg("words")
        candidates = pl.col("words").list.head(_SHOWN).list.join("; ")
        return listed.select("row", problem=pl.lit(AMBIGUOUS), candidates=candidates)
