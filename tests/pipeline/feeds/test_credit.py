import json

import pytest

from tests.pipeline.feeds.drops import read

CRASHES = "date,latitude,longitude\n2020-01-15,41.5,-97.495\n2020-06-20,41.501,-97.495\n"


@pytest.mark.parametrize(
    ("column", "values", "is_credited"),
    [
        ("highway", ["residential", "primary"], True),
        ("functional_class", ["residential", "tertiary"], True),
        ("osm_id", [4711, 4712], True),
        ("functional_class", ["Residential", "Primary"], False),
        ("HIGHWAY", ["US 81", "NE 92"], False),
    ],
)
def test_lines_are_known_for_openstreetmaps_by_its_ids_or_its_classes(column, values, is_credited):
    features = [
        {
            "type": "Feature",
            "properties": {"name": f"Street {n}", column: value},
            "geometry": {"type": "LineString", "coordinates": [[-97.5, 41.5 + n / 1000], [-97.49, 41.5 + n / 1000]]},
        }
        for n, value in enumerate(values)
    ]
    roads = json.dumps({"type": "FeatureCollection", "features": features})
    drop = read({"roads.csv": None, "roads.geojson": roads, "crashes.csv": CRASHES}).drop
    assert drop.is_from_openstreetmap == is_credited
