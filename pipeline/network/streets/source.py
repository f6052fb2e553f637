"""Reads the layer's lines into a graph, and accounts for the rows that add nothing to it."""

from dataclasses import dataclass, replace

import numpy as np
import polars as pl
import shapely

from roadrisk.pipeline.core.arrays import Floats, Indices, Mask
from roadrisk.pipeline.core.notices import Notices, counted
from roadrisk.pipeline.feeds.ledger import SOURCE_FILE, SOURCE_ROW, Ledger
from roadrisk.pipeline.network.centreline import LINE_TYPES, Plane, Shapes
from roadrisk.pipeline.network.streets.graph import NONE, Graph
from roadrisk.pipeline.network.streets.levels import Levels
from roadrisk.pipeline.network.streets.names import name_key
from roadrisk.schemas.errors import DropRefusedError

MOST_LINES = 2_000_000
MOST_VERTICES = 20_000_000
MOST_KM = 250_000
WARNING_SHARE = 0.01
"""A fault in fewer of the lines than this is only noted."""
_LONGEST_STRAIGHT_M = 100_000
_SHORTEST_M = 0.01
_MOSTLY_UNNAMED = 0.25
_FEED = "roads"
_POLYGON_TYPES = (shapely.GeometryType.POLYGON, shapely.GeometryType.MULTIPOLYGON)
_OPTIONAL = {"route_id": pl.String, "one_way": pl.String, "functional_class": pl.String, "is_roundabout": pl.Float64}


@dataclass(frozen=True)
class Lines:
    """The usable lines, the one to prefer of two copies first."""

    table: pl.DataFrame
    plane: Plane
    metres: Floats
    name: pl.Series
    key: Indices
    """One number for all spellings of a name; 0 where there is none."""
    is_two_way: Mask
    is_direction_unknown: Mask
    is_slip_lane: Mask
    is_roundabout: Mask
    levels: Levels
    newest: Indices
    """Where the layer repeats a line for each year, its newest copy; else the line itself."""


def read_lines(table: pl.DataFrame, values: list[str], ledger: Ledger, notices: Notices) -> tuple[Lines, Graph]:
    refuse_over(table.height, MOST_LINES, "lines")
    shapes = read_shapes(table["geometry"])
    plane, graph = draw(shapes)
    metres = np.bincount(graph.line, graph.metres, table.height).astype(float)
    is_usable = _set_aside_unusable(table, shapes, metres, ledger, notices)
    refuse_over(round(metres.sum() / 1000), MOST_KM, "km of lines")

    fields = table.select(
        (pl.col(name) if name in table.columns else pl.lit(None)).cast(kind, strict=False).alias(name)
        for name, kind in _OPTIONAL.items()
    ).head(table.height)
    fields = fields if fields.height == table.height else fields.clear(table.height)
    names = fields.select(pl.col("route_id").unique()).with_columns(key=name_key(pl.col("route_id")))
    fields = fields.join(names, on="route_id", how="left", maintain_order="left").with_columns(
        name=pl.when(pl.col("key").is_not_null()).then(
            pl.col("route_id").str.replace_all(r"\s+", " ").str.strip_chars()
        ),
        flow=pl.col("one_way").replace_strict({"forward": 1, "backward": -1, "no": 0}, default=None),
    )
    order = _by_preference(table, fields, values, metres)
    order = order[is_usable[order]]
    place = np.full(table.height, NONE)
    place[order] = np.arange(len(order))
    table, fields = table[order].drop("geometry"), fields[order]
    lines = Lines(
        table,
        plane,
        metres[order],
        fields["name"],
        fields["key"].rank("dense").fill_null(0).cast(pl.Int64).to_numpy(),
        is_two_way=(fields["flow"] == 0).fill_null(value=False).to_numpy(),
        is_direction_unknown=fields["flow"].is_null().to_numpy(),
        is_slip_lane=fields["functional_class"].str.contains("(?i)[_ ]link$").fill_null(value=False).to_numpy(),
        is_roundabout=(fields["is_roundabout"] > 0).fill_null(value=False).to_numpy(),
        levels=Levels.of(table, shapes[order], plane),
        newest=_newest_copies(table, shapes[order]),
    )
    _describe_names(lines, notices)
    graph = graph[is_usable[graph.line]]
    line = place[graph.line]
    flow = fields["flow"].fill_null(0).cast(pl.Int64).to_numpy()[line]
    graph = replace(graph, line=line, flow=flow, deck=lines.levels.deck[line])
    return lines, graph[lines.newest[line] == line].welded()


