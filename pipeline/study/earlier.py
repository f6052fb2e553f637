"""Makes a basis for a run of an earlier release, from the tables that it published."""

import numpy as np
import polars as pl
from scipy.special import ndtri

from roadrisk.pipeline.core.arrays import Floats
from roadrisk.pipeline.core.periods import Period
from roadrisk.pipeline.features.descriptions import known
from roadrisk.pipeline.network.axis import ROUTE_SPAN
from roadrisk.pipeline.network.stored import tables_from_sites
from roadrisk.pipeline.publish.basis import FORECAST, Basis, BasisRecord
from roadrisk.pipeline.treatments.facts import with_facts
from roadrisk.schemas.fields.treatments import STANDS_OUT
from roadrisk.schemas.settings import Settings
from roadrisk.schemas.units import miles_per_unit

_STREET_AND_ENDS = r"^(?<street_name>[^,]*?)(?:, (?<from_street>.*) to (?<to_street>.*?))?(?: \(part .*)?$"
_INTERVAL_IN_DEVIATIONS = 2 * ndtri(0.95)


def earlier_basis(published: pl.DataFrame, crashes: pl.DataFrame | None, history: Period, settings: Settings) -> Basis:
    """Of the roads' own fields only the traffic, the legs and the control are known, and no site has a flag."""
    unit, is_segment = settings.network.measure_unit, pl.col("site_kind") == "segment"
    is_streets = "name" in published and published.filter(is_segment)["name"].count() > 0

    def column(name: str, kind: type[pl.DataType] = pl.Float64) -> pl.Expr:
        return known(published, name).cast(kind)

    spread = (pl.col("expected_high") - pl.col("expected_low")) / _INTERVAL_IN_DEVIATIONS / pl.col("expected_crashes")
    sites = published.with_columns(
        *(pl.lit(None, pl.Boolean).alias(fact) for fact in STANDS_OUT.values()),
        *(pl.coalesce(end, column("major_measure")).alias(end) for end in ("from_measure", "to_measure")),
        **dict.fromkeys(("lined", "junction_measure", "junction_part"), pl.lit(None, pl.Float64)),
        **dict(zip(FORECAST, _by_severity(published, settings).T, strict=True)),
        name=column("name", pl.String),
        route_id=pl.coalesce(column("route_id", pl.String), column("major_route_id", pl.String)),
        aadt=pl.coalesce(column("aadt"), column("aadt_major")),
        length_mi=pl.col("length") * miles_per_unit(unit),
        location_doubtful=column("location_doubtful", pl.Boolean).fill_null(value=False),
        pedestrian_crashes=column("expected_pedestrian"),
        observed="observed_crashes",
        tells_ka=pl.col("expected_ka").is_not_null(),
        keeps_left=False,
        relative_variance=spread**2,
        gamma_shape=spread**-2,
        own_share=0.0,
    )
    if is_streets:
        parts = pl.col("name").str.extract_groups(_STREET_AND_ENDS).struct.unnest()
        sites = sites.with_columns(parts).with_columns(
            pl.col("street_name").fill_null(pl.col("name")), pl.col("to_street").replace("its end", None)
        )
        sites = sites.with_columns(spoken_name="street_name")
    sites = with_facts(sites, is_streets, has_fhwa_numbers=False)
    tables = tables_from_sites(sites.filter(is_segment), sites.filter(~is_segment), unit)
    recorded = set() if crashes is None else set(crashes["severity"].drop_nulls())
    record = BasisRecord(
        covered=history,
        is_streets=is_streets,
        map_credit=settings.report.map_credit,
        untold=tuple(level for level in "ABC" if recorded and level not in recorded),
    )
    return Basis(record, tables | {"sites": _with_major_roads(sites, tables["corners"], tables["routes"])})


def _by_severity(published: pl.DataFrame, settings: Settings) -> Floats:
    """Sites x LEVELS. What the run does not forecast apart is divided as `assumed_severities` says."""
    mix = np.array([share or 0 for _, share in settings.programme.assumed_severities])
    crashes, severe, fatal = (
        published.select(pl.col("expected_crashes", "expected_ka", "expected_fatal").cast(pl.Float64)).to_numpy().T
    )
    severe = np.where(np.isnan(severe), crashes * mix[:2].sum() / mix.sum(), severe)
    fatal = np.where(np.isnan(fatal), severe * mix[0] / mix[:2].sum(), fatal)
    return np.c_[fatal, severe - fatal, np.outer(crashes - severe, mix[2:] / mix[2:].sum())].clip(0)


def _with_major_roads(sites: pl.DataFrame, corners: pl.DataFrame, routes: pl.DataFrame) -> pl.DataFrame:
    """Where the run does not name an intersection's major road, it is the one with the most crashes expected."""
    busy = sites.group_by("route_id").agg(pl.sum("expected_crashes"))
    met = corners.with_columns(route_id=routes["route_id"].gather(corners["spot"] // ROUTE_SPAN)).join(busy, "route_id")
    major = met.sort("expected_crashes", "route_id").unique("site_id", keep="last").select("site_id", major="route_id")
    sites = sites.join(major, on="site_id", how="left", maintain_order="left")
    return sites.with_columns(pl.col("route_id").fill_null(pl.col("major"))).drop("major")
