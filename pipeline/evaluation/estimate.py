"""From some records, the crashes to expect after the works had they not been built, and how sure that is."""

from dataclasses import dataclass

import numpy as np
import polars as pl

from roadrisk.pipeline.core.arrays import Floats, Indices
from roadrisk.pipeline.evaluation.comparison import Comparison
from roadrisk.pipeline.evaluation.estimators import ratio_interval
from roadrisk.pipeline.evaluation.records import Records, sums_by
from roadrisk.pipeline.evaluation.selection import Selection

# Of a kind of crash at the untreated sites, before or after: with fewer, there is nothing to compare with.
_FEWEST_TO_COMPARE = 10
# Where it is unclear how the sites were chosen, the interval takes in this one of each reading.
_READING_LEVEL = 0.8
_EXPECTED, _OBSERVED = pl.col("expected_without"), pl.col("observed_after")


@dataclass(frozen=True)
class Estimate:
    rows: pl.DataFrame
    """One for each row of the records, to be `summed`."""
    by_year: Floats
    """Rows x years: the crashes to expect, before the works too."""
    selection: Selection

    def pooled(self, level: float = 0.95) -> pl.DataFrame:
        return summed(self.rows, ["study"], level)


def can_be_compared(records: Records, comparison: Comparison) -> Indices:
    """The rows that have time before and after, in which the untreated sites had enough crashes."""
    compared = comparison.corrections.compared[comparison.cohort(records)]
    compared, is_before = compared * (records.exposure > 0), records.is_before
    least = np.minimum((compared * is_before).sum(axis=1), (compared * ~is_before).sum(axis=1))
    return np.flatnonzero(least >= _FEWEST_TO_COMPARE)


def estimate(records: Records, comparison: Comparison, selection: Selection, area: Indices) -> Estimate:
    """Weighs two readings by what `selection` says: corrected empirical Bayes, and the sites' own level before.

    The second is too noisy for one site, so each study's total is shared out as the first would have it.
    """
    forecast, studies, is_after = comparison.forecast(records), len(selection.chances), ~records.is_before
    weights, time = records.weights, records.exposure * comparison.untreated.own_trend[records.site]
    carried = (time * forecast.left * is_after).sum(axis=1) / np.maximum((weights * time).sum(axis=1), 1e-12)
    if_luck = (forecast.by_year * is_after).sum(axis=1)
    own_level = carried * (weights * records.crashes).sum(axis=1)
    noise = carried**2 * (weights**2 * forecast.by_year).sum(axis=1)
    luck_total, own_total, noise_total = sums_by(records.study, np.c_[if_luck, own_level, noise], studies).T + 1e-12
    one_crash = noise_total / luck_total
    lasting = (own_total + one_crash) / (luck_total + one_crash)
    luck = selection.luck
    factor = lasting ** (1 - luck)

    study = records.study
    expected, share = if_luck * factor[study], luck.clip(0, 1)[study]
    drift = comparison.corrections.drift[comparison.cohort(records)]
    rows = pl.DataFrame(
        {
            "study": study,
            "area": area[records.site],
            "observed_after": (records.crashes * is_after).sum(axis=1),
            "expected_without": expected,
            "if_bad_years": if_luck,
            "if_lasting_risk": if_luck * lasting[study],
            "site_variance": expected**2 * (1 / forecast.shape + (drift[:, 0] - drift[:, 1]).clip(0)),
            "level_variance": (1 - share) * (noise * factor[study] - expected**2 / forecast.shape),
            "area_sd": expected * np.sqrt(drift[:, 1]),
            "shared_sd": expected * forecast.shared_sd,
            "study_variance": (selection.variance * np.log(lasting) ** 2)[study],
            "least_variance": np.full(len(study), comparison.least_error**2),
            "is_unclear": selection.is_unclear[study],
        }
    )
    # The second reading's trend is in `factor` as it stands after the works, and the years before have their own.
    trend_after = (time * is_after).sum(axis=1) / np.maximum((records.exposure * is_after).sum(axis=1), 1e-12)
    earlier = (comparison.untreated.own_trend[records.site] / trend_after[:, None]) ** (1 - luck[study, None])
    return Estimate(rows, forecast.by_year * factor[study, None] * np.where(is_after, 1, earlier), selection)


def summed(rows: pl.DataFrame, by: list[str], level: float = 0.95) -> pl.DataFrame:
    """The counts, `cmf`, `cmf_low`, `cmf_high` and `relative_variance` (of what was expected) of each group of rows.

    The variance is the model's, or that which the group's own areas show, whichever is larger.
    """
    sums = ("observed_after", "expected_without", "if_bad_years", "if_lasting_risk")
    variances, shared = (
        ("site_variance", "level_variance", "shared_sd"),
        pl.col("study_variance", "least_variance", "is_unclear").first(),
    )
    areas = rows.group_by(*by, "area", maintain_order=True).agg(pl.col(*sums, *variances, "area_sd").sum(), shared)
    share = _EXPECTED / _EXPECTED.sum().over(by)
    miss = (_OBSERVED - share * _OBSERVED.sum().over(by)) ** 2 / (1 - share).clip(0.1)
    groups = areas.with_columns(miss=miss).group_by(by, maintain_order=True)
    table = groups.agg(pl.col(*sums, *variances, "miss").sum(), shared, together=(pl.col("area_sd") ** 2).sum())
    own = pl.col("site_variance") + pl.col("level_variance").clip(0) + pl.col("together") + pl.col("shared_sd") ** 2
    seen = (pl.col("miss") - _OBSERVED) / _OBSERVED.clip(1) ** 2
    table = table.filter(_EXPECTED > 0).with_columns(sampling_variance=pl.max_horizontal(own / _EXPECTED**2, seen))
    table = table.with_columns(
        relative_variance=pl.sum_horizontal("sampling_variance", "study_variance", "least_variance")
    )
    observed, expected, *readings = table.select(sums).to_numpy().T
    variance = table["relative_variance"].to_numpy()
    low, high = ratio_interval(observed, expected, variance, level)
    is_unclear, apart = table["is_unclear"].to_numpy(), variance - table["study_variance"].to_numpy()
    for reading in readings:
        ends = ratio_interval(observed[is_unclear], reading[is_unclear], apart[is_unclear], _READING_LEVEL)
        low[is_unclear], high[is_unclear] = np.minimum(low[is_unclear], ends[0]), np.maximum(high[is_unclear], ends[1])
    cmf = observed / expected
    return table.select(*by, *sums, "sampling_variance", "relative_variance", "is_unclear").with_columns(
        cmf=cmf, cmf_low=np.minimum(low, cmf), cmf_high=np.maximum(high, cmf)
    )
