import numpy as np
import pandas as pd
import polars as pl
import pytest
from pvlib.solarposition import spa_python

from roadrisk.pipeline.features.sun_glare import RoadAxes, earth_vectors, heading_vectors, sun_vectors


def direction(latitude, longitude, azimuth, elevation):
    tilt = np.radians(elevation)[..., None]
    return np.cos(tilt) * heading_vectors(latitude, longitude, azimuth) + np.sin(tilt) * earth_vectors(
        latitude, longitude
    )


def degrees_apart(first, second):
    return np.degrees(np.arccos(np.minimum((first * second).sum(axis=-1), 1)))


def light(sun, bearing, grade=0.0):
    site = pl.DataFrame({"latitude": [40.0], "longitude": [-105.0], "bearing_deg": [bearing], "grade_pct": [grade]})
    seen = RoadAxes.of(site).at_every(np.atleast_2d(sun))
    return bool(seen.glare_increasing[0, 0]), bool(seen.glare_decreasing[0, 0])


def test_nrel_example():
    sun = sun_vectors(np.array(["2003-10-17T19:30:30"], "datetime64[s]"))[0]
    assert degrees_apart(sun, direction(39.742476, -105.1786, 194.340241, 39.872046)) < 0.01


def test_positions_and_glare_agree_with_pvlib_at_random_places_and_times():
    random, count = np.random.default_rng(0), 5000
    latitude, longitude = random.uniform(-85, 85, count), random.uniform(-180, 180, count)
    bearing, grade = random.uniform(0, 360, count), random.uniform(-15, 15, count)
    times = random.integers(0, 80 * 365 * 86400, count).astype("datetime64[s]")
    theirs = spa_python(pd.DatetimeIndex(times, tz="UTC"), latitude, longitude)
    azimuth, elevation = theirs["azimuth"].to_numpy(), theirs["elevation"].to_numpy()
    assert degrees_apart(sun_vectors(times), direction(latitude, longitude, azimuth, elevation)).max() < 0.02

    sites = pl.DataFrame({"latitude": latitude, "longitude": longitude, "bearing_deg": bearing, "grade_pct": grade})
    ours = RoadAxes.of(sites).at_pairs(np.arange(count), sun_vectors(times), np.arange(count))
    sideways, upwards = (azimuth - bearing + 180) % 360 - 180, elevation - np.degrees(np.arctan(grade / 100))
    expected = (np.abs(sideways) < 25) & (np.abs(upwards) < 25) & (elevation > 0)
    assert expected.sum() > 100
    assert (ours.glare_increasing != expected).sum() <= 1


def test_sunrise_dazzles_eastbound_traffic_only():
    sunrise = sun_vectors(np.array(["2025-03-20T13:45:00"], "datetime64[s]"))
    assert light(sunrise, 90.0) == (True, False)
    assert light(sunrise, 270.0) == (False, True)
    assert light(sunrise, 0.0) == (False, False)


def test_nothing_dazzles_at_night_even_downhill():
    night = sun_vectors(np.arange("2025-03-20T01:30", "2025-03-20T12:45", 15, dtype="datetime64[m]"))
    sites = pl.DataFrame({"bearing_deg": np.arange(360.0)}).with_columns(
        latitude=40.0, longitude=-105.0, grade_pct=-20.0
    )
    seen = RoadAxes.of(sites).at_every(night)
    assert seen.dark.all()
    assert not seen.glare.any()


@pytest.mark.parametrize(
    ("azimuth", "dazzles"), [(1, True), (23.9, True), (24.1, False), (334.1, True), (333.9, False)]
)
def test_headings_wrap_at_north(azimuth, dazzles):
    assert light(direction(40, -105, azimuth, 10), 359.0) == (dazzles, False)


def test_a_climb_lifts_the_view_and_the_same_road_falls_the_other_way():
    assert light(direction(40, -105, 90, 28), 90.0, grade=8.0) == (True, False)
    assert light(direction(40, -105, 90, 28), 90.0) == (False, False)
    assert light(direction(40, -105, 270, 22), 90.0, grade=8.0) == (False, False)


def test_a_site_without_a_position_has_no_glare():
    axes = RoadAxes.of(pl.DataFrame({"site": [0]}))
    assert not axes.known.any()
    assert not axes.at_every(sun_vectors(np.arange("2025-03-20", "2025-03-21", dtype="datetime64[h]"))).glare.any()
