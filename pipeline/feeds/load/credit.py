"""Tells whether a layer's lines come from OpenStreetMap, whose licence asks for a credit on every map of them."""

from roadrisk.pipeline.feeds.drop import RoadLayer
from roadrisk.pipeline.feeds.intake import Intake
from roadrisk.pipeline.feeds.ledger import SOURCE_FILE
from roadrisk.pipeline.feeds.load.osm import WORDS
from roadrisk.pipeline.feeds.names import name_key

_LEAST_TAGGED = 0.8


def is_from_openstreetmap(layer: RoadLayer, intake: Intake) -> bool:
    """By its column of OpenStreetMap's ids, or by classes of road that are OpenStreetMap's."""
    table = layer.table
    if "geometry" not in table:
        return False
    columns = {
        name_key(name) for file in table[SOURCE_FILE].unique() for name in intake.headers.get(("roads", file), ())
    }
    if columns.intersection(WORDS["id_columns"]):
        return True
    if "functional_class" not in table:
        return False
    classes = table["functional_class"].drop_nulls()
    own = int(classes.is_in(WORDS["own_streets"]).sum())
    common = int(classes.is_in([*WORDS["common_streets"], "service"]).sum())
    return bool(own + common > _LEAST_TAGGED * len(classes) and (own or columns.intersection(WORDS["class_columns"])))
