"""Steps that the browser tests share."""

import csv
import re
from contextlib import contextmanager
from html import unescape

from app_driver import click_patient, free_port, serving, settle
from playwright.sync_api import expect


@contextmanager
def served(path, *options):
    with serving(path, "--no-browser", "--port", str(free_port()), *options) as (_, url):
        yield url


@contextmanager
def opened(browser, url, address="", width=1440):
    """`url` is the printed one. The page may reach its own server alone, and must not try more."""
    url, _, token = url.partition("/?")
    if browser.pages[0].url == "about:blank":  # It keeps the pages' process alive.
        browser.pages[0].goto(f"{url}/_stcore/health")
    with browser.new_page() as page:
        faults = []
        own = (f"{url}/", "data:", "blob:")
        page.set_viewport_size({"width": width, "height": 1000})
        page.on("request", lambda asked: asked.url.startswith(own) or faults.append(asked.url))
        page.on("pageerror", faults.append)
        page.goto(f"{url}/{address}{'&' if '?' in address else '?'}{token}")
        settle(page)
        yield page
        assert not faults


def click(page, name):
    page.get_by_role("button", name=name, exact=True).first.click()
    settle(page)


def table_rows(html):
    """Every table of a page or a report as rows of text, without the footnotes' marks."""
    return [
        [
            [" ".join(unescape(re.sub("<[^>]*>", "", cell)).split()) for cell in cells]
            for row in re.findall("<tr>.*?</tr>", table, re.S)
            if (cells := re.findall(r"<t[dh]\b.*?</t[dh]>", row, re.S))
        ]
        for table in re.findall(
            "<table>.*?</table>", re.sub("<script>.*?</script>", "", html, flags=re.S), re.S
        )
    ]


def download(page, name, within="body"):
    with page.expect_download(timeout=90_000) as started:
        page.locator(within).get_by_role(
            "button", name=re.compile(rf"(^|download ){name}")
        ).first.click()
    return started.value.suggested_filename, started.value.path().read_bytes()


def csv_rows(content):
    return list(csv.DictReader(content.decode("utf-8-sig").splitlines()))


def open_a_patient(page):
    """Return the tooltip of the point."""
    said = click_patient(page, "comparison")
    expect(page.locator("h1")).to_have_text("Recording review")
    settle(page)
    return said


def tab(page, name):
    page.get_by_role("tab", name=name, exact=True).click()
    settle(page)


def standing(study):
    return study.sql("FROM review_decisions WHERE undone_at IS NULL ORDER BY decision_id")


def stored(page, words="The decision is stored."):
    expect(page.get_by_text(words).last).to_be_visible()
    settle(page)


def drag(page, figure, start, end):
    """From one share of the figure's width to another, which opens the dialog."""
    paper = page.locator(f".st-key-figure-{figure} .nsewdrag").last
    paper.evaluate("paper => paper.scrollIntoView({block: 'center'})")
    box = paper.bounding_box()
    page.mouse.move(box["x"] + start * box["width"], box["y"] + 50)
    page.mouse.down()
    page.mouse.move(box["x"] + end * box["width"], box["y"] + 50, steps=4)
    page.mouse.up()
    expect(page.get_by_role("dialog")).to_be_visible()
    settle(page)
