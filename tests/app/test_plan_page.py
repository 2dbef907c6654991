"""“Add to the plan” ends in a file that runs as saved, and gives the numbers on screen."""

import pytest
from app_driver import choose, go_to, settle
from playwright.sync_api import expect

from pwavedb import Study
from pwavedb.platform.statistics.result import Result
from support.browser import click, download, table_rows
from support.figures import captions, report_figures, report_tables, svg_words
from support.papers import word_tables, write_paper

pytestmark = pytest.mark.slow


def test_entries_are_added_retitled_moved_and_removed(
    open_app, cohort, downloads, tmp_path, monkeypatch
):
    app = open_app(cohort, "linear", user="ann").set("Features", ["p_duration"])
    linear = table_rows(next(body for body in app.html if "<table>" in body))[0]
    assert app.click("Add to the plan").widget("Add to the plan").disabled
    app.set("Features", ["rr_rmssd"]).click("Add to the plan")
    app.set("Features", ["axis_rmssd"]).click("Add to the plan").go("plan")
    [button for button in app.at.button if button.label == "Remove"][1].click()
    [button for button in app.run().at.button if button.label == "Move up"][1].click()
    app.run().set("Title of entry 2", "Age & P")
    monkeypatch.setattr(Result, "image", lambda *_, **__: b"")
    path = write_paper(Study(cohort.path), tmp_path, downloads["plan.toml"](), "paper.html")
    html = path.read_text("utf-8")
    assert captions(html) == ["Linear models", "Age & P"]
    assert report_tables(html)[1] == linear
    assert "axis_rmssd" in html
    assert "The plan is empty" in open_app(cohort, "plan", user="bob").text


@pytest.mark.full
def test_in_a_browser_the_saved_plan_gives_what_was_on_screen(visit, cohort, tmp_path):
    with visit(cohort, "--read-only") as page:
        choose(page, "Filter patients by", "age")
        page.get_by_label("From", exact=True).fill("55")
        page.keyboard.press("Enter")
        settle(page)
        go_to(page, "Group comparison")
        choose(page, "Feature to draw", "Similarity index, I (ratio)")
        screen = table_rows(page.locator(".paper").inner_html())[0]
        click(page, "Add to the plan")
        go_to(page, "Plan")
        page.reload()
        expect(page.get_by_label("Title of entry 1")).to_have_value("Comparison")
        name, plan = download(page, "Save the plan")
    assert (name, list(cohort.path.parent.glob("*.toml"))) == ("plan.toml", [])
    study = Study(cohort.path)
    assert word_tables(write_paper(study, tmp_path, plan))[0] == screen
    html = write_paper(study, tmp_path, plan, "paper.html").read_text("utf-8")
    _, figure = map(svg_words, report_figures(html))
    assert "Similarity index, I (ratio)" in figure
