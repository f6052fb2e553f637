"""One treatment at the sites that it may suit: what it saves there, and what it costs."""

from dataclasses import dataclass

import numpy as np
import polars as pl

from roadrisk.pipeline.core.arrays import Floats, Indices, Mask
from roadrisk.pipeline.features.descriptions import known
from roadrisk.pipeline.treatments.catalogue import Treatment
from roadrisk.pipeline.treatments.effects import CURVE, IS_KA, MAIN_JUNCTION, benefit_range, class_cmfs, renewal_factor
from roadrisk.pipeline.treatments.facts import CURVE_MI
from roadrisk.pipeline.treatments.offer_words import doubts, reasons
from roadrisk.pipeline.treatments.sites import Sites
from roadrisk.pipeline.treatments.suitability import covered_intersections, is_linear
from roadrisk.schemas.fields.treatments import ALL, NON_JUNCTION, STANDS_OUT, TREATMENTS
from roadrisk.schemas.settings.programme import ProgrammeSettings
from roadrisk.schemas.units import FEET_PER_MILE, KM_PER_MILE

SAVINGS = ("crashes_saved", "ka_saved", "benefit_usd")
ERRORS = {name: f"{name}_error" for name in SAVINGS}
"""The standard deviation of each saving that comes from the CMFs."""
_ADDED_UP = ("target_crashes", "target_ka", *SAVINGS, *ERRORS.values())
_TYPES = {"number": pl.Float64, "boolean": pl.Boolean, "integer": pl.Int64}
OFFER_COLUMNS = pl.Schema(
    {"site": pl.Int64, "is_along": pl.Boolean, "is_named": pl.Boolean, "find_out": pl.String, "unknowns": pl.Int64}
    | dict.fromkeys(("junction_measure", "variance", *ERRORS.values()), pl.Float64)
    | {field.name: _TYPES.get(field.kind, pl.String) for field in TREATMENTS.fields}
)
"""`is_along` marks an intersection's credit for work along its road. `variance` is the forecast's relative one."""
# A pattern's share is taken to be as sure as a count among this many crashes, besides the site's own.
_PRIOR_CRASHES = 30


@dataclass(frozen=True)
class Offer:
    treatment: Treatment
    cmfs: Floats
    """By crash class."""
    laid: Indices
    """For each class, the number of the effect that gave its CMF, or -1."""
    rows: pl.DataFrame
    """OFFER_COLUMNS, with a row for each site that it reaches."""
    listed: pl.DataFrame
    """The same, with the intersections' credit added to the rows of their segments."""


def savings(saved: Floats, crash_values: Floats) -> dict[str, Floats]:
    """From the crashes saved a year, as rows x LEVELS."""
    return dict(zip(SAVINGS, (saved.sum(axis=1), saved @ IS_KA, saved @ crash_values), strict=True))


def make_offer(
    treatment: Treatment, sites: Sites, suits: Mask, is_named: Mask, values: Floats, programme: ProgrammeSettings
) -> Offer:
    """`is_named` is where the user wants it whether or not it suits. `values` is by severity."""
    is_own, along = suits | is_named, sites.along
    is_credited = is_linear(treatment) & covered_intersections(treatment, sites.table) & ~is_own
    along = along.filter(is_own[along["segment"]] & is_credited[along["intersection"]])
    at = np.union1d(np.flatnonzero(is_own), along["intersection"])

    is_at_junction = treatment.site_kind == "intersection" and (sites.table["site_kind"][at] == "segment").any()
    only_at = [CURVE] * treatment.is_on_curves + ["junction", MAIN_JUNCTION] * is_at_junction
    typical = np.flatnonzero(suits) if suits.any() else at
    cmfs, errors, laid = class_cmfs(treatment.effects, sites.forecast, typical, only_at)
    rows = _figures(treatment, sites, at, cmfs, errors, values, is_at_junction)
    first_cost = (pl.lit(treatment.cost_usd, pl.Float64) * _quantity(treatment, rows)).round().clip(1)
    rows = rows.with_columns(suits=suits[at], is_named=is_named[at], is_along=~is_own[at]).with_columns(
        first_cost_usd=pl.when("is_along").then(0.0).otherwise(first_cost), saved_at_intersections=0.0
    )
    finished = _finished(treatment, rows, programme)
    if along.is_empty():
        return Offer(treatment, cmfs, laid, finished, finished)
    return Offer(treatment, cmfs, laid, finished, _finished(treatment, _with_credit(rows, along), programme))


