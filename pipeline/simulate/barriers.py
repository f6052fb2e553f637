"""Barriers, and how often and how hard each is truly struck."""

import numpy as np
import polars as pl
from numpy.random import Generator

from roadrisk.pipeline.simulate.crashes import epdo_per_strike
from roadrisk.pipeline.simulate.effects import MAX_KA_SHARE, Effects
from roadrisk.pipeline.simulate.roads import REFERENCE_AADT, gamma_effects
from roadrisk.schemas.fields.feeds import DIRECTIONS
from roadrisk.schemas.settings.screening import SeveritySettings

_TYPES = ("w-beam", "box beam", "cable", "concrete")
_TYPE_SHARES = (0.5, 0.2, 0.15, 0.15)
_USUAL_HEIGHTS_IN = (29, 29, 32, 38)


def draw_barriers(segments: pl.DataFrame, effects: Effects, random: Generator) -> pl.DataFrame:
    """At most one to a segment. `true_crashes` and `true_epdo` are the last year's means, the latter Wyoming's."""
    chance = np.where(segments["curve_degree"].to_numpy() > 2, 0.5, 0.25)
    hosts = segments.with_row_index("segment").filter(random.random(segments.height) < chance)
    rows = hosts.height
    length = (hosts["length_mi"].to_numpy() * random.uniform(0.3, 0.9, rows)).round(3)
    slack = hosts["length_mi"].to_numpy() - length
    start = (hosts["from_measure"].to_numpy() + slack * random.uniform(0.1, 0.9, rows)).round(3)
    kind = random.choice(len(_TYPES), rows, p=_TYPE_SHARES)
    is_cable, is_concrete = kind == _TYPES.index("cable"), kind == _TYPES.index("concrete")
    height = np.clip(random.normal(np.array(_USUAL_HEIGHTS_IN)[kind], 4), 18, 54).round()
    offset = hosts["shoulder_width_ft"].to_numpy() + random.integers(0, 5, rows)
    strikes = (
        effects.barrier_strikes_per_mile
        * length
        * (hosts["aadt"].to_numpy() / REFERENCE_AADT) ** effects.aadt_power
        * effects.barrier_offset_per_ft ** (offset - 4)
        * effects.curve_per_degree ** hosts["curve_degree"].to_numpy()
    )
    ka_share = (
        effects.ka_share
        * np.select([height < 27, (height > 35) & ~is_concrete], [effects.barrier_ka_low, effects.barrier_ka_high], 1.0)
        * np.select([is_cable, is_concrete], [effects.barrier_ka_cable, effects.barrier_ka_concrete], 1.0)
    )
    barriers = hosts.select("segment", "route_id", "aadt", "growth").with_columns(
        barrier_id=pl.format("B{}", (pl.int_range(pl.len()) + 1).cast(pl.String).str.zfill(6)),
        from_measure=start,
        to_measure=(start + length).round(3),
        barrier_type=pl.Series(_TYPES).gather(kind),
        height_in=height,
        offset_ft=offset,
        direction=pl.Series(DIRECTIONS).gather(random.integers(0, 2, rows)),
        spf_crashes=strikes,
        true_crashes=strikes * gamma_effects(effects.barrier_k, rows, random),
        ka_share=np.minimum(ka_share, MAX_KA_SHARE),
    )
    per_strike = epdo_per_strike(pl.col("ka_share"), SeveritySettings().weights)
    return barriers.with_columns(true_epdo=pl.col("true_crashes") * per_strike)
