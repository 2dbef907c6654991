"""A document as a Word file on A4, whose page turns sideways for a wide table."""

import re
import zlib
from collections.abc import Sequence
from datetime import UTC, datetime
from hashlib import sha256
from io import BytesIO
from pathlib import Path
from xml.sax.saxutils import escape
from zipfile import BadZipFile, ZipFile

import docx
import numpy as np
import polars as pl
from docx.enum.section import WD_ORIENT
from docx.enum.style import WD_STYLE_TYPE
from docx.oxml import parse_xml
from docx.oxml.ns import nsdecls
from docx.shared import Emu, Mm, Pt, RGBColor
from docx.text.paragraph import Paragraph

from pwavedb.platform.report.document import (
    MARGIN_EMS,
    Document,
    Numbered,
    Picture,
    Section,
    Table,
    column_ems,
    fitted,
)

SHORT_SIDE, LONG_SIDE, MARGIN = Mm(210), Mm(297), Mm(18)
# A figure leaves this much of the page to its caption.
CAPTION_ROOM = Mm(25)
TABLE_PT, PROSE_EMS = 8, 12
# A figure's text of 12 pixels then has 8 points, as a table's has.
FIGURE_SCALE = TABLE_PT / 12
# A table with no more rows than this stays on one page, as do the first of a longer one.
ROWS_KEPT_TOGETHER, FIRST_ROWS = 20, 4
# Each style's size, whether it is bold, and the space before and after it, in points.
STYLES = {
    "Normal": (10, False, 0, 6),
    "Title": (18, True, 0, 8),
    "Heading 1": (14, True, 18, 6),
    "Heading 2": (12, True, 14, 4),
    "Caption": (10, True, 14, 3),
    "Figure": (10, False, 3, 3),
    "Caution": (9, True, 0, 3),
    "Note": (8, False, 2, 0),
    "Cell": (TABLE_PT, False, 1.5, 1.5),
    "Column": (TABLE_PT, True, 2, 2),
    "Header": (8, True, 0, 0),
    "Footer": (8, False, 0, 0),
}
PROPERTIES = "docProps/core.xml"
_WORDS, _LINES = re.compile(r"\S{1,30}"), re.compile(r".+")
_INTERVALS = re.compile(r"\([^()\n]{1,24}\)|\d+ / \d+|\S{1,30}")
# Such as an estimate with its interval.
_SHORT_CELLS = re.compile(rf"^.{{1,24}}$|{_INTERVALS.pattern}", re.MULTILINE)
_NOT_IN_XML = re.compile("[\x00-\x08\x0b-\x1f\ud800-\udfff\ufffe\uffff]")


def render(document: Document) -> bytes:
    pages = _Pages(document)
    pages.add(document.title + document.mark, "Title")
    for warning in document.warnings:
        pages.add(warning, "Caution")
    pages.add(document.origin, "Note")
    for part in document.parts:
        level = "Heading 2" if part.cohort else "Heading 1"
        pages.headings = [(f"Cohort {part.cohort}", "Heading 1")] if part.cohort else []
        pages.headings.append(("Tables and figures", level))
        for section in part.results:
            if not section.tables and not section.pictures:
                pages.add(section.title, "Caption")
            pages.add_section(section)
        for section in part.closing:
            pages.headings = [(section.title, level)]
            pages.add_section(section)
    # The checksum of the content proves later that nobody has worked in this file.
    pages.file.core_properties.identifier = _content_checksum(pages.saved())
    return pages.saved()


def is_ours(path: Path) -> bool:
    content = path.read_bytes()
    try:
        return _content_checksum(content).encode() in ZipFile(BytesIO(content)).read(PROPERTIES)
    except (BadZipFile, KeyError, zlib.error):
        return False


def _content_checksum(content: bytes) -> str:
    archive = ZipFile(BytesIO(content))
    names = sorted({*archive.namelist()} - {PROPERTIES})
    return sha256(b"".join(map(archive.read, names))).hexdigest()


