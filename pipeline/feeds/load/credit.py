"""Tells whether a layer's lines come from OpenStreetMap, whose licence asks for a credit on every map of them."""

from roadrisk.pipeline.feeds.drop import RoadLayer
from roadrisk.pipeline.feeds.intake import Intake
from roadrisk.pipeline.feeds.ledger import SOURCE_FILE
from roadrisk.pipeline.feeds.names import name_key

_ID_COLUMNS = {"osmid", "osmwayid"}
_CLASS_COLUMNS = {"highway", "fclass"}
# A city's own classes may be these words too.
_COMMON_CLASSES = r"^(motorway|trunk|primary|secondary|residential|service|unclassified|road|busway)$"
_OWN_CLASSES = r"^(tertiary|living_street|\w+_link)$"


def is_from_openstreetmap(layer: RoadLayer, intake: Intake) -> bool:
    """By its column of OpenStreetMap's ids, or by classes of road that are OpenStreetMap's."""
    table = layer.table
    if "geometry" not in table:
        return False
    columns = {
        name_key(name) for file in table[SOURCE_FILE].unique() for name in intake.headers.get(("roads", file), ())
    }
    if columns & _ID_COLUMNS:
        return True
    if "functional_class" not in table:
        return False
    classes = table["functional_class"].drop_nulls()
    own, common = (int(classes.str.contains(words).sum()) for words in (_OWN_CLASSES, _COMMON_CLASSES))
    return bool(own + common > 0.8 * len(classes) and (own or columns & _CLASS_COLUMNS))
