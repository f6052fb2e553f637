"""The Python functions that roadrisk offers. Every other module of the distribution is private."""

import os
from importlib import import_module
from typing import Any

# Every module of ours lies under this package, so these are set before any library reads them.
os.environ.update(
    ORT_DISABLE_TELEMETRY="1",
    DO_NOT_TRACK="1",
    PREFECT_SERVER_ANALYTICS_ENABLED="false",
    GX_ANALYTICS_ENABLED="false",
)

# Imported on first use, so that the command starts quickly and a missing torch matters only where it is needed.
_HOMES = {
    "roadrisk.pipeline.models.counts.regressions": (
        "fit_poisson",
        "fit_quasi_poisson",
        "fit_negative_binomial",
        "fit_hurdle",
        "fit_zero_inflated",
    ),
    "roadrisk.pipeline.models.counts.random_parameters": ("fit_random_parameters",),
    "roadrisk.pipeline.models.counts.results": ("CountFit", "Coefficient"),
    "roadrisk.pipeline.models.counts.partitioning": ("fit_partitioned", "fit_adjusted", "PartitionedFit"),
    "roadrisk.pipeline.models.counts.epdo": ("compare_distributions", "DistributionComparison"),
    "roadrisk.pipeline.models.counts.published": ("load_spf", "PublishedSpf"),
    "roadrisk.pipeline.models.boosted_hurdle": ("fit_catboost_hurdle", "BoostedHurdle"),
    "roadrisk.pipeline.models.exposure_risk.site": ("fit_exposure_risk", "ExposureRisk"),
    "roadrisk.pipeline.models.exposure_risk.vehicle": ("fit_vehicle_risk", "VehicleRisk"),
    "roadrisk.pipeline.models.iterative_imputation": ("fit_imputation", "Imputation"),
    "roadrisk.pipeline.evaluation.estimators": (
        "naive_before_after",
        "comparison_group_before_after",
        "empirical_bayes_before_after",
        "BeforeAfter",
    ),
    "roadrisk.schemas.errors": ("ModelFitError", "ConfigurationError"),
}
_HOME_OF = {name: module for module, names in _HOMES.items() for name in names}
__all__ = list(_HOME_OF)


def __getattr__(name: str) -> Any:
    if name not in _HOME_OF:
        raise AttributeError(f"roadrisk has no attribute {name!r}")
    return getattr(import_module(_HOME_OF[name]), name)


def __dir__() -> list[str]:
    return __all__
