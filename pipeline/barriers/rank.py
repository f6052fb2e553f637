"""Ranks every barrier by expected strikes x EPDO per strike. Fits nothing."""

from typing import Literal

import numpy as np
import polars as pl

from roadrisk.pipeline.barriers.inventory import HEIGHT_FLAGS, BarrierEncoding, barrier_inputs, describe_barriers
from roadrisk.pipeline.barriers.linking import STRIKES_IN_WORDS, LinkRule, link_crashes
from roadrisk.pipeline.bundle.part import Part
from roadrisk.pipeline.bundle.runtime import Graph
from roadrisk.pipeline.core.arrays import Floats
from roadrisk.pipeline.core.notices import Notices
from roadrisk.pipeline.core.severity import LEVELS, epdo
from roadrisk.pipeline.feeds.drop import Drop
from roadrisk.pipeline.network.network import Network
from roadrisk.pipeline.screening.empirical_bayes import empirical_bayes
from roadrisk.schemas.fields.barriers import RANKED_BARRIERS
from roadrisk.schemas.record import Record
from roadrisk.schemas.settings import Settings

STRIKES_GRAPH = "strikes.onnx"
SEVERITY_GRAPH = "severity.onnx"
HURDLE_GRAPH = "hurdle.onnx"
_MODELLED = ("predicted_crashes", "expected_crashes", "epdo_per_crash", "hurdle_epdo")


class BarrierModel(Record):
    format_version: Literal[1] = 1
    encoding: BarrierEncoding
    link_rule: LinkRule
    k: float
    """Overdispersion of the strikes."""
    level_shares: dict[str, float] | None = None
    """Each severity's share of its group: K and A, B and C, O. For `unknown`, its share of all strikes."""
    hurdle_weights: dict[str, float] | None = None
    """The EPDO weights that the hurdle was fitted with; None where there is no hurdle."""


def rank_barriers(
    drop: Drop, network: Network, part: Part | None, settings: Settings, notices: Notices
) -> pl.DataFrame | None:
    """`barriers.parquet` without its geometry; None without a barriers feed."""
    barriers = describe_barriers(drop, network, settings, notices)
    if barriers is None:
        return None
    links = link_crashes(barriers, drop, network, settings.barrier_ranking, notices)
    totals = links.totals(barriers.height, settings.severity.weights)
    has_severity = "severity" in drop.crashes.columns and drop.crashes["severity"].count() > 0
    barriers = barriers.with_columns(
        *(pl.lit(None, pl.Float64).alias(name) for name in _MODELLED),
        observed_crashes=totals["crashes"].cast(pl.Int64),
        observed_epdo=totals["epdo"] if has_severity else pl.lit(None, pl.Float64),
    )
    model = None if part is None else BarrierModel.model_validate(part.record)
    if part is not None and model is not None and (model.link_rule == "beside") == (links.rule == "beside"):
        barriers = barriers.with_columns(**_modelled(barriers, model, part, settings.severity.weights))
        if "aadt" in model.encoding.typical and not barriers["aadt"].count():
            notices.warn(
                "barriers_without_aadt",
                "The bundle's barrier model needs traffic, and no barrier has an AADT now, so each is given the "
                "typical one. Restore the volumes, or train again.",
            )
    else:
        why = "has no barrier model"
        if model is not None:
            why = f"counted {STRIKES_IN_WORDS[model.link_rule]}, but this drop counts {STRIKES_IN_WORDS[links.rule]}"
        notices.warn(
            "barriers_not_modelled",
            f"The bundle {why}. So barriers have no expected figures, and are ordered by their observed crashes, "
            "then by their height flags. Train again, once enough crashes link to the barriers.",
        )
    barriers = barriers.with_columns(expected_epdo=pl.col("expected_crashes") * pl.col("epdo_per_crash"))
    measure = pl.coalesce("expected_epdo", "expected_crashes", "observed_epdo", "observed_crashes")
    if settings.barrier_ranking.per_length:
        measure /= pl.col("length_mi")
    flagged = pl.any_horizontal(HEIGHT_FLAGS).fill_null(value=False)
    ranked = barriers.sort(measure, flagged, descending=True, maintain_order=True)
    return ranked.with_columns(barrier_rank=pl.int_range(1, pl.len() + 1)).select(RANKED_BARRIERS.names)


def epdo_per_crash(p_ka: Floats, p_injury: Floats, shares: dict[str, float], weights: dict[str, float]) -> Floats:
    """The EPDO of one strike, from its chance of K or A, and of B or C otherwise. `shares` is as in `BarrierModel`."""
    known, lesser = 1 - shares["unknown"], (1 - p_ka) * p_injury
    group = {"K": p_ka, "A": p_ka, "B": lesser, "C": lesser, "O": 1 - p_ka - lesser}
    chances = (known * group[level] * shares[level] if level in group else shares[level] for level in LEVELS)
    return epdo(np.stack(np.broadcast_arrays(*chances), axis=-1), weights)


def _modelled(barriers: pl.DataFrame, model: BarrierModel, part: Part, weights: dict[str, float]) -> dict[str, Floats]:
    inputs = barrier_inputs(barriers, model.encoding)
    predicted = Graph(part.files[STRIKES_GRAPH]).run(inputs)["mean"]
    observed, years = barriers["observed_crashes"].to_numpy(), barriers["years"].to_numpy()
    # Where a route's reports are missing, the few crashes that it has tell nothing.
    expected = empirical_bayes(predicted, np.full(len(years), model.k), observed * (years > 0), years).mean
    figures = {"predicted_crashes": predicted, "expected_crashes": expected}
    if model.level_shares is not None:
        chances = Graph(part.files[SEVERITY_GRAPH]).run(inputs)
        figures["epdo_per_crash"] = epdo_per_crash(chances["p_ka"], chances["p_injury"], model.level_shares, weights)
    if model.hurdle_weights == weights:
        figures["hurdle_epdo"] = Graph(part.files[HURDLE_GRAPH]).run(inputs)["mean"]
    return figures
