"""Appraises treatments as one project, on our forecast and on the observed crashes."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import polars as pl

from roadrisk.pipeline.core.arrays import Mask
from roadrisk.pipeline.study.run import Run
from roadrisk.pipeline.study.siting import Work, clashes, lay
from roadrisk.pipeline.study.valuing import Valuation, multiplied
from roadrisk.pipeline.study.worksheet import Worksheet, worksheet_of
from roadrisk.pipeline.treatments.appraise import crash_costs, stacked
from roadrisk.pipeline.treatments.catalogue import Treatment
from roadrisk.pipeline.treatments.effects import IS_KA, annuity, benefit_range, combined_cmf
from roadrisk.pipeline.treatments.offers import ERRORS
from roadrisk.pipeline.treatments.saving import uncertainty
from roadrisk.pipeline.treatments.sites import Sites
from roadrisk.schemas.errors import ConfigurationError

MOST_TREATMENTS = 12
_FAR_BELOW = 0.25


@dataclass(frozen=True)
class Figures:
    sheet: Worksheet
    ours: Valuation
    funders: Valuation | None
    """None where the run lists no crashes, or they have no severities."""
    benefit_range: tuple[float, float]
    ka_saved: tuple[float, float, float] | None
    """A year, while every treatment stands: the mean, and the ends of its 90 % range."""


@dataclass(frozen=True)
class Project:
    name: str
    works: list[Work]
    cost_usd: float | None
    cost_is_given: bool
    cost_is_placeholder: bool
    figures: Figures | None
    """None where no treatment can be counted."""
    cautions: list[str]

    @property
    def counted(self) -> list[Work]:
        return [work for work in self.works if work.offer]

    @property
    def doubts(self) -> list[str]:
        """Why any treatment does not suit, and the cautions."""
        return [*(f"{work.treatment.title}: {each}" for work in self.works for each in work.misfits), *self.cautions]

    def ratio(self, benefit: float | None) -> float | None:
        return None if benefit is None or self.cost_usd is None else benefit / self.cost_usd


def appraise_project(
    name: str | None,
    wanted: Mapping[Treatment, Mask],
    cost_usd: float | None,
    sites: Sites,
    crashes: pl.DataFrame | None,
    years: float,
    run: Run,
) -> Project:
    """`wanted` has each treatment's part of the place. Without a cost, the catalogue's unit costs give one."""
    if len(wanted) > MOST_TREATMENTS:
        raise ConfigurationError(
            f"A project has {len(wanted)} treatments; the limit is {MOST_TREATMENTS}.", "Split it."
        )
    if lifeless := [each.id for each in wanted if not each.life_years]:
        raise ConfigurationError(
            f"The treatment `{lifeless[0]}` has no service life.", "Fill in its `life_years`, in the file that adds it."
        )
    programme = run.settings.programme
    costs = crash_costs(programme.crash_costs_usd or run.settings.severity.costs_usd)
    works = [
        lay(
            each,
            within,
            sites,
            costs * annuity(programme.discount_rate, min(each.life_years, programme.period_years)),
            run,
        )
        for each, within in wanted.items()
    ]
    name = name or " + ".join(work.title for work in works)
    offers, cautions = [work.offer for work in works if work.offer], list(clashes(works))
    if not offers:
        return Project(name, works, cost_usd, cost_usd is not None, False, None, cautions)
    rows = stacked(offer.rows for offer in offers)
    usual = (
        None
        if rows["first_cost_usd"].has_nulls()
        else float(rows["first_cost_usd"].sum()) + programme.project_fixed_usd
    )
    if cost_usd and usual and cost_usd < _FAR_BELOW * usual:
        cautions.append(
            f"The cost is far below the ${usual:,.0f} that the catalogue's unit costs give for this much work."
        )
    is_placeholder = cost_usd is None and rows["cost_is_placeholder"].any()
    sheet = worksheet_of(offers, sites, crashes, run)
    lives, funder = np.array([offer.treatment.life_years for offer in offers], float), run.settings.funder
    every_group = np.broadcast_to(costs, sheet.forecast.shape)
    ours = Valuation(
        sheet.forecast, every_group, sheet.cmfs, lives, combined_cmf, programme.discount_rate, programme.period_years
    )
    funders = None
    if crashes is not None and run.casualties.told:
        funders = Valuation(
            sheet.observed / years,
            funder_costs(run)[sheet.settings],
            sheet.cmfs,
            lives,
            multiplied,
            funder.discount_rate,
        )
    ka = float(ours.saved @ IS_KA)
    ka_saved = (ka, *_range(ka, "ka_saved", rows)) if sites.table["tells_ka"].all() else None
    figures = Figures(sheet, ours, funders, _range(ours.benefit, "benefit_usd", rows), ka_saved)
    return Project(name, works, cost_usd or usual, cost_usd is not None, is_placeholder, figures, cautions)


def funder_costs(run: Run) -> np.ndarray:
    """The worksheet's SETTINGS x LEVELS."""
    funder = run.settings.funder
    at_intersections = funder.intersection_costs_usd or funder.crash_costs_usd
    return np.array(
        [
            crash_costs(each)
            for each in (funder.crash_costs_usd, at_intersections, funder.signal_costs_usd or at_intersections)
        ]
    )


def _range(joint: float, name: str, rows: pl.DataFrame) -> tuple[float, float]:
    """The treatments' own errors, reduced as far as their savings are by being built together."""
    error, variance = uncertainty(rows.with_columns(whole=0), "whole").select(ERRORS[name], "variance").row(0)
    alone = float(rows[name].sum())
    share = min(abs(joint / alone), 1) if alone else 1
    low, high = benefit_range(*np.array([[joint], [error * share], [variance]]))
    return float(low[0]), float(high[0])
