"""Fits how often barriers are struck, how severely, and a hurdle model of their EPDO.

The hurdle is that of Rezapour and Ksaibati (2020), doi:10.3390/signals1020009.
"""

import numpy as np
import polars as pl
from scipy import optimize, special

from roadrisk.pipeline.barriers.inventory import HEIGHT_FLAGS, barrier_inputs, describe_barriers, learn_barrier_encoding
from roadrisk.pipeline.barriers.linking import BEHAVIOURS, STRIKES_IN_WORDS, link_crashes
from roadrisk.pipeline.barriers.rank import HURDLE_GRAPH, SEVERITY_GRAPH, STRIKES_GRAPH, BarrierModel
from roadrisk.pipeline.bundle.part import Part
from roadrisk.pipeline.core.exhibits import Cell, Exhibit, TableExhibit
from roadrisk.pipeline.core.notices import Notices
from roadrisk.pipeline.core.sites import Exposure
from roadrisk.pipeline.features.model_inputs import TrainingSet
from roadrisk.pipeline.feeds.drop import Drop
from roadrisk.pipeline.models.counts import likelihoods
from roadrisk.pipeline.models.counts.epdo import compare_distributions, comparison_exhibits
from roadrisk.pipeline.models.counts.estimation import Design, Point, maximise, objective_of
from roadrisk.pipeline.models.counts.exhibits import coefficient_table, significant
from roadrisk.pipeline.models.counts.regressions import fit_negative_binomial
from roadrisk.pipeline.models.counts.results import ANY, MEAN, Coefficient
from roadrisk.pipeline.models.counts.sample import TableColumns
from roadrisk.pipeline.models.counts.selection import (
    Specification,
    bounded_mean,
    column_limits,
    held_at,
    held_within,
    specify,
)
from roadrisk.pipeline.models.counts.terms import INTERCEPT, Array, Columns, Formula, Term, column_term
from roadrisk.pipeline.models.counts.tracing import export_formulas
from roadrisk.pipeline.network.network import Network
from roadrisk.schemas.errors import ModelFitError
from roadrisk.schemas.settings import Settings

_LEAST_STRIKES = 10
# A few strikes cannot show that barriers differ, but a k of 0 would ignore each barrier's own strikes.
_LEAST_K = 0.05
_STRUCK_BARRIERS_PER_TERM = 5
_SEVERITY_FEATURES = (*HEIGHT_FLAGS, "speed_limit_mph", "shoulder_width_ft")
_INTERACTION = ("height_in", "shoulder_width_ft")
_GROUPS = (("K", "A"), ("B", "C"), ("O",))
# The prior's standard deviation, in log odds, for a column's effect over its range and for the overall level.
_PRIOR_SD = 0.8
# The network's mix within a group counts as this many strikes.
_NETWORK_MIX_STRIKES = 50


