"""The measures that a ranking can order by, and how sure each site's place is."""

from dataclasses import dataclass

import numpy as np
import polars as pl
from scipy.optimize import brentq

from roadrisk.pipeline.core.arrays import Floats, Indices
from roadrisk.pipeline.core.notices import Notices
from roadrisk.pipeline.core.sites import SiteSet
from roadrisk.pipeline.features.site_history import SiteHistory
from roadrisk.pipeline.screening.empirical_bayes import Gamma
from roadrisk.pipeline.screening.hsm import critical_rate
from roadrisk.schemas.errors import ConfigurationError
from roadrisk.schemas.settings.screening import RankingSettings

OUTCOMES = ("crashes", "ka", "epdo", "cost_usd")
PATTERN_MEASURES = ("expected_pedestrian", "expected_bicycle")
_RATES = ("crash_rate", "critical_rate_ratio")
TOP_SHARE = 0.05
_AT_THE_USUAL_MIX = "EPDO and cost take the crashes that are lumped together at the usual mix of severities."


def with_measures(figures: pl.DataFrame) -> pl.DataFrame:
    """Adds the excesses and the rates. `average_crashes` is the count at the site type's average rate."""
    travel = pl.when(pl.col("travel") > 0).then("travel")
    rate = pl.col("observed_crashes") / travel
    return figures.with_columns(
        *((pl.col(f"expected_{name}") - pl.col(f"similar_{name}")).alias(f"excess_{name}") for name in OUTCOMES),
        crash_rate=rate,
        critical_rate_ratio=rate / critical_rate(pl.col("average_crashes") / travel, travel),
    )


@dataclass(frozen=True)
class Order:
    measure: str
    per_size: bool
    crash_types: tuple[str, ...]

    @property
    def outcome(self) -> str:
        """What the reasons explain: one of OUTCOMES."""
        kind, _, outcome = self.measure.partition("_")
        return outcome if kind in ("expected", "excess") and outcome in OUTCOMES else "crashes"

    @property
    def is_excess(self) -> bool:
        return self.measure.startswith("excess_")

    @property
    def is_rate(self) -> bool:
        return self.measure in _RATES

    def values(self, figures: pl.DataFrame, size: Floats) -> pl.Series:
        """What is ordered by. Rounded, so that equal sites tie instead of differing by a division's last bits."""
        return (figures[self.measure] / pl.Series(size) if self.per_size else figures[self.measure]).round_sig_figs(9)

    def __str__(self) -> str:
        """Stored in `run.json` and compared between runs: rewording it would blank `previous_rank` once."""
        types = f", crash types {', '.join(self.crash_types)}" if self.crash_types else ""
        return f"{self.measure}{' per unit length' if self.per_size else ''}{types}"


def highest_first(values: pl.Series) -> Indices:
    """Row numbers. Ties keep their order, and nulls come last."""
    return np.argsort(-values.cast(pl.Float64).to_numpy(), kind="stable")


def crash_type_filter(ranking: RankingSettings) -> tuple[str, ...]:
    return tuple(sorted({name.strip().lower() for name in ranking.crash_types}))


def choose_order(sites: SiteSet, history: SiteHistory, ranking: RankingSettings, notices: Notices) -> Order:
    """By default, by the most severe outcome that the history tells."""
    tells_ka = history.has_severity and history.tells_serious
    best = "expected_ka" if tells_ka else "expected_crashes"
    measure = ranking.measure or best
    if measure in _RATES and sites.is_one_of_several and np.isnan(sum(history.latest_traffic.values())).all():
        notices.warn(
            "measure_unavailable",
            f"[ranking] measure is {measure}, but no such site has an AADT on all its roads, so they are ranked by "
            f"{best}. Add counts, or choose another measure.",
        )
        measure = best
    per_size = ranking.per_length and sites.exposure.size is not None and measure not in _RATES
    order = Order(measure, per_size, crash_type_filter(ranking))
    if not tells_ka and (order.outcome == "ka" or (order.outcome != "crashes" and not history.has_severity)):
        raise ConfigurationError(
            f"[ranking] measure is {measure}, but the history does not tell fatal and serious crashes from the rest.",
            "Map a column to severity or serious_injuries in [crashes], or rank by expected_crashes or excess_crashes.",
        )
    if not history.has_severity:
        notices.info("no_severity", f"Without severities the ranking is by {measure}; KA, EPDO and cost are null.")
    elif not tells_ka:
        notices.info(
            "severity_partial",
            f"The crashes do not tell serious injuries from lesser ones, so the ranking is by {measure} and KA is "
            f"null. {_AT_THE_USUAL_MIX}",
        )
    elif history.untold:
        notices.info(
            "severity_partial",
            f"The crashes do not tell every severity apart. The ranking is by {measure}. {_AT_THE_USUAL_MIX}",
        )
    return order


def chance_in_top(belief: Gamma, baseline: Floats, divisor: Floats, size: Floats) -> Floats:
    """The chance that each site's true (mean - baseline) / divisor puts it in the worst 5 % of the sites' total size.

    Over many sites the true cut-off is all but fixed: it is where the size expected above it is 5 %.
    """

    def chances(cut_off: float) -> Floats:
        return belief.chance_above(baseline + cut_off * divisor)

    def surplus(cut_off: float) -> float:
        return float(chances(cut_off) @ size / size.sum() - TOP_SHARE)

    # By Markov's inequality no site has more than a 5 % chance of exceeding 20 times its mean.
    low, high = float((-baseline / divisor).min()), float((belief.mean / divisor).max() / TOP_SHARE)
    return chances(brentq(surplus, low, high, xtol=1e-300, rtol=1e-7))
