"""An id or a column's name as words, for those that have no title of their own."""

import re

_INITIALS = re.compile(
    r"(?i)\b(aadt|adt|ada|epdo|hawk|hin|hov|id|iri|lpi|osm|rsa|sip|(?![a-z]{1,2}\b)[b-df-hj-np-tv-xz]+)\b"
)


def in_words(name: str) -> str:
    """`sip_corridor` is "SIP corridor". Three letters or more with no vowel are taken as initials."""
    words = re.sub(r"[_\s]+", " ", name).strip()
    words = _INITIALS.sub(lambda found: found[0].upper(), words)
    return words[:1].upper() + words[1:]


def lower_first(text: str) -> str:
    """For the middle of a sentence. Initials stay as they are."""
    return text if text[1:2].isupper() else text[:1].lower() + text[1:]
