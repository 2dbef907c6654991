"""Text and numbers in a file's header."""

import codecs
import math

from pwavedb.platform.errors import InputError

_UTF16_OPENINGS = {
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    b"<\0": "utf-16-le",
    b"\0<": "utf-16-be",
}


def utf16_codec(head: bytes) -> str | None:
    """Tell UTF-16 by its byte-order mark, or by the bracket that opens XML."""
    return _UTF16_OPENINGS.get(head[:2])


def decode_text(data: bytes) -> str:
    """Decode UTF-16, else UTF-8, else Latin-1."""
    if codec := utf16_codec(data):
        return data.decode(codec, errors="replace")
    try:
        return data.decode("utf-8-sig")
    except UnicodeDecodeError:
        return data.removeprefix(codecs.BOM_UTF8).decode("latin-1")


def number(text: str | None, what: str) -> float:
    """Parse a finite number, with a decimal point or comma.

    The error does not quote the field: in a damaged header it may hold part of a name.
    """
    if text is None or not text.strip():
        raise InputError(f"{what} is missing")
    try:
        value = float(text.replace(",", "."))
    except ValueError:
        value = math.nan
    if not math.isfinite(value):
        raise InputError(f"{what} is not a number")
    return value


def whole_number(text: str | None, what: str) -> int:
    value = number(text, what)
    if not value.is_integer():
        raise InputError(f"{what} is not a whole number")
    return int(value)
