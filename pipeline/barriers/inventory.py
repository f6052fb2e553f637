"""The barriers with the road beside them, and the numbers that the models read."""

from dataclasses import replace

import polars as pl

from roadrisk.pipeline.core.notices import Notices
from roadrisk.pipeline.features.segments import segment_sites
from roadrisk.pipeline.features.site_history import site_history
from roadrisk.pipeline.features.speeds import measures_near
from roadrisk.pipeline.feeds.drop import Drop
from roadrisk.pipeline.network.network import Network
from roadrisk.schemas.fields.feeds import BARRIERS
from roadrisk.schemas.record import Record
from roadrisk.schemas.settings import Settings
from roadrisk.schemas.settings.barriers import BarrierSettings
from roadrisk.schemas.units import FEET_PER_MILE, miles_per_unit

ROAD_FEATURES = ("shoulder_width_ft", "speed_limit_mph", "curve_degree", "grade_pct", "lanes", "median_width_ft")
HEIGHT_FLAGS = ("override_risk", "underride_risk")

_NUMERIC_INPUTS = ("aadt", "height_in", "offset_ft", *ROAD_FEATURES)
_CONCRETE_WORDS = r"concret|jersey|f[- ]?shape|(single|constant)[- ]slope"
# A barrier recorded at one measure, such as a crash cushion, still has some length.
_LEAST_LENGTH_FT = 20
_LEAST_OF_A_TYPE = 20
_SHOWN_IDS = 5
_SNAP_MI = 0.1
_LEAST_WITH_AADT = 0.5
_TYPE = pl.col("barrier_type").str.strip_chars().str.to_lowercase()
_LEAST_CELL = 0.25
_MOST_CELLS = 2_000_000


class BarrierEncoding(Record):
    typical: dict[str, float]
    """Each numeric input's median, which stands in for a missing value."""
    types: list[str]
    """Barrier types with an indicator. The commonest type, and any rare or unseen one, has none."""


def describe_barriers(drop: Drop, network: Network, settings: Settings, notices: Notices) -> pl.DataFrame | None:
    """The feed's barriers in order along the network, with flags, road features and exposure; None without any.

    `years` is the history in years like the present, as the ranking of sites counts it.
    """
    if drop.barriers is None or drop.barriers.is_empty():
        return None
    if network.is_streets or network.sites.is_empty():
        notices.warn(
            "barriers_without_measures",
            "The barriers are not ranked: they are placed by route and measure, and this drop has no roads with "
            "measures. Supply the road inventory that their measures refer to, or leave the barriers out.",
        )
        return None
    absent = [field for field in BARRIERS.fields if field.name not in drop.barriers.columns]
    feed = network.on_ranked_routes(drop.barriers).with_columns(
        pl.lit(None, pl.Float64 if field.kind == "number" else pl.String).alias(field.name) for field in absent
    )
    ends = ("from_measure", "to_measure")
    feed = feed.select(BARRIERS.names).with_columns(
        from_measure=pl.min_horizontal(ends), to_measure=pl.max_horizontal(ends)
    )
    barriers = feed.unique().sort("route_id", *ends, pl.exclude("route_id", *ends))
    if (repeated := feed.filter(pl.col("barrier_id").is_duplicated())["barrier_id"].unique().sort()).len():
        notices.warn(
            "barrier_ids_repeated",
            f"Barrier ids that stand on several rows: {len(repeated):,}, such as {some_ids(repeated)}. Identical rows "
            "count once; the others are ranked as separate pieces, and a crash goes to the nearest piece.",
        )
    length = (pl.col("to_measure") - pl.col("from_measure")).round(6)
    length_mi = (length * miles_per_unit(network.measure_unit)).clip(lower_bound=_LEAST_LENGTH_FT / FEET_PER_MILE)
    barriers = barriers.with_columns(*_height_flags(settings.barrier_ranking), length=length, length_mi=length_mi)
    barriers = barriers.hstack(_road_beside(barriers, network, settings, notices))
    if (astray := barriers.filter(~pl.col("on_network"))["barrier_id"]).len():
        notices.warn(
            "barriers_off_network",
            f"Barriers that lie along no site: {len(astray):,}, such as {some_ids(astray)}. They are ranked as if on "
            "a typical road. Check their route ids and measures.",
        )
    return barriers


def crashes_on_roads(network: Network) -> pl.DataFrame:
    """The segments' crashes, and the intersections' put back on their roads, since a barrier runs through both.

    A crash keeps its own route and measure. Without them it goes to the road that it names there, else to the nearest,
    else to the major one; and by its coordinates along that, else to the intersection's measure.
    """
    if network.intersections is None:
        return network.crashes
    place = {"route_id": pl.String, "measure": pl.Float64, "longitude": pl.Float64, "latitude": pl.Float64}
    crashes = pl.concat([pl.DataFrame(schema=place), network.intersections.crashes], how="diagonal_relaxed")
    crashes = network.on_ranked_routes(crashes).with_columns(row=pl.int_range(pl.len()))
    has_own = pl.col("route_id").is_not_null() & pl.col("measure").is_not_null()
    roads = network.intersections.on_routes.select("site", "route_id", "measure")
    near = measures_near(crashes, network.sites, _SNAP_MI).rename({"measure": "snapped"})
    found = (
        crashes.filter(~has_own)
        .select("row", "site", named="route_id")
        .join(roads, on="site", maintain_order="left_right")
        .join(near, on=["row", "route_id"], how="left", maintain_order="left")
        .sort(pl.col("named").ne_missing(pl.col("route_id")), "offset", nulls_last=True, maintain_order=True)
        .unique("row", keep="first")
        .select("row", "route_id", measure=pl.coalesce("snapped", "measure"))
    )
    placed = crashes.update(found, on="row").filter(has_own).drop("row", "site")
    starts = network.sites.select("site", "route_id", measure="from_measure").sort("measure")
    placed = placed.sort("measure").join_asof(starts, on="measure", by="route_id", check_sortedness=False)
    return pl.concat([network.crashes, placed.drop_nulls("site")], how="diagonal_relaxed")


