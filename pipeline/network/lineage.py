"""Gives tonight's sites the ids under which they were published, and says what became of the other ids."""

from dataclasses import dataclass, field
from datetime import date

import numpy as np
import polars as pl
from scipy.spatial import KDTree

from roadrisk.pipeline.core.notices import Notices, counted, some_of
from roadrisk.pipeline.network.axis import Axis, measures_at
from roadrisk.pipeline.network.centreline import Plane
from roadrisk.pipeline.network.nearness import points_of
from roadrisk.pipeline.network.overlay import LENGTH, clip
from roadrisk.pipeline.network.published import REDRAWN_WITHIN_M, PublishedSites, nodes_of
from roadrisk.pipeline.network.sites import made_unique
from roadrisk.pipeline.network.streets.graph import xy
from roadrisk.pipeline.network.streets.names import name_key
from roadrisk.schemas.fields.outputs import FORMER_SITES
from roadrisk.schemas.settings import Settings

_LINK = pl.Schema(
    {"row": pl.Int64, "site": pl.Int64}
    | dict.fromkeys(("of_row", "of_site", "distance", "from_measure", "to_measure"), pl.Float64)
)
"""A published site and one of tonight's, the share of each that they have in common, and a segment's measures there."""
_SUCCESSOR = pl.Schema(
    {"former_id": pl.String, "site_id": pl.String, "from_measure": pl.Float64, "to_measure": pl.Float64}
)
_SLIVER, _MOST, _WHOLE = 0.2, 0.5, 0.95
_SAME_MIDDLE_M = 5.0


@dataclass(frozen=True)
class Lineage:
    successors: pl.DataFrame = field(default_factory=_SUCCESSOR.to_frame)
    """`former_id`, each `site_id` that has taken its place, and on a segment the measures that it covered."""
    former: pl.DataFrame | None = None
    """`former_sites.parquet`."""
    news: pl.DataFrame | None = None
    """Those of its rows that were sites in the last run, if any."""

    def followed_in(self, settings: Settings) -> Settings:
        """The settings, naming the successors of each former site that they name."""
        programme, ranking = settings.programme, settings.ranking
        forced = {
            key: tuple(
                each.model_copy(update={"site_ids": self.sites_now(each.site_ids)}) for each in getattr(programme, key)
            )
            for key in ("force_in", "force_out")
        }
        ranking = ranking.model_copy(update={"confirmed_sites": self.sites_now(ranking.confirmed_sites)})
        return settings.model_copy(update={"programme": programme.model_copy(update=forced), "ranking": ranking})

    def sites_now(self, site_ids: tuple[str, ...]) -> tuple[str, ...]:
        """These ids, with each former one replaced by its successors."""
        heirs = dict(self.successors.group_by("former_id").agg(pl.col("site_id").sort()).iter_rows())
        return tuple(dict.fromkeys(heir for site_id in site_ids for heir in heirs.get(site_id, [site_id])))


def link_segments(parts: pl.DataFrame, sites: pl.DataFrame, axis: Axis) -> pl.DataFrame:
    """From the published segments' parts, as `trace_segments` gives them."""
    inside, site = clip(parts, sites)
    links = (
        inside.with_columns(site=site)
        .group_by("row", "site")
        .agg(pl.min("start"), pl.max("stop"), pl.mean("distance"), of_row=(LENGTH * pl.col("density")).sum())
    )
    links = links.with_columns(
        of_site=LENGTH / sites.select(LENGTH).to_series().gather(links["site"]),
        from_measure=measures_at(links["start"]),
        to_measure=measures_at(links["stop"]),
    )
    # Lines that are moved along the road slide a little way into the next segment.
    is_short = REDRAWN_WITHIN_M * axis.ticks_per_m > LENGTH
    is_slip = is_short & (pl.col("distance") > 0) & (pl.min_horizontal("of_row", "of_site") < _SLIVER)
    return links.filter(~is_slip).select(_LINK.names())


