"""Both kinds of site in one numbering, with their crashes and exposure by calendar year."""

from collections.abc import Sequence
from dataclasses import dataclass, fields
from functools import cached_property
from typing import TypeVar

import numpy as np
import polars as pl

from roadrisk.pipeline.core.arrays import Floats, Indices, Mask
from roadrisk.pipeline.core.notices import Notices
from roadrisk.pipeline.core.periods import Period
from roadrisk.pipeline.core.sites import SiteSet
from roadrisk.pipeline.diagnosis.kinds import crash_kinds
from roadrisk.pipeline.diagnosis.recording import recorded_marks
from roadrisk.pipeline.evaluation.comparison import Comparison, Corrections, fit_corrections
from roadrisk.pipeline.evaluation.timeline import DIGITS
from roadrisk.pipeline.evaluation.untreated import Untreated, fit_untreated, lasting_traits
from roadrisk.pipeline.features.descriptions import known
from roadrisk.pipeline.features.reporting import unit_numbers, unit_totals
from roadrisk.pipeline.features.site_history import SiteHistory, site_history
from roadrisk.schemas.settings import Settings

# A route's year with less than this share reported, or of a kind of crash recorded, is left out.
_REPORTED_SHARE = 0.5
_RECORDING_SHRINKAGE = 5.0
# Sites that stray together: on a highway so many miles of one route, and in a town a square of about 1.5 km.
_AREA_MI, _AREA_DEGREES = 5.0, 0.015
# However many crashes they have, placebos on real networks stray by about this much.
_LEAST_ERROR, _LEAST_ERROR_OF_A_KIND = 0.04, 0.06
_Arrays = TypeVar("_Arrays", Untreated, Corrections)


@dataclass(frozen=True)
class _KindOfSite:
    sites: SiteSet
    history: SiteHistory
    kinds: pl.DataFrame
    """Whether each crash is of each kind; null where that is not recorded."""

    @cached_property
    def traits(self) -> Floats:
        return lasting_traits(self.sites, self.history)

    def counts(self, kind: str) -> Floats:
        return self.history.tally(self.marks(kind).fill_null(value=False).to_numpy())

    def marks(self, kind: str) -> pl.Series:
        return self.kinds.get_column(kind, default=pl.repeat(None, self.kinds.height, dtype=pl.Boolean, eager=True))

    def exposure(self, kind: str) -> Floats:
        years = self.history.years
        is_reported = (years >= _REPORTED_SHARE * years.max(axis=0)) & self._is_recorded(kind)
        return self.history.traffic_years * is_reported

    def _is_recorded(self, kind: str) -> Mask:
        """Sites x years. Silence must not pass for safety, in a year, on a route, in an area or at one site."""
        every, told = self.history.crashes, self.history.tally(self.marks(kind).is_not_null().to_numpy())
        if (told == every).all():
            return np.full(every.shape, kind in self.kinds)
        route, usual = unit_numbers(self.sites.routes, len(every)), (told.sum(axis=0) / every.sum(axis=0).clip(1))
        is_recorded = np.tile(usual > _REPORTED_SHARE * usual.max(), (len(every), 1))
        for total in (np.asarray, self.sites.neighbours.near, lambda each: unit_totals(route, each)[route]):
            share = (total(told) + _RECORDING_SHRINKAGE * usual) / (total(every) + _RECORDING_SHRINKAGE)
            is_recorded &= share >= _REPORTED_SHARE * usual
        return is_recorded


