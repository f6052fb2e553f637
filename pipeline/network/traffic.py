"""Carries each year's AADT onto today's sites."""

from dataclasses import dataclass, replace

import polars as pl

from roadrisk.pipeline.core.notices import Notices
from roadrisk.pipeline.feeds.drop import Drop
from roadrisk.pipeline.feeds.ledger import SOURCE_FILE, SOURCE_ROW, Ledger
from roadrisk.pipeline.network.aliases import OWN
from roadrisk.pipeline.network.axis import DRIFT_TICKS, Axis, unmatched_routes
from roadrisk.pipeline.network.layers import TRAFFIC, Layer, first_row
from roadrisk.pipeline.network.overlay import (
    LENGTH,
    by_priority,
    clip,
    flatten,
    overlay,
    per_site,
    subtract,
    touches,
    weighted_mean,
    without_slivers,
)
from roadrisk.schemas.errors import DropRefusedError

_OPPOSITES = (
    ("north", "south"),
    ("east", "west"),
    ("northeast", "southwest"),
    ("northwest", "southeast"),
    ("increasing", "decreasing"),
)
_ONE_WAY = tuple(direction for pair in _OPPOSITES for direction in pair)
_FEWEST_EQUAL_PAIRS = 3
_NEARLY_ALWAYS = 0.9
# The shares of a total that are nearer by ratio to a half than to a quarter or the whole.
_HALF = (0.35, 0.71)
_COUNTS = pl.col("counts")
_SHARE_OF_KNOWN = _COUNTS.list.first() / pl.col("known")
_DISAGREEING_RATIO, _DISAGREEING_SHARE = 1.75, 0.1
_ABSURD_RATIO = 8
# What agencies write for "not counted", and how far from the counts beside it such a value must be.
_PLACEHOLDER_RATIOS = {1.0: 200.0, 999.0: 10.0, 9999.0: 3.0, 99999.0: 3.0}


@dataclass(frozen=True)
class _Source:
    """One layer's AADT for one year, or for no year in particular."""

    column: str
    year: int | None
    is_volumes: bool

    def years_from(self, year: int) -> float:
        """Undated volumes serve every year; an undated AADT in the inventory is the last resort."""
        if self.year is None:
            return 0 if self.is_volumes else float("inf")
        return abs(self.year - year)


def question_counts(layer: Layer, ledger: Ledger, notices: Notices) -> Layer:
    """The layer without its placeholders for an AADT. Warns of a station that has several counts."""
    if "aadt" not in layer.rows.columns:
        return layer
    if layer.is_points:
        _warn_of_repeated_counts(layer, notices)
    is_suspect = pl.col("aadt").is_in(list(_PLACEHOLDER_RATIOS))
    if not layer.rows.select(is_suspect.any()).item():
        return layer
    aadt, counted = pl.col("aadt"), pl.when(~is_suspect).then("aadt")
    along = ["spot" if layer.is_points else "start", "year", "aadt"]
    beside = [count.over("route_id", order_by=along) for count in (counted.forward_fill(), counted.backward_fill())]
    ratio = pl.min_horizontal(pl.max_horizontal(aadt / count, count / aadt) for count in beside)
    is_placeholder = (ratio >= aadt.replace_strict(_PLACEHOLDER_RATIOS, default=None)).fill_null(value=False)
    rows = layer.rows.with_columns(_is_placeholder=is_placeholder)
    found = rows.filter("_is_placeholder").unique([SOURCE_FILE, SOURCE_ROW]).sort(SOURCE_FILE, SOURCE_ROW)
    if found.height:
        reason = "aadt is a code for not counted, far from the counts beside it"
        ledger.note_values(layer.feed, found, "set_missing", reason, "aadt", aadt.cast(pl.Int64))
        notices.warn(
            "aadt_placeholder",
            f"In {layer.name}, rows whose AADT seems to stand for not counted: {found.height:,}, such as "
            f"{found['aadt'][0]:g} in {first_row(found)}. It comes from another year, or is imputed. List such a "
            f"value as `missing` under [{layer.feed}.codes.aadt].",
        )
    return replace(
        layer, rows=rows.with_columns(pl.when(~pl.col("_is_placeholder")).then(aadt)).drop("_is_placeholder")
    )