def learn_barrier_encoding(barriers: pl.DataFrame) -> BarrierEncoding:
    known = [name for name in _NUMERIC_INPUTS if name in barriers.columns and barriers[name].count()]
    if "aadt" in known and barriers["aadt"].count() < _LEAST_WITH_AADT * barriers.filter("on_network").height:
        known.remove("aadt")
    counts = barriers.group_by(level=_TYPE).len().drop_nulls().sort("len", "level", descending=[True, False])
    return BarrierEncoding(
        typical={name: barriers.select(pl.col(name).median()).item() for name in known},
        types=counts.filter(pl.col("len") >= _LEAST_OF_A_TYPE)["level"].to_list()[1:],
    )


def barrier_inputs(barriers: pl.DataFrame, encoding: BarrierEncoding) -> pl.DataFrame:
    """Complete Float64 columns, for one year's exposure."""
    numbers = barriers.select(
        "length_mi",
        *(
            (pl.col(name).fill_null(value) if name in barriers.columns else pl.lit(value)).alias(name)
            for name, value in encoding.typical.items()
        ),
        *(pl.col(flag).fill_null(value=False) for flag in HEIGHT_FLAGS),
        *(_TYPE.eq(level).fill_null(value=False).alias(f"barrier_type={level}") for level in encoding.types),
        guards_one_direction=pl.col("direction").is_not_null(),
    ).cast(pl.Float64)
    return numbers.with_columns(pl.col("^aadt$", "length_mi").log().name.prefix("ln_"), ln_years=0.0)


def some_ids(ids: pl.Series) -> str:
    return ", ".join(f'"{name[:40]}"' for name in ids.head(_SHOWN_IDS))


def _height_flags(settings: BarrierSettings) -> list[pl.Expr]:
    """The limits of Rezapour and Ksaibati (2020). Heights are rounded, so that 685.8 mm is 27 in."""
    height = pl.col("height_in").round(3)
    named = [name.strip().lower() for name in settings.concrete_types]
    is_concrete = (_TYPE.str.contains(_CONCRETE_WORDS) | _TYPE.is_in(named)).fill_null(value=False)
    return [
        (height < settings.override_below_in).alias("override_risk"),
        ((height > settings.underride_above_in) & ~is_concrete).alias("underride_risk"),
    ]


def _road_beside(barriers: pl.DataFrame, network: Network, settings: Settings, notices: Notices) -> pl.DataFrame:
    """Means over the sites along each barrier, weighted by the length shared."""
    roads = segment_sites(replace(network, crashes=crashes_on_roads(network), intersections=None), None, settings)
    history = site_history(roads, settings.ranking.model_copy(update={"crash_types": ()}), notices)
    features = [name for name in ROAD_FEATURES if name in network.numeric_attributes]
    sites = network.sites.select(pl.col("aadt", *features).cast(pl.Float64)).with_columns(
        history_years=history.years.sum(axis=1), years=history.exposure.sum(axis=1)
    )
    pairs = nearby_pairs(barriers, network.sites, reach=0.0)
    # A site that only touches the barrier's end counts where nothing more does.
    pairs = pairs.filter((pl.col("overlap") > 0) | (pl.col("overlap").max().over("left") == 0))
    weight = pl.col("overlap") + 1e-9

    def mean(name: str) -> pl.Expr:
        return ((pl.col(name) * weight).sum() / weight.filter(pl.col(name).is_not_null()).sum()).fill_nan(None).round(6)

    beside = (
        pairs.hstack(sites[pairs["right"]]).group_by("left").agg(*map(mean, sites.columns), on_network=pl.lit(True))
    )
    rows = pl.select(left=pl.int_range(barriers.height)).join(beside, on="left", how="left", maintain_order="left")
    span = float(history.years.max(axis=0).sum())
    return rows.drop("left").with_columns(
        pl.col("history_years", "years").fill_null(span), pl.col("on_network").fill_null(value=False)
    )


def nearby_pairs(left: pl.DataFrame, right: pl.DataFrame, reach: float) -> pl.DataFrame:
    """`left` and `right` row numbers of the pairs at most `reach` apart, with their `overlap`, negative for a gap.

    Both tables have `route_id`, `from_measure` and `to_measure`.
    """
    length = pl.col("to_measure") - pl.col("from_measure")
    total = sum(table.select(length.sum()).item() for table in (left, right))
    cell = max(_LEAST_CELL, total / _MOST_CELLS)

    def in_cells(table: pl.DataFrame, name: str, margin: float) -> pl.DataFrame:
        first, last = (pl.col("from_measure") - margin) // cell, (pl.col("to_measure") + margin) // cell
        cells = pl.int_ranges(first.cast(pl.Int64), last.cast(pl.Int64) + 1)
        placed = table.select("route_id", "from_measure", "to_measure").with_row_index(name).drop_nulls()
        return placed.with_columns(cell=cells).explode("cell")

    shared_end = pl.min_horizontal("to_measure", "to_measure_right")
    shared_start = pl.max_horizontal("from_measure", "from_measure_right")
    return (
        in_cells(left, "left", 0.0)
        .join(in_cells(right, "right", reach + 1e-6), on=["route_id", "cell"])
        .select(pl.col("left", "right").cast(pl.Int64), overlap=(shared_end - shared_start).round(6))
        .filter(pl.col("overlap") >= -reach)
        .unique()
        .sort("left", "right")
    )
