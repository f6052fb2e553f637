"""The numeric table that every yearly model reads, in training and scoring alike."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np
import polars as pl

from roadrisk.pipeline.bundle.runtime import Graph
from roadrisk.pipeline.core.arrays import Floats
from roadrisk.pipeline.core.severity import epdo
from roadrisk.pipeline.core.sites import Exposure, SiteSet
from roadrisk.pipeline.features.site_history import SiteHistory
from roadrisk.schemas.record import Record

OTHER = "other"
NOT_RECORDED = "not recorded"
_COMMON_LEVELS = 10
_RARE_SITES = 20


class Encoding(Record):
    """The features that a bundle was trained with."""

    numeric: list[str]
    categories: dict[str, list[str]]
    """Each attribute's levels, commonest first; any other value counts as "other"."""
    exposure: Exposure = Exposure()

    @property
    def columns(self) -> list[str]:
        """What the models may learn from."""
        return [*self.exposure.ln_columns, *self.numeric, *self.indicators]

    @property
    def indicators(self) -> list[str]:
        return [f"{name}={level}" for name, levels in self.categories.items() for level in levels[1:]]


def learn_encoding(features: pl.DataFrame, sites: SiteSet) -> Encoding:
    """Keeps the columns that vary, and the ten commonest levels of each category."""
    numeric, categories = [], {}
    for column in features.drop({*sites.exposure.columns, *sites.traffic}, strict=False):
        if column.dtype != pl.String:
            if column.drop_nulls().n_unique() > 1 and column.count() >= _RARE_SITES:
                numeric.append(column.name)
            continue
        counts = _levels(column).value_counts(name="sites").sort("sites", column.name, descending=[True, False])
        levels = counts.filter(pl.col("sites") >= _RARE_SITES)[column.name].head(_COMMON_LEVELS).to_list()
        if len(levels) < counts.height and OTHER not in levels:
            levels.append(OTHER)
        if len(levels) > 1:
            categories[column.name] = levels
    return Encoding(numeric=numeric, categories=categories, exposure=sites.exposure)


def encode(features: pl.DataFrame, encoding: Encoding) -> pl.DataFrame:
    """Numbers only, still with nulls. An unseen level is "other", or the commonest level where there is no "other"."""
    indicators = []
    for name, levels in encoding.categories.items():
        values = _levels(features[name])
        for level in levels[1:]:
            is_level = (values == level) | (~values.is_in(levels) & (level == OTHER))
            indicators.append(is_level.cast(pl.Float64).alias(f"{name}={level}"))
    return features.select(
        *(pl.col(name).cast(pl.Float64) for name in encoding.numeric),
        *indicators,
        *(pl.col(name.removeprefix("ln_")).log().alias(name) for name in encoding.exposure.ln_columns),
    )


def _levels(column: pl.Series) -> pl.Series:
    return column.fill_null(NOT_RECORDED)


@dataclass(frozen=True)
class ModelInputs:
    sites: SiteSet
    encoding: Encoding
    features: pl.DataFrame
    """In natural units, with nulls."""
    table: pl.DataFrame
    """Encoded and imputed, for one year's exposure, with `site` and `fold`."""

    @property
    def size(self) -> Floats:
        """In miles, or 1."""
        name = self.encoding.exposure.size
        return self.table[name].to_numpy() if name else np.ones(self.table.height)

    @property
    def exposure_terms(self) -> list[Floats]:
        return [self.table[name].to_numpy() for name in self.encoding.exposure.columns]

    def traffic(self, history: SiteHistory) -> dict[str, Floats]:
        """The history's, with the imputed value wherever an exposure term is unknown."""
        return history.traffic | {
            name: np.where(np.isnan(history.traffic[name]), self.table[name].to_numpy()[:, None], history.traffic[name])
            for name in self.encoding.exposure.traffic
        }


@dataclass(frozen=True)
class TrainingSet:
    """Model inputs, all Float64 and complete: missing road values are already imputed."""

    sites: pl.DataFrame
    """One row per site, with its totals over the training years.

    Always `site`, `fold`, `crashes`, `years`, `ln_years`, each column of `exposure` with its logarithm, the site
    set's `spf_conditions`, and the columns named below. `epdo` where severities are known.
    """
    site_years: pl.DataFrame
    """The same columns with one row per site and year; `years` is then 1 or less."""
    numeric: tuple[str, ...]
    """Road, traffic-mix and climate columns, by their registry names where they have one."""
    indicators: tuple[str, ...]
    """0/1 columns named `attribute=level`; an attribute's commonest level has none."""
    exposure: Exposure = field(default_factory=Exposure)


def model_inputs(sites: SiteSet, history: SiteHistory, encoding: Encoding, imputer: bytes | None) -> ModelInputs:
    features = sites.describe(history.latest_traffic)
    encoded = sites.labels.select("site").with_columns(*encode(features, encoding))
    estimates = Graph(imputer).run(encoded) if imputer else {}
    table = encoded.with_columns(pl.col(name).fill_null(pl.Series(values)) for name, values in estimates.items())
    table = table.with_columns(
        *(pl.col(f"ln_{name}").exp().alias(name) for name in encoding.exposure.columns),
        *sites.spf_conditions,
        years=pl.lit(1.0),
        ln_years=pl.lit(0.0),
        fold=sites.folds,
    )
    return ModelInputs(sites, encoding, features, table)


def training_set(inputs: ModelInputs, history: SiteHistory, epdo_weights: Mapping[str, float]) -> TrainingSet:
    """Site totals are over years like the present, so every model predicts the present. Unreported sites stay out."""
    counts = {"crashes": history.crashes}
    if history.has_severity:
        counts["epdo"] = epdo(history.by_level, epdo_weights)

    def rows(years: Floats, **totals: Floats | pl.Expr) -> pl.DataFrame:
        table = inputs.table.with_columns(years=years, **totals).filter(pl.col("years") > 0)
        return table.with_columns(ln_years=pl.col("years").log())

    # A hurdle asks whether one year had a crash, so its rows keep their true length.
    site_years = pl.concat(
        rows(history.years[:, year], **{name: count[:, year] for name, count in counts.items()}, period=pl.lit(year))
        for year in range(len(history.periods))
    )
    sites = rows(history.exposure.sum(axis=1), **{name: count.sum(axis=1) for name, count in counts.items()})
    encoding = inputs.encoding
    return TrainingSet(sites, site_years, tuple(encoding.numeric), tuple(encoding.indicators), encoding.exposure)