def link_intersections(
    published: pl.DataFrame, sites: pl.DataFrame, on_routes: pl.DataFrame, axis: Axis
) -> pl.DataFrame:
    """By their nodes, or else by route and measure. The rest by the agency's id, by ours, or by a name of their own."""
    links = _LINK.to_frame()
    before, now = (table.drop_nulls(["latitude", "geometry"]) for table in (published, sites))
    if before.height and now.height:
        links = pl.concat([links, _by_nodes(before, now)], how="diagonal_relaxed")
    measured = published.filter(pl.col("latitude").is_null() | now.is_empty())
    measured = measured.select("row", spot=axis.position("from_measure")).drop_nulls().sort("spot")
    reach = round(REDRAWN_WITHIN_M * axis.ticks_per_m)
    along = measured.join_asof(on_routes["spot", "site"].sort("spot"), on="spot", strategy="nearest", tolerance=reach)
    same = {"of_row": 1.0, "of_site": 1.0, "distance": 0.0}
    links = pl.concat([links, along.drop_nulls().select("row", "site", **same)], how="diagonal_relaxed")
    for key in (pl.col("intersection_id"), pl.col("site_id"), name_key(pl.col("name"))):
        old, new = (
            table.select(side, key=key).drop_nulls().unique("key", keep="none").join(links, on=side, how="anti")
            for table, side in ((published, "row"), (sites, "site"))
        )
        links = pl.concat([links, old.join(new, on="key").select("row", "site", **same)], how="diagonal_relaxed")
    return links


def _by_nodes(before: pl.DataFrame, now: pl.DataFrame) -> pl.DataFrame:
    plane = Plane.around(now["longitude"].to_numpy(), now["latitude"].to_numpy())

    def shares(own: pl.DataFrame, others: pl.DataFrame) -> pl.DataFrame:
        """The share of each site's nodes that lie nearest to each of the others."""
        nodes, other_nodes = nodes_of(own), nodes_of(others)
        owner, other_owner = nodes["junction"].to_numpy(), other_nodes["junction"].to_numpy()
        distance, nearest = KDTree(xy(points_of(other_nodes, plane))).query(xy(points_of(nodes, plane)))
        pairs = pl.DataFrame({"own": owner, "other": other_owner[nearest], "share": 1 / np.bincount(owner)[owner]})
        return pairs.filter(distance <= REDRAWN_WITHIN_M).group_by("own", "other").sum()

    # A former intersection may lie right beside one of the last run's, so the two are matched apart.
    found = []
    for old in before.partition_by("is_former"):
        forth = shares(old, now).rename({"own": "old", "other": "new", "share": "of_row"})
        back = shares(now, old).rename({"own": "new", "other": "old", "share": "of_site"})
        pairs = forth.join(back, on=["old", "new"], how="full", coalesce=True).fill_null(0)
        distance = np.abs(plane.project_rows(old[pairs["old"]]) - plane.project_rows(now[pairs["new"]]))
        found.append(
            pairs.select(
                pl.when(pl.Series(distance > _SAME_MIDDLE_M))
                .then(pl.col("of_row", "of_site"))
                .otherwise(1.0)
                .name.keep(),
                row=old["row"].gather(pairs["old"]),
                site=now["site"].gather(pairs["new"]),
                distance=distance,
            )
        )
    return pl.concat(found)


