"""The count regressions and published SPFs, as they compete for a share of the prior."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Literal, cast

import numpy as np
import polars as pl

from roadrisk.pipeline.core.exhibits import Exhibit, TableExhibit
from roadrisk.pipeline.features.model_inputs import TrainingSet
from roadrisk.pipeline.models.candidate import Candidate, FittedModel
from roadrisk.pipeline.models.counts.exhibits import (
    coefficient_table,
    cure_chart,
    rootogram_chart,
    significant,
    tree_exhibit,
)
from roadrisk.pipeline.models.counts.partitioning import PartitionedFit, fit_adjusted, fit_partitioned
from roadrisk.pipeline.models.counts.published import LENGTH_COLUMNS, Calibration, PublishedSpf, load_spf, shipped_spfs
from roadrisk.pipeline.models.counts.random_parameters import fit_random_parameters
from roadrisk.pipeline.models.counts.regressions import (
    fit_hurdle,
    fit_negative_binomial,
    fit_poisson,
    fit_zero_inflated,
)
from roadrisk.pipeline.models.counts.results import ANY, DISPERSION, MEAN, CountFit, cumulative_residuals
from roadrisk.pipeline.models.counts.selection import (
    LN_YEARS,
    Specification,
    bounded_mean,
    column_limits,
    held_within,
    specify,
    subsample,
)
from roadrisk.pipeline.models.counts.terms import INTERCEPT, Array, Columns, Term, column_term, columns_read
from roadrisk.pipeline.models.counts.tracing import export_formulas
from roadrisk.pipeline.models.names import SPF_MODEL, model_title
from roadrisk.schemas.errors import ConfigurationError, ModelFitError
from roadrisk.schemas.settings import Settings

_MOST_SITES_TO_SIMULATE = 30_000
_LEAF_SHARE = 0.05
_LEAF_SITES_PER_TERM = 25
_SECOND_PART_TERMS = 4
_RANDOM_FEATURES = 1
_LEAST_CRASHES = 30


@dataclass(frozen=True)
class SiteFits:
    """Every count model of one training set. The chosen terms and the tree are worked out once."""

    training: TrainingSet

    @cached_property
    def spec(self) -> Specification:
        return specify(self.training)

    @cached_property
    def tree(self) -> PartitionedFit:
        spec = self.spec
        least = max(int(_LEAF_SHARE * spec.sites.height), _LEAF_SITES_PER_TERM * (len(spec.terms) + 1))
        split_on = (*spec.exposure.ln_traffic, *spec.features)
        return fit_partitioned(spec.sites, "crashes", spec.terms, split_on, offset=spec.offsets, min_leaf_rows=least)

    def poisson(self) -> CountFit:
        return self._fit(fit_poisson)

    def negative_binomial(self) -> CountFit:
        return self._fit(fit_negative_binomial)

    def varying_dispersion(self) -> CountFit:
        """Where a term would drive some sites' k to 0, k follows length and traffic alone, or else length."""
        exposure = tuple(column_term(f"ln_{name}") for name in self.spec.exposure.columns)
        for terms in (self.spec.terms[:_SECOND_PART_TERMS], exposure):
            if not (fit := self._fit(fit_negative_binomial, dispersion_terms=terms)).unidentified:
                return fit
        return self._fit(fit_negative_binomial, dispersion_terms=exposure[:1])

    def adjusted(self, add: Literal["variables", "leaves"]) -> CountFit:
        return fit_adjusted(self.tree, add)

    def random_parameters(self) -> CountFit:
        """As in Tang and Donnell (2019), the intercept, traffic and a road feature vary: here the strongest one."""
        spec, exposure = self.spec, self.spec.exposure.ln_columns
        features = [term for term in spec.terms if term.factors[0].column not in exposure][:_RANDOM_FEATURES]
        random = [Term(), *(term for term in spec.terms if str(term) in spec.exposure.ln_traffic), *features]
        sites = subsample(spec.sites, _MOST_SITES_TO_SIMULATE)
        return fit_random_parameters(sites, "crashes", spec.terms, random, offset=spec.offsets)

    def zero_inflated(self) -> CountFit:
        return self._fit(fit_zero_inflated, zero_terms=self.spec.exposure.ln_columns)

    def hurdle(self, distribution: Literal["negative_binomial", "poisson"]) -> CountFit:
        """A term that one part cannot identify, such as one that all but rules out a zero, leaves that part."""
        fit = self._fit(fit_hurdle, distribution=distribution)
        loose = {(c.part, c.term) for c in fit.unidentified if c.term != INTERCEPT}
        if not loose:
            return fit
        count, gate = ([t for t in self.spec.terms if (part, str(t)) not in loose] for part in (MEAN, ANY))
        return fit_hurdle(
            self.spec.sites, "crashes", count, offset=self.spec.offsets, any_terms=gate, distribution=distribution
        )

    def _fit(self, fitter: Callable[..., CountFit], **options: object) -> CountFit:
        return fitter(self.spec.sites, "crashes", self.spec.terms, offset=self.spec.offsets, **options)


def _split_tree(fits: SiteFits) -> CountFit:
    if not fits.tree.root.children:
        raise ModelFitError("The SPF's coefficients are stable across the network, so partitioning found no split.")
    return fits.tree