class _Pages:
    """`headings` wait for what follows them, so that they turn the page with it."""

    def __init__(self, document: Document) -> None:
        self.file, self.mark, self.sideways = docx.Document(), document.mark, False
        self.headings: list[tuple[str, str]] = []
        about = self.file.core_properties
        about.title, about.author = _legal(document.title)[:255], "pwavedb"
        about.comments, about.created = "", datetime.now(UTC)
        about.modified = about.created
        for name, (size, bold, before, after) in STYLES.items():
            styles = self.file.styles
            own = name not in styles
            style = styles.add_style(name, WD_STYLE_TYPE.PARAGRAPH) if own else styles[name]
            style.element.get_or_add_rPr().clear()  # Or the template's theme fonts would win.
            style.font.name, style.font.size, style.font.bold = "Arial", Pt(size), bold
            spacing = style.paragraph_format
            spacing.space_before, spacing.space_after = Pt(before), Pt(after)
            spacing.line_spacing = 1.15 if name == "Normal" else 1
            spacing.keep_with_next = name.startswith(("Heading", "Caption", "Caution"))
        self.file.styles["Caution"].font.color.rgb = RGBColor(0xA0, 0x40, 0x00)
        page = self.file.sections[0]
        page.page_width, page.page_height = SHORT_SIDE, LONG_SIDE
        page.left_margin = page.right_margin = page.top_margin = page.bottom_margin = MARGIN
        page.header_distance = page.footer_distance = Emu(MARGIN // 2)
        page.header.paragraphs[0].text = " ".join(document.warnings)
        _add_field(page.footer.paragraphs[0], "PAGE", "1")

    def saved(self) -> bytes:
        self.file.save(content := BytesIO())
        return content.getvalue()

    def add(self, text: str, style: str = "Normal") -> Paragraph:
        for heading, level in self.headings:
            self.file.add_paragraph(_legal(heading), level)
        self.headings = []
        return self.file.add_paragraph(_legal(text), style)

    def turn(self, *, sideways: bool) -> None:
        if sideways != self.sideways:
            self.sideways, page = sideways, self.file.add_section()
            page.orientation = WD_ORIENT.LANDSCAPE if sideways else WD_ORIENT.PORTRAIT
            page.page_width, page.page_height = page.page_height, page.page_width

    def add_section(self, section: Section) -> None:
        """The cautions and the notes go with the first table, or else the first figure."""
        widths = [sum(_least_ems(c, _SHORT_CELLS) for c in t.printed) for t in section.tables]
        self.turn(sideways=max(widths, default=0) > _ems(SHORT_SIDE))
        for paragraph in section.paragraphs:
            self.add(paragraph)
        if not section.tables and not section.pictures:
            self._add_notes(section)
        for place, table in enumerate(section.tables):
            self._add_caption(table, () if place else section.cautions)
            self._add_table(table)
            if not place:
                self._add_notes(section)
        for place, picture in enumerate(section.pictures, len(section.tables)):
            self.turn(sideways=False)
            self._add_caption(picture, () if place else section.cautions)
            self._add_picture(picture)
            if not place:
                self._add_notes(section)

    def _add_caption(self, item: Numbered, cautions: Sequence[str]) -> None:
        caption = self.add(item.series, "Caption")
        _add_field(caption, f"SEQ {item.series.replace(' ', '')}", str(item.number))
        caption.add_run(_legal(f". {item.title}{self.mark}"))
        for caution in cautions:
            self.add(caution, "Caution")

    def _add_notes(self, section: Section) -> None:
        if section.about and section.tables:
            self.add(f"{section.about}.", "Note")
        for number, note in section.notes:
            self.add(note if number is None else f"{note} (Note {number})", "Note")
        if numbers := ", ".join(map(str, sorted(section.as_above))):
            self.add(f"Earlier notes that hold here too: {numbers}.", "Note")

    def _add_table(self, table: Table) -> None:
        ems = _ems(LONG_SIDE if self.sideways else SHORT_SIDE)
        for place, piece in enumerate(fitted(table.printed, ems, _least_ems)):
            if place:
                self.add(f"{table.label}, continued{self.mark}", "Caption")
            markup = _table_markup(piece, _column_widths(piece, ems))
            self.file.element.body.sectPr.addprevious(parse_xml(markup))
        for footnote in table.footnotes:
            self.add(footnote, "Note")

    def _add_picture(self, picture: Picture) -> None:
        run = self.add("", "Figure").add_run()
        shape = run.add_picture(BytesIO(picture.image("png")))
        across, down = SHORT_SIDE - 2 * MARGIN, LONG_SIDE - 2 * MARGIN - CAPTION_ROOM
        scale = min(FIGURE_SCALE, across / shape.width, down / shape.height)
        shape.width, shape.height = Emu(int(shape.width * scale)), Emu(int(shape.height * scale))
        run.element.xpath(".//wp:docPr")[0].set("descr", _legal(picture.title))


def _legal(text: str) -> str:
    return _NOT_IN_XML.sub(" ", text)


def _add_field(paragraph: Paragraph, code: str, value: str) -> None:
    """Word keeps such a number up to date, and can refer to it."""
    for part in (
        '<w:fldChar w:fldCharType="begin"/>',
        f"<w:instrText>{code}</w:instrText>",
        '<w:fldChar w:fldCharType="separate"/>',
        f"<w:t>{value}</w:t>",
        '<w:fldChar w:fldCharType="end"/>',
    ):
        paragraph.add_run().element.extend(parse_xml(f"<w:r {nsdecls('w')}>{part}</w:r>"))


def _ems(side: int) -> float:
    return (side - 2 * MARGIN) / Pt(TABLE_PT)


def _least_ems(column: pl.Series, unbroken: re.Pattern[str] = _INTERVALS) -> float:
    """A heading may wrap between any two words. Of a long cell, half fits on a line."""
    cells = column.alias("")
    half = min(column_ems(cells, _LINES) / 2 + MARGIN_EMS, PROSE_EMS)
    return max(column_ems(column.clear(), _WORDS), column_ems(cells, unbroken), half)


def _column_widths(table: pl.DataFrame, ems: float) -> list[int]:
    """In twentieths of a point. Spare room keeps short cells on one line, and then the others."""
    widths = np.array([_least_ems(column) for column in table])
    more = [_least_ems(column, _SHORT_CELLS) for column in table] - widths
    for place in np.argsort(more, kind="stable"):
        if widths.sum() + more[place] <= ems:
            widths[place] += more[place]
    more = np.maximum([column_ems(column, _LINES) for column in table] - widths, 0)
    widths += more * np.clip((ems - widths.sum()) / (more.sum() or 1), 0, 1)
    return [int(width / widths.sum() * ems * TABLE_PT * 20) for width in widths]


def _table_markup(table: pl.DataFrame, widths: Sequence[int]) -> str:
    """As XML: python-docx cannot repeat a header row, and takes a millisecond over each cell."""

    def rule(side: str, eighths: int) -> str:
        return f'<w:{side} w:val="single" w:sz="{eighths}" w:space="0" w:color="000000"/>'

    def row(texts: Sequence[str], *, head: bool = False, with_next: bool = True) -> str:
        under = f"<w:tcBorders>{rule('bottom', 4)}</w:tcBorders><w:vAlign w:val='bottom'/>"
        look = f'<w:pStyle w:val="{"Column" if head else "Cell"}"/>'
        look += "<w:keepNext/>" if with_next else ""
        cells = "".join(
            f'<w:tc><w:tcPr><w:tcW w:w="{width}" w:type="dxa"/>{under if head else ""}</w:tcPr>'
            f"<w:p><w:pPr>{look}</w:pPr><w:r>{_text_markup(text)}</w:r></w:p></w:tc>"
            for text, width in zip(texts, widths, strict=True)
        )
        repeated = "<w:tblHeader/>" if head else ""
        return f"<w:tr><w:trPr><w:cantSplit/>{repeated}</w:trPr>{cells}</w:tr>"

    padding = f'w:w="{TABLE_PT * 10}" w:type="dxa"'
    grid = "".join(f'<w:gridCol w:w="{width}"/>' for width in widths)
    kept = table.height - 1 if table.height <= ROWS_KEPT_TOGETHER else FIRST_ROWS
    body = "".join(row(texts, with_next=at < kept) for at, texts in enumerate(table.rows()))
    return (
        f'<w:tbl {nsdecls("w")}><w:tblPr><w:tblW w:w="{sum(widths)}" w:type="dxa"/>'
        f"<w:tblBorders>{rule('top', 8)}{rule('bottom', 8)}</w:tblBorders>"
        '<w:tblLayout w:type="fixed"/>'
        f"<w:tblCellMar><w:left {padding}/><w:right {padding}/></w:tblCellMar></w:tblPr>"
        f"<w:tblGrid>{grid}</w:tblGrid>{row(table.columns, head=True)}{body}</w:tbl>"
    )


def _text_markup(text: str) -> str:
    lines = escape(_legal(text)).split("\n")
    return "<w:br/>".join(f'<w:t xml:space="preserve">{line}</w:t>' for line in lines)