def carry_ids(ids: pl.Series, links: pl.DataFrame, published: PublishedSites) -> tuple[pl.Series, pl.DataFrame]:
    """The sites' ids, and the successors of the published ones that no site keeps.

    A site keeps an id if it is the whole of that site, or if neither has anything else in common with another. A
    former id comes back with its whole site. The rest take their own `ids`, numbered if those were ever published.
    """
    of_row, of_site, is_former = pl.col("of_row"), pl.col("of_site"), pl.col("is_former")
    rows = published.table.select(former_id="site_id", is_former=pl.col("retired_on").is_not_null())
    links = links.filter(pl.max_horizontal(of_row, of_site) >= _SLIVER)
    links = links.hstack(rows[links["row"]]).sort(is_former, "distance", "former_id", "site")

    def one_each(chosen: pl.DataFrame) -> pl.DataFrame:
        return chosen.filter(pl.col("site").is_first_distinct()).filter(pl.col("row").is_first_distinct())

    def free(kept: pl.DataFrame) -> pl.DataFrame:
        return links.filter(~pl.col(side).is_in(kept[side].implode()) for side in ("row", "site"))

    is_whole = pl.min_horizontal(of_row, of_site) >= _WHOLE
    is_only = pl.col("row").is_unique() & pl.col("site").is_unique() & (pl.max_horizontal(of_row, of_site) >= _MOST)
    kept = one_each(links.filter(is_whole, ~is_former))
    kept = pl.concat([kept, free(kept).filter(~is_former).filter(is_only)])
    kept = pl.concat([kept, one_each(free(kept).filter(is_whole))])

    is_new = ~np.isin(np.arange(len(ids)), kept["site"].to_numpy())
    fresh = made_unique(pl.concat([rows["former_id"], ids.filter(is_new)])).tail(int(is_new.sum()))
    ids = ids.clone().scatter(kept["site"], kept["former_id"]).scatter(np.flatnonzero(is_new), fresh)
    successors = links.join(kept, on="row", how="anti")
    return ids, successors.with_columns(site_id=ids.gather(successors["site"])).select(_SUCCESSOR.names())


def lineage_of(
    published: PublishedSites, ids: pl.Series, successors: list[pl.DataFrame], today: date, notices: Notices
) -> Lineage:
    """`ids` are all of tonight's."""
    heirs = pl.concat([_SUCCESSOR.to_frame(), *successors]).sort("former_id", "site_id")
    former = published.table.filter(~pl.col("site_id").is_in(ids.implode()))
    if former.is_empty():
        return Lineage()
    former = former.with_columns(pl.col("retired_on").fill_null(today), is_news=pl.col("retired_on").is_null())
    pairs = heirs.join(former.select("retired_on", former_id="site_id"), on="former_id", maintain_order="left")
    standing = published.table.filter(pl.col("retired_on").is_null())["site_id"]
    is_shared = (pl.len().over("site_id", "retired_on") > 1) | pl.col("site_id").is_in(standing.implode())
    by_id = pairs.with_columns(is_shared=is_shared).group_by("former_id")
    fates = by_id.agg(pl.any("is_shared"), heirs=pl.len(), now_site_ids=pl.col("site_id").str.join("; "))
    is_split, is_joined = pl.col("heirs") > 1, pl.col("is_shared")
    words = {"removed": pl.col("heirs").is_null(), "split": is_split & ~is_joined, "joined": is_joined & ~is_split}
    fate = pl.coalesce("fate", *(pl.when(holds).then(pl.lit(word)) for word, holds in words.items()), pl.lit("recut"))
    former = former.join(fates, left_on="site_id", right_on="former_id", how="left").sort("site_id")
    is_news, former = former["is_news"], former.with_columns(fate=fate).select(FORMER_SITES.names)
    former = former if former["geometry"].count() else former.drop("geometry")
    if (news := former.filter(is_news)).height:
        tally = ", ".join(f"{count:,} {fate}" for fate, count in news["fate"].value_counts().sort("fate").rows())
        notices.info(
            "sites_changed",
            f"The roads have changed under {counted(news.height, 'site')} of the last run ({tally}), such as "
            f"{some_of(news['name'].fill_null(news['site_id']).to_list(), 3)}. Previous ranks, projects and settings "
            "that name them pass to the sites that took their place. former_sites.parquet lists them.",
        )
    return Lineage(heirs, former, news if news.height else None)
