"""What a road's functional class says of it. Agencies number their classes as they please, so only words count."""

import polars as pl

_FREEWAY = "interstate|freeway|expressway|motorway"
_RAMP = r"ramp|(^|[\W_])link$"
# Such as "Principal Arterial - Non-Interstate" and "Freeway frontage road".
_NO_FREEWAY = rf"(non|not|excluding|except)\W*({_FREEWAY})|frontage|service|feeder"


def is_freeway(functional_class: pl.Expr) -> pl.Expr:
    """True for a freeway's main line, in FHWA's or OpenStreetMap's words. False for ramps, bare numbers and blanks."""
    words = functional_class.cast(pl.String).str.to_lowercase()
    return (words.str.contains(_FREEWAY) & ~words.str.contains(f"{_RAMP}|{_NO_FREEWAY}")).fill_null(value=False)
