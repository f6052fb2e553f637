"""Ranks without the latest year, by our method and its rivals, and judges them on that year's crashes."""

from dataclasses import dataclass
from datetime import date

import numpy as np
from scipy.special import betainc, xlogy

from roadrisk.pipeline.core.arrays import Floats, Indices, Mask
from roadrisk.pipeline.core.exhibits import ChartExhibit, Exhibit, Series
from roadrisk.pipeline.screening.empirical_bayes import Gamma
from roadrisk.pipeline.screening.estimate import Estimate
from roadrisk.pipeline.screening.hsm import hsm_estimate, reference_populations
from roadrisk.pipeline.screening.severity import years_with_severity
from roadrisk.schemas.record import Record

FEWEST_HELD_BACK = 30
_SHARES_PCT = np.array([1.0, 5.0, 10.0])
_CURVE_PCT = np.r_[np.arange(0, 5, 0.25), np.arange(5, 30.5, 1)]
_LABELS = {
    "roadrisk": "roadrisk",
    "manual": "Highway Safety Manual",
    "manual_all_crashes": "HSM, fitted to all crashes",
    "count": "Crash count",
    "rate": "Crash rate",
}
_SMALLEST_MEAN = 1e-3  # keeps the deviance of a zero forecast finite


class MethodScore(Record):
    """How one way of ranking did on the held-back year."""

    method: str
    """roadrisk, manual (the HSM's method), manual_all_crashes, count or rate."""
    label: str
    capture_pct: list[float]
    """Percent of the later crashes on the top 1, 5 and 10 % of the sites, by size."""
    deviance: float
    rank_stability: float | None
    """Share of the top 5 % of the sites, by size that stays there once the held-back year is added."""
    interval_coverage: float | None


class ModelScore(Record):
    """One model's forecast of the held-back year, before a site's own history."""

    model: str
    deviance: float
    rmse: float
    mae: float
    calibration: float
    """Predicted over observed."""
    weight: float


class Backtest(Record):
    first_day: date
    last_day: date
    """The held-back year."""
    crashes: list[MethodScore]
    ka: list[MethodScore] | None
    deviance_ratio: float
    """Our deviance over the HSM's, for all crashes; under 1 is better."""
    verdict: str
    """Which method won, in plain words: one line for each outcome."""


@dataclass(frozen=True)
class _Forecast:
    mean: Floats
    shape: Floats | None = None


def run_backtest(earlier: Estimate, now: Estimate) -> tuple[Backtest, list[Exhibit]]:
    """`earlier` knows nothing of the latest year. Sites whose reports are missing in that year are not judged."""
    judged = now.history.years[:, -1] > 0
    sites = now.inputs.sites
    size, ranked_size = sites.size[judged], sites.ranked_size[judged]
    before, after = forecasts_of(earlier), forecasts_of(now)
    later = {"crashes": now.history.crashes[judged, -1], "ka": now.history.ka[judged, -1]}
    scores: dict[str, list[MethodScore]] = {}
    exhibits: list[Exhibit] = []
    for outcome in [name for name in ("ka", "crashes") if name in before and name in after]:
        if later[outcome].sum() < FEWEST_HELD_BACK:
            continue
        curves, scores[outcome] = [], []
        for method, forecast in before[outcome].items():
            mean = forecast.mean[judged]
            order = worst_first(mean / ranked_size)
            top, top_after = (
                top_share(ranked, size, 0.05)
                for ranked in (order, worst_first(after[outcome][method].mean[judged] / ranked_size))
            )
            shape = None if forecast.shape is None else forecast.shape[judged]
            scores[outcome].append(
                MethodScore(
                    method=method,
                    label=_LABELS[method],
                    capture_pct=capture_pct(order, later[outcome], size, _SHARES_PCT).round(1).tolist(),
                    deviance=round(deviance(mean, later[outcome]), 4),
                    rank_stability=round(size[top & top_after].sum() / size[top].sum(), 3),
                    interval_coverage=None if shape is None else _coverage(mean, shape, later[outcome]),
                )
            )
            curve = capture_pct(order, later[outcome], size, _CURVE_PCT).round(2)
            curves.append(Series(name=_LABELS[method], x=_CURVE_PCT.tolist(), y=curve.tolist()))
        exhibits.append(_capture_chart(outcome, curves, int(later[outcome].sum()), sites.size_name))
    period = now.history.periods[-1]
    backtest = Backtest(
        first_day=period.first_day,
        last_day=period.last_day,
        crashes=scores["crashes"],
        ka=scores.get("ka"),
        deviance_ratio=_over_hsm(scores["crashes"]),
        verdict=verdict(scores["crashes"], scores.get("ka"), sites.size_name),
    )
    return backtest, exhibits


def hsm_wins(backtest: Backtest) -> bool:
    return any(_over_hsm(scores) > 1 for scores in (backtest.crashes, backtest.ka) if scores)


