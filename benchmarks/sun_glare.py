"""Sun glare per site-hour, beside pvlib called on every site-hour."""

import timeit
from importlib.util import find_spec

import numpy as np
import polars as pl

from benchmarks.ratio import Ratio
from roadrisk.pipeline.core.arrays import Indices, Mask
from roadrisk.pipeline.features.sun_glare import GLARE_ANGLE_DEG, RoadAxes, mid_hour_sun

_SITES = 2000
_HOURS = 168


def measure() -> list[Ratio]:
    random = np.random.default_rng(0)
    ranges = {"latitude": (26, 36), "longitude": (-106, -94), "bearing_deg": (0, 360), "grade_pct": (-6, 6)}
    sites = pl.DataFrame({name: random.uniform(*bounds, _SITES) for name, bounds in ranges.items()})
    starts = np.datetime64("2025-03-17T00:00:00").astype(np.int64) + 3600 * np.arange(_HOURS)

    def ours() -> Mask:
        return RoadAxes.of(sites).at_every(mid_hour_sun(starts)).glare

    theirs_s, note = None, ""
    if find_spec("pvlib"):
        note = f"They agree on {np.mean(ours() == _with_pvlib(sites, starts)):.3%} of site-hours."
        theirs_s = min(timeit.repeat(lambda: _with_pvlib(sites, starts), number=1, repeat=2))
    ours_s = min(timeit.repeat(ours, number=1, repeat=10))
    work = f"Sun glare for {_SITES * _HOURS:,} site-hours"
    return [Ratio(work, "pvlib on every site-hour", ours_s, theirs_s, "50 times as fast", note)]


def _with_pvlib(sites: pl.DataFrame, starts: Indices) -> Mask:
    """One vectorised call, which is pvlib's quickest way."""
    import pandas as pd
    from pvlib.solarposition import spa_python

    latitude, longitude, bearing, grade = np.repeat(sites.to_numpy(), len(starts), axis=0).T
    sun = spa_python(pd.to_datetime(np.tile(starts + 1800, sites.height), unit="s", utc=True), latitude, longitude)
    azimuth, elevation = sun["azimuth"].to_numpy(), sun["elevation"].to_numpy()
    slope = np.degrees(np.arctan(grade / 100))
    glare = [
        (np.abs((azimuth - heading + 180) % 360 - 180) < GLARE_ANGLE_DEG) & (np.abs(elevation - up) < GLARE_ANGLE_DEG)
        for heading, up in ((bearing, slope), (bearing + 180, -slope))
    ]
    return np.asarray((glare[0] | glare[1]) & (elevation > 0)).reshape(sites.height, -1)
