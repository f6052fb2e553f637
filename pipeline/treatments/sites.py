"""Segments, intersections and barriers in one table, with what is known of each and its forecast."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import polars as pl

from roadrisk.pipeline.barriers.linking import tells_strikes
from roadrisk.pipeline.core import road_classes
from roadrisk.pipeline.core.arrays import Floats, Indices
from roadrisk.pipeline.core.notices import Notices
from roadrisk.pipeline.core.severity import LEVELS, epdo, spread_of_lumps
from roadrisk.pipeline.features.descriptions import known
from roadrisk.pipeline.network.network import Network
from roadrisk.pipeline.screening.score import Scores
from roadrisk.pipeline.treatments.effects import CURVE, IS_KA, MAIN_JUNCTION, Forecast
from roadrisk.pipeline.treatments.facts import CURVE_MI, with_facts
from roadrisk.pipeline.treatments.junctions import intersections_along, unmarked_junction_share, with_main_junctions
from roadrisk.schemas.fields.patterns import CONDITIONS, GROUPS
from roadrisk.schemas.fields.treatments import ALL, NON_JUNCTION, STANDS_OUT
from roadrisk.schemas.settings import Settings
from roadrisk.schemas.units import miles_per_unit

_IS_INJURY = np.isin(LEVELS, ("K", "A", "B", "C"))
_TINY = 1e-300
_NEARLY_STANDS_OUT, _A_FEW_MORE = 0.7, 1.25
_PLACE = {
    "name": pl.String,
    "route_id": pl.String,
    **dict.fromkeys(("from_measure", "to_measure", "length", "length_mi"), pl.Float64),
    "geometry": pl.Binary,
}


@dataclass(frozen=True)
class Sites:
    """Every array has one row for each of `table`'s."""

    table: pl.DataFrame
    """`site_id`, `site_kind`, the place, `curves`, `observed` crashes, `tells_ka`, the inventory's fields and FACTS.

    A segment whose crashes gather at one junction has its `junction_measure`.
    """
    forecast: Forecast
    relative_variance: Floats
    """Of the yearly cost of a site's crashes."""
    beside: pl.DataFrame
    """`barrier` and `segment`, as rows of `table`, and the `share` of the barrier that lies along the segment."""
    patterns: dict[str, set[str]]
    """By each kind of site that is there, the crashes that the forecast tells apart."""
    along: pl.DataFrame
    """Each `intersection` and each `segment` of its major road that it touches, as rows of `table`."""
    nearly: pl.DataFrame
    """`table` as it would be with a few more crashes. Work in the last programme need only suit that."""


def gather_sites(
    scores: Sequence[Scores],
    patterns: pl.DataFrame | None,
    barriers: pl.DataFrame | None,
    network: Network,
    settings: Settings,
    notices: Notices,
) -> Sites:
    table = pl.concat((_described(each, network) for each in scores), how="diagonal_relaxed")
    total = np.vstack([each.estimate.crashes.mean[:, None] * _severities(each, settings, notices) for each in scores])
    variance = np.concatenate([_relative_variance(each) for each in scores])
    table = table.with_columns(
        tells_ka=pl.concat(each.figures["expected_ka"].is_not_null() for each in scores),
        expected_crashes=total.sum(axis=1),
        keeps_left=network.keeps_left,
        observed=pl.concat(each.figures["observed_crashes"] for each in scores),
        location_doubtful=pl.concat(each.figures["location_doubtful"] for each in scores),
    )
    beside = _beside(barriers, table)
    lined = beside.group_by("segment").agg(pl.col("overlap").sum())
    table = table.with_columns(lined=_spread(lined["segment"].to_numpy(), lined["overlap"].to_numpy(), table.height))
    if (
        barriers is not None
        and beside.height
        and not barriers["expected_crashes"].has_nulls()
        and tells_strikes(network, settings.barrier_ranking)
    ):
        table, total, variance, beside = _with_barriers(barriers, beside, table, total, variance, settings)
    else:
        beside = beside.clear()
    # Only now, since a barrier's EPDO is of the severities as recorded.
    total = total @ _spread_of_lumps(scores, settings, notices)
    if patterns is None:
        patterns = pl.DataFrame(schema={"site_id": pl.String, "pattern": pl.String, "flagged": pl.Boolean})
    patterns = patterns.with_columns(pl.col("site_id", "pattern").cast(pl.String)).join(
        table.select("site_id").with_row_index("site"), on="site_id"
    )
    table = with_main_junctions(table, network)
    has_fhwa_numbers = road_classes.has_fhwa_numbers(settings, table, network.is_streets)
    table = with_facts(with_flags(table, patterns), network.is_streets, has_fhwa_numbers)
    forecast = pattern_forecast(table, total, patterns, network.is_streets)
    told = told_patterns(table["site_kind"], patterns)
    return Sites(
        table,
        forecast,
        variance,
        beside,
        told,
        intersections_along(table, network),
        _with_more_crashes(table, patterns),
    )