def train_barriers(drop: Drop, network: Network, settings: Settings, notices: Notices) -> Part | None:
    """None without a barriers feed, or where too few crashes link to it."""
    barriers = describe_barriers(drop, network, settings, notices)
    if barriers is None:
        return None
    links = link_crashes(barriers, drop, network, settings.barrier_ranking, notices)
    encoding = learn_barrier_encoding(barriers)
    inputs = barrier_inputs(barriers, encoding)
    exposure = Exposure() if "aadt" in encoding.typical else Exposure(traffic=())
    table = (
        inputs.hstack(links.totals(barriers.height, settings.severity.weights))
        .with_columns(site=pl.int_range(pl.len()), years=barriers["years"], ln_years=barriers["years"].log())
        .filter(barriers["on_network"])
    )
    try:
        if (linked := int(table["crashes"].sum())) < _LEAST_STRIKES:
            raise ModelFitError(f"Only {linked} crashes link to barriers on the network; {_LEAST_STRIKES} are needed.")
        spec = specify(TrainingSet(table, table, tuple(inputs.drop("ln_years").columns), (), exposure=exposure))
        strikes = fit_negative_binomial(spec.sites, "crashes", spec.terms, offset=spec.offsets)
    except ModelFitError as error:
        notices.warn("barrier_model_left_out", f"No barrier model was fitted. {error}")
        return None
    if not exposure.traffic:
        notices.info(
            "barriers_without_aadt",
            "The barrier model goes without traffic: most barriers have no AADT beside them. Their length, type, road "
            "and own strikes rank them.",
        )
    files = {STRIKES_GRAPH: export_formulas("barrier_strikes", {"mean": bounded_mean(strikes.form.mean, spec)})}
    exhibits: list[Exhibit] = [
        coefficient_table("Barrier strikes", strikes, f"Strikes are {STRIKES_IN_WORDS[links.rule]}.")
    ]
    level_shares = None
    if links.strikes["severity"].count():
        features = [name for name in spec.features if name in _SEVERITY_FEATURES or "=" in name]
        struck = links.strikes.hstack(inputs[links.strikes["barrier"]])
        files[SEVERITY_GRAPH], level_shares, odds = _fit_severity(struck, features, drop.crashes["severity"])
        exhibits.append(odds)
        try:
            files[HURDLE_GRAPH] = _fit_epdo_hurdle(spec, _behaviour_means(links.strikes), exhibits)
        except ModelFitError as error:
            notices.info("barrier_hurdle_left_out", f"The barriers' hurdle_epdo is left empty. {error}")
    record = BarrierModel(
        encoding=encoding,
        link_rule=links.rule,
        k=round(max(strikes.k or 0.0, _LEAST_K), 6),
        level_shares=level_shares,
        hurdle_weights=settings.severity.weights if HURDLE_GRAPH in files else None,
    )
    return Part(record.model_dump(mode="json"), files, tuple(exhibits))


def _fit_epdo_hurdle(spec: Specification, behaviours: dict[str, float], exhibits: list[Exhibit]) -> bytes:
    """Table 2 of Rezapour and Ksaibati (2020), which joins the `exhibits`. Behaviours cannot explain the zeros."""
    terms = _hurdle_terms(spec)
    table = spec.sites.with_columns(
        pl.col("epdo").round(), *(pl.col(name).fill_null(mean) for name, mean in behaviours.items())
    )
    needed = _STRUCK_BARRIERS_PER_TERM * (len(terms) + len(behaviours) + 1)
    if (struck := int((table["epdo"] > 0).sum())) < needed:
        raise ModelFitError(f"Only {struck} barriers were struck; its terms need {needed}.")
    count_terms = [*terms, *map(column_term, behaviours)]
    comparison = compare_distributions(table, "epdo", count_terms, offset=spec.offsets, zero_terms=terms)
    exhibits += comparison_exhibits("barriers", comparison)
    if (hurdle := comparison.fits.get("NB hurdle")) is None:
        raise ModelFitError(comparison.failures["NB hurdle"])
    if any(c.part in (MEAN, ANY) and c.term != INTERCEPT for c in hurdle.unidentified):
        raise ModelFitError(" ".join(hurdle.notes))
    mean = bounded_mean(lambda columns: hurdle.form.mean(held_at(columns, behaviours)), spec)
    # Holding the behaviours at their means changes the total, which is set back to the observed one.
    scale = float(hurdle.sample.counts.sum() / np.sum(mean(hurdle.sample.columns)))
    return export_formulas("barrier_epdo_hurdle", {"mean": lambda columns: scale * mean(columns)})


def _hurdle_terms(spec: Specification) -> list[Term]:
    """Those that predict strikes, and Rezapour and Ksaibati's (2020): type, height, shoulder, height x shoulder."""
    own = [column_term(name) for name in spec.features if name in _INTERACTION or "=" in name]
    if set(_INTERACTION) <= set(spec.features):
        own.append(column_term(*_INTERACTION))
    return list(dict.fromkeys([*spec.terms, *own]))


