"""Bytes to text, for the configuration and for the agency's files."""

import codecs
import math
import re

from charset_normalizer import from_bytes

_ENCODINGS = ["utf_8", "utf_16", "utf_32", "cp1252"]
_MARKS = (codecs.BOM_UTF8, codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)
# Nearly any bytes pass for Windows-1252. These are an accent in UTF-8, or a whole word in another script.
_NOT_WINDOWS = re.compile(rb"[\xc3\xc5][\x80-\xbf]|\xe2\x80[\x80-\xbf]|([\x80-\xff])(?!\1)[\x80-\xff]{3}")


def decode(content: bytes, encoding: str | None = None) -> str:
    """The text, without its byte-order mark. A mark overrules `encoding`. Raises UnicodeError, naming the line."""
    if encoding and not content.startswith(_MARKS):
        return content.decode(encoding)
    # Tables look like noise to the detector, so it is asked only which encodings fit.
    fitting = from_bytes(content, cp_isolation=_ENCODINGS, threshold=math.inf, preemptive_behaviour=False)
    match = min(fitting, key=lambda match: match.encoding == "cp1252", default=None)
    if match is None:
        raise UnicodeError("it is neither whole Unicode nor Windows-1252")
    if match.encoding == "cp1252" and (foreign := _NOT_WINDOWS.search(content)):
        line = content.count(b"\n", 0, foreign.start()) + 1
        raise UnicodeError(f"it mixes encodings or has another script's code page, as line {line:,} shows")
    return str(match)
