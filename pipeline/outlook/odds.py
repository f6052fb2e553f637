"""The conditions' odds ratios, by conditional logistic regression of each crash against its matched controls.

A control is the same site and clock time, one and two weeks before and after the crash.
"""

from dataclasses import dataclass

import numpy as np
import polars as pl

from roadrisk.pipeline.core.arrays import Floats, Indices, Mask
from roadrisk.pipeline.models.counts.results import Z_95
from roadrisk.pipeline.models.graph_builder import GraphBuilder
from roadrisk.pipeline.models.hourly.comparison import COMPARED_FROM
from roadrisk.pipeline.models.hourly.regressions import MatchedFit, case_chances, fit_conditional_logit, matched_auc
from roadrisk.pipeline.outlook.clock import utc_seconds
from roadrisk.pipeline.outlook.conditions import FACTORS, TERMS, Conditions, Term
from roadrisk.pipeline.outlook.pooling import Pool, pooled_effects
from roadrisk.pipeline.outlook.stored import OddsModel, OddsRatio
from roadrisk.schemas.errors import ModelFitError

WEEKS = (0, -2, -1, 1, 2)
"""The case comes first."""
_NEARBY_MI = 0.5
_NEARBY_HOURS = (-1, 0, 1)
_LEAST_COMPLETENESS = 0.5
LEAST_SETS = 100
_LEAST_TELLING_SETS = 20
_CLEAR_Z = 2.5
_RAIN_FOLDS = 5
# With speeds, the weather's ratios may shift a little from those of all crashes, since rain slows traffic.
_SHIFT_SD = {"weather": 0.1, "sun": 1e-3}


