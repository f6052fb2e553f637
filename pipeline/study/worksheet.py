"""A project's crashes, forecast and observed, in groups to which the same CMFs apply."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
import polars as pl

from roadrisk.pipeline.core.arrays import Floats, Indices, Mask
from roadrisk.pipeline.core.severity import LEVELS
from roadrisk.pipeline.diagnosis.wording import pattern_labels
from roadrisk.pipeline.study.run import IS_SEGMENT, Run
from roadrisk.pipeline.treatments.effects import CURVE, MAIN_JUNCTION, Forecast
from roadrisk.pipeline.treatments.junctions import JUNCTION_GROUPS, junction_reach
from roadrisk.pipeline.treatments.offers import Offer
from roadrisk.pipeline.treatments.sites import Sites
from roadrisk.pipeline.treatments.treatment_file import KABCO
from roadrisk.schemas.fields.patterns import CONDITIONS, GROUPS
from roadrisk.schemas.fields.treatments import ALL, NON_JUNCTION

SETTINGS = ("Along the road", "At intersections", "At signals")
"""A funder may price a crash differently in each."""
_Key = tuple[int, tuple[int, ...]]
"""A group of crashes: its setting, and each treatment's effect on it."""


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
    has_level: Mask
    """Groups x LEVELS: whether crashes of that severity can be in the group."""
    of_crashes: Indices
    """Each observed crash's group."""


def worksheet_of(offers: Sequence[Offer], sites: Sites, crashes: pl.DataFrame | None, run: Run) -> Worksheet:
    piece = np.zeros(0, np.int64) if crashes is None else crashes["piece"].to_numpy().astype(np.int64)
    seen = sites.forecast.parts(piece, np.ones(0)) if crashes is None else _as_classes(crashes, sites, run)
    zones = list(_zones(offers, sites.table))
    sums: dict[_Key, Floats] = defaultdict(lambda: np.zeros((3, len(LEVELS))))
    for pieces, keys, key_of_class in zones:
        forecast = sites.forecast.by_class(key_of_class.shape, pieces)
        observed = seen.by_class(key_of_class.shape, np.flatnonzero(np.isin(piece, pieces)))
        for at, key in enumerate(keys):
            parts = (each * (key_of_class == at) for each in (forecast, observed, 1))
            sums[key] += [part.reshape(-1, len(LEVELS)).sum(axis=0) for part in parts]
    groups = [key for key, (forecast, observed, _) in sums.items() if forecast.any() or observed.any()]
    groups.sort(key=lambda key: (key[0], max(key[1]) < 0, not _patterns(key, offers), _patterns(key, offers), key[1]))

    # A crash that is divided between curves and the rest is listed with the curves.
    whole = replace(seen, shares={name: np.ceil(share) for name, share in seen.shares.items()})
    of_crashes = np.zeros(len(piece), np.int64)
    for pieces, keys, key_of_class in zones:
        numbers, own = np.array([groups.index(key) if key in groups else 0.0 for key in keys]), np.isin(piece, pieces)
        of_crashes[own] = whole.weighted(numbers[key_of_class], np.flatnonzero(own)).sum(axis=-1).round()

    forecast, observed, classes = np.stack([sums[key] for key in groups], axis=1)
    effects, has_level = np.array([key[1] for key in groups]), classes > 0
    cmfs = [
        [each.cmfs[each.laid == at][0] if at >= 0 else 1.0 for at in column]
        for each, column in zip(offers, effects.T, strict=True)
    ]
    return Worksheet(
        labels=[_label(key, levels, groups, offers, run) for key, levels in zip(groups, has_level, strict=True)],
        settings=np.array([key[0] for key in groups]),
        effects=effects,
        cmfs=np.array(cmfs).T,
        forecast=forecast,
        observed=observed.round(9),
        has_level=has_level,
        of_crashes=of_crashes,
    )


def _zones(offers: Sequence[Offer], table: pl.DataFrame) -> Iterator[tuple[Indices, list[_Key], Indices]]:
    """The pieces that have the same setting and treatments, the groups there, and each crash class's group."""
    settings = table.select(pl.when(IS_SEGMENT).then(0).when("signalised").then(2).otherwise(1))
    reach = [np.isin(np.arange(table.height), offer.rows["site"]) for offer in offers]
    zones, zone_of = np.unique(np.c_[settings, *reach], axis=0, return_inverse=True)
    shape = np.broadcast_shapes(*(offer.laid.shape for offer in offers))
    for zone, (setting, *is_reached) in enumerate(zones):
        laid = [np.broadcast_to(offer.laid if on else -1, shape) for offer, on in zip(offers, is_reached, strict=True)]
        effects, group_of = np.unique(np.stack(laid, axis=-1).reshape(-1, len(offers)), axis=0, return_inverse=True)
        yield (
            np.flatnonzero(zone_of == zone),
            [(int(setting), tuple(each)) for each in effects.tolist()],
            group_of.reshape(shape),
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


def _label(key: _Key, has_level: Mask, groups: Sequence[_Key], offers: Sequence[Offer], run: Run) -> str:
    kinds = ", ".join(pattern_words(each, run.basis.keeps_left) for each in _patterns(key, offers))
    is_the_rest = any(_patterns(other, offers) for other in groups if other[0] == key[0])
    kinds = kinds or ("not affected" if max(key[1]) < 0 else "other kinds" if is_the_rest else "all kinds")
    letters = "".join(letter for letter, has in zip(KABCO, has_level, strict=False) if has)
    return f"{SETTINGS[key[0]]}: {kinds}" + f" ({letters})" * (letters != KABCO)


def pattern_words(patterns: Sequence[str], keeps_left: bool) -> str:
    labels = pattern_labels(keeps_left) | {ALL: "All kinds", NON_JUNCTION: "Not junction-related"}
    return " or ".join(labels[name].lower() for name in patterns)