def read_shapes(geometry: pl.Series) -> Shapes:
    with np.errstate(invalid="ignore"):
        shapes: Shapes = shapely.from_wkb(geometry.cast(pl.Binary).to_numpy(), on_invalid="ignore")
    refuse_over(int(shapely.get_num_coordinates(shapes).sum()), MOST_VERTICES, "vertices")
    return shapes


def draw(shapes: Shapes) -> tuple[Plane, Graph]:
    """The edges of every part of every line, but for lines with a vertex that is far off the road."""
    parts, line = shapely.get_parts(shapes, return_index=True)
    is_line = np.isin(shapely.get_type_id(parts), LINE_TYPES)
    degrees, part = shapely.get_coordinates(parts[is_line], return_index=True)
    line = line[is_line][part]
    is_on_earth = (np.abs(degrees) <= (360, 90)).all(axis=1)
    plane = Plane.around(*degrees[is_on_earth].T) if is_on_earth.any() else Plane(0, 0)
    points = plane.project(*np.where(is_on_earth[:, None], degrees, 0).T)
    is_on_earth &= np.isfinite(points)
    points[~is_on_earth] = 0
    tail = np.flatnonzero(part[1:] == part[:-1])
    zero = np.zeros_like(tail)
    graph = Graph(points, np.c_[tail, tail + 1], line[tail], flow=zero, twin=np.full_like(tail, NONE), deck=zero)
    return plane, graph[~np.isin(graph.line, np.r_[line[~is_on_earth], graph.line[graph.metres > _LONGEST_STRAIGHT_M]])]


def refuse_over(count: int, limit: int, what: str) -> None:
    if count > limit:
        raise DropRefusedError(
            f"The street layer has {count:,} {what}, over the limit of {limit:,}.",
            "Check its coordinate system. If it is that large, filter it or clip it to your area in the GIS.",
        )


def account_for_unused(lines: Lines, is_drawn: Mask, is_copy: Mask, ledger: Ledger, notices: Notices) -> None:
    """Set aside the lines of which nothing is left: copies, and scraps that closing the gaps swallowed."""
    is_unused = ~is_drawn[lines.newest]
    doubled = lines.table.filter(is_unused & is_copy[lines.newest])
    ledger.set_aside(_FEED, doubled, "duplicate")
    scraps = lines.table.filter(is_unused & ~is_copy[lines.newest])
    ledger.set_aside(_FEED, scraps, "rejected", "the line is a few metres long and leads nowhere", "geometry")
    if doubled.height:
        share = doubled.height / lines.table.height
        (notices.warn if share > WARNING_SHARE else notices.info)(
            "streets_doubled",
            f"Street lines on top of another: {doubled.height:,} ({share:.1%}), such as {_first_row(doubled)}. "
            "Each street counts once, with the values of its newest and fullest row. Delete the copies in the GIS, "
            "or, if the layer has a line for each year, map `year` under [roads.columns].",
        )


