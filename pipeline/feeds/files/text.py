"""Bytes to text, whichever way the file was saved."""

import codecs
import re

from roadrisk.schemas.errors import DropRefusedError

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_SNIFF_BYTES = 4096
_UTF8_LETTER = re.compile(rb"[\xc3\xc5][\x80-\xbf]|\xe2\x80[\x80-\xbf]")
# Western words have an accent here and there; in other scripts every letter is such a byte.
_FOREIGN_WORD = re.compile(rb"([\x80-\xff])(?!\1)[\x80-\xff]{3,}")
_ASCII = bytes(range(128))
_WINDOWS_LETTERS = [bytes([byte]).decode("cp1252", "ignore") or chr(byte) for byte in range(256)]


def _as_windows_1252(error: UnicodeError) -> tuple[str, int]:
    assert isinstance(error, UnicodeDecodeError)
    return _WINDOWS_LETTERS[error.object[error.start]], error.start + 1


codecs.register_error("roadrisk-windows-1252", _as_windows_1252)


def to_utf8(content: bytes, name: str, encoding: str | None = None) -> bytes:
    """The content in UTF-8 with no mark, and with every line ended by a bare line feed."""
    encoding = next((marked for mark, marked in _MARKS if content.startswith(mark)), encoding)
    encoding = encoding or _unmarked_utf16(content[:_SNIFF_BYTES])
    if content.startswith(codecs.BOM_UTF8):
        encoding = None
    if encoding:
        try:
            content = content.decode(encoding).encode()
        except UnicodeError as error:
            raise DropRefusedError(
                f"{name} is not whole {encoding} text: {error}.",
                "Export it again, as UTF-8 if you can, or give its `encoding` in the configuration.",
            ) from None
    elif not content.isascii():
        content = _from_utf8_or_windows(content, name)
    content = content.removeprefix(codecs.BOM_UTF8).removesuffix(b"\x1a")
    if b"\r" in content:
        content = content.replace(b"\r\r\n", b"\n").replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    return content


def _unmarked_utf16(head: bytes) -> str | None:
    """Latin text in UTF-16 has a zero in every other byte."""
    even, odd = head[::2].count(0), head[1::2].count(0)
    if max(even, odd) > len(head) / 3 and min(even, odd) < len(head) / 20:
        return "utf-16-be" if even > odd else "utf-16-le"
    return None


def _from_utf8_or_windows(content: bytes, name: str) -> bytes:
    try:
        content.decode()
    except UnicodeDecodeError as error:
        # Files joined from several exports can hold both.
        mixed = _UTF8_LETTER.search(content)
        if not mixed and _is_another_script(content[max(error.start - 3, 0) :][:_SNIFF_BYTES]):
            raise DropRefusedError(
                f"{name} is neither Unicode nor Windows-1252: see line {content.count(10, 0, error.start) + 1:,}.",
                'Export it as UTF-8, or give its code page in the configuration, such as encoding = "cp1251".',
            ) from None
        return content.decode("utf-8" if mixed else "cp1252", "roadrisk-windows-1252").encode()
    return content


def _is_another_script(sample: bytes) -> bool:
    in_words = sum(len(word[0]) for word in _FOREIGN_WORD.finditer(sample))
    return in_words > len(sample.translate(None, _ASCII)) / 2