def _warn_of_repeated_counts(layer: Layer, notices: Notices) -> None:
    station = ["spot", "year", *(["direction"] if layer.has_direction else [])]
    repeated = layer.rows.filter(OWN).drop_nulls("aadt").filter(pl.col("aadt").n_unique().over(station) > 1)
    if repeated.height:
        notices.warn(
            "counts_repeated",
            f"In {layer.name}, {repeated.height:,} rows give different counts for one place, year and direction, such "
            f"as {first_row(repeated.sort(SOURCE_FILE, SOURCE_ROW))}. The largest is used. If they are directions or "
            "years, map `direction` or `year`. If they are lanes or vehicle classes, export their total.",
        )


def add_up_directions(layers: list[Layer], sites: pl.DataFrame, axis: Axis, notices: Notices) -> list[Layer]:
    """The layers with two-way traffic in place of each direction's."""
    ramps = [
        layer.rows.filter(facility_type="ramp") for layer in layers if layer.has_facility_type and not layer.is_points
    ]
    two_way = sites
    for rows in ramps:
        two_way = subtract(two_way, flatten(rows)) if rows.height else two_way
    split = [_by_direction(layer, sites) for layer in layers]
    if all(pieces is None for pieces in split):
        return layers
    known = _known_totals(layers, split, sites)
    return [
        layer
        if pieces is None
        else _two_way(layer, pieces.join(known, on="site", how="left", maintain_order="left"), two_way, axis, notices)
        for layer, pieces in zip(layers, split, strict=True)
    ]


def _on_sites(layer: Layer, sites: pl.DataFrame) -> pl.DataFrame:
    """A count station speaks for its own site."""
    if layer.is_points:
        return layer.rows.join(sites.select("site", "start", "stop"), on="site", maintain_order="left")
    return layer.rows


def _by_direction(layer: Layer, sites: pl.DataFrame) -> pl.DataFrame | None:
    """Each year's pieces, with columns such as `aadt north`, and `counts`: the list of one-way AADTs."""
    names = [name for name in TRAFFIC if name in layer.rows.columns]
    if not (names and layer.has_direction and layer.rows["direction"].is_in(_ONE_WAY).any()):
        return None
    rows = _on_sites(layer, sites).with_columns(pl.col("direction").fill_null("both"), pl.col(names).cast(pl.Float64))
    directions = rows["direction"].unique().sort().to_list()
    columns = {
        f"{name} {direction}": pl.when(direction=direction).then(name) for name in names for direction in directions
    }
    pieces = pl.concat(
        overlay(
            sites, by_priority(of_year, [OWN], names).select("start", "stop", **columns), list(columns)
        ).with_columns(year=pl.lit(year, pl.Int32))
        for (year,), of_year in sorted(rows.partition_by("year", as_dict=True).items())
    )
    counts = pl.concat_list(_given(pieces, "aadt", direction) for direction in _ONE_WAY).list.drop_nulls()
    return pieces.with_columns(counts=pl.when(_given(pieces, "aadt", "both").is_null()).then(counts))


def _given(pieces: pl.DataFrame, name: str, direction: str) -> pl.Expr:
    return pl.col(f"{name} {direction}") if f"{name} {direction}" in pieces else pl.lit(None, pl.Float64)


