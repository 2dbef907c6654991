"""The main paths in Chromium, against the real command."""

import csv
import re
import struct

import numpy as np
import pytest
from app_driver import choose, click_patient, click_point, go_to, settle
from playwright.sync_api import expect

from pwavedb.app.main import PAGES
from pwavedb.platform.study import Study
from support.browser import csv_rows, download, open_a_patient, opened, served, tab
from support.cohorts import build_study

pytestmark = pytest.mark.slow
MARKUP = "=1+1 <b>x</b> **y** [z](w) :red[r] :smile: $a$ -> &amp;"


@pytest.mark.full
def test_on_the_demo_a_point_leads_to_a_decision_that_can_be_undone(visit, demo_copy):
    with visit(demo_copy) as page:
        go_to(page, "Group comparison")
        choose(page, "Feature to draw", "Euclidean distance, V1")
        patient_id = re.search(r"AF[-\w]+", open_a_patient(page))[0]
        expect(page.locator(".st-key-figure-ecg .gtitle")).to_contain_text(f"Patient {patient_id},")
        paper = page.locator(".st-key-figure-ecg .nsewdrag").last
        paper.evaluate("paper => paper.scrollIntoView()")
        box = paper.bounding_box()
        page.mouse.move(box["x"] + 0.2 * box["width"], box["y"] + 200)
        page.mouse.down()
        page.mouse.move(box["x"] + 0.6 * box["width"], box["y"] + 200, steps=4)
        page.mouse.up()
        page.get_by_label("Reason").fill(MARKUP)
        page.get_by_role("dialog").get_by_role("button", name="Exclude", exact=True).click()
        expect(page.get_by_text(f"s excluded ({MARKUP})")).to_be_visible()
        stored = "FROM review_decisions JOIN recordings USING (recording_id)"
        decision = demo_copy.query(stored).row(0, named=True)
        assert decision["patient_id"] == patient_id
        assert (decision["start_s"], decision["end_s"]) == pytest.approx((2, 6), abs=0.05)

        settle(page)
        tab(page, "P waves")
        expect(page.locator(".st-key-figure-p-windows .gtitle")).to_contain_text("lead V1")
        click_point(page, "p-windows", 12)
        expect(page.locator(".st-key-figure-ecg .gtitle")).not_to_contain_text("from 0:00")
        tab(page, "Decisions")
        page.get_by_role("button", name="Undo").click()
        expect(page.get_by_text("The decision is undone.")).to_be_visible()
        assert demo_copy.query(stored)["undone_at"].item() is not None


@pytest.mark.full
def test_the_camera_saves_a_figure_and_points_lead_to_beats_and_tests(visit, demo):
    def photograph():
        figure = page.locator(".st-key-figure-pnn")
        figure.hover()
        with page.expect_download(timeout=90_000) as started:
            figure.locator(".modebar-btn").first.click()
        return started.value.suggested_filename, started.value.path().read_bytes()

    with visit(demo) as page:
        go_to(page, "Heart period")
        name, image = photograph()
        assert name == "simulated-Patient-AF001-pnn.png"
        assert image.startswith(b"\x89PNG")
        assert struct.unpack(">I", image[16:20])[0] >= 2000
        page.get_by_test_id("stSidebar").get_by_text("SVG", exact=True).click()
        settle(page)
        assert b"simulated data" in photograph()[1]

        go_to(page, "Exercise")
        page.get_by_role("button", name="Switch to that cohort").click()
        settle(page)
        beat = re.search(r"Beat \d+", click_point(page, "intervals", 20))[0]
        expect(page.get_by_text(f"{beat} at")).to_be_visible()
        settle(page)
        expect(page.locator(".st-key-figure-t-and-p")).to_have_count(1)
        go_to(page, "Clustering")
        athlete = re.search(r"athlete-\d+", click_patient(page, "clusters"))[0]
        expect(page.locator(".st-key-figure-intervals .gtitle")).to_contain_text(athlete)


