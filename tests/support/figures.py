"""Ways to read a statistic's figure, and a report."""

import re
from base64 import b64decode
from html import unescape
from xml.etree import ElementTree

import polars as pl

from support.browser import table_rows


def marks(spec, kind):
    """The rows of each layer that has this kind of mark."""
    return [
        pl.DataFrame(layer.get("data", spec.get("data"))["values"], infer_schema_length=None)
        for layer in spec["layer"]
        if layer["mark"]["type"] == kind
    ]


def svg_words(svg):
    return " ".join(" ".join(ElementTree.fromstring(svg).itertext()).split())


def report_figures(html):
    return [b64decode(text).decode() for text in re.findall(r'base64,([^"]*)"', html)]


def report_words(html):
    text = re.sub(r"</?(span|wbr)[^>]*>", "", html)
    return " ".join(unescape(re.sub(r"<style>.*?</style>|<[^>]*>", " ", text, flags=re.S)).split())


def report_tables(html):
    """As rows of text. A table that was too wide is joined with its continuation."""
    tables = []
    for markup in re.findall("<table>.*?</table>", html, re.S):
        [rows] = table_rows(markup)
        if ", continued</caption>" in markup:
            end = -1 if rows[0][-1] == "Note" else None
            rows = [[*a[:end], *b[1:]] for a, b in zip(tables.pop(), rows, strict=True)]
        tables.append(rows)
    return tables


def captions(html):
    """Without their numbers, and without those of the tables for reference."""
    return [unescape(text) for text in re.findall(r"<caption>Table \d+\. (.*?)</caption>", html)]