_MODELS: dict[str, Callable[[SiteFits], CountFit]] = {
    SPF_MODEL: SiteFits.negative_binomial,
    "poisson": SiteFits.poisson,
    "nb_varying_dispersion": SiteFits.varying_dispersion,
    "partitioned_nb": _split_tree,
    "adjusted_nb_variables": partial(SiteFits.adjusted, add="variables"),
    "adjusted_nb_leaves": partial(SiteFits.adjusted, add="leaves"),
    "random_parameter_nb": SiteFits.random_parameters,
    "zero_inflated_nb": SiteFits.zero_inflated,
    "poisson_hurdle": partial(SiteFits.hurdle, distribution="poisson"),
    "nb_hurdle": partial(SiteFits.hurdle, distribution="negative_binomial"),
}


def count_candidates() -> dict[str, Candidate]:
    recent: list[SiteFits] = []

    def fit(name: str, training: TrainingSet) -> FittedModel:
        # Training goes back and forth between two sets: without and with the latest year.
        if not any(fits.training is training for fits in recent):
            recent[:] = [*recent[-1:], SiteFits(training)]
        return _fitted_model(name, next(fits for fits in recent if fits.training is training))

    return {name: partial(fit, name) for name in _MODELS}


def published_spfs(settings: Settings) -> dict[str, PublishedSpf]:
    """By model name: `published_` and the SPF's own. Raises ConfigurationError for a faulty SPF file."""
    spfs = {}
    for spf in (*shipped_spfs(), *map(load_spf, settings.models.spf_files)):
        if (name := f"published_{spf.name}") in spfs:
            raise ConfigurationError(f"Two SPFs are named '{spf.name}'.", "Give each SPF file a name of its own.")
        spfs[name] = spf
    return spfs


def _fitted_model(name: str, fits: SiteFits) -> FittedModel:
    title, fitter = model_title(name), _MODELS[name]
    fit, spec = fitter(fits), fits.spec
    _require_sound(fit)
    mean = bounded_mean(fit.form.mean, spec)
    exhibits: tuple[Exhibit, ...] = (
        coefficient_table(title, fit),
        *(cure_chart(title, fit.cure(name)) for name in spec.exposure.traffic[:1]),
    )
    if isinstance(fit, PartitionedFit):
        exhibits = (tree_exhibit(title, fit), *exhibits)
    if name == SPF_MODEL:
        exhibits += (rootogram_chart(title, fit, "Crashes over the history", "sites"),)
    return FittedModel(export_formulas(name, {"mean": mean}), exhibits)


def _require_sound(fit: CountFit) -> None:
    """A constant k that ran to 0 is sound: the model is then its Poisson limit."""
    is_poisson = fit.k is not None and fit.k < 1
    if any(not (is_poisson and c.part == DISPERSION) for c in fit.unidentified):
        raise ModelFitError(" ".join(note for note in fit.notes if "left out" not in note))


def fit_published(spf: PublishedSpf, training: TrainingSet) -> FittedModel:
    """The graph's `applies` is 1 on the roads that the SPF is valid for. Elsewhere its `mean` is finite and idle."""
    sites = training.sites.filter(pl.col("years") > 0).sort("site")
    calibration = spf.calibrate(sites, "crashes", "years")
    if calibration.crashes < _LEAST_CRASHES:
        raise ModelFitError(
            f"The SPF applies to {calibration.sites:,} sites with {calibration.crashes:g} crashes; "
            f"calibration needs {_LEAST_CRASHES}."
        )
    sites = sites.with_columns(_spf=spf.predict(sites)).filter(pl.col("_spf").is_finite(), pl.col("_spf") > 0)
    limits = {name: column_limits(sites[name]) for name in columns_read(spf.yearly_mean) if name not in LENGTH_COLUMNS}

    def mean(columns: Columns) -> Array:
        return calibration.factor * spf.yearly_mean(held_within(columns, limits)) * np.exp(columns(LN_YEARS))

    def applies(columns: Columns) -> Array:
        return cast(Array, 1.0 * (spf.equations_met(columns) > 0.5))

    residuals = sites["crashes"] - calibration.factor * sites["_spf"] * sites["years"]
    title = spf.title or spf.name
    cure = cure_chart(title, cumulative_residuals(sites[training.exposure.traffic[0]].to_numpy(), residuals.to_numpy()))
    graph = export_formulas(spf.name, {"mean": mean, "applies": applies})
    return FittedModel(graph, (_calibration_table(title, spf, calibration), cure))


def _calibration_table(title: str, spf: PublishedSpf, calibration: Calibration) -> TableExhibit:
    facts = [
        f"Source: {spf.source}." if spf.source else "",
        f"Used only where {' and '.join(spf.valid_where)}." if spf.valid_where else "",
        "The factor is observed over predicted crashes.",
    ]
    figures = [significant(calibration.factor), significant(calibration.std_error)]
    return TableExhibit(
        title=f"{title}: calibration",
        note=" ".join(filter(None, facts)),
        columns=["Sites", "Crashes", "Calibration factor", "Standard error"],
        rows=[[calibration.sites, round(calibration.crashes), *figures]],
    )