def _fit_severity(
    strikes: pl.DataFrame, features: list[str], network_severities: pl.Series
) -> tuple[bytes, dict[str, float], TableExhibit]:
    """A graph of `p_ka` and of `p_injury`, for B or C given neither K nor A; the `level_shares`; and the odds ratios.

    `strikes` has `severity`, the behaviours and the barrier's `features`; some severities must be known. Severe
    strikes are few, so each logit has a normal prior that pulls its effects towards none.
    """
    known = strikes.drop_nulls("severity")
    means = _behaviour_means(known)
    known = known.with_columns(pl.col(name).cast(pl.Float64).fill_null(mean) for name, mean in means.items())
    severe, lesser = (list(group) for group in _GROUPS[:2])
    network = network_severities.drop_nulls()
    milder, milder_network = known.filter(~pl.col("severity").is_in(severe)), network.filter(~network.is_in(severe))
    fits = {
        "p_ka": _fit_chance(known, severe, features, means, network),
        "p_injury": _fit_chance(milder, lesser, features, means, milder_network),
    }
    shares = _level_shares(known["severity"], network) | {"unknown": 1 - known.height / strikes.height}
    graph = export_formulas("strike_severity", {name: chance for name, (chance, _) in fits.items()})
    return graph, shares, _odds_table(known.height, [found for _, found in fits.values()])


def _behaviour_means(strikes: pl.DataFrame) -> dict[str, float]:
    """The share of strikes with each behaviour that the crash feed records."""
    return {name: strikes.select(pl.col(name).mean()).item() for name in BEHAVIOURS if strikes[name].count()}


def _fit_chance(
    rows: pl.DataFrame, levels: list[str], features: list[str], behaviours: dict[str, float], network: pl.Series
) -> tuple[Formula, tuple[Coefficient, ...]]:
    happened, usual_share = (
        rows["severity"].is_in(levels),
        (int(network.is_in(levels).sum()) + 0.5) / (len(network) + 1),
    )
    if rows.is_empty():
        return lambda columns: usual_share + 0.0 * columns("ln_years"), ()
    table, terms = TableColumns(rows), [Term(), *map(column_term, (*features, *behaviours))]
    design = Design("chance", terms, np.array([np.broadcast_to(term(table), rows.height) for term in terms]))
    likelihood = objective_of(likelihoods.logit, happened.cast(pl.Float64).to_numpy(), [design])
    centre = design.flat(special.logit(usual_share))
    precision = (np.r_[1.0, np.ptp(design.matrix[1:], axis=1)] / _PRIOR_SD) ** 2

    def posterior(parameters: Array) -> Point:
        point, pull = likelihood(parameters), precision * (parameters - centre)
        value = point.log_likelihood - float(pull @ (parameters - centre)) / 2
        return Point(parameters, value, point.gradient - pull, point.hessian - np.diag(precision))

    best = maximise(posterior, centre)
    log_odds, limits = design.predictor(best.parameters), {name: column_limits(rows[name]) for name in features}
    # The chance at the mean behaviour is under the mean chance, so the level is set again to keep the total.
    target, at_means = np.mean(special.expit(log_odds(table))), log_odds(held_at(table, behaviours))
    shift = optimize.brentq(lambda shift: np.mean(special.expit(at_means + shift)) - target, -10, 10)

    def chance(columns: Columns) -> Array:
        held = held_at(held_within(columns, limits), behaviours)
        return 1.0 / (1.0 + np.exp(-shift - log_odds(held))) + 0.0 * columns("ln_years")

    return chance, design.coefficients(best.parameters, best.covariance())


def _level_shares(strikes: pl.Series, network: pl.Series) -> dict[str, float]:
    shares: dict[str, float] = {}
    for group in _GROUPS:
        usual = np.array([(network == level).sum() for level in group]) + 0.01
        counts = np.array([(strikes == level).sum() for level in group]) + _NETWORK_MIX_STRIKES * usual / usual.sum()
        shares |= dict(zip(group, (counts / counts.sum()).tolist(), strict=True))
    return shares


def _odds_table(strikes: int, stages: list[tuple[Coefficient, ...]]) -> TableExhibit:
    rows: list[list[Cell]] = [
        [outcome, c.term, *(significant(np.exp(value)) for value in (c.estimate, *c.interval))]
        for outcome, coefficients in zip(("K or A", "B or C, if not K or A"), stages, strict=True)
        for c in coefficients[1:]
        if c.interval
    ]
    return TableExhibit(
        title="Barriers: severity of a strike",
        note=f"From {strikes:,} strikes. Odds ratios are per unit of the term, and are pulled towards 1 where strikes "
        "are few. The ranking assumes average belt use and speeding everywhere.",
        columns=["Outcome", "Term", "Odds ratio", "95 % low", "95 % high"],
        rows=rows,
    )
