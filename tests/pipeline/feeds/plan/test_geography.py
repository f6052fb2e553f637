import pytest
import shapely

from roadrisk.pipeline.feeds.plan.geography import guess_zone_and_unit

EVANSVILLE, LOUISVILLE = (-87.57, 37.97), (-85.76, 38.25)


@pytest.mark.parametrize(
    ("points", "zone", "unit"),
    [
        ([(-106.65, 35.08)], "America/Denver", "mi"),
        ([(-110.97, 32.22)], "America/Phoenix", "mi"),
        ([EVANSVILLE], "America/Chicago", "mi"),
        ([(-75.70, 45.42)], "America/Toronto", "km"),  # Ottawa
        ([(-73.57, 45.50)], "America/Toronto", "km"),  # Montreal
        ([(-1.55, 53.80)], "Europe/London", "mi"),
        ([EVANSVILLE, LOUISVILLE], None, "mi"),
        ([(0, 0)], None, "km"),
    ],
)
def test_the_streets_give_their_zone_unless_they_span_two_or_lie_at_sea(points, zone, unit):
    found = {name: line.value for name, line in guess_zone_and_unit(shapely.points(points)).items()}
    assert (found.get("timezone"), found["measure_unit"]) == (zone, unit)
