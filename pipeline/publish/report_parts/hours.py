"""The first hours of the outlook, read in batches."""

from dataclasses import dataclass
from datetime import timedelta
from pathlib import Path

import polars as pl
import polars.selectors as cs

from roadrisk.pipeline.network.network import Network
from roadrisk.pipeline.publish.report_parts.wording import place_names

SITES_PER_HOUR = 100
GRID_SITES = 15
_PLACE = cs.by_name(
    "site_id", "name", "route_id", "from_measure", "to_measure", "longitude", "latitude", require_all=False
)


@dataclass(frozen=True)
class Hour:
    label: str
    day: str
    clock: str
    expected_crashes: float
    high_sites: int
    """Sites whose class is high or extreme."""
    glare_sites: int
    sites_without_weather: int
    places: list[int]
    """The riskiest sites, worst first, as indices of `Outlook.places`. The lists below run beside this one."""
    relative_risk: list[float]
    conditions_ratio: list[float]
    risk_class: list[str]
    p_injury: list[float | None]
    sun_glare: list[bool | None]


@dataclass(frozen=True)
class Outlook:
    zone: str
    total_hours: int
    site_count: int
    hours: list[Hour]
    site_ids: list[str]
    places: list[str]
    longitudes: list[float | None]
    latitudes: list[float | None]
    grid_places: list[int]
    grid: list[list[float | None]]
    """Relative risk, by place and then hour."""


def read_outlook(path: Path, network: Network, zone: str, most_hours: int) -> Outlook | None:
    if not path.exists():
        return None
    whole = pl.scan_parquet(path, glob=False)
    first, last = whole.select(first=pl.min("hour_utc"), last=pl.max("hour_utc")).collect(engine="streaming").row(0)
    if first is None:
        return None
    shown = whole.filter(pl.col("hour_utc") < first + timedelta(hours=most_hours)).select(
        "site_id",
        "hour_utc",
        "expected_crashes",
        "relative_risk",
        "conditions_ratio",
        "risk_class",
        "p_injury",
        "sun_glare",
        "weather_missing",
    )
    totals = _totals(shown, zone)
    riskiest = _riskiest(shown)
    kinds = [network.sites, *([network.intersections.sites] if network.intersections else [])]
    sites = pl.concat((kind.select(_PLACE) for kind in kinds), how="diagonal_relaxed")
    # Worst first, so the first places are the grid's.
    places = (
        riskiest.select(pl.col("site_id").unique(maintain_order=True))
        .join(sites, on="site_id", maintain_order="left")
        .with_row_index("place")
    )
    by_hour = (
        riskiest.join(places.select("site_id", "place"), on="site_id", maintain_order="left")
        .group_by("hour_utc")
        .agg(
            pl.col("place").alias("places"),
            pl.col("relative_risk", "conditions_ratio").cast(pl.Float64).round_sig_figs(3),
            pl.col("risk_class").cast(pl.String),
            pl.col("p_injury").cast(pl.Float64).round(3),
            "sun_glare",
        )
    )
    hours = totals.join(by_hour, on="hour_utc", maintain_order="left").drop("hour_utc")
    gridded = places.head(GRID_SITES)
    return Outlook(
        zone=zone,
        total_hours=(last - first) // timedelta(hours=1) + 1,
        site_count=sites.height,
        hours=[Hour(**hour) for hour in hours.iter_rows(named=True)],
        site_ids=places["site_id"].to_list(),
        places=place_names(places, network.measure_unit).to_list(),
        longitudes=_degrees(places, "longitude"),
        latitudes=_degrees(places, "latitude"),
        grid_places=gridded["place"].to_list(),
        grid=_grid(shown, gridded["site_id"].to_list(), totals.select("hour_utc")),
    )


def _totals(shown: pl.LazyFrame, zone: str) -> pl.DataFrame:
    local = pl.col("hour_utc").dt.convert_time_zone(zone)
    label = local.dt.strftime("%a %-d %b %Y, %H:%M")
    return (
        shown.group_by("hour_utc")
        .agg(
            pl.col("expected_crashes").cast(pl.Float64).sum(),
            high_sites=pl.col("risk_class").cast(pl.String).is_in(["high", "extreme"]).sum(),
            glare_sites=pl.col("sun_glare").sum(),
            sites_without_weather=pl.col("weather_missing").sum(),
        )
        .collect(engine="streaming")
        .sort("hour_utc")
        .with_columns(
            pl.col("expected_crashes").round_sig_figs(4),
            day=local.dt.strftime("%a %-d %b"),
            clock=local.dt.strftime("%H:%M"),
            # The hour that comes twice when the clocks go back.
            label=pl.when(label.is_duplicated()).then(label + local.dt.strftime(" (UTC%:z)")).otherwise(label),
        )
    )


def _riskiest(shown: pl.LazyFrame) -> pl.DataFrame:
    kept = pl.DataFrame(schema=shown.collect_schema())
    for batch in shown.collect_batches(chunk_size=250_000):
        rows = pl.concat([kept, batch])
        floor = pl.col("relative_risk").top_k(SITES_PER_HOUR).min().over("hour_utc")
        kept = (
            rows.filter(pl.col("relative_risk") >= floor)
            .sort("relative_risk", "site_id", "hour_utc", descending=[True, False, False])
            .filter(pl.int_range(pl.len()).over("hour_utc") < SITES_PER_HOUR)
        )
    return kept


def _grid(shown: pl.LazyFrame, site_ids: list[str], hours: pl.DataFrame) -> list[list[float | None]]:
    rows = shown.filter(pl.col("site_id").is_in(site_ids)).collect(engine="streaming")
    by_site = (
        hours.join(rows.filter(site_id=site_id), on="hour_utc", how="left", maintain_order="left")
        for site_id in site_ids
    )
    return [site["relative_risk"].cast(pl.Float64).round_sig_figs(3).to_list() for site in by_site]


def _degrees(places: pl.DataFrame, column: str) -> list[float | None]:
    return places[column].round(5).to_list() if column in places.columns else [None] * places.height
