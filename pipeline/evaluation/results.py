"""Sums the studies' rows into the figures of each treatment and of each project."""

import numpy as np
import polars as pl

from roadrisk.pipeline.evaluation.benefits import project_benefits
from roadrisk.pipeline.evaluation.estimate import summed
from roadrisk.pipeline.evaluation.estimators import ratio_interval
from roadrisk.schemas.fields.treatments import ALL, SEGMENT_IN_TABLES

_STUDY = ["study", "crash_kind"]
_PROJECT = [*_STUDY, "project_id"]
_TEXTBOOK = ("observed_before", "hsm_expected", "hsm_variance", "naive_expected", "naive_variance")
_EXPECTED, _OBSERVED = pl.col("expected_without"), pl.col("observed_after")
_HAS_FAILED = pl.col("self_check") == "failed"


def figures(rows: pl.DataFrame, pooled: pl.DataFrame, members: pl.DataFrame, costs: dict[str, float]) -> pl.DataFrame:
    """A row for each study and kind, and then for each `project_id` in it.

    `members` has a row for each `project` of each of the `works`, with its `part` of their crashes.
    """
    fails = pl.col("fails_before", "fails_untreated")
    has_failed = pl.any_horizontal(fails.fill_null(value=False))
    # What misleads the study of all crashes misleads those of its kinds, whose checks have less power to show it.
    has_failed |= (has_failed & (pl.col("crash_kind") == ALL)).any().over("study")
    otherwise = pl.when(pl.all_horizontal(fails.is_null())).then(pl.lit("not_possible")).otherwise(pl.lit("passed"))
    verdict = pl.when(has_failed).then(pl.lit("failed")).otherwise(otherwise)
    pooled = pooled.with_columns(self_check=verdict)
    own = rows.join(members, on="works", maintain_order="left")
    once = own.filter(pl.col("part") > 0)
    benefits = project_benefits(
        once.join(pooled.filter(_HAS_FAILED), on=_STUDY, how="anti", maintain_order="left"), costs
    )
    benefits = benefits.with_columns(crash_kind=pl.lit(ALL))

    projects = _summed(once, _PROJECT).join(_described(own, _PROJECT), on=_PROJECT, maintain_order="left")
    projects = projects.join(benefits, on=_PROJECT, how="left", maintain_order="left")
    studies = _summed(rows, _STUDY).join(_described(own, _STUDY), on=_STUDY, maintain_order="left")
    studies = studies.join(
        benefits.group_by(_STUDY).agg(pl.sum("benefit_usd")), on=_STUDY, how="left", maintain_order="left"
    )
    of_kind = (_EXPECTED - _OBSERVED) * pl.col("crash_kind").replace_strict(
        costs, default=None, return_dtype=pl.Float64
    )
    studies = studies.with_columns(pl.col("benefit_usd").fill_null(pl.when(pl.col("projects") > 1).then(of_kind)))
    table = pl.concat([studies, projects], how="diagonal").join(pooled, on=_STUDY, maintain_order="left")
    is_pooled = pl.col("project_id").is_null()
    return table.with_columns(
        pl.when(~is_pooled).then("project"),
        pl.when(~_HAS_FAILED).then("benefit_usd"),
        pl.when(_HAS_FAILED).then(pl.col("cmf_low").clip(upper_bound=1)).otherwise("cmf_low"),
        pl.when(_HAS_FAILED).then(pl.col("cmf_high").clip(1)).otherwise("cmf_high"),
        pl.when(is_pooled).then(pl.col("check_before_cmf", "check_untreated_cmf")).name.keep(),
        level=pl.when(is_pooled).then(pl.lit("treatment")).otherwise(pl.lit("project")),
    )


def _summed(rows: pl.DataFrame, by: list[str]) -> pl.DataFrame:
    """Our figures, the HSM's and the naive one. The last two have the HSM's divisor, 1 + q."""
    years = (pl.col("years_after") * _EXPECTED).sum() / _EXPECTED.sum()
    table = summed(rows, by).join(rows.group_by(by).agg(pl.sum(*_TEXTBOOK), years), on=by, maintain_order="left")
    observed, expected, variance = table.select(_OBSERVED, "hsm_expected", "hsm_variance").to_numpy().T
    low, high = ratio_interval(observed, expected, variance / expected**2)
    hsm = observed / (expected + variance / expected)
    naive = pl.col("naive_expected")
    return table.with_columns(
        cmf_se=(_OBSERVED.clip(1) + _OBSERVED**2 * pl.col("relative_variance")).sqrt() / _EXPECTED,
        cmf_if_bad_years=_OBSERVED / pl.col("if_bad_years"),
        cmf_if_lasting_risk=_OBSERVED / pl.col("if_lasting_risk"),
        hsm_cmf=hsm,
        hsm_cmf_low=np.minimum(low, hsm),
        hsm_cmf_high=np.maximum(high, hsm),
        naive_cmf=pl.when(naive > 0).then(_OBSERVED / (naive + pl.col("naive_variance") / naive)),
    )


def _described(own: pl.DataFrame, by: list[str]) -> pl.DataFrame:
    is_segment, cost = pl.col("length_mi").is_not_null(), pl.col("cost_usd")
    part = pl.col("part") > 0 if "project_id" in by else pl.col("part")
    table = own.group_by(by).agg(
        pl.col("start_date", "project").min(),
        pl.col("end_date").max(),
        cost.sum(),
        projects=pl.col("project_id").n_unique(),
        segments=is_segment.mean(),
        length_mi=(pl.col("length_mi") * part).sum(),
        has_costs=cost.is_not_null().all(),
        has_others=pl.col("has_others").any(),
    )
    segments = pl.col("segments")
    return table.with_columns(
        pl.when(segments > 0).then("length_mi"),
        pl.when("has_costs").then("cost_usd"),
        site_kind=pl.when(segments == 1)
        .then(pl.lit(SEGMENT_IN_TABLES))
        .when(segments == 0)
        .then(pl.lit("intersection")),
    )