def _with_more_crashes(table: pl.DataFrame, patterns: pl.DataFrame) -> pl.DataFrame:
    is_close = known(patterns, "p_excess") >= _NEARLY_STANDS_OUT
    nearly = with_flags(table, patterns.with_columns(pl.col("flagged") | is_close.fill_null(value=False)))
    return nearly.with_columns(pl.col("expected_crashes", "pedestrian_crashes") * _A_FEW_MORE)


def with_flags(table: pl.DataFrame, patterns: pl.DataFrame) -> pl.DataFrame:
    """Null where the pattern is not forecast."""
    flags = {fact: patterns.filter(pattern=pattern) for pattern, fact in STANDS_OUT.items()}
    if (walking := patterns.filter(pattern="pedestrian")).height:
        unknown = pl.repeat(None, table.height, dtype=pl.Float64, eager=True)
        table = table.with_columns(pedestrian_crashes=unknown.scatter(walking["site"], walking["expected_crashes"]))
    return table.with_columns(
        pl.repeat(None, table.height, dtype=pl.Boolean, eager=True).scatter(rows["site"], rows["flagged"]).alias(fact)
        for fact, rows in flags.items()
    )


def told_patterns(kinds: pl.Series, patterns: pl.DataFrame) -> dict[str, set[str]]:
    told = {kind: {ALL, "junction" if kind == "intersection" else NON_JUNCTION} for kind in kinds.unique()}
    for kind, name in patterns.select(kinds.gather(patterns["site"]), "pattern").unique().iter_rows():
        told[kind].add(name)
    if "barrier" in told:
        told["barrier"] |= {"run_off_road"} & set(patterns["pattern"].unique())
    return told


def _described(scores: Scores, network: Network) -> pl.DataFrame:
    table = scores.sites.attributes.with_columns(scores.sites.shown)
    table = table.with_columns(pl.col(pl.Categorical, pl.Enum).cast(pl.String))
    if scores.sites.exposure.size is not None:
        table = table.with_columns(site_kind=pl.lit("segment"))
    else:
        major = {name.removesuffix("_major"): name for name in table.columns if name.endswith("_major")}
        table = table.with_columns(
            *(pl.coalesce(pl.col(f"^{plain}$"), name).alias(plain) for plain, name in major.items()),
            site_kind=pl.lit("intersection"),
        )
        if network.intersections:
            place = network.intersections.on_routes.unique("site", keep="first").select(
                "site", pl.col("route_id").cast(pl.String), from_measure="measure", to_measure="measure"
            )
            table = table.drop(place.columns[1:], strict=False).join(place, "site", "left", maintain_order="left")
    return table.drop("site").with_columns(known(table, name).cast(kind).alias(name) for name, kind in _PLACE.items())


def _severities(scores: Scores, settings: Settings, notices: Notices) -> Floats:
    if scores.harm:
        return scores.harm.shares
    notices.info(
        "severities_assumed",
        "The crashes have no severities, so every benefit rests on the mix in `assumed_severities` under [programme].",
    )
    mix = np.array([getattr(settings.programme.assumed_severities, level) or 0 for level in LEVELS])
    return mix / mix.sum()


