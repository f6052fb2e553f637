"""The ids that a reader of a page would see."""

import html
import re


def raw_ids(page):
    """The snake_case words in its text, outside code spans and the names of files."""
    text = re.sub(r"(?s)<(script|style|code)\b.*?</\1>", " ", page)
    words = re.findall(r"\w+_\w+(?:\.\w+)?", html.unescape(re.sub(r"<[^>]*>", " ", text)))
    return {word for word in words if "." not in word}
