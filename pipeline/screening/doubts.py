"""Marks the sites whose crashes probably happened somewhere else."""

import numpy as np
import polars as pl

from roadrisk.pipeline.core.arrays import Floats, Mask
from roadrisk.pipeline.core.notices import Notices, some_of
from roadrisk.pipeline.core.sites import PLACE_DOUBTED, SiteSet

_FEWEST_AT_AN_OUTLIER, _OUTLIER_RATIO = 50, 20
_MOST_TOWERS, _TOWER_RATIO, _FEWEST_BESIDE_A_TOWER = 3, 10, 20
_FEWEST_IN_A_PILE, _PILED_SHARE = 3, 1 / 3
_HELD_BACK = (
    "They keep their rows and ranks, marked `location_doubtful`, but are left out of the headline and the programme. "
    "Read a few of their reports. Correct the positions if they are wrong; if they are right, list the `site_id` in "
    "`confirmed_sites` under [ranking]."
)


def doubtful_locations(
    sites: SiteSet, observed: Floats, predicted: Floats, confirmed: tuple[str, ...], notices: Notices
) -> Mask:
    """`observed` and `predicted` are over the whole history.

    A geocoder that confuses two streets of one name sends a busy place's crashes to a quiet one, year after year. A
    default place gathers those of the whole network.
    """
    is_open = ~sites.labels["site_id"].is_in(confirmed).to_numpy()
    is_outlier = observed >= _OUTLIER_RATIO * predicted
    if "is_unmapped" in sites.attributes:
        # Its prediction knows nothing of the road that the layer lacks.
        is_outlier &= ~sites.attributes["is_unmapped"].to_numpy()
    is_outlier = (is_outlier | _towers(observed)) & (observed >= _FEWEST_AT_AN_OUTLIER) & is_open
    site = sites.crashes["site"].to_numpy()
    doubted = sites.crashes.get_column(PLACE_DOUBTED, default=pl.zeros(len(site), eager=True)).to_numpy()
    piled, crashes = np.bincount(site, doubted, len(sites)), np.bincount(site, minlength=len(sites))
    is_piled = (piled >= _FEWEST_IN_A_PILE) & (piled >= _PILED_SHARE * crashes) & is_open

    def listed(is_chosen: Mask, beside: str, figures: np.ndarray) -> str:
        labels = sites.labels.with_columns(observed=observed, figure=figures).filter(is_chosen)
        place = pl.concat_str(pl.col("^name$"), "site_id", separator=", ", ignore_nulls=True)
        rows = labels.sort("observed", descending=True, maintain_order=True).select(place, "observed", "figure").rows()
        return some_of([f"{name} ({count:,.0f} crashes, {beside.format(figure)})" for name, count, figure in rows])

    if is_outlier.any():
        notices.warn(
            "site_far_above_prediction",
            f"Sites with over {_OUTLIER_RATIO} times their predicted crashes, or {_TOWER_RATIO} times those of any "
            f"other, are held back: {is_outlier.sum():,}. That is often crashes that belong elsewhere, as on another "
            f"street of the same name. See {listed(is_outlier, '{:.1f} predicted', predicted)}. {_HELD_BACK}",
        )
    if is_piled.any():
        notices.warn(
            "site_rests_on_pile",
            f"Sites that owe many crashes to a place that may stand for unknown are held back: {is_piled.sum():,}. "
            f"See {listed(is_piled, '{:,.0f} of them there', piled)}. {_HELD_BACK}",
        )
    is_doubtful: Mask = is_outlier | is_piled
    return is_doubtful


def _towers(observed: Floats) -> Mask:
    """A few sites that dwarf all others. In a small network, the models learn to predict such a site from itself."""
    worst = np.sort(observed)[::-1][: _MOST_TOWERS + 1]
    cliffs = np.flatnonzero(worst[:-1] >= _TOWER_RATIO * worst[1:])
    if np.count_nonzero(observed) < _FEWEST_BESIDE_A_TOWER or not len(cliffs):
        return np.zeros(len(observed), dtype=bool)
    towers: Mask = observed >= worst[cliffs[-1]]
    return towers