def verdict(crashes: list[MethodScore], ka: list[MethodScore] | None, size_name: str) -> str:
    """One line for each outcome."""
    lines = []
    for outcome, scores in (("All crashes", crashes), ("Fatal and serious crashes", ka)):
        if not scores:
            continue
        margin = 100 * (_over_hsm(scores) - 1)
        rival = max(scores[1:], key=lambda score: score.capture_pct[1])
        error = f"{abs(margin):.1f} % {'higher' if margin > 0 else 'lower'} than" if margin else "the same as"
        lines.append(
            f"{outcome}: {'the HSM did better. ' if margin > 0 else ''}roadrisk's forecast error (deviance) was "
            f"{error} the HSM's. Its top 5 % of {size_name} caught {scores[0].capture_pct[1]:.1f} %, against "
            f"{rival.capture_pct[1]:.1f} % for the best other method ({rival.label})."
        )
    return "\n".join(lines)


def _over_hsm(scores: list[MethodScore]) -> float:
    """Against whichever form of the HSM's method did best."""
    return round(scores[0].deviance / min(score.deviance for score in scores if score.method.startswith("manual")), 3)


def forecasts_of(ours: Estimate) -> dict[str, dict[str, _Forecast]]:
    """By outcome and method."""
    inputs, history = ours.inputs, ours.history
    traffic = [aadt for name, aadt in inputs.traffic(history).items() if name in inputs.encoding.exposure.traffic]
    types = reference_populations(inputs.sites.site_types, history.crashes.sum(axis=1))

    def rivals(estimate: Gamma, counts: Floats, years: Floats) -> dict[str, _Forecast]:
        hsm, total = hsm_estimate(counts, years, traffic, inputs.size, types), counts.sum(axis=1)
        forecasts = {
            "roadrisk": _Forecast(estimate.mean, estimate.shape),
            "manual": _Forecast(hsm.mean, hsm.shape),
            "count": _Forecast(total),
        }
        if traffic:  # Divided by size, as every forecast is for its ranking, this orders by crashes over travel.
            forecasts["rate"] = _Forecast(total / np.sum(traffic, axis=0).mean(axis=1))
        return forecasts

    forecasts = {"crashes": rivals(ours.crashes, history.crashes, history.years)}
    if ours.shares and history.tells_serious:
        forecasts["ka"] = rivals(ours.ka, history.ka, history.years * years_with_severity(history))
        forecasts["ka"]["manual_all_crashes"] = _Forecast(forecasts["crashes"]["manual"].mean)
    return forecasts


def _coverage(mean: Floats, shape: Floats, later: Floats) -> float:
    """The share of counts inside their central 90 % forecast interval.

    Counts are whole, so one that straddles a limit counts in part (Czado, Gneiting and Held 2009,
    doi:10.1111/j.1541-0420.2009.01191.x). A calibrated forecast then gives 0.9.
    """
    chance = shape / (shape + scaled_to(mean, later))
    upto = betainc(shape, later + 1, chance)
    below = np.where(later > 0, betainc(shape, np.maximum(later, 1), chance), 0)
    inside = (np.minimum(upto, 0.95) - np.maximum(below, 0.05)).clip(0) / np.maximum(upto - below, 1e-300)
    return round(float(inside.mean()), 3)


def _capture_chart(outcome: str, curves: list[Series], crashes: int, size_name: str) -> ChartExhibit:
    what = "fatal and serious crashes" if outcome == "ka" else "crashes"
    return ChartExhibit(
        section="trust",
        title=f"Later {what} caught by each ranking",
        note=f"Each method ranked the sites without seeing the latest year. The higher its curve, the more of that "
        f"year's {crashes:,} {what} fell at the sites that it put first.",
        x_label=f"Share of {size_name}, worst first (%)",
        y_label=f"Later {what} caught (%)",
        series=[*curves, Series(name="Chance", style="guide", x=[0, 30], y=[0, 30])],
    )


def scaled_to(forecast: Floats, later: Floats) -> Floats:
    """The forecast at the later total, so that a network-wide change favours no method."""
    return np.maximum(forecast * later.sum() / max(forecast.sum(), 1e-300), _SMALLEST_MEAN)


def deviance(forecast: Floats, later: Floats) -> float:
    """Mean Poisson deviance of the scaled forecast."""
    mean = scaled_to(forecast, later)
    return float(2 * np.mean(xlogy(later, later / mean) - later + mean))


def worst_first(density: Floats) -> Indices:
    """Ties are shuffled, since route order would favour or punish a method with many of them."""
    return np.lexsort((np.random.default_rng(0).random(len(density)), -density))


def capture_pct(order: Indices, later: Floats, size: Floats, size_pct: Floats) -> Floats:
    """Percent of the later crashes on each given percent of the size, taken in this order."""
    covered = np.r_[0, np.cumsum(size[order])] / size.sum()
    caught = np.r_[0, np.cumsum(later[order])] / later.sum()
    return 100 * np.interp(size_pct / 100, covered, caught)


def top_share(order: Indices, size: Floats, share: float) -> Mask:
    """The sites that, taken in this order, make up a share of the size."""
    inside = np.zeros(len(order), bool)
    inside[order] = np.cumsum(size[order]) - size[order] < share * size.sum()
    return inside