def _known_totals(layers: list[Layer], split: list[pl.DataFrame | None], sites: pl.DataFrame) -> pl.DataFrame:
    """Each site's usual AADT in the layers and years that give it for both directions, or as two different counts."""
    totals = [pl.DataFrame(schema={"site": pl.Int64, "known": pl.Float64})]
    for layer, pieces in zip(layers, split, strict=True):
        if "aadt" not in layer.rows.columns:
            continue
        if pieces is None:
            rows = by_priority(_on_sites(layer, sites).filter(pl.col("aadt") > 0), [OWN, "year"], ["aadt"])
            found = overlay(sites, rows, ["aadt"]).with_columns(known="aadt")
        else:
            found = pieces.filter(_COUNTS.list.n_unique().ne_missing(1)).with_columns(known=_total(pieces, "aadt"))
        totals.append(found.filter(LENGTH > DRIFT_TICKS).select("site", "known").cast(totals[0].schema))
    return pl.concat(totals).group_by("site").median()


def _two_way(layer: Layer, pieces: pl.DataFrame, two_way: pl.DataFrame, axis: Axis, notices: Notices) -> Layer:
    names = [name for name in TRAFFIC if name in layer.rows.columns]
    factor = _lone_factor(layer, pieces, two_way, axis, notices) * _repeat_factor(layer, pieces, notices)
    totals = pieces.select(
        "site", "year", "start", "stop", *((_total(pieces, name) * factor).alias(name) for name in names)
    )
    if layer.is_points:
        rows = layer.rows.drop(names).join(totals.drop("start", "stop"), on=["site", "year"], maintain_order="left")
    else:
        totals = totals.drop("site").with_columns(pl.lit(True).alias(OWN))
        rows = pl.concat([layer.rows.drop(names), totals], how="diagonal")
    return replace(layer, rows=rows)


def _total(pieces: pl.DataFrame, name: str) -> pl.Expr:
    """The row for both directions, else two opposite ones, else the two largest, as north and west are at a bend."""
    given = {direction: _given(pieces, name, direction) for direction in (*_ONE_WAY, "both")}
    one_way = pl.concat_list(given[direction] for direction in _ONE_WAY).list.drop_nulls()
    return pl.coalesce(
        given["both"],
        pl.max_horizontal(given[first] + given[second] for first, second in _OPPOSITES),
        pl.when(one_way.list.len() > 0).then(one_way.list.sort().list.tail(2).list.sum()),
    )


def _lone_factor(layer: Layer, pieces: pl.DataFrame, two_way: pl.DataFrame, axis: Axis, notices: Notices) -> pl.Expr:
    """Doubles one direction's count where the site's two-way AADT shows it to be a half. Else it may be one-way."""
    # An inventory that never pairs its rows names the way that each route heads, and not a half of its traffic.
    if layer.feed != "volumes" and pieces.filter(LENGTH > DRIFT_TICKS, _COUNTS.list.len() > 1).is_empty():
        return pl.lit(1)
    is_lone = (_COUNTS.list.len() == 1) & pl.lit(touches(two_way, pieces))
    is_half = _SHARE_OF_KNOWN.is_between(*_HALF).fill_null(value=False)
    kept = "It is used as it is, which is right for a one-way road and half the traffic of any other"
    doubled = "It is doubled, being about half of the two-way AADT that another year or layer gives there"
    for which, done in ((is_half, doubled), (~is_half, kept)):
        if (lone := clip(pieces.filter(is_lone, which, LENGTH > DRIFT_TICKS), two_way)[0]).height:
            length = axis.length_in_words(flatten(lone).select(LENGTH.sum()).item())
            notices.warn(
                "one_direction_counted",
                f"In {layer.name}, {length} have an AADT for one direction only, such as "
                f"{axis.describe(lone['start'][0], lone['stop'][0])}. {done}. Add the other direction, or mark the "
                "row as both.",
            )
    return pl.when(is_lone & is_half).then(2).otherwise(1)


