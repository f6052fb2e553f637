"""Today's sites with everything carried onto them."""

from collections.abc import Callable
from dataclasses import dataclass, field

import polars as pl

from roadrisk.pipeline.core.periods import Period
from roadrisk.pipeline.core.sites import Spellings
from roadrisk.pipeline.feeds.drop import Drop
from roadrisk.pipeline.network.aliases import Aliases
from roadrisk.pipeline.network.by_words import DOUBTS
from roadrisk.pipeline.network.centreline import Centreline
from roadrisk.pipeline.network.gazetteer.gazetteer import Gazetteer
from roadrisk.pipeline.network.lineage import Lineage
from roadrisk.schemas.units import MeasureUnit

_TOUCHING = 2e-4
PLACED_SCHEMA = pl.Schema({"crash": pl.UInt32, "site_id": pl.String, "placed_by": pl.String, "spot": pl.Int64})


@dataclass(frozen=True)
class Intersections:
    sites: pl.DataFrame
    """One row per intersection; `site` is the row number.

    Always `site`, `site_id`, `intersection_id`, `name`, `legs` (Int32), `control`, and the newest `aadt_major` and
    `aadt_minor`, `major_route_id` and `major_measure`, each null where unknown; and the attributes.
    Where positions are known: `latitude`, `longitude`, the
    major road's `bearing_deg`, and `geometry`, a MultiPoint of the nodes as WKB in longitude and latitude.
    """
    numeric_attributes: tuple[str, ...]
    """Further columns of `sites` for the models, nullable Float64, such as `lanes_major`."""
    category_attributes: tuple[str, ...]
    """The same as nullable String, such as `functional_class_minor`."""
    site_years: pl.DataFrame
    """`site`, `year`, `aadt_major`, `aadt_minor` for every calendar year of the history."""
    crashes: pl.DataFrame
    """The history's crashes that belong to an intersection, and so to no segment: the feed's columns, and `site`."""
    on_routes: pl.DataFrame
    """`site`, `route_id`, `measure`: a row for each route that meets there, the major one first."""
    controls: pl.DataFrame | None = None
    """Each site's `control` with what the crash reports add to it, and its `control_source`. No model may see them."""


@dataclass(frozen=True)
class Network:
    measure_unit: MeasureUnit
    history: Period
    sites: pl.DataFrame
    """One row per segment, by route and measure; `site` is the row number. No rows in a drop without roads.

    `site`, `site_id`, `route_id`, `from_measure`, `to_measure`, `length`, `length_mi`, the newest known `aadt`
    (null where no year has one), and each attribute's newest known value. Where shapes are known: `geometry` (WKB
    in longitude and latitude, drawn with the measure), the midpoint's `latitude` and `longitude`, and `bearing_deg`.
    On a street network, `name`, such as "Main St, 5th Ave to 6th Ave", and its parts: `street_name`, which reads as
    `spoken_name`, `from_street` and `to_street`, or else `near_street`.
    """
    numeric_attributes: tuple[str, ...]
    """Road attributes among the columns of `sites`, nullable Float64. AADT and truck volumes are not listed."""
    category_attributes: tuple[str, ...]
    """Road attributes among the columns of `sites`, nullable String."""
    site_years: pl.DataFrame
    """`site`, `year`, `aadt` for every calendar year of the history; a gap takes the nearest year's, else null."""
    crashes: pl.DataFrame
    """The history's crashes on segments: the feed's columns, with `site`, `route_id` and `measure` filled in."""
    centreline: Centreline | None = None
    """The routes' shapes by measure, which `cut_shapes` reads."""
    aliases: Aliases | None = None
    """The concurrent routes and second carriageways, which are ranked under another route."""
    intersections: Intersections | None = None
    spellings: Spellings = field(default_factory=dict)
    is_streets: bool = False
    """Whether the routes and measures are ours, made from lines alone."""
    keeps_left: bool = False
    flows: pl.DataFrame | None = None
    """On a street network: `route_id`, `from_measure`, and `one_way_flow`, 1 with the measures, -1 against, or 0."""
    lineage: Lineage = field(default_factory=Lineage)
    poorly_located: dict[int, float] = field(default_factory=dict)
    """For each calendar year in which far fewer crashes could be located, their share over the best year's."""
    placed: pl.DataFrame = field(default_factory=PLACED_SCHEMA.to_frame)
    """For each crash that has a site: its row number in the drop's crashes, `site_id`, `placed_by`, and the `spot` if
    its words placed it."""
    doubts: pl.DataFrame = field(default_factory=DOUBTS.to_frame)
    """By that row number, what there is `to_review` in a crash's place, and the `candidates` that its words fit."""
    gazetteer: Gazetteer | None = None
    with_history: "Callable[[Drop], Network] | None" = None
    """Where the drop has projects: the same sites, with the crashes and traffic of that drop with a longer history."""

    def touching_pairs(self) -> pl.DataFrame:
        """`segment` and `intersection`, by their numbers and in order. One at a boundary touches both segments."""
        if self.intersections is None or self.sites.is_empty():
            return pl.DataFrame(schema={"segment": pl.Int64, "intersection": pl.Int64})
        met = self.intersections.on_routes.drop_nulls().rename({"site": "intersection"})
        spots = pl.concat(met.with_columns(pl.col("measure") + nudge) for nudge in (-_TOUCHING, _TOUCHING))
        segments = self.sites.select("route_id", "to_measure", measure="from_measure", segment=pl.int_range(pl.len()))
        found = spots.sort("measure").join_asof(
            segments.sort("measure"), on="measure", by="route_id", check_sortedness=False
        )
        return (
            found.filter(pl.col("measure") <= pl.col("to_measure"))
            .select("segment", "intersection")
            .unique()
            .sort(pl.all())
        )

    def on_ranked_routes(self, table: pl.DataFrame) -> pl.DataFrame:
        """A feed's rows, such as barriers or count stations, by the route and measures that the sites have."""
        return table if self.aliases is None else self.aliases.restate(table)
