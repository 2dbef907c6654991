"""A document as one HTML file that needs no network and no script."""

import re
from base64 import b64encode
from functools import partial
from importlib import resources
from pathlib import Path

from jinja2 import Environment, StrictUndefined
from markupsafe import Markup, escape

from pwavedb.platform.report.document import Document, column_ems, fitted

GENERATOR = b'<meta name="generator" content="pwavedb">'
# What fits across a window of 1,100 pixels with its scroll bar, or a landscape page.
TABLE_EMS = 87
# A cell breaks between words, but not within a number's interval or a short run of numbers.
_UNBROKEN = re.compile(
    r"\([^()\n]{1,24}\)\S{0,3}|[\d.,<>≥≤−%-]{1,12}(?: /? ?[\d.,%]{1,8})+|\S{1,30}"
)


def render(document: Document) -> bytes:
    environment = Environment(autoescape=True, undefined=StrictUndefined, trim_blocks=True)
    template = resources.files(__package__).joinpath("report.html").read_text(encoding="utf-8")
    page = environment.from_string(template).render(
        document=document,
        cell=_cell,
        fitted=partial(fitted, ems=TABLE_EMS, least_ems=partial(column_ems, unbroken=_UNBROKEN)),
        base64=lambda content: b64encode(content).decode(),
    )
    return page.encode()


def is_ours(path: Path) -> bool:
    return GENERATOR in path.read_bytes()


def _cell(text: str) -> Markup:
    parts = [escape(part) for part in re.split(f"({_UNBROKEN.pattern})", text)]
    for place in range(1, len(parts), 2):
        if " " in parts[place] or "-" in parts[place]:
            parts[place] = Markup("<span>{}</span>").format(parts[place])
        if place > 1 and not parts[place - 1]:
            parts[place - 1] = Markup("<wbr>")
    return Markup().join(parts)
