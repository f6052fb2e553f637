"""Scores every site with a bundle's ranking part."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import polars as pl

from roadrisk.pipeline.bundle.folded import FoldedGraph, graph_file
from roadrisk.pipeline.bundle.part import Part
from roadrisk.pipeline.core.arrays import Floats, Indices
from roadrisk.pipeline.core.notices import Notices
from roadrisk.pipeline.core.plain_names import lower_first
from roadrisk.pipeline.core.severity import FROM_COUNTS, LEVELS
from roadrisk.pipeline.core.sites import SiteSet
from roadrisk.pipeline.features.model_inputs import ModelInputs, model_inputs
from roadrisk.pipeline.features.site_history import SiteHistory, site_history
from roadrisk.pipeline.features.wording import wording_of
from roadrisk.pipeline.models.names import HURDLE_MODEL, IMPUTER_FILE, RISK_MODEL
from roadrisk.pipeline.screening.doubts import doubtful_locations
from roadrisk.pipeline.screening.estimate import Estimate, Harm, estimate
from roadrisk.pipeline.screening.history_checks import (
    warn_of_level_shifts,
    warn_of_no_crashes,
    warn_of_severity_gaps,
)
from roadrisk.pipeline.screening.hsm import loss_level, reference_populations
from roadrisk.pipeline.screening.measures import OUTCOMES, Order, choose_order, highest_first, with_measures
from roadrisk.pipeline.screening.stored import RankingRecord, in_stored_folds, misfit
from roadrisk.schemas.errors import BundleError, ConfigurationError
from roadrisk.schemas.settings import Settings
from roadrisk.schemas.units import DAYS_PER_YEAR

_DUAL_HIGH_QUANTILE = 0.9
_SINGLE_MODEL_COLUMNS = {
    **dict.fromkeys(("p_any_crash", "crashes_if_any", "exposure_na", "risk_lambda", "frequency_f"), pl.Float64),
    "dual_high_risk": pl.Boolean,
}


@dataclass(frozen=True)
class Scores:
    record: RankingRecord
    files: dict[str, bytes]
    estimate: Estimate
    harm: Harm | None
    order: Order
    figures: pl.DataFrame
    """One row per site, in site order. The diagnosis adds its columns, by which the sites may be ordered too."""

    @cached_property
    def ranked_values(self) -> pl.Series:
        if not self.figures.get_column(self.order.measure, default=pl.Series()).count():
            needs = (
                "an AADT" if self.order.is_rate else "such crashes, marked in the feed, and a bundle trained on them"
            )
            raise ConfigurationError(
                f"[ranking] measure is {self.order.measure}, which no site has: it needs {needs}.",
                "Map those columns and run `train`, or choose another measure.",
            )
        return self.order.values(self.figures, self.sites.ranked_size)

    @cached_property
    def by_rank(self) -> Indices:
        """Site numbers, worst first."""
        return highest_first(self.ranked_values)

    @property
    def inputs(self) -> ModelInputs:
        return self.estimate.inputs

    @property
    def history(self) -> SiteHistory:
        return self.estimate.history

    @property
    def sites(self) -> SiteSet:
        return self.inputs.sites


def score_sites(sites: SiteSet, part: Part, settings: Settings, notices: Notices) -> Scores:
    if reason := misfit(part, sites, settings):
        raise BundleError(f"The bundle does not fit this drop. {reason}", "Train a bundle on this drop.")
    record, notices = RankingRecord.of(part), notices.about(sites.title)
    sites = in_stored_folds(sites, part)
    if FROM_COUNTS in sites.crashes and not record.estimator.shares:
        notices.warn("severity_unused", "The bundle was trained without the casualty counts. Run `train` to use them.")
        sites = replace(sites, crashes=sites.crashes.drop(FROM_COUNTS, "severity", strict=False))
    history = site_history(sites, settings.ranking, notices)
    inputs = model_inputs(sites, history, record.encoding, part.files.get(IMPUTER_FILE))
    estimated = estimate(record.estimator, part.files, inputs, history)
    harm = Harm.of(estimated, settings.severity) if estimated.shares else None
    order = choose_order(sites, history, settings.ranking, notices)
    warn_of_no_crashes(sites, notices)
    warn_of_level_shifts(history, notices)
    predicted = estimated.prior.predicted * estimated.own.years
    confirmed = settings.ranking.confirmed_sites
    is_doubtful = doubtful_locations(sites, history.crashes.sum(axis=1), predicted, confirmed, notices)
    if harm:
        warn_of_severity_gaps(history, notices)

    imputed = record.encoding.exposure.traffic if sites.is_highway else ()
    figures = sites.labels.with_columns(
        *(pl.col(name).fill_null(inputs.table[name].round()) for name in imputed),
        **_observed(history, inputs),
        **_expected(estimated, harm),
        predicted_over_history=predicted,
        location_doubtful=is_doubtful,
        **_single_models(part.files, inputs),
        imputed_fields=_imputed_fields(inputs, notices),
    ).fill_nan(None)
    return Scores(record, part.files, estimated, harm, order, with_measures(figures))


def _observed(history: SiteHistory, inputs: ModelInputs) -> dict[str, pl.Series | Floats]:
    years, crashes = history.years.sum(axis=1), history.crashes.sum(axis=1)
    traffic = inputs.traffic(history) if inputs.sites.is_highway else history.traffic
    aadt = sum(traffic.values()) if traffic else np.nan
    travel = (aadt * history.years).sum(axis=1) * DAYS_PER_YEAR * inputs.size / 1e6
    types, is_known = reference_populations(inputs.sites.site_types, crashes), ~np.isnan(travel)
    average_rate = np.bincount(types, crashes * is_known) / np.maximum(np.bincount(types, np.nan_to_num(travel)), 1e-12)
    ka = history.ka.sum(axis=1) if history.has_severity and history.tells_serious else np.full(len(years), np.nan)
    return {
        "history_years": years,
        "observed_crashes": pl.Series(crashes).cast(pl.Int64),
        "observed_ka": pl.Series(ka).fill_nan(None).cast(pl.Int64),
        "crash_frequency": crashes / np.where(years > 0, years, np.nan),
        "travel": travel,
        "average_crashes": average_rate[types] * travel,
    }


def _expected(estimated: Estimate, harm: Harm | None) -> dict[str, Floats | Indices]:
    crashes, similar = estimated.crashes, estimated.similar_sites
    figures: dict[str, Floats | Indices] = {
        "predicted_crashes": estimated.prior.predicted,
        "expected_crashes": crashes.mean,
        "expected_low": crashes.quantile(0.05),
        "expected_high": crashes.quantile(0.95),
        "similar_crashes": similar.mean,
        "loss_level": loss_level(crashes.mean, similar),
    }
    unknown = np.full(len(crashes.mean), np.nan)
    for outcome in OUTCOMES[1:]:
        told = harm if outcome != "ka" or estimated.history.tells_serious else None
        figures[f"expected_{outcome}"] = crashes.mean * told.per_crash(outcome) if told else unknown
        figures[f"similar_{outcome}"] = similar.mean * told.per_similar_crash(outcome) if told else unknown
    figures["expected_fatal"] = crashes.mean * harm.shares[:, LEVELS.index("K")] if harm else unknown
    return figures


def _single_models(files: dict[str, bytes], inputs: ModelInputs) -> dict[str, pl.Expr | np.ndarray]:
    """The columns of a model that was left out are null, so that queries and GIS layers that name them still work."""
    figures: dict[str, pl.Expr | np.ndarray] = {
        name: pl.lit(None, kind) for name, kind in _SINGLE_MODEL_COLUMNS.items()
    }
    if graph_file(HURDLE_MODEL, 0) in files:
        hurdle = FoldedGraph(files, HURDLE_MODEL).run(inputs.table)
        figures |= {name: hurdle[name] for name in ("p_any_crash", "crashes_if_any")}
    if graph_file(RISK_MODEL, 0) in files:
        risk = FoldedGraph(files, RISK_MODEL).run(inputs.table)
        exposure, rate = risk["exposure_na"], risk["risk_lambda"]
        high = [values > np.quantile(values, _DUAL_HIGH_QUANTILE) for values in (rate, exposure / inputs.size)]
        figures |= {
            "exposure_na": exposure,
            "risk_lambda": rate,
            "frequency_f": exposure * rate,
            "dual_high_risk": high[0] & high[1],
        }
    return figures


def _imputed_fields(inputs: ModelInputs, notices: Notices) -> pl.Series:
    gaps = inputs.features.select(pl.col([*inputs.encoding.exposure.traffic, *inputs.encoding.numeric]).is_null())
    if not gaps.width:
        return pl.repeat(None, len(inputs.sites), dtype=pl.String, eager=True)
    if counts := [f"{lower_first(wording_of(gap.name).name)} at {gap.sum():,}" for gap in gaps if gap.any()]:
        notices.info(
            "values_imputed",
            f"Missing road values were estimated from the other fields (see `imputed_fields`): {', '.join(counts)} of "
            f"{gaps.height:,} sites.",
        )
    names = pl.concat_str(
        (pl.when(name).then(pl.lit(name)) for name in gaps.columns), separator=", ", ignore_nulls=True
    )
    return gaps.select(names.replace("", None)).to_series()