def _repeat_factor(layer: Layer, pieces: pl.DataFrame, notices: Notices) -> pl.Expr:
    """Halves the sum of directions that repeat the total. Agencies also split it evenly, so that takes a witness."""
    is_repeat = (_COUNTS.list.len() > 1) & (_COUNTS.list.n_unique() == 1)
    paired = pieces.filter(LENGTH > DRIFT_TICKS, _COUNTS.list.len() > 1)
    if paired.is_empty() or paired.select(is_repeat.mean()).item() < _NEARLY_ALWAYS:
        return pl.lit(1)
    share = paired.filter(is_repeat).select(_SHARE_OF_KNOWN.median()).item()
    said = f"In {layer.name}, the two directions nearly always have the same AADT"
    if share is not None and share > _HALF[1]:
        notices.warn(
            "directions_identical",
            f"{said}, and another year or layer gives about as much for both together. It is taken as the two-way "
            "total, and not added up. To confirm that, take `direction` out of the columns.",
        )
        return pl.when(is_repeat).then(0.5).otherwise(1)
    if paired["counts"].n_unique() >= _FEWEST_EQUAL_PAIRS:
        notices.warn(
            "directions_identical",
            f"{said}. They are added up, which is right if each is half of the traffic. If each repeats the two-way "
            "total, take `direction` out of the columns.",
        )
    return pl.lit(1)


def carry_traffic(
    sites: pl.DataFrame, layers: list[Layer], drop: Drop, axis: Axis, notices: Notices, *, is_imputed: bool
) -> tuple[pl.Series, pl.DataFrame]:
    """Each site's newest AADT, and `site`, `year`, `aadt` for the years of the history. Null where unknown."""
    years = range(drop.history.first_day.year, drop.history.last_day.year + 1)
    sources, segments = _gather(sites, layers)
    if not sources and drop.volumes is not None and drop.volumes.height:
        unmatched = unmatched_routes(drop.volumes, axis)
        raise DropRefusedError(
            f"No road of the network has an AADT, though there are volumes. {unmatched}".strip(),
            "Give the volumes the route ids and measures of the base layer, or take them out to rank without AADT.",
        )
    if not sources:
        notices.info(
            "no_aadt",
            "No road has an AADT, so there are no crash rates, and a road's class, lanes and neighbours stand in for "
            "its traffic. For a firmer ranking, give the roads an aadt column or add a volumes feed.",
        )
        unknown = sites.select("site").with_columns(aadt=pl.lit(None, pl.Float64))
        every_year = unknown.join(pl.DataFrame({"year": years}, {"year": pl.Int32}), how="cross")
        return unknown["aadt"], every_year.select("site", "year", "aadt").sort("site", "year")
    pieces = without_slivers(sites, overlay(sites, segments, [source.column for source in sources]))
    newest_year = max(drop.as_of.year, *(source.year or 0 for source in sources))
    wanted = {"aadt": newest_year} | {str(year): year for year in years}
    filled = pieces.with_columns(_nearest(sources, year).alias(name) for name, year in wanted.items())
    means = per_site(sites, filled.group_by("site").agg(weighted_mean(name) for name in wanted))

    _compare_sources(sites, pieces, sources, axis, notices)
    if not any(layer.is_spread for layer in layers):
        _report_borrowed(pieces, sources, years, axis, notices)
    without = sites.filter(means["aadt"].is_null())
    if is_imputed:
        _report_missing(without, axis, notices)
    elif without.height:
        counted = sites.select((LENGTH * means["aadt"].is_not_null()).sum() / LENGTH.sum()).item()
        notices.info(
            "aadt_partial",
            f"{counted:.0%} of the streets' length has an AADT, from the "
            "nearest year that has one. The rest is judged by its class, lanes and neighbours, and has no crash rate.",
        )
    site_years = pl.concat(
        sites.select("site", year=pl.lit(year, pl.Int32), aadt=means[str(year)]) for year in years
    ).sort("site", "year")
    return means["aadt"], site_years