@pytest.mark.full
def test_on_ludb_a_filter_holds_through_every_page_and_download(visit, shared, tmp_path):
    ludb = shared / "data" / "ludb"
    headers = sorted(ludb.glob("*.hea"))[:40]
    study = Study(tmp_path / "ludb.duckdb")
    study.ingest_recordings(headers)
    study.ingest_covariates(ludb / "ludb.csv")
    study.analyze(jobs=1)
    with (ludb / "ludb.csv").open(encoding="utf-8") as sheet:
        ages = {row["ID"].strip(): row["Age"].strip() for row in csv.DictReader(sheet)}
    count = sum(ages[h.stem].isdigit() and int(ages[h.stem]) >= 40 for h in headers)
    with visit(study.database, "--read-only") as page:
        choose(page, "Filter patients by", "Age")
        page.get_by_label("From", exact=True).fill("40")
        page.keyboard.press("Enter")
        settle(page)
        page.get_by_text("Only patients with a recording", exact=True).click()
        expect(page.get_by_text(f"Overall (N = {count})")).to_be_visible()
        for title in list(PAGES.values())[1:]:
            go_to(page, title)
            warned = page.locator(".notice.error, .notice.warning").all_inner_texts()
            too_few = ["No centile can be given"] if title == PAGES["centiles"] else []
            assert [text.partition(":")[0] for text in warned] == too_few
            expect(page.get_by_text("simulated")).to_have_count(0)
        go_to(page, "SQL")
        page.get_by_role("button", name="Run").click()
        assert len(csv_rows(download(page, "CSV", ".st-key-download-query-csv")[1])) == 200

        go_to(page, "Regression")
        models = csv_rows(download(page, "CSV, unrounded")[1])
        assert {int(model["n"]) + int(model["dropped"]) for model in models} == {count}
        expect(page.get_by_test_id("stCode")).to_contain_text("--outcome Sex")
        assert b"Age &gt;= 40" in download(page, "Report with these choices")[1]
        go_to(page, "Group comparison")
        open_a_patient(page)
        expect(page.get_by_text(f"of {count})")).to_be_visible()
        expect(page.get_by_role("button", name="Exclude")).to_have_count(0)


@pytest.mark.full
def test_a_heading_sorts_the_table_of_quality_and_a_button_opens_its_row(visit, tmp_path):
    features = {("used_share", "all"): [90, 80, 70, 60], ("p_duration", "all"): [110] * 4}
    with visit(build_study(tmp_path / "study.duckdb", {}, features)) as page:
        table = page.get_by_test_id("stDataFrame")
        # The table is a canvas, whose rows are 35 pixels high: the heading Patient, then row 2.
        for x, y in ((130, 18), (40, 85)):
            expect(page.locator("h1")).to_have_text("Overview")
            table.hover(position={"x": x, "y": y})
            settle(page)
            table.click(position={"x": x, "y": y})
            settle(page)
        expect(page.locator(".st-key-figure-ecg .gtitle")).to_contain_text("Patient P00001")


@pytest.mark.full
def test_users_text_stays_text_on_screen_and_in_the_csv(visit, tmp_path):
    group, level, ids = f"group {MARKUP}", MARKUP, [f"{MARKUP}{n}" for n in range(24)]
    values = np.random.default_rng(0).normal(110, 10, 24)
    database = build_study(
        tmp_path / "a`b*.duckdb",
        {group: [level, "other"] * 12, MARKUP: values.round(), "site": [level] * 8 + ["b"] * 16},
        {("p_duration", "all"): values},
        ids=ids,
    )
    with visit(database) as page:
        choose(page, "Filter patients by", "group")
        assert download(page, "Excel workbook")[1].startswith(b"PK")
        shown = csv_rows(download(page, "CSV, as shown")[1])
        assert shown[0]["Characteristic"] == f"'{MARKUP}"
        assert f"'{MARKUP} (n = 12)" in shown[0]
        for title in ("Overview", "Regression", "Group comparison"):
            go_to(page, title)
            # A figure breaks long labels into lines.
            text = "".join(page.locator("body").text_content().split())
            assert text.count("=1+1") == text.count("".join(MARKUP.split())) >= 2
        assert MARKUP in open_a_patient(page)
        expect(page.locator(".st-key-figure-ecg .gtitle")).to_contain_text(MARKUP)


@pytest.mark.full
def test_the_adjusted_comparison_fits_a_narrow_screen(browser, cohort):
    with served(cohort.path) as url, opened(browser, url, "comparison", width=1100) as page:
        table = page.locator(".paper").first
        expect(table).to_contain_text("Adjusted effect")
        assert table.evaluate("table => table.scrollWidth - table.clientWidth") == 0