@dataclass(frozen=True)
class MatchedSets:
    """Sets in time order."""

    cases: pl.DataFrame
    """The crashes, one for each set."""
    rows: pl.DataFrame
    """What was observed, `len(WEEKS)` rows for each set."""
    present: Mask
    """Shape [sets, members]: which of the rows count."""

    def values(self, column: str) -> Floats:
        return self.rows[column].cast(pl.Float64).to_numpy().reshape(self.present.shape)

    def where(self, chosen: Mask | Indices) -> "MatchedSets":
        index = np.arange(self.present.size).reshape(self.present.shape)[chosen]
        return MatchedSets(self.cases[index[:, 0] // len(WEEKS)], self.rows[index.ravel()], self.present[chosen])

    def knowing(self, column: str) -> "MatchedSets":
        """Only the members that have this column, in the sets whose case and at least one control do."""
        present = self.present & np.isfinite(self.values(column))
        return MatchedSets(self.cases, self.rows, present).where(present[:, 0] & present[:, 1:].any(axis=1))


def match_controls(
    cases: pl.DataFrame, crashes: pl.DataFrame, days: pl.DataFrame, conditions: Conditions, miles_per_unit: float
) -> MatchedSets:
    """A control counts if its day is among the history's well reported `days` and none of `crashes` lies nearby.

    Risky hours are the likelier to have a crash nearby, so that rule alone would inflate every odds ratio. The case
    must meet it too: one with another of the `crashes` nearby gets no controls. Nearby is along the route, or
    at the same site where that lies on no route.
    """
    alone = {"lone_site": pl.when(pl.col("route_id").is_null()).then("site")}
    cases_here, crashes = (table.with_columns(**alone) for table in (cases, crashes))
    place = ["route_id", "lone_site", "local"]
    members = (
        cases_here.select("site", "measure", "direction", *place)
        .join(pl.DataFrame({"weeks": WEEKS}), how="cross", maintain_order="left_right")
        .with_columns(local=pl.col("local") + pl.duration(weeks="weeks"))
        .with_columns(seconds=utc_seconds(pl.col("local"), conditions.timezone), member=pl.int_range(pl.len()))
    )
    nearby = (
        members.lazy()
        .join(pl.LazyFrame({"hours": _NEARBY_HOURS}), how="cross")
        .with_columns(local=pl.col("local") + pl.duration(hours="hours"))
        .join(crashes.lazy().select(*place, crash_measure="measure"), on=place, nulls_equal=True)
        .filter((pl.col("measure") - pl.col("crash_measure")).abs().fill_null(0) * miles_per_unit <= _NEARBY_MI)
        .select("member")
        .collect()["member"]
    )
    crashes_nearby = np.bincount(nearby.to_numpy(), minlength=members.height).reshape(-1, len(WEEKS))
    quiet = pl.Series(((crashes_nearby == 0) & (crashes_nearby[:, :1] <= 1)).ravel())
    covered = days.filter(pl.col("completeness") >= _LEAST_COMPLETENESS)["date"]
    is_control = pl.col("local").dt.date().is_in(covered.implode()) & pl.lit(quiet)
    present = members.select(pl.col("seconds").is_not_null() & ((pl.col("weeks") == 0) | is_control)).to_series()
    # A row that does not count still needs a moment that the weather grid holds.
    seconds = members.select(pl.when(present).then("seconds").forward_fill().backward_fill()).to_series().to_numpy()
    rows = conditions.observe(members["site"].to_numpy(), seconds, members["direction"].to_numpy())
    sets = MatchedSets(cases, rows, present.to_numpy().reshape(-1, len(WEEKS)))
    return sets.where(sets.present[:, 0])


@dataclass(frozen=True)
class FittedOdds:
    terms: list[Term]
    fit: MatchedFit
    sets: MatchedSets
    later_matched_auc: float | None = None

    @property
    def record(self) -> OddsModel:
        names = [term.name for term in self.terms]
        ratios = odds_ratios(names, self.fit.coefficients, self.fit.errors)
        # The model with speeds does not estimate the sun's ratios again.
        carried = "sun" if self.terms[0].factor == "speeds" else None
        return OddsModel(
            matched_sets=len(self.sets.present),
            ratios=[ratio for term, ratio in zip(self.terms, ratios, strict=True) if term.factor != carried],
            later_matched_auc=self.later_matched_auc,
        )

    def scores(self, sets: MatchedSets) -> tuple[Floats, Mask]:
        values, present = _design(sets, self.terms)
        return values @ self.fit.coefficients, present


def odds_ratios(names: list[str], coefficients: Floats, errors: Floats) -> list[OddsRatio]:
    bounds = np.exp(np.minimum(coefficients + np.outer([0, -Z_95, Z_95], errors), 20)).round(4)
    return [
        OddsRatio(term=name, ratio=ratio, low=low, high=high)
        for name, (ratio, low, high) in zip(names, bounds.T.tolist(), strict=True)
    ]


def fit_odds(sets: MatchedSets, without_speeds: FittedOdds | None = None) -> FittedOdds:
    """Given the model without speeds, this is the one with them."""
    sets = sets.where(sets.present[:, 1:].sum(axis=1) > 0)
    whole = _select_and_fit(sets, without_speeds)
    # The comparison is made where the most is known, and is left out where there is too little to refit.
    judged = sets.knowing(whole.terms[0].name)
    later = np.arange(len(judged.present)) >= COMPARED_FROM * len(judged.present)
    try:
        earlier = sets.where((sets.cases["local"] < judged.where(later).cases["local"][0]).to_numpy())
        auc = matched_auc(*_select_and_fit(earlier, without_speeds).scores(judged.where(later)))
    except ModelFitError:
        return whole
    return FittedOdds(whole.terms, whole.fit, sets, round(auc, 4))


def ratio_alone(sets: MatchedSets, term: Term) -> float:
    """The odds ratio with no other condition held equal."""
    return float(np.exp(fit_conditional_logit(*_design(sets, [term]), np.array([term.prior_sd])).coefficients[0]))


def rain_sensitivity(odds: FittedOdds, sites: int, pools: list[Pool]) -> Floats:
    """How much more or less than elsewhere rain raises each site's log odds."""
    if odds.terms[0].name != "wet":
        return np.zeros(sites)
    sets = odds.sets.knowing("wet")
    chances, wet = case_chances(*odds.scores(sets)), np.nan_to_num(sets.values("wet"))
    expected = (chances * wet).sum(axis=1)
    # Folds of four weeks keep a storm, and most sets that share hours, together.
    fold = sets.cases["local"].dt.epoch("d").to_numpy() // 28 % _RAIN_FOLDS
    score, information = (
        np.bincount(fold * sites + sets.cases["site"].to_numpy(), values, _RAIN_FOLDS * sites).reshape(-1, sites)
        for values in (wet[:, 0] - expected, (chances * wet**2).sum(axis=1) - expected**2)
    )
    return pooled_effects(score[..., None].astype(float), information.astype(float), pools)[:, 0].clip(-1, 1.5)


def export_odds(odds: FittedOdds) -> bytes:
    """One output for each of the `FACTORS`; the odds ratio of an hour is their product.

    A state with chance p multiplies by 1 + p (ratio - 1). An amount is held to the range that training saw.
    """
    builder = GraphBuilder([*(term.name for term in odds.terms), "rain_sensitivity"])
    one = builder.constant(1)
    factors = dict.fromkeys(FACTORS, builder.op("Pow", builder.column("rain_sensitivity"), builder.constant(0)))
    for term, coefficient in zip(odds.terms, odds.fit.coefficients, strict=True):
        value, log_ratio = builder.column(term.name), builder.constant(coefficient)
        if term.name == "wet":
            log_ratio = builder.op("Add", log_ratio, builder.column("rain_sensitivity"))
        if term.is_amount:
            low, middle, high = np.nanquantile(odds.sets.values(term.name)[odds.sets.present], [0.001, 0.5, 0.999])
            held = builder.op("Clip", value, builder.constant(low), builder.constant(high))
            ratio = builder.op("Exp", builder.op("Mul", builder.op("Sub", held, builder.constant(middle)), log_ratio))
        else:
            ratio = builder.op(
                "Add", one, builder.op("Mul", value, builder.op("Sub", builder.op("Exp", log_ratio), one))
            )
        factors[term.factor] = builder.op("Mul", factors[term.factor], ratio)
    return builder.build("odds", {str(name): tensor for name, tensor in factors.items()})


def _select_and_fit(sets: MatchedSets, base: FittedOdds | None) -> FittedOdds:
    if len(sets.present) < LEAST_SETS:
        raise ModelFitError(
            f"Only {len(sets.present)} crashes have these conditions and a control; it needs {LEAST_SETS}."
        )
    offered = [term for term in TERMS if (term.factor == "speeds") == (base is not None) and _tells(sets, term)]
    if any(term.always for term in offered):
        fit = _fit(sets, offered, base).fit
        clear = np.abs(fit.coefficients / fit.errors) > _CLEAR_Z
        return _fit(sets, [term for term, shown in zip(offered, clear, strict=False) if term.always or shown], base)
    raise ModelFitError("Too few crashes differ from their controls in any condition that is known.")


def _fit(sets: MatchedSets, terms: list[Term], base: FittedOdds | None) -> FittedOdds:
    """The base model's terms follow the new ones, and start from its estimates."""
    mean, sd = np.zeros(len(terms)), [term.prior_sd for term in terms]
    if base is not None:
        terms, mean = terms + base.terms, np.r_[mean, base.fit.coefficients]
        sd += [_SHIFT_SD[term.factor] for term in base.terms]
    return FittedOdds(terms, fit_conditional_logit(*_design(sets, terms), np.array(sd), mean), sets)


def _tells(sets: MatchedSets, term: Term) -> bool:
    """Whether enough sets have a case and a control that differ in it."""
    values = sets.values(term.name)
    differs = ((np.abs(values - values[:, :1]) > 0) & sets.present).any(axis=1)
    return bool(differs.sum() >= _LEAST_TELLING_SETS and np.isfinite(values[:, 0]).sum() >= LEAST_SETS)


def _design(sets: MatchedSets, terms: list[Term]) -> tuple[Floats, Mask]:
    """Unknown is never taken for dry: a term that the case lacks is level across its set, and a control that lacks
    what its case has is left out.
    """
    values = np.stack([sets.values(term.name) for term in terms], axis=2)
    values = np.where(np.isnan(values[:, :1]), 0, values)
    return np.nan_to_num(values), sets.present & np.isfinite(values).all(axis=2)
