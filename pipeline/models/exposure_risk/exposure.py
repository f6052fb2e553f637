"""The exposure frequency Na: how many opportunities for a crash a site offers in a year.

Ko et al. (2025), doi:10.3390/app15189884, write a site's crash frequency as F = Na x λ. Na comes from traffic and
geometry alone; the risk rate λ, which `site.py` learns, is what the road makes of each opportunity. They give Na in
two forms. `closed_form_exposure` has nothing to fit. `extended_exposure` is an SPF, whose coefficients `fit_exposure`
estimates from the crashes, since none are published.
"""

from collections.abc import Collection, Mapping
from dataclasses import dataclass
from typing import Literal, cast

import numpy as np
import polars as pl

from roadrisk.pipeline.models.counts.regressions import fit_negative_binomial
from roadrisk.pipeline.models.counts.results import CountFit
from roadrisk.pipeline.models.counts.sample import Sample
from roadrisk.pipeline.models.counts.terms import INTERCEPT, Array, Columns, column_term, columns_read
from roadrisk.schemas.errors import ModelFitError
from roadrisk.schemas.units import FEET_PER_MILE, METRES_PER_FOOT, METRES_PER_MILE

ExposureForm = Literal["extended", "closed"]

_LENGTH, _DENSITY = "ln(length in ft + 1)", "ln(density + 1)"
# Density is made of three other terms. Past this variance inflation its coefficient is noise.
_MOST_VARIANCE_INFLATION = 1000


def closed_form_exposure(
    aadt: Array, length_m: Array, lane_width_m: Array | float, density: Array | float, truck_ratio: Array | float
) -> Array:
    """Na = AADT x length x lane width / 1000 x (1 + density) x (1 + 0.1 x truck ratio), an index with no unit.

    aadt: vehicles a day, in both directions.
    length_m, lane_width_m: of the site and of one lane, in metres.
    density: vehicles a day per metre and lane, AADT / (length x lanes).
    truck_ratio: combination trucks over all trucks, from 0 to 1.

    Ko et al. (2025), doi:10.3390/app15189884, equation 2 (section 5.2), in the units of their Table 2.
    """
    return aadt * length_m * lane_width_m / 1000 * (1 + density) * (1 + 0.1 * truck_ratio)


def extended_exposure(columns: Columns, available: Collection[str], coefficients: Mapping[str, float]) -> Array:
    """Na = a (AADT + 1)^b (L + 1)^c (C + 1)^d (S + 1)^e (D + 1)^f exp(β1 (N + 1) + β2 (W + 1)), in crashes a year.

    AADT, C, S: all vehicles, combination trucks and single-unit trucks, a day.
    L: length in feet. In miles, the added 1 would give a site of no length a full mile's exposure.
    D: density, in vehicles a day per mile and lane.
    N, W: the number of lanes, and their width in feet.
    coefficients: ln a as the intercept, and the others by the names of `extended_terms`. A term without one drops out.

    Ko et al. (2025), doi:10.3390/app15189884, equation 3 (section 5.2). Their lengths are in metres.
    """
    terms = extended_terms(columns, available)
    products = (value * terms[name] for name, value in coefficients.items() if name != INTERCEPT)
    return cast(Array, np.exp(sum(products, coefficients[INTERCEPT])))


def extended_terms(columns: Columns, available: Collection[str]) -> dict[str, Array]:
    """The terms of ln Na that the `available` columns allow."""
    terms = {
        "ln(AADT + 1)": np.log1p(columns("aadt")),
        _LENGTH: np.log1p(FEET_PER_MILE * columns("length_mi")),
        **{f"ln({kind} + 1)": np.log1p(volume) for kind, volume in _truck_volumes(columns, available).items()},
    }
    if "lanes" in available:
        terms["lanes + 1"] = columns("lanes") + 1
        terms[_DENSITY] = np.log1p(columns("aadt") / (columns("length_mi") * columns("lanes")))
    if "lane_width_ft" in available:
        terms["lane width in ft + 1"] = columns("lane_width_ft") + 1
    return terms


