"""TOML files, as editors save them."""

import re
import tomllib
from contextlib import suppress
from pathlib import Path
from typing import Any

from pwavedb.platform.errors import InputError

# Far more than any of these files needs, and far less than overflows Python's stack.
MOST_DEPTH = 20
CURLY_QUOTES = "\u2018\u2019\u201a\u201c\u201d\u201e\u00ab\u00bb"
# What breaks a line, and the way out. The line itself is not shown, as it may hold a secret.
CAUSES = {
    r"\A(PK\x03\x04|\{\\rtf)": "This is a word processor's file: save it as plain text.",
    r"\A```": "Delete the lines that begin with ```.",
    f"[{CURLY_QUOTES}]": 'The line has curly quotes: type straight ones, as in "text".',
    "[\u00a0\u202f\u200b]": "The line has a no-break or invisible space: type a plain one.",
    r'=[^\']*"[^"]*\\': "Write a path with / in place of \\, or between single quotes.",
    r"=\s*-?\d+,\d": "Write a decimal point, and no comma.",
    r"=\s*(?!true\b|false\b)\[?\s*[^\W\d]": "Text needs quotes; true and false are in lower case.",
}


def read_text(path: Path) -> str:
    """Not by charset-normalizer, which misreads some short random texts, such as a secret."""
    try:
        content = path.read_bytes()
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}.") from error
    # Windows editors write a byte-order mark or Windows-1252, and PowerShell writes UTF-16.
    utf16 = content.startswith((b"\xff\xfe", b"\xfe\xff"))
    for encoding in ["utf-16"] if utf16 else ["utf-8-sig", "cp1252"]:
        with suppress(UnicodeDecodeError):
            return content.decode(encoding)
    raise InputError(f"{path}: this is no text. Save it as plain text, in UTF-8.")


def read_toml(path: Path) -> dict[str, Any]:
    too_deep = InputError(f"{path}: it is nested more than {MOST_DEPTH} deep.")
    text = re.sub("\r\n?", "\n", read_text(path))
    try:
        content = tomllib.loads(text)
    except ValueError as error:
        cause = _cause(text, str(error))
        raise InputError(f"{path}: this is not valid TOML. {error}.{cause}") from error
    except RecursionError:
        raise too_deep from None
    if _is_deeper_than(MOST_DEPTH, content):
        raise too_deep
    return content


def _cause(text: str, message: str) -> str:
    at = re.search(r"at line (\d+)", message)
    line = text.split("\n")[int(at[1]) - 1] if at else text.rstrip().rpartition("\n")[2]
    return next((f" {why}" for sign, why in CAUSES.items() if re.search(sign, line)), "")


def _is_deeper_than(depth: int, value: object) -> bool:
    if not isinstance(value, dict | list):
        return False
    members = value.values() if isinstance(value, dict) else value
    return depth == 0 or any(_is_deeper_than(depth - 1, member) for member in members)
