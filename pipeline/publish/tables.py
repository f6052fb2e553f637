"""Writes a run's Parquet files. The outlook is not among them: it is streamed into the folder beforehand."""

import json
from dataclasses import dataclass, field
from datetime import date
from functools import cached_property
from pathlib import Path

import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import shapely

from roadrisk.pipeline.core.exhibits import Exhibit
from roadrisk.pipeline.core.notices import Notice
from roadrisk.pipeline.diagrams.legs import legs_of
from roadrisk.pipeline.diagrams.sites import Diagrams, tells_headings
from roadrisk.pipeline.feeds.ledger import FeedAccount
from roadrisk.pipeline.network.network import Network
from roadrisk.pipeline.network.shapes import cut_shapes
from roadrisk.pipeline.publish.basis import Basis
from roadrisk.pipeline.publish.crashes import empty_table, located_crashes
from roadrisk.pipeline.publish.understood import Understood
from roadrisk.pipeline.ranking.sites import Ranking
from roadrisk.pipeline.screening.backtest import Backtest
from roadrisk.pipeline.treatments.saving import Saving, people_per_crash
from roadrisk.schemas.fields.outputs import HOTSPOTS
from roadrisk.schemas.settings import Settings

GEOMETRY = "geometry"
OUTLOOK_FILE = "outlook.parquet"
INTERSECTION_MODEL_PREFIX = "intersection_"
OPENSTREETMAP_CREDIT = "© OpenStreetMap contributors, ODbL"
ROWS_AT_ONCE = 250_000
"""Arrow's plain text is a copy, so a long table is converted in parts."""
_WKB_POINT_BYTES = 21


@dataclass(frozen=True)
class RunResults:
    """Everything that one run publishes."""

    run_id: str
    bundle_id: str
    as_of: date
    network: Network
    ranking: Ranking | None
    """Of the segments; None, like `windows`, in a drop with intersections alone."""
    windows: pl.DataFrame | None
    barriers: pl.DataFrame | None
    rejected: pl.DataFrame
    accounts: dict[str, FeedAccount]
    notices: list[Notice]
    exhibits: list[Exhibit]
    understood: Understood
    intersections: Ranking | None = None
    patterns: pl.DataFrame | None = None
    """`patterns.parquet`, for both kinds of site."""
    corridors: pl.DataFrame | None = None
    """With `name`, and `geometry` where shapes are known."""
    treatments: pl.DataFrame | None = None
    """With `title`, `why` and `check_on_site`."""
    programme: pl.DataFrame | None = None
    programme_projects: pl.DataFrame | None = None
    """One row for each `project_id`, with its `name`, its totals, and `geometry` where shapes are known."""
    budget_curve: pl.DataFrame | None = None
    field_checks: pl.DataFrame | None = None
    sites_left_out: pl.DataFrame | None = None
    programme_saves: Saving | None = None
    evaluation: pl.DataFrame | None = None
    """With `sentence`."""
    evaluation_years: pl.DataFrame | None = None
    notes: dict[str, str] = field(default_factory=dict)
    """A ready sentence for the report's "corridors", "programme", "programme_gap" and "evaluation"."""
    newer_backtests: dict[str, Backtest] = field(default_factory=dict)
    """Of a newer bundle that is not in use, for "segments" and "intersections"."""
    is_from_openstreetmap: bool = False
    crashes_read: pl.DataFrame | None = None
    basis: Basis | None = None

    def map_credit(self, settings: Settings) -> str:
        """Whose lines the maps and the GIS files show; empty where nobody is known to ask for a credit."""
        own = settings.report.map_credit.strip()
        is_owed = self.is_from_openstreetmap and "OpenStreetMap" not in own
        return "; ".join(filter(None, [OPENSTREETMAP_CREDIT if is_owed else "", own]))

    @property
    def rankings(self) -> list[Ranking]:
        return [ranking for ranking in (self.ranking, self.intersections) if ranking]

    @cached_property
    def crashes(self) -> pl.DataFrame:
        return located_crashes(self.network)

    @property
    def counted_crashes(self) -> pl.DataFrame:
        """Those that the sites' figures count, which `[ranking] crash_types` may narrow."""
        if types := self.rankings[0].order.crash_types:
            return self.crashes.filter(
                pl.col("crash_type").cast(pl.String).str.strip_chars().str.to_lowercase().is_in(types)
            )
        return self.crashes

    @cached_property
    def people_per_crash(self) -> float | None:
        return people_per_crash(self.network)

    @cached_property
    def legs(self) -> pl.DataFrame | None:
        return legs_of(self.network) if tells_headings(self.crashes) else None

    @cached_property
    def diagrams(self) -> Diagrams | None:
        return None if self.legs is None else Diagrams.of(self.legs, self.counted_crashes)

    @cached_property
    def lists(self) -> dict[str, pl.DataFrame]:
        """The tables that people read, by the name of their file, each with its shapes."""
        tables = {
            "hotspots": self.ranking.sites if self.ranking else empty_table(HOTSPOTS),
            "intersections": self.intersections.sites if self.intersections else None,
            "corridors": self.corridors,
            "windows": self._with_lines(self.windows),
            "barriers": self._with_lines(self.barriers),
            "patterns": self.patterns,
            "diagram_groups": self.diagrams.table if self.diagrams else None,
            "diagram_legs": self.legs,
            "treatments": self.treatments,
            "programme_projects": self.programme_projects,
            "programme": self.programme,
            "field_checks": self.field_checks,
            "sites_left_out": self.sites_left_out,
            "budget_curve": self.budget_curve,
            "evaluation": self.evaluation,
            "evaluation_years": self.evaluation_years,
            "former_sites": self.network.lineage.former,
            "crashes": self.crashes,
            "crashes_read": self.crashes_read,
        }
        return {name: table for name, table in tables.items() if table is not None}

    def _with_lines(self, segments: pl.DataFrame | None) -> pl.DataFrame | None:
        if segments is None or not self.ranking or GEOMETRY not in self.ranking.sites:
            return segments
        lines = cut_shapes(self.network, segments.select("route_id", "from_measure", "to_measure"))
        return segments.with_columns(lines.cast(pl.Binary).alias(GEOMETRY))