@dataclass(frozen=True)
class Panel:
    parts: tuple[_KindOfSite, ...]

    @classmethod
    def of(cls, site_sets: list[SiteSet], settings: Settings) -> "Panel":
        every_type, quiet = settings.ranking.model_copy(update={"crash_types": ()}), Notices(logs=False)
        histories = [site_history(sites, every_type, quiet, calendar=True) for sites in site_sets]
        return cls(
            tuple(
                _KindOfSite(sites, history, crash_kinds(history, recorded_marks(sites, history, settings, quiet)))
                for sites, history in zip(site_sets, histories, strict=True)
            )
        )

    @property
    def period(self) -> Period:
        return self.parts[0].sites.period

    @property
    def kinds(self) -> list[str]:
        """All crashes first."""
        return list(dict.fromkeys(kind for part in self.parts for kind in part.kinds.columns))

    @cached_property
    def sites(self) -> pl.DataFrame:
        """`site`, `site_id`, `kind_of_site`, `area`, `crashes`, and a segment's measures and `length_mi`."""
        table = pl.concat(_site_rows(part).with_columns(kind_of_site=number) for number, part in enumerate(self.parts))
        return table.with_columns(pl.col("area").rank("dense").cast(pl.Int64), site=pl.int_range(pl.len()))

    @cached_property
    def crashes(self) -> pl.DataFrame:
        """`site`, `date`, `date_precision`, `severity`, the share of its site's length that lies before it, `along`,
        and a column for each kind.
        """
        tables, first = [], 0
        for part in self.parts:
            own = part.sites.crashes[part.history.events["crash"]]
            columns = ("date", pl.col("date_precision").cast(pl.String), known(own, "measure").alias("measure"))
            severity = pl.col("severity").cast(pl.String) if "severity" in own else pl.lit(None, pl.String)
            own = own.select(pl.col("site").cast(pl.Int64) + first, *columns, severity=severity)
            tables.append(own.with_columns(part.marks(kind).alias(kind) for kind in self.kinds))
            first += len(part.sites)
        crashes = pl.concat(tables, how="vertical_relaxed")
        low, high = (self.sites[end].gather(crashes["site"]) for end in ("from_measure", "to_measure"))
        return crashes.with_columns(
            along=((pl.col("measure") - low) / (high - low)).fill_null(0.5).round(DIGITS).clip(0, 1 - 1e-9)
        )

    @cached_property
    def sizes(self) -> Floats:
        """Sites x what an agency may divide their crashes by: 1, their length and their travel."""
        size = np.concatenate([part.sites.size for part in self.parts])
        traffic = np.concatenate([part.history.total_traffic.mean(axis=1) for part in self.parts])
        usual = np.median(traffic[traffic > 0]) if traffic.any() else 1.0
        return np.c_[np.ones(len(size)), size, size * np.where(traffic > 0, traffic, usual)]

    def counts(self, kind: str) -> Floats:
        """Sites x years."""
        return np.concatenate([part.counts(kind) for part in self.parts])

    def comparison(self, kind: str, until: Indices, of_all: Comparison | None) -> Comparison:
        """Each site is untreated in the years before its `until`. A kind starts from the comparison `of_all`."""
        fits, corrected, kind_of_site = [], [], self.sites["kind_of_site"].to_numpy()
        for number, part in enumerate(self.parts):
            counts, own = part.counts(kind), kind_of_site == number
            is_untreated = np.arange(counts.shape[1]) < until[own, None]
            every = (_rows(of_all.untreated, own), part.history.crashes) if of_all else None
            exposure = part.exposure(kind) * (part.history.crashes * is_untreated).any(axis=0)
            fits.append(fit_untreated(part.sites, part.traits, counts, exposure, is_untreated, every))
            corrected.append(fit_corrections(fits[-1], counts, until[own], self.sites["area"].to_numpy()[own]))
        corrections, crashes = zip(*corrected, strict=True)
        least_error = _LEAST_ERROR_OF_A_KIND if of_all else _LEAST_ERROR
        return Comparison(_stacked(fits), _stacked(corrections), kind_of_site, np.concatenate(crashes), least_error)


def _rows(fit: Untreated, rows: Mask) -> Untreated:
    return Untreated(*(getattr(fit, each.name)[rows] for each in fields(fit)))


def _stacked(parts: Sequence[_Arrays]) -> _Arrays:
    return type(parts[0])(*(np.concatenate([getattr(part, each.name) for part in parts]) for each in fields(parts[0])))


def _site_rows(part: _KindOfSite) -> pl.DataFrame:
    sites = part.sites
    table = sites.labels.with_columns(
        route=pl.lit(sites.routes, pl.String),
        length_mi=pl.lit(sites.attributes["length_mi"] if sites.exposure.size else None, pl.Float64),
    )
    square = pl.format("{} {}", *((known(table, name) / _AREA_DEGREES).floor() for name in ("latitude", "longitude")))
    along = pl.format("{} {}", "route", (pl.col("length_mi").fill_null(0).cum_sum().over("route") / _AREA_MI).floor())
    return table.select(
        "site_id",
        "length_mi",
        *(known(table, end).cast(pl.Float64).alias(end) for end in ("from_measure", "to_measure")),
        area=pl.coalesce(*((along, square) if sites.is_highway else (square, along)), "site_id"),
        crashes=part.history.crashes.sum(axis=1),
    )