@dataclass(frozen=True)
class Exposure:
    """Na for one year. Terms without data drop out."""

    form: ExposureForm
    available: frozenset[str]
    fit: CountFit
    """The extended form's regression; for the closed form, just its scale and dispersion."""
    length_is_offset: bool = False
    """Whether the extended form holds length's exponent at 1."""

    def __call__(self, columns: Columns) -> Array:
        if self.form == "closed":
            return _closed(columns, self.available)
        held = {_LENGTH: 1.0} if self.length_is_offset else {}
        return extended_exposure(columns, self.available, self.fit.estimates() | held)


def fit_exposure(sample: Sample, form: ExposureForm) -> Exposure:
    """Fits by NB likelihood; the sample's offset is the time of each row."""
    columns, available = sample.columns, frozenset(sample.columns.table.columns)
    if form not in ("extended", "closed"):
        raise ValueError(f"The form is 'extended' or 'closed', not {form!r}.")
    for name in columns_read(lambda read: extended_terms(read, available)):
        positive = name in ("aadt", "length_mi", "lanes")
        if len(bad := np.flatnonzero(~(columns(name) > 0 if positive else columns(name) >= 0))):
            least = "above 0" if positive else "0 or more"
            raise ModelFitError(f"'{name}' must be {least} in every row, and is not in row {bad[0] + 1}.")
    with np.errstate(all="ignore"):
        terms = extended_terms(columns, available) if form == "extended" else {}
        offset = sample.offset() + (np.log(_closed(columns, available)) if form == "closed" else 0)
    if _DENSITY in terms and _is_redundant(_DENSITY, terms):
        del terms[_DENSITY]
    fit = _regress(sample.counts, terms, offset)
    found = fit.estimates()
    # Where the short sites are the urban ones, length can seem to lower exposure. Density holds length too, inversely.
    if form == "closed" or found.get(_LENGTH, 0.0) > found.get(_DENSITY, 0.0):
        return Exposure(form, available, fit)
    others = {name: values for name, values in terms.items() if name not in (_LENGTH, _DENSITY)}
    return Exposure(form, available, _regress(sample.counts, others, offset + terms[_LENGTH]), length_is_offset=True)


def _regress(counts: Array, terms: dict[str, Array], offset: Array) -> CountFit:
    table = pl.DataFrame({"crashes": counts, "ln(exposure)": offset, **terms})
    return fit_negative_binomial(table, "crashes", [column_term(name) for name in terms], offset="ln(exposure)")


def _closed(columns: Columns, available: Collection[str]) -> Array:
    trucks = _truck_volumes(columns, available)
    ratio: Array | float = 0.0
    if len(trucks) == 2:
        combination, single_unit = trucks.values()
        ratio = combination / np.maximum(combination + single_unit, 1e-9)
    aadt, length_m = columns("aadt"), METRES_PER_MILE * columns("length_mi")
    lane_width_m = METRES_PER_FOOT * columns("lane_width_ft") if "lane_width_ft" in available else 1.0
    density = aadt / (length_m * columns("lanes")) if "lanes" in available else 0.0
    return closed_form_exposure(aadt, length_m, lane_width_m, density, ratio)


def _truck_volumes(columns: Columns, available: Collection[str]) -> dict[str, Array]:
    """From volumes, or else from shares of the AADT. Combination trucks come first."""
    kinds = {"aadt_combination": "combination trucks", "aadt_single_unit": "single-unit trucks"}
    volumes = {kind: columns(name) for name, kind in kinds.items() if name in available}
    if volumes or "truck_share" not in available:
        return volumes
    trucks = columns("truck_share") * columns("aadt")
    if "combination_share" not in available:
        return {"trucks": trucks}
    combination = np.minimum(columns("combination_share") * columns("aadt"), trucks)
    return dict(zip(kinds.values(), (combination, trucks - combination), strict=True))


def _is_redundant(name: str, terms: dict[str, Array]) -> bool:
    target = terms[name]
    others = np.column_stack([np.ones_like(target), *(values for other, values in terms.items() if other != name)])
    if not (np.isfinite(others).all() and np.isfinite(target).all()):
        return False
    residual = target - others @ np.linalg.lstsq(others, target, rcond=None)[0]
    return bool(residual.var() * _MOST_VARIANCE_INFLATION <= target.var())
