"""A project's crashes, forecast and observed, in groups to which the same CMFs apply."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import polars as pl

from roadrisk.pipeline.core.arrays import Floats, Indices
from roadrisk.pipeline.core.severity import LEVELS
from roadrisk.pipeline.diagnosis.wording import pattern_labels
from roadrisk.pipeline.study.run import IS_SEGMENT, Run
from roadrisk.pipeline.treatments.effects import CURVE, MAIN_JUNCTION, Forecast
from roadrisk.pipeline.treatments.junctions import JUNCTION_GROUPS, junction_reach
from roadrisk.pipeline.treatments.offers import Offer
from roadrisk.pipeline.treatments.sites import Sites
from roadrisk.schemas.fields.patterns import CONDITIONS, GROUPS
from roadrisk.schemas.fields.treatments import ALL, NON_JUNCTION

SETTINGS = ("Along the road", "At intersections", "At signals")
"""A funder may price a crash differently in each."""
_Key = tuple[int, tuple[int, ...]]


@dataclass(frozen=True)
class Worksheet:
    """Each array has a row for each group of crashes."""

    labels: list[str]
    settings: Indices
    """In SETTINGS."""
    effects: Indices
    """Groups x treatments: the number of the treatment's effect on the group, or -1."""
    cmfs: Floats
    """Groups x treatments."""
    forecast: Floats
    """Groups x LEVELS, a year."""
    observed: Floats
    """Groups x LEVELS, in the study's dates. A count is whole unless it was divided between curves and the rest."""
    has_level: np.ndarray
    """Groups x LEVELS: whether crashes of that severity can be in the group."""
    of_crashes: Indices
    """Each observed crash's group."""


def worksheet_of(offers: Sequence[Offer], sites: Sites, crashes: pl.DataFrame | None, run: Run) -> Worksheet:
    count = sites.table.height
    setting = pl.when(IS_SEGMENT).then(0).when("signalised").then(2).otherwise(1)
    reach = [np.isin(np.arange(count), offer.rows["site"]) for offer in offers]
    zones, zone_of = np.unique(np.c_[sites.table.select(setting), *reach], axis=0, return_inverse=True)
    shape = np.broadcast_shapes(*(offer.laid.shape for offer in offers))
    piece = np.zeros(0, np.int64) if crashes is None else crashes["piece"].to_numpy().astype(np.int64)
    seen = None if crashes is None else _as_classes(crashes, sites, run)

    sums: dict[_Key, Floats] = defaultdict(lambda: np.zeros((3, len(LEVELS))))
    cells = []
    for zone, (its_setting, *is_reached) in enumerate(zones):
        laid = [np.broadcast_to(offer.laid if on else -1, shape) for offer, on in zip(offers, is_reached, strict=True)]
        kinds, kind_of = np.unique(np.stack(laid, axis=-1).reshape(-1, len(offers)), axis=0, return_inverse=True)
        forecast = sites.forecast.by_class(shape, np.flatnonzero(zone_of == zone))
        observed = seen.by_class(shape, np.flatnonzero(zone_of[piece] == zone)) if seen else np.zeros(shape)
        keys = [(int(its_setting), tuple(map(int, effects))) for effects in kinds]
        for at, key in enumerate(keys):
            is_in = kind_of.reshape(shape) == at
            sums[key] += [(each * is_in).reshape(-1, len(LEVELS)).sum(axis=0) for each in (forecast, observed, 1)]
        cells.append((keys, kind_of.reshape(shape)))

    kept = [key for key, (forecast, observed, _) in sums.items() if forecast.any() or observed.any()]
    kept.sort(key=lambda key: (key[0], max(key[1]) < 0, not _patterns(key, offers), _patterns(key, offers), key[1]))
    of_crashes = np.zeros(len(piece), np.int64)
    for zone, (keys, kind_of) in enumerate(cells if seen else ()):
        numbers, at = (
            np.array([kept.index(key) if key in kept else 0 for key in keys]),
            np.flatnonzero(zone_of[piece] == zone),
        )
        whole = Forecast(seen.total, seen.groups, {name: np.ceil(share) for name, share in seen.shares.items()})
        of_crashes[at] = whole.weighted(numbers[kind_of].astype(float), at).sum(axis=-1).round()
    effects = np.array([key[1] for key in kept])
    cmfs = [
        [offer.cmfs[offer.laid == at][0] if at >= 0 else 1.0 for offer, at in zip(offers, row, strict=True)]
        for row in effects
    ]
    forecast, observed, levels = np.stack([sums[key] for key in kept], axis=1)
    labels = [_label(key, kept, offers, run) for key in kept]
    return Worksheet(
        labels,
        np.array([key[0] for key in kept]),
        effects,
        np.array(cmfs),
        forecast,
        observed.round(9),
        levels > 0,
        of_crashes,
    )


def _as_classes(crashes: pl.DataFrame, sites: Sites, run: Run) -> Forecast:
    """Each crash as a site with one crash. What is not recorded of it is taken not to hold, as a funder would."""
    marks, pieces = run.marks[crashes["crash"]], sites.table[crashes["piece"]]
    level = crashes["severity"].replace_strict(
        LEVELS, range(len(LEVELS)), default=len(LEVELS) - 1, return_dtype=pl.Int64
    )
    total = np.eye(len(LEVELS))[level.fill_null(len(LEVELS) - 1).to_numpy()]
    marks = marks.with_columns(bicycle=pl.col("bicycle") & ~pl.col("pedestrian").fill_null(value=False))
    unmarked = (
        pl.lit(value=False) if run.network.is_streets else pl.coalesce("junction", pl.any_horizontal(JUNCTION_GROUPS))
    )
    distance = (crashes["measure"] - pieces["junction_measure"]).abs()
    marks = marks.with_columns(
        (distance <= junction_reach(run.network.measure_unit)).fill_null(value=True).alias(MAIN_JUNCTION),
        junction=pl.lit(pieces["site_kind"] == "intersection") | unmarked,
    ).fill_null(value=False)
    is_so = {mark.name: mark.to_numpy()[:, None].astype(float) for mark in marks}
    shares = {name: is_so[name] for name in (*CONDITIONS, MAIN_JUNCTION)}
    shares[CURVE] = sites.forecast.shares[CURVE][crashes["piece"].to_numpy()]
    return Forecast(total, {name: is_so[name] * total for name in GROUPS}, shares)


def _patterns(key: _Key, offers: Sequence[Offer]) -> list[tuple[str, ...]]:
    aimed = (offer.treatment.effects[at].patterns for offer, at in zip(offers, key[1], strict=True) if at >= 0)
    return sorted({patterns for patterns in aimed if patterns != (ALL,)})


def _label(key: _Key, keys: Sequence[_Key], offers: Sequence[Offer], run: Run) -> str:
    if patterns := _patterns(key, offers):
        return ", ".join(pattern_words(each, run.basis.keeps_left) for each in patterns).capitalize()
    beside = [other for other in keys if other[0] == key[0] and other != key]
    if max(key[1]) < 0:
        return "Not affected"
    return "Other kinds" if any(_patterns(other, offers) for other in beside) else "All kinds"


def pattern_words(patterns: Sequence[str], keeps_left: bool) -> str:
    labels = pattern_labels(keeps_left) | {ALL: "All kinds", NON_JUNCTION: "Not junction-related"}
    return " or ".join(labels[name].lower() for name in patterns)