def _figures(
    treatment: Treatment, sites: Sites, at: Indices, cmfs: Floats, errors: Floats, values: Floats, is_at_junction: bool
) -> pl.DataFrame:
    forecast, table = sites.forecast, sites.table[at]
    saved, spread = (savings(forecast.weighted(each, at), values) for each in (1 - cmfs, errors))
    aim = treatment.effects[0].patterns[0].replace(NON_JUNCTION, ALL)
    reach = forecast.shares["junction"][at] * forecast.shares[MAIN_JUNCTION][at] if is_at_junction else 1
    whole = forecast.of(ALL, at)
    target = (whole if is_at_junction and aim == "junction" else forecast.of(aim, at)) * reach
    is_aimed = (
        (saved["crashes_saved"] <= target.sum(axis=1)) & (saved["ka_saved"] <= target @ IS_KA) & target.any(axis=1)
    )
    target = np.where(is_aimed[:, None], target, whole * reach)
    share = (target.sum(axis=1) / (whole.sum(axis=1) + 1e-300)).clip(1e-6, 1)
    of_share = (1 - share) / (share * (table["observed"].to_numpy() + _PRIOR_CRASHES + 1))
    return table.with_columns(
        **saved,
        **{ERRORS[name]: error for name, error in spread.items()},
        site=at,
        junction_measure=pl.when(is_at_junction).then("junction_measure"),
        pattern=pl.when(pl.Series(is_aimed)).then(pl.lit(aim)).otherwise(pl.lit(ALL)),
        is_flagged=pl.Series(is_aimed) & (aim in STANDS_OUT and table[STANDS_OUT[aim]].fill_null(value=False)),
        target_crashes=target.sum(axis=1),
        target_ka=target @ IS_KA,
        variance=(1 + sites.relative_variance[at]) * (1 + of_share) - 1,
    )


def _with_credit(rows: pl.DataFrame, along: pl.DataFrame) -> pl.DataFrame:
    """The segments' rows. Two that meet at an intersection have half of it each."""
    parts = along.with_columns(part=1 / pl.len().over("intersection"))
    parts = parts.join(rows.select("site", "variance", *_ADDED_UP), left_on="intersection", right_on="site")
    squares = pl.col("variance") * pl.col("benefit_usd") ** 2
    by_segment = parts.with_columns(pl.col(_ADDED_UP) * pl.col("part")).group_by(site="segment")
    credit = by_segment.agg(pl.col(_ADDED_UP).sum().name.suffix("_along"), squares_along=squares.sum())
    own = rows.filter(~pl.col("is_along")).with_columns(squares=squares)
    own = own.join(credit, on="site", how="left", maintain_order="left").with_columns(
        *(pl.col(name) + pl.col(f"{name}_along").fill_null(0) for name in (*_ADDED_UP, "squares")),
        saved_at_intersections=pl.col("crashes_saved_along").fill_null(0),
    )
    return own.with_columns(variance=(pl.col("squares") / pl.col("benefit_usd") ** 2).fill_nan(0))


def with_ranges(rows: pl.DataFrame) -> pl.DataFrame:
    """Adds the ranges of the benefit and of the KA crashes saved, from their errors and the `variance`."""
    ends = {"benefit_usd": ("benefit_low_usd", "benefit_high_usd"), "ka_saved": ("ka_saved_low", "ka_saved_high")}
    for name, names in ends.items():
        found = benefit_range(*(rows[each].fill_null(0).to_numpy() for each in (name, ERRORS[name], "variance")))
        is_told = pl.col(name).is_not_null()
        rows = rows.with_columns(pl.when(is_told).then(end).alias(as_) for as_, end in zip(names, found, strict=True))
    return rows


def _finished(treatment: Treatment, rows: pl.DataFrame, programme: ProgrammeSettings) -> pl.DataFrame:
    renewals = renewal_factor(programme.discount_rate, programme.period_years, treatment.life_years or 1)
    cost, aim = (pl.col("first_cost_usd") * renewals).round(), treatment.effects[0]
    is_open = pl.col("suits") & ~pl.col("is_along")
    rows = rows.with_columns(
        pl.when("tells_ka").then(pl.col("target_ka", "ka_saved")),
        treatment=pl.lit(treatment.id),
        title=pl.lit(treatment.title),
        tier=treatment.tier,
        cmf=aim.cmf,
        stars=aim.stars,
        studies=aim.studies,
        cost_usd=cost,
        cost_is_placeholder=treatment.cost_is_placeholder and treatment.cost_usd is not None,
        benefit_cost=pl.when(cost > 0).then(pl.col("benefit_usd") / cost),
        **reasons(treatment, rows),
        **{name: pl.when(is_open).then(text) for name, text in doubts(treatment, rows).items()},
    )
    return with_ranges(rows).select(OFFER_COLUMNS.names()).cast(OFFER_COLUMNS)


def _quantity(treatment: Treatment, table: pl.DataFrame) -> pl.Expr:
    """Null for a site with no length, or no curves, to price."""
    miles, lanes = pl.col("length_mi"), known(table, "lanes").fill_null(2)
    curves = pl.when(miles.is_not_null()).then("curves")
    if treatment.is_on_curves:
        miles = (curves * CURVE_MI).clip(0, miles)
    return {
        "site": pl.lit(1.0),
        "mile": miles,
        "km": miles * KM_PER_MILE,
        "foot": miles * FEET_PER_MILE,
        "lane_mile": miles * lanes,
        "curve": curves,
        "curve_lane": curves * lanes,
    }[treatment.cost_per]
