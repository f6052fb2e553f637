"""Updates a treatment's pooled CMFs with an agency's own, by their precision. All arithmetic is on log CMFs."""

import math
from collections.abc import Sequence
from dataclasses import replace
from statistics import fmean
from typing import TYPE_CHECKING

from roadrisk.schemas.fields.treatments import ALL, NON_JUNCTION
from roadrisk.schemas.settings.programme import ProgrammeSettings

if TYPE_CHECKING:
    from roadrisk.pipeline.treatments.catalogue import Effect

# Rough shares of all crashes, to tell what an effect on a pattern leads one to expect of the total.
_USUAL_SHARES = {"run_off_road": 0.4, "dark": 0.3, "wet": 0.2}
_USUAL_SEVERITIES = ProgrammeSettings().assumed_severities
# A gain smaller than this is taken as this, or a trifling loss of it would wipe out the treatment's other gains.
_LEAST_GAIN = 0.1


def updated(pooled: Sequence["Effect"], local: Sequence["Effect"]) -> tuple["Effect", ...]:
    """The widest local effect comes first, so that a narrow and noisy one starts from what that has shown."""
    effects, settled = {_crashes(each): each for each in pooled}, set[tuple[frozenset[str], str]]()
    for own in sorted(local, key=lambda each: (not _is_general(each), -len(each.patterns), -len(each.severities))):
        prior = _prior(own, list(effects.values()))
        effects[_crashes(own)] = posterior = _posterior(prior, own)
        settled.add(_crashes(own))
        for crashes in effects.keys() - settled:
            effects[crashes] = _carried_over(effects[crashes], prior, posterior)
    return tuple(effects.values())


def _crashes(effect: "Effect") -> tuple[frozenset[str], str]:
    return frozenset(effect.patterns), effect.severities


def _is_general(effect: "Effect") -> bool:
    return effect.patterns[0] in (ALL, NON_JUNCTION)


def _prior(own: "Effect", effects: Sequence["Effect"]) -> "Effect":
    """The effect on the most similar crashes."""
    alike = [each for each in effects if set(each.patterns) & set(own.patterns)] or list(filter(_is_general, effects))
    if not alike:
        aim = effects[0]
        share = _USUAL_SHARES.get(aim.patterns[0], 0) if _is_general(own) else 0
        cmf = 1 - share * (1 - aim.cmf)
        return replace(_with_cmf(aim, cmf), stars=None, studies=0)
    nearest = _nearest(own, set(own.severities), alike)
    if set(own.severities) <= set(nearest.severities):
        return nearest
    # No one effect covers all its severities, as where a barrier has one for injuries and another for damage only.
    parts = [_nearest(own, {letter}, alike) for letter in own.severities]
    cmfs = [each.cmf if letter in each.severities else 1 for letter, each in zip(own.severities, parts, strict=True)]
    return _with_cmf(nearest, fmean(cmfs, [getattr(_USUAL_SEVERITIES, letter) for letter in own.severities]))


def _nearest(own: "Effect", wanted: set[str], alike: Sequence["Effect"]) -> "Effect":
    return min(
        alike,
        key=lambda each: (
            len(wanted - set(each.severities)),
            len(set(each.patterns) ^ set(own.patterns)),
            len(each.severities),
        ),
    )


def _posterior(prior: "Effect", own: "Effect") -> "Effect":
    """For one agency, the prior is as unsure as the pooled error and the spread between places together."""
    variance, own_variance = (prior.cmf_se**2 + prior.cmf_spread**2) / prior.cmf**2, (own.cmf_se / own.cmf) ** 2
    weight = variance / (variance + own_variance)
    moved, left = _with_cmf(prior, prior.cmf ** (1 - weight) * own.cmf**weight), math.sqrt(1 - weight)
    return replace(
        moved,
        patterns=own.patterns,
        severities=own.severities,
        cmf_se=moved.cmf_se * left,
        cmf_spread=moved.cmf_spread * left,
        studies=(prior.studies or 0) + 1,
        source=f"{prior.source}, weighed with the agency's own CMF of {own.cmf:g} ({own.source})",
    )


def _carried_over(other: "Effect", prior: "Effect", posterior: "Effect") -> "Effect":
    """An effect on some of the same crashes moves alike. A gain that is lost is lost from every gain, in proportion."""
    change = math.log(posterior.cmf / prior.cmf)
    is_alike = set(other.patterns) <= set(posterior.patterns) or (_is_general(other) and _is_general(posterior))
    cmf = other.cmf * math.exp(change) if is_alike and set(other.severities) <= set(posterior.severities) else other.cmf
    if change > 0 and prior.cmf < 1 and other.cmf < 1:
        cmf = max(cmf, other.cmf ** max(0, 1 - change / max(-math.log(prior.cmf), _LEAST_GAIN)))
    # A study that finds no harm is no evidence of one.
    moved = _with_cmf(other, min(cmf, max(other.cmf, 1)) if posterior.cmf <= 1 else cmf)
    return moved if moved.cmf == other.cmf else replace(moved, source=f"{other.source}, moved by the agency's own CMFs")


def _with_cmf(effect: "Effect", cmf: float) -> "Effect":
    scale = cmf / effect.cmf
    return replace(effect, cmf=cmf, cmf_se=effect.cmf_se * scale, cmf_spread=effect.cmf_spread * scale)
