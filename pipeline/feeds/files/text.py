"""A text file's bytes in the one form that the readers take."""

from roadrisk.schemas.errors import DropRefusedError
from roadrisk.schemas.text import decode


def to_utf8(content: bytes, name: str, encoding: str | None = None) -> bytes:
    """The content in UTF-8 with no mark, and with every line ended by a bare line feed."""
    try:
        content = decode(content, encoding).encode()
    except UnicodeError as error:
        raise DropRefusedError(
            f"{name} cannot be read as text: {error}.",
            'Export it again as UTF-8, or give its code page in the configuration, such as encoding = "cp1251".',
        ) from None
    return content.removesuffix(b"\x1a").replace(b"\r\r\n", b"\n").replace(b"\r\n", b"\n").replace(b"\r", b"\n")
