"""The prior: the blend of the models, which is our SPF, then the correction by the neighbours' history."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import polars as pl

from roadrisk.pipeline.bundle.folded import FoldedGraph, graph_file
from roadrisk.pipeline.core.arrays import Floats
from roadrisk.pipeline.features.model_inputs import ModelInputs
from roadrisk.pipeline.features.nearby_history import nearby_crashes, view_table
from roadrisk.pipeline.features.site_history import SiteHistory
from roadrisk.pipeline.models.names import NEARBY_MODEL, SPF_MODEL
from roadrisk.schemas.errors import BundleError

# Sites that have had no crash at all are not free of risk: half a crash is Jeffreys' estimate.
FEWEST_CRASHES = 0.5


class YearlyModel:
    """One model of the blend. A published SPF hands the roads that it is not valid for to the NB SPF."""

    def __init__(self, files: Mapping[str, bytes], name: str) -> None:
        self._name, self._graph = name, FoldedGraph(files, name)
        self._fallback = FoldedGraph(files, SPF_MODEL) if "applies" in self._graph.outputs else None

    def ln_mean(self, table: pl.DataFrame) -> Floats:
        outputs = self._graph.run(table)
        mean = outputs["mean"]
        if self._fallback is not None:
            mean = np.where(outputs["applies"] > 0.5, mean, self._fallback.run(table)["mean"])
        if not np.isfinite(mean).all():
            raise BundleError(
                f"The model {self._name} gives no finite prediction for {np.sum(~np.isfinite(mean)):,} sites.",
                "Train again on this drop, or name that model in [models] exclude.",
            )
        return np.log(np.maximum(mean, 1e-30))


@dataclass(frozen=True)
class Prior:
    """Crashes a year, each scaled so that over the history it adds up to the crashes observed."""

    similar: Floats
    """The SPF's predicted average crash frequency."""
    predicted: Floats
    """The same, corrected by the neighbours."""
    ln_scale: float
    """ln(predicted) less the blend and the correction."""
    ln_nearby: Floats
    """The correction."""


def calibration(yearly: Floats, history: SiteHistory) -> float:
    """C = Σ observed / Σ predicted crashes, over all sites and years (Highway Safety Manual 2010, part C)."""
    return float(max(history.crashes.sum(), FEWEST_CRASHES) / (yearly @ history.exposure.sum(axis=1)))


def blend(files: Mapping[str, bytes], weights: Mapping[str, float], table: pl.DataFrame) -> Floats:
    return np.exp(
        np.sum([weight * YearlyModel(files, name).ln_mean(table) for name, weight in weights.items()], axis=0)
    )


def ln_nearby_factor(files: Mapping[str, bytes], table: pl.DataFrame, sites: int) -> Floats:
    if graph_file(NEARBY_MODEL, 0) not in files:
        return np.zeros(sites)
    return FoldedGraph(files, NEARBY_MODEL).run(table)["ln_factor"]


def prior(files: Mapping[str, bytes], weights: Mapping[str, float], inputs: ModelInputs, history: SiteHistory) -> Prior:
    blended = blend(files, weights, inputs.table)
    similar = blended * calibration(blended, history)
    ln_nearby = ln_nearby_factor(files, view_table(nearby_crashes(inputs.sites, history, similar), -1), len(similar))
    corrected = blended * np.exp(ln_nearby)
    scale = calibration(corrected, history)
    return Prior(similar, corrected * scale, float(np.log(scale)), ln_nearby)