def _spread_of_lumps(scores: Sequence[Scores], settings: Settings, notices: Notices) -> Floats:
    untold = {level for each in scores if each.harm for level in each.harm.untold}
    if untold:
        notices.info(
            "minor_injuries_unknown",
            "The crashes do not tell every severity apart, so benefits divide those that are lumped together by the "
            "mix in `assumed_severities` under [programme].",
        )
    return spread_of_lumps(untold, dict(settings.programme.assumed_severities))


def _relative_variance(scores: Scores) -> Floats:
    of_severity = scores.harm.relative_variance("cost_usd") if scores.harm else 0
    return (1 + 1 / scores.estimate.crashes.shape) * (1 + np.nan_to_num(of_severity)) - 1


def _spread(rows: Indices, values: Floats, count: int) -> Floats:
    spread = np.zeros((count, *values.shape[1:]))
    np.add.at(spread, rows, values)
    return spread


def pattern_forecast(table: pl.DataFrame, total: Floats, patterns: pl.DataFrame, is_streets: bool) -> Forecast:
    """A pattern has its own share of KA crashes. Within those, and within the rest, severities are as at its site."""
    ka, others = total[:, IS_KA].sum(axis=1), total[:, ~IS_KA].sum(axis=1)
    groups, shares = {}, {}
    for (name,), rows in patterns.group_by("pattern"):
        if name not in (*GROUPS, *CONDITIONS):
            continue
        site, crashes = rows["site"].to_numpy(), rows["expected_crashes"].to_numpy()
        severe = rows["expected_ka"].cast(pl.Float64).to_numpy()
        severe = np.where(np.isnan(severe), crashes * ka[site] / (ka + others + _TINY)[site], severe)
        share = np.where(
            IS_KA, (severe / (ka[site] + _TINY))[:, None], ((crashes - severe) / (others[site] + _TINY))[:, None]
        )
        share = _spread(site, share.clip(0, 1), len(total))
        if name in GROUPS:
            groups[name] = share * total
        else:
            shares[name] = share
    is_segment = (table["site_kind"] == "segment").to_numpy()[:, None]
    if "junction" not in shares:
        # On streets, every junction is a site of its own.
        shares["junction"] = is_segment * (0.0 if is_streets else unmarked_junction_share(total, groups))
    is_intersection = (table["site_kind"] == "intersection").to_numpy()[:, None]
    shares["junction"] = np.where(is_intersection, 1.0, shares["junction"])
    shares[MAIN_JUNCTION] = np.where(is_intersection, 1.0, table.select(pl.col("junction_part").fill_null(0)))
    on_curves = table.select(pl.col("curves") * CURVE_MI / pl.col("length_mi")).to_series()
    shares[CURVE] = on_curves.fill_nan(None).fill_null(1).clip(0, 1).to_numpy()[:, None]
    is_barrier = (table["site_kind"] == "barrier").to_numpy()
    if "run_off_road" in groups:
        groups["run_off_road"][is_barrier] = total[is_barrier]
    return Forecast(total, groups, shares)


