"""Tells which spellings are one street's name, and gives each route an id."""

import polars as pl

UNNAMED = "Unnamed street"
MOST_NAMES = 3
"""Of streets, in an intersection's name."""
OWN_WORDS = r", near |[Uu]nnamed street|^Ramp\b| to its end|\(part \d"
"""What marks a site's name that is more than its streets' names."""
_NO_NAME = ("", "unnamed", "unnamed st", "unnamed rd", "no name", "noname", "unknown", "none", "null", "nan", "n a")
SPELLINGS = {
    "st": "street str saint", "ave": "avenue av avenida", "rd": "road", "blvd": "boulevard boul blv", "dr": "drive",
    "ln": "lane", "ct": "court", "pl": "place", "sq": "square", "ter": "terrace terr", "cir": "circle",
    "pkwy": "parkway pky", "hwy": "highway", "fwy": "freeway frwy", "expy": "expressway expwy", "tpke": "turnpike",
    "trl": "trail", "cres": "crescent", "aly": "alley", "way": "wy", "plz": "plaza", "ext": "extension",
    "mt": "mount", "ft": "fort", "jr": "junior", "n": "north", "s": "south", "e": "east", "w": "west",
    "ne": "northeast", "nw": "northwest", "se": "southeast", "sw": "southwest", "i": "interstate ih",
    "1": "first", "2": "second", "3": "third", "4": "fourth", "5": "fifth", "6": "sixth", "7": "seventh",
    "8": "eighth", "9": "ninth", "10": "tenth", "11": "eleventh", "12": "twelfth",
}  # fmt: skip
_OF_A_ROUTE = (
    r"\b(i|ih|interstate|us|sr|sh|state|rt|rte|route|hwy|highway|fwy|freeway"
    r"|[nsew]/?b?|(north|south|east|west)(bound)?)\b"
)
_SHORT_FORMS = {word: short for short, words in SPELLINGS.items() for word in words.split()}


def name_key(name: pl.Expr) -> pl.Expr:
    """The same for "N. Fifth Street" and "north 5th st", and for its two carriageways. Null where there is no name."""
    words = (
        name.str.normalize("NFKD")
        .str.to_lowercase()
        .str.replace_all(r"[\u0300-\u036f'’]", "")
        .str.replace_all(r"\b0*(\d+)(?:st|nd|rd|th)\b", "$1")
        .str.replace(r"^(i|ih|us|sr|sh)(\d)", "$1 $2")
        .str.replace(r"(\w)\W+(?:[nsew]/?b|(?:north|south|east|west)bound)\W*$", "$1")
        .str.extract_all(r"\w+")
    )
    key = words.list.eval(pl.element().replace(_SHORT_FORMS)).list.join(" ")
    return pl.when(~key.is_in(_NO_NAME)).then(key)


def without_street_type(key: pl.Expr) -> pl.Expr:
    """A `name_key` as reports often shorten it: "gilman" for "gilman st"."""
    return key.str.replace(r" (st|ave|rd|blvd|dr|ln|ct|pl|way|ter|pkwy)$", "")


def route_number(name: pl.Expr) -> pl.Expr:
    """35 for "NB I-35", "IH0035" or "Route 35 Fwy". Null for a name that says more, such as "35th St"."""
    words = name.str.to_lowercase().str.replace_all(r"(\d+)", " $1 ").str.replace_all(_OF_A_ROUTE, " ")
    return words.str.extract(r"^\W*0*(\d{1,4})\W*$")


def spoken(name: pl.Expr) -> pl.Expr:
    """The first of several names: OpenStreetMap writes "A;B", and OSMnx "['A', 'B']" for ways that it has joined."""
    listed = name.str.extract(r"""^\[\s*(?:nan,\s*)*('[^']+'|"[^"]+").*\]$""").str.replace(r"^.(.*).$", "$1")
    return pl.coalesce(listed, name).str.replace(r"(\S)\s*;.*", "$1")


def or_by_position(name: pl.Expr) -> pl.Expr:
    """A name with no named street in it says nothing of where it is, so `latitude` and `longitude` stand in."""
    is_nameless = name.str.to_lowercase().str.contains(rf"^({UNNAMED.lower()}| & )+$")
    degrees = (pl.col(side).round(4).cast(pl.Decimal(8, 4)) for side in ("latitude", "longitude"))
    return pl.coalesce(pl.when(is_nameless).then(pl.format(f"{UNNAMED}, near {{}}, {{}}", *degrees)), name)


def route_ids(routes: pl.DataFrame) -> pl.Series:
    """For routes with `street_name`, `key` and `length`: the name for its longest route, then "Name (2)"."""
    number = pl.col("length").rank("ordinal", descending=True).over("key")
    name = pl.col("street_name")
    numbered = pl.format("{} ({})", name.fill_null(UNNAMED), number)
    ids = routes.select(route_id=pl.when(name.is_not_null() & (number == 1)).then(name).otherwise(numbered)).to_series()
    # A street may really be called "Main St (2)".
    while ids.is_duplicated().any():
        ids = ids.zip_with(ids.is_first_distinct(), ids + "'")
    return ids
