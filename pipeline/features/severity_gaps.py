"""Finds where severities went missing, so that those crashes do not pass for minor ones.

A few crashes without a severity are usual, and are mostly damage only. A surplus of them on one route or in one year
is of every severity, and so says nothing of the shares.
"""

from dataclasses import dataclass

import numpy as np
import polars as pl
from scipy.special import bdtrc

from roadrisk.pipeline.core.arrays import Floats, Mask
from roadrisk.pipeline.features.reporting import CHANCE, unit_numbers, unit_totals

MANY_UNKNOWN = 0.1
# A year with fewer known severities than this share comes from files without the column.
_LEAST_KNOWN = 0.1
# Fewer crashes than this, in a year or on a route, could lack their severity by chance.
_FEWEST_UNKNOWN = 20
# A route stands out when its share without a severity is this much above the other routes'.
_ROUTE_SURPLUS = 0.2


@dataclass(frozen=True)
class SeverityGaps:
    usable_years: Floats
    """1 for a year whose files have severities, else 0."""
    by_level: Floats
    """Sites x years x LEVELS: the crashes that speak for the shares."""
    at_sites: Mask
    """Whether the site's route has a surplus without a severity."""
    in_years: Mask

    @classmethod
    def of(cls, by_level: Floats, units: pl.Series | None) -> "SeverityGaps":
        by_year = by_level.sum(axis=0)
        known = by_year[:, :-1].sum(axis=1)
        enough = known > _LEAST_KNOWN * by_year.sum(axis=1)
        usable = (enough if enough.any() else known > 0).astype(float)
        counted = by_level * usable[:, None]

        unit = unit_numbers(units, len(counted))
        by_unit = unit_totals(unit, counted.sum(axis=1))
        share, elsewhere = _unknown_shares(by_unit)
        on_units = (by_unit[:, -1] >= _FEWEST_UNKNOWN) & (share > elsewhere + _ROUTE_SURPLUS)
        on_units[0] = False
        counted[:, :, -1] *= _kept(by_unit, on_units)[unit, None]

        by_year = counted.sum(axis=0)
        in_years = _years_with_surplus(by_year)
        counted[:, :, -1] *= _kept(by_year, in_years)
        return cls(usable, counted, on_units[unit], in_years)


def has_many_unknown(counts: Floats) -> Mask:
    """For each row of counts by LEVELS."""
    return (counts[:, -1] >= _FEWEST_UNKNOWN) & (counts[:, -1] > MANY_UNKNOWN * counts.sum(axis=1))


def _unknown_shares(counts: Floats) -> tuple[Floats, Floats]:
    """In each group, and in all the others; 1 where there are no others."""
    unknown, crashes = counts[:, -1], counts.sum(axis=1)
    others = crashes.sum() - crashes
    elsewhere = np.divide(unknown.sum() - unknown, others, out=np.ones(len(counts)), where=others >= 1)
    return unknown / np.maximum(crashes, 1), elsewhere.clip(0, 1)


def _years_with_surplus(by_year: Floats) -> Mask:
    """Only where the whole history has many, or the latest year, which sets the present share of KA."""
    has_many = has_many_unknown(by_year)
    is_beyond_chance = _is_beyond_chance(by_year[:, -1], by_year.sum(axis=1), _unknown_shares(by_year)[1])
    return has_many & is_beyond_chance & (has_many[-1] | has_many_unknown(by_year.sum(axis=0, keepdims=True)))


def _kept(counts: Floats, is_gap: Mask) -> Floats:
    """For each group, the part of its crashes without a severity that still counts as not KA.

    That is as many as go with its rated crashes elsewhere. Where those hold too many injuries, it is the unhurt that
    were left blank, and as many are kept as make up for them.
    """
    hurt, unhurt, unknown = counts[:, :-2].sum(axis=1), counts[:, -2], counts[:, -1]
    usual_hurt, usual_unhurt, usual_unknown = (each[~is_gap].sum() for each in (hurt, unhurt, unknown))
    usual_rated = max(usual_hurt + usual_unhurt, 1)
    usual = (hurt + unhurt) * usual_unknown / usual_rated
    lacking = hurt * (usual_unhurt + usual_unknown) / max(usual_hurt, 1) - unhurt
    kept = np.where(_is_beyond_chance(hurt, hurt + unhurt, usual_hurt / usual_rated), np.maximum(lacking, usual), usual)
    return np.where(is_gap, np.minimum(kept / np.maximum(unknown, 1), 1), 1)


def _is_beyond_chance(count: Floats, trials: Floats, share: Floats | float) -> Mask:
    return bdtrc(count.round().astype(int) - 1, trials.round().astype(int), share) < CHANCE