def _set_aside_unusable(table: pl.DataFrame, shapes: Shapes, metres: Floats, ledger: Ledger, notices: Notices) -> Mask:
    is_usable: Mask = metres >= _SHORTEST_M
    if is_usable.all() and table.height:
        return is_usable
    kind = shapely.get_type_id(shapes)
    with np.errstate(invalid="ignore"):
        is_astray = (metres == 0) & (shapely.length(shapes) != 0)
    faults = {
        "the geometry is missing or unreadable": shapely.is_missing(shapes) | shapely.is_empty(shapes),
        "the geometry is a polygon, not a line": np.isin(kind, _POLYGON_TYPES),
        "the geometry is not a line": ~np.isin(kind, LINE_TYPES),
        "the line has a vertex far off the road, or not in longitude and latitude": is_astray,
    }
    reason = np.select(list(faults.values()), list(faults), "the line has no length")
    unusable = table.select(SOURCE_FILE, SOURCE_ROW, reason=pl.Series(reason, dtype=pl.String)).filter(~is_usable)
    tally = unusable.group_by("reason").len().sort("len", "reason", descending=True)
    causes = "; ".join(f"{reason} ({counted(count, 'row')})" for reason, count in tally.rows())
    remedy = "Export the street centrelines as lines, with their coordinate system."
    if not is_usable.any():
        raise DropRefusedError(f"The street layer has no usable line: {causes or 'it has no rows'}.", remedy)
    ledger.set_aside(_FEED, unusable, "rejected", pl.col("reason"), "geometry")
    share = unusable.height / table.height
    (notices.warn if share > WARNING_SHARE or is_astray.any() else notices.info)(
        "streets_unusable",
        f"Street rows left out: {unusable.height:,} ({share:.1%}), such as {_first_row(unusable)}: {causes}. "
        f"rejected.parquet lists them. {remedy}",
    )
    return is_usable


def _by_preference(table: pl.DataFrame, fields: pl.DataFrame, values: list[str], metres: Floats) -> Indices:
    """Newest, named and fullest first. Then the values decide, so that the order of the rows does not."""
    keys = [
        *([-table["year"]] if "year" in table.columns else []),
        fields["key"].is_null(),
        *([table.select(pl.sum_horizontal(pl.col(values).is_null())).to_series()] if values else []),
        pl.Series(-np.round(metres, 2)),
        fields["name"],
        fields["flow"].abs(),
        fields["is_roundabout"],
        *table.select(*values, SOURCE_FILE, SOURCE_ROW),
    ]
    ranking = pl.DataFrame({str(number): key for number, key in enumerate(keys)})
    return ranking.select(pl.arg_sort_by(ranking.columns, nulls_last=True)).to_series().cast(pl.Int64).to_numpy()


def _newest_copies(table: pl.DataFrame, shapes: Shapes) -> Indices:
    if "year" not in table.columns or table["year"].n_unique() == 1:
        return np.arange(table.height)
    copies = table.select("year", shape=pl.Series(shapely.to_wkb(shapely.normalize(shapes)).tolist()))
    line = pl.col("line")
    # The second copy in one year belongs with the second in another: it may be the opposite direction.
    copies = copies.with_row_index("line").with_columns(copy=line.rank("ordinal").over("shape", "year"))
    return copies.select(line.min().over("shape", "copy")).to_series().cast(pl.Int64).to_numpy()


def _describe_names(lines: Lines, notices: Notices) -> None:
    is_unnamed = (lines.key == 0) & ~lines.is_slip_lane & ~lines.is_roundabout
    if is_unnamed.any():
        share = lines.metres[is_unnamed].sum() / lines.metres.sum()
        (notices.warn if share > _MOSTLY_UNNAMED else notices.info)(
            "streets_unnamed",
            f"Street lines with no name: {is_unnamed.sum():,} ({share:.1%} of the length), such as "
            f"{_first_row(lines.table.filter(is_unnamed))}. They are joined where they run straight on, and ranked as "
            '"Unnamed street". Fill in the names, and check which column is read as route_id.',
        )
    names = pl.DataFrame({"key": lines.key, "name": lines.name}).drop_nulls().unique().sort("key", "name")
    variants = names.filter(pl.col("key").is_duplicated())
    if variants.height:
        notices.info(
            "street_names_merged",
            f"Street names that are spelt in several ways: {variants['key'].n_unique():,} of "
            f'{names["key"].n_unique():,}, such as "{variants["name"][0]}" and "{variants["name"][1]}". Each is taken '
            "as one name. If they are different streets, give them different names.",
        )


def _first_row(rows: pl.DataFrame) -> str:
    file, row = rows.select(SOURCE_FILE, SOURCE_ROW).sort(SOURCE_FILE, SOURCE_ROW).row(0)
    return f"{file}, row {row}"