def _beside(barriers: pl.DataFrame | None, table: pl.DataFrame) -> pl.DataFrame:
    """Each `barrier`, by its row, and `segment` that it lines, with the `overlap` and that `share` of the barrier."""
    if barriers is None:
        return pl.DataFrame(
            schema={"barrier": pl.Int64, "segment": pl.Int64, "overlap": pl.Float64, "share": pl.Float64}
        )
    ends = pl.col("from_measure", "to_measure")
    segments = table.with_row_index("segment").filter(site_kind="segment").select("segment", "route_id", ends)
    # A barrier may be recorded at a single measure.
    spans = barriers.select(
        pl.col("route_id").cast(pl.String), start=pl.min_horizontal(ends), stop=pl.max_horizontal(ends) + 1e-9
    ).with_row_index("barrier")
    for end, name in (("start", "first"), ("stop", "last")):
        starts = segments.select("route_id", pl.col("from_measure").alias(end), pl.col("segment").alias(name))
        spans = spans.sort(end).join_asof(starts.sort(end), on=end, by="route_id", check_sortedness=False)
    first_of_route = segments.group_by("route_id").agg(opening=pl.col("segment").min())
    pairs = (
        spans.drop_nulls("last")
        .join(first_of_route, on="route_id")
        .select("barrier", "start", "stop", segment=pl.int_ranges(pl.coalesce("first", "opening"), pl.col("last") + 1))
        .explode("segment")
        .join(segments.cast({"segment": pl.Int64}), on="segment")
    )
    overlap = pl.min_horizontal("stop", "to_measure") - pl.max_horizontal("start", "from_measure")
    pairs = pairs.select(pl.col("barrier").cast(pl.Int64), "segment", overlap=overlap).filter(pl.col("overlap") > 0)
    return pairs.with_columns(share=pl.col("overlap") / pl.col("overlap").sum().over("barrier")).sort(
        "barrier", "segment"
    )


def _with_barriers(
    barriers: pl.DataFrame,
    beside: pl.DataFrame,
    table: pl.DataFrame,
    total: Floats,
    variance: Floats,
    settings: Settings,
) -> tuple[pl.DataFrame, Floats, Floats, pl.DataFrame]:
    """Adds those on the network, each with the fields of its main segment."""
    main = beside.sort("share").unique("barrier", keep="last").sort("barrier")
    own, host = barriers[main["barrier"]], main["segment"].to_numpy()
    beside = beside.with_columns(pl.col("barrier").rank("dense").cast(pl.Int64) - 1)
    barrier, segment, share = (beside[name].to_numpy() for name in ("barrier", "segment", "share"))

    # The road's injuries are scaled until a strike has the EPDO that the barrier model gives it.
    mix = total[host] / total[host].sum(axis=1, keepdims=True)
    hurt, unhurt = (mix * part / (mix @ part + _TINY)[:, None] for part in (_IS_INJURY, ~_IS_INJURY))
    high, low = (epdo(part, settings.severity.weights) for part in (hurt, unhurt))
    injured = (own["epdo_per_crash"].cast(pl.Float64).to_numpy() - low) / np.where(high > low, high - low, np.nan)
    injured = np.where(np.isnan(injured), mix @ _IS_INJURY, injured).clip(0, 1)[:, None]
    strikes = own["expected_crashes"].to_numpy()[:, None] * (injured * hurt + (1 - injured) * unhurt)
    # The two models are fitted apart, but a segment's strikes are some of its crashes.
    room = total / (_spread(segment, strikes[barrier] * share[:, None], len(total)) + 1e-30)
    fitting = np.ones_like(strikes)
    np.minimum.at(fitting, barrier, room[segment])

    rows = table[host].with_columns(
        *own.select("from_measure", "to_measure", "length", "barrier_type", "height_in", "offset_ft"),
        *own.select("override_risk", "underride_risk"),
        site_id="barrier:" + own["barrier_id"].cast(pl.String),
        site_kind=pl.lit("barrier"),
        name="barrier " + own["barrier_id"].cast(pl.String),
        length_mi=own["length"] * miles_per_unit(settings.network.measure_unit),
        expected_crashes=own["expected_crashes"],
        geometry=pl.lit(None, pl.Binary),
    )
    is_repeated = pl.col("site_id").is_duplicated()
    numbered = pl.format("{}:{}", "site_id", pl.struct("route_id", "from_measure").rank("ordinal").over("site_id"))
    rows = rows.with_columns(site_id=pl.when(is_repeated).then(numbered).otherwise("site_id"))
    return (
        pl.concat([table, rows], how="diagonal_relaxed"),
        np.vstack([total, strikes * fitting]),
        np.r_[variance, np.maximum(variance[host], 1 / (1 + own["observed_crashes"].to_numpy()))],
        beside.with_columns(pl.col("barrier") + table.height),
    )