def shap_summary(results: RunResults) -> pl.DataFrame:
    """Of both kinds of site, told apart by the model's name."""
    summaries = [results.ranking.shap_summary] if results.ranking else []
    if results.intersections:
        model = pl.lit(INTERSECTION_MODEL_PREFIX) + pl.col("model").cast(pl.String)
        summaries.append(results.intersections.shap_summary.with_columns(model=model))
    return _stacked(summaries)


def _stacked(tables: list[pl.DataFrame]) -> pl.DataFrame:
    as_text = pl.col(pl.Categorical, pl.Enum).cast(pl.String)
    return pl.concat((table.with_columns(as_text) for table in tables), how="vertical_relaxed")


def write_tables(folder: Path, results: RunResults, settings: Settings) -> None:
    tables = results.lists | {
        "shap_values": _stacked([ranking.shap_values for ranking in results.rankings]),
        "shap_summary": shap_summary(results),
        "rejected": results.rejected,
    }
    # Nothing here changes from run to run, so that equal results are equal files.
    about = {"measure_unit": results.network.measure_unit, "simulated": settings.network.simulated}
    for name, table in tables.items():
        write_parquet(folder / f"{name}.parquet", table, {"roadrisk": json.dumps(about)})
    if results.basis:
        results.basis.write(folder)


def write_parquet(path: Path, table: pl.DataFrame, metadata: dict[str, str]) -> None:
    """Snappy, which older GIS releases read. GeoParquet 1.1 where there is geometry."""
    if GEOMETRY in table.columns:
        shapes = shapely.from_wkb((_outermost(table) if is_points(table) else table)[GEOMETRY].to_numpy())
        # GeoParquet 1.1 has no M values.
        if (shapely.get_coordinate_dimension(shapes) > 2).any():
            table = table.with_columns(flat_wkb(shapes))
        metadata = {**metadata, "geo": json.dumps(_geo_metadata(shapes))}
    schema = plain_arrow(table.clear()).schema.with_metadata(metadata)
    with pq.ParquetWriter(path, schema, compression="snappy") as writer:
        for part in table.iter_slices(ROWS_AT_ONCE):
            writer.write_table(plain_arrow(part))


def is_points(table: pl.DataFrame) -> bool:
    """Whether each row is one point at its `longitude` and `latitude`, which spares parsing a million crashes."""
    return "longitude" in table and table[GEOMETRY].bin.size().drop_nulls().unique().to_list() == [_WKB_POINT_BYTES]


def _outermost(points: pl.DataFrame) -> pl.DataFrame:
    degrees = pl.col("longitude", "latitude")
    return points.filter(pl.any_horizontal((degrees == degrees.min()) | (degrees == degrees.max())))


def flat_wkb(shapes: shapely.Geometry) -> pl.Series:
    return pl.Series(GEOMETRY, shapely.to_wkb(shapes, output_dimension=2).tolist(), pl.Binary)


def plain_arrow(table: pl.DataFrame) -> pa.Table:
    """Without the dictionaries, views and 64-bit offsets that some GIS readers refuse."""
    arrow = table.with_columns(pl.col(pl.Categorical, pl.Enum).cast(pl.String)).to_arrow(
        compat_level=pl.CompatLevel.oldest()
    )
    plain = {pa.large_string(): pa.string(), pa.large_binary(): pa.binary()}
    return arrow.cast(pa.schema([(each.name, plain.get(each.type, each.type)) for each in arrow.schema]))


def _geo_metadata(shapes: shapely.Geometry) -> dict[str, object]:
    """No `crs` key: the specification's default is longitude and latitude on WGS 84, which is what we hold."""
    drawn = shapes[~(shapely.is_missing(shapes) | shapely.is_empty(shapes))]
    kinds = shapely.get_type_id(drawn)
    column: dict[str, object] = {
        "encoding": "WKB",
        "geometry_types": sorted(drawn[kinds == kind][0].geom_type for kind in set(kinds.tolist())),
    }
    if len(drawn):
        column["bbox"] = shapely.total_bounds(drawn).tolist()
    return {"version": "1.1.0", "primary_column": GEOMETRY, "columns": {GEOMETRY: column}}
