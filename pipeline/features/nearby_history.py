"""Features made of the neighbours' crashes. Each is sites x views: one view without each year, then one with all.

A model learns from the views that leave a year out, to predict that year, and scores with the last view.
"""

import numpy as np
import polars as pl

from roadrisk.pipeline.core.arrays import Floats
from roadrisk.pipeline.core.sites import Neighbours, SiteSet
from roadrisk.pipeline.features.site_history import SiteHistory

_SHRINKAGE = 2.0
# The neighbours need about this many crashes a year for their trend to count half.
_TREND_SHRINKAGE = 20.0
_TREND_FADE = 0.35


def year_views(years: int, fade: float) -> Floats:
    """Years x views: the weight of each year in each view, falling with the distance in time."""
    index = np.arange(years)
    apart = np.abs(index[:, None] - np.r_[index, years])
    return np.where(apart > 0, fade ** (apart - 1.0), 0)


def nearby_views(years: int, fade: float = Neighbours.fade) -> Floats:
    """With one year, the neighbours' crashes of that same year must do."""
    return year_views(years, fade) if years > 1 else np.ones((1, 2))


def log_ratio(observed: Floats, expected: Floats, shrinkage: float = _SHRINKAGE) -> Floats:
    return np.log((observed + shrinkage) / (expected + shrinkage))


def nearby_crashes(sites: SiteSet, history: SiteHistory, similar: Floats) -> dict[str, Floats]:
    """How the sites around each site did: against sites like them, and size for size against sites like this one."""
    views = nearby_views(len(history.periods), sites.neighbours.fade)
    years, size = history.exposure @ views, sites.size[:, None]
    observed, expected = history.crashes @ views, similar[:, None] * years
    features = {}
    for reach, nearby in sites.neighbours.frequency.items():
        around = nearby(observed)
        features[f"ratio_{reach}"] = log_ratio(around, nearby(expected))
        features[f"density_{reach}"] = log_ratio(around, nearby(size * years) * similar[:, None] / size)
    if touching := sites.neighbours.touching:
        sides = [log_ratio(*side) for side in zip(touching(observed), touching(expected), strict=True)]
        features |= {"worse_side": np.maximum(*sides), "better_side": np.minimum(*sides)}
    return features | _other_kind_nearby(sites, history, views)


def _other_kind_nearby(sites: SiteSet, history: SiteHistory, views: Floats) -> dict[str, Floats]:
    """The crashes at the other kind of site, here and nearby, against what is usual for their size."""
    if (other := sites.neighbours.other_kind) is None:
        return {}
    years = (other.crashes.filter(pl.col("date").is_between(span.first_day, span.last_day)) for span in history.periods)
    counts = (
        np.stack([np.bincount(rows["site"].to_numpy(), minlength=len(other.size)) for rows in years], axis=1) @ views
    )
    observed, usual = (
        other.touching(counts),
        other.touching(np.outer(other.size, counts.sum(axis=0) / other.size.sum())),
    )
    sums = {"touching": lambda values: values, **sites.neighbours.frequency}
    return {f"other_{reach}": log_ratio(total(observed), total(usual)) for reach, total in sums.items()}


def view_table(features: dict[str, Floats], view: int) -> pl.DataFrame:
    return pl.DataFrame({name: values[:, view] for name, values in features.items()})


def local_year_effects(neighbours: Neighbours, history: SiteHistory, similar: Floats) -> Floats:
    """Sites x views: the surrounding road's effect in each year, on top of the network's, and then at present.

    Road works or a bypass move a whole corridor, and its many crashes show that sooner than one site's few.
    """
    observed = neighbours.trend(history.crashes)
    expected = neighbours.trend(similar[:, None] * history.exposure)
    level = (observed.sum(axis=1) + 1) / (expected.sum(axis=1) + 1)
    effects = (observed + _TREND_SHRINKAGE) / (expected * level[:, None] + _TREND_SHRINKAGE)
    present = np.average(effects, axis=1, weights=_TREND_FADE ** np.arange(effects.shape[1])[::-1])
    return np.c_[effects, present]


def local_exposure(neighbours: Neighbours, history: SiteHistory, similar: Floats) -> Floats:
    """Sites x years: the exposure in years like the present of the site's surroundings."""
    effects = local_year_effects(neighbours, history, similar)
    return history.exposure * effects[:, :-1] / effects[:, -1:]