def _gather(sites: pl.DataFrame, layers: list[Layer]) -> tuple[list[_Source], pl.DataFrame]:
    """All segments with an AADT, in a column of its own for each layer and year."""
    sources: list[_Source] = []
    tables = [pl.DataFrame(schema={"start": pl.Int64, "stop": pl.Int64})]
    for layer in layers:
        if "aadt" not in layer.rows.columns:
            continue
        rows = _on_sites(layer, sites).filter(pl.col("aadt") > 0)
        for (year,), of_year in sorted(rows.partition_by("year", as_dict=True).items()):
            source = _Source(f"aadt_{len(sources)}", year if layer.is_dated else None, layer.feed == "volumes")
            sources.append(source)
            ordered = by_priority(of_year.select("start", "stop", "aadt", OWN), [OWN], ["aadt"]).drop(OWN)
            tables.append(ordered.cast({"aadt": pl.Float64}).rename({"aadt": source.column}))
    return sources, pl.concat(tables, how="diagonal")


def _nearest(sources: list[_Source], year: int) -> pl.Expr:
    """The sort is stable, so of two equally near the volumes win, then the earlier layer, then the earlier year."""
    return pl.coalesce(source.column for source in sorted(sources, key=lambda source: source.years_from(year)))


def _compare_sources(
    sites: pl.DataFrame, pieces: pl.DataFrame, sources: list[_Source], axis: Axis, notices: Notices
) -> None:
    """The volumes' newest AADT against the inventory's nearest: a factor of two is a direction, and of ten a digit."""
    counted, listed = ([source for source in sources if source.is_volumes == kind] for kind in (True, False))
    if not (counted and listed):
        return
    year = max(source.year or 0 for source in (counted if counted[0].year else listed))
    both = pieces.with_columns(counted=_nearest(counted, year), listed=_nearest(listed, year))
    means = both.drop_nulls(["counted", "listed"]).group_by("site").agg(map(weighted_mean, ("counted", "listed")))
    ratio = pl.max_horizontal("counted", "listed") / pl.min_horizontal("counted", "listed")
    means = means.join(sites.select("site", "start", "stop"), on="site").with_columns(ratio=ratio)
    apart = means.filter(pl.col("ratio") >= _DISAGREEING_RATIO).sort("ratio", "site")
    if apart.is_empty():
        return
    worst, length = apart.row(-1, named=True), apart.select(LENGTH.sum()).item()
    if worst["ratio"] >= _ABSURD_RATIO or length >= _DISAGREEING_SHARE * means.select(LENGTH.sum()).item():
        notices.warn(
            "aadt_sources_disagree",
            f"The volumes and the inventory give very different AADT on {axis.length_in_words(length)}, such as "
            f"{worst['counted']:,.0f} and {worst['listed']:,.0f} on {axis.describe(worst['start'], worst['stop'])}. "
            "The nearest year's is used, and the volumes' where they tie. Check whether one of them counts one "
            "direction, one lane or one hour.",
        )


def _report_borrowed(pieces: pl.DataFrame, sources: list[_Source], years: range, axis: Axis, notices: Notices) -> None:
    absent, gaps = [], []
    for year in years:
        own = [source.column for source in sources if source.year in (year, None)]
        # Another year's AADT is taken before the inventory's undated one.
        if 0 < min(source.years_from(year) for source in sources) < float("inf"):
            absent.append(str(year))
        elif length := pieces.filter(pl.coalesce(own).is_null()).select(LENGTH.sum()).item():
            gaps.append(f"{axis.length_in_words(length)} in {year}")
    if absent:
        notices.info("aadt_year_absent", f"There is no AADT for {', '.join(absent)}; the nearest year's is used.")
    if gaps:
        notices.info(
            "aadt_from_nearest_year",
            f"AADT is missing on {', '.join(gaps)}; it is imputed from the same segment in the nearest year.",
        )


def _report_missing(without: pl.DataFrame, axis: Axis, notices: Notices) -> None:
    if not without.is_empty():
        notices.warn(
            "aadt_missing",
            f"Sites with no AADT in any year get an imputed one: {without.height:,}, or "
            f"{axis.length_in_words(without.select(LENGTH.sum()).item())}, such as "
            f"{axis.describe(without['start'][0], without['stop'][0])}. Add their volumes for a firmer ranking.",
        )
