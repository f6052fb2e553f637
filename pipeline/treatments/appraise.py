"""For every site, each treatment that suits it, with its benefit and cost."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np
import polars as pl

from roadrisk.pipeline.core.arrays import Floats
from roadrisk.pipeline.core.notices import Notices, some_of
from roadrisk.pipeline.core.severity import LEVELS
from roadrisk.pipeline.network.network import Network
from roadrisk.pipeline.screening.score import Scores
from roadrisk.pipeline.treatments.catalogue import Catalogue, Treatment
from roadrisk.pipeline.treatments.effects import annuity
from roadrisk.pipeline.treatments.offers import OFFER_COLUMNS, Offer, make_offer
from roadrisk.pipeline.treatments.project_ids import earlier_work
from roadrisk.pipeline.treatments.sites import Sites, gather_sites
from roadrisk.pipeline.treatments.suitability import built_sites, in_long_runs, may_suit, with_known_patterns
from roadrisk.schemas.fields.treatments import TREATMENTS
from roadrisk.schemas.settings import Settings
from roadrisk.schemas.settings.screening import SeverityValues

_WORST_INTERSECTIONS = 100


@dataclass(frozen=True)
class Appraisal:
    table: pl.DataFrame
    """`treatments.parquet`."""
    catalogue: Catalogue
    offers: list[Offer]
    sites: Sites
    crash_values: Floats
    """The present value of saving one crash a year, at each of LEVELS."""

    @property
    def offered(self) -> list[Treatment]:
        return [offer.treatment for offer in self.offers]


def appraise(
    catalogue: Catalogue,
    scores: Sequence[Scores],
    patterns: pl.DataFrame | None,
    barriers: pl.DataFrame | None,
    works: pl.DataFrame | None,
    network: Network,
    settings: Settings,
    notices: Notices,
    last: pl.DataFrame | None = None,
) -> Appraisal:
    """`works` has the `site_id`, `share` and `treatment` of what is built or being built.

    `last` is the last run's `programme.parquet`.
    """
    sites = gather_sites(scores, patterns, barriers, network, settings, notices)
    if types := list(settings.ranking.crash_types):
        notices.info(
            "benefits_of_some_crash_types",
            f"[ranking] crash_types is set, so the treatments' benefits and harms count only {some_of(types)} crashes. "
            "Leave it out to appraise on all crashes.",
        )
    if barriers is not None and not any(each.site_kind == "barrier" for each in catalogue.treatments):
        notices.info(
            "no_barrier_treatments",
            "Barriers are not appraised, since the starter list has no treatment for them. Add your own in "
            "`treatment_files` under [programme].",
        )
    earlier = earlier_work(last if settings.programme.keep_margin else None, sites.table, network)
    return appraise_sites(catalogue, sites, works, earlier, settings, notices)


def appraise_sites(
    catalogue: Catalogue,
    sites: Sites,
    works: pl.DataFrame | None,
    earlier: pl.DataFrame,
    settings: Settings,
    notices: Notices,
) -> Appraisal:
    programme = settings.programme
    values = crash_costs(programme.crash_costs_usd or settings.severity.costs_usd)
    values = values * annuity(programme.discount_rate, programme.period_years)
    table, built = sites.table, built_sites(catalogue, works)
    offers, lacking = [], dict[str, list[str]]()
    for treatment in (each for each in catalogue.treatments if each.offer):
        usable, is_kind = with_its_sites(treatment, sites)
        needs = [each.question for each in treatment.conditions if not each.holds(table).filter(is_kind).count()]
        for need in needs if usable else [f"{treatment.effects[0].patterns[0].replace('_', '-')} crashes"]:
            lacking.setdefault(need, []).extend([treatment.title] * is_kind.any())
        if usable:
            forced = (each for each in programme.force_in if catalogue.find(each.treatment or "") == treatment)
            is_named = is_kind & table["site_id"].is_in([site for each in forced for site in each.named_sites])
            suits = (is_kind & ~table["site_id"].is_in(built.get(treatment.id, []))).to_numpy()
            fits, programmed = may_suit(treatment, table), earlier.filter(treatment=treatment.id)["site"].to_numpy()
            fits[programmed] |= may_suit(treatment, sites.nearly[programmed])
            suits = in_long_runs(suits & fits, treatment.least_length_mi, table)
            if suits.any() or is_named.any():
                offers.append(make_offer(usable, sites, suits, is_named.to_numpy(), values, programme))
    _say_what_is_missing(offers, lacking, notices)
    if programme.budget_usd is not None:
        _warn_of_unknown_control(table, notices)
    net = pl.col("benefit_usd") - pl.col("cost_usd").fill_null(0)
    listed = stacked(offer.listed for offer in offers).filter(pl.col("only_if").is_null() | (net >= 0))
    listed = listed.sort(net, descending=True, maintain_order=True).select(TREATMENTS.names)
    return Appraisal(listed, catalogue, offers, sites, values)


def crash_costs(costs: SeverityValues) -> Floats:
    """By LEVELS. A crash of unknown severity is priced as damage only, unless it has a cost of its own."""
    return np.array([costs.O if (cost := getattr(costs, level)) is None else cost for level in LEVELS])


def stacked(tables: Iterable[pl.DataFrame]) -> pl.DataFrame:
    """A table of each offer, with the number of the `offer` that each row is from."""
    rows = (table.with_columns(offer=pl.lit(at, pl.Int64)) for at, table in enumerate(tables))
    return pl.concat([OFFER_COLUMNS.to_frame().with_columns(offer=pl.lit(0, pl.Int64)), *rows])


def with_its_sites(treatment: Treatment, sites: Sites) -> tuple[Treatment | None, pl.Series]:
    """The treatment with the effects that can be worked out, and the sites of a kind that it is for."""
    meant = [treatment.site_kind or "segment"]
    meant += ["intersection"] * (not treatment.site_kind and treatment.at_intersections == "none")
    at_junctions = sites.table["junction_measure"].is_not_null() & (treatment.site_kind == "intersection")
    # A pattern that is not forecast for a kind of site is unknown there, and not absent.
    kinds = [
        kind
        for kind in meant + ["segment"] * at_junctions.any()
        if with_known_patterns(treatment, sites.patterns.get(kind, set()))
    ]
    usable = with_known_patterns(treatment, {name for kind in kinds for name in sites.patterns[kind]})
    kind = sites.table["site_kind"]
    return usable, kind.is_in(kinds or meant) & (kind.is_in(meant) | at_junctions)


def _say_what_is_missing(offers: list[Offer], lacking: dict[str, list[str]], notices: Notices) -> None:
    if needs := [f"{need} ({some_of(names, 3)})" for need, names in lacking.items() if names]:
        notices.info(
            "treatments_not_placed",
            f"Some treatments are offered nowhere, because the drop does not tell: {'; '.join(needs)}. "
            "docs/catalogue.md says which fields do.",
        )
    if rough := [offer.treatment.title for offer in offers if offer.rows["cost_is_placeholder"].any()]:
        notices.info(
            "placeholder_costs",
            f"These treatments have placeholder costs: {some_of(rough)}. Their benefits do not rest on that, but "
            "their ratios and any programme do. Give your own costs in `treatment_files` under [programme].",
        )
    if unpriced := [offer.treatment.title for offer in offers if offer.rows["cost_usd"].has_nulls()]:
        notices.info(
            "treatments_without_cost",
            f"These treatments have no cost at some sites, and so cannot be in a programme there: {some_of(unpriced)}. "
            "Give each a `cost_usd`, in a unit that its kind of site has.",
        )


def _warn_of_unknown_control(sites: pl.DataFrame, notices: Notices) -> None:
    """Nearly every treatment of an intersection depends on its control, so the money would miss these in silence."""
    worst = sites.filter(site_kind="intersection").top_k(_WORST_INTERSECTIONS, by="expected_crashes")
    if (unknown := worst["signalised"].null_count()) > worst.height / 10:
        notices.warn(
            "control_unknown",
            f"Of the {worst.height} intersections with the most crashes, {unknown} may or may not have a signal. "
            "What depends on it is listed there with an `only_if`, and is in no programme. Give their `control` "
            "in an [[intersections]] entry. Crash reports give it only where `traffic_control` is read, and agrees.",
        )
