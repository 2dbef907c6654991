"""Labels, derived variables and features at a visit, in the sidebar."""

import pytest

from support.cohorts import add_visit, build_study, paper_like, patient_ids

pytestmark = pytest.mark.full


def typed(app, texts):
    for label, text in texts.items():
        next(box for box in app.at.text_area if box.label == label).set_value(text)
    app.at.button(key="apply/naming").click()
    return app.run()


def test_what_is_typed_reaches_filters_tables_and_the_command(open_app, cohort, known):
    texts = {"Derived variables": "old = age >= 65", "Labels": "old = Elderly\nage = Age"}
    app = typed(open_app(cohort), texts | {"Units": "age = years"})
    app.set("Filter patients by", ["old"]).set("Is", ["yes"])
    rows = {cells[0]: cells[1] for cells in app.tables[1]}
    assert rows["Elderly: yes"] == f"{(known[0]['age'] >= 65).sum()} (100.0 %)"
    assert "Age (years)" in rows
    [command] = [line for line in app.commands if line.startswith("pwavedb stats table1")]
    assert "--derive 'old = age >= 65'" in command


def test_a_mistake_is_told_and_leaves_the_page_and_the_other_boxes(open_app, cohort):
    app = typed(open_app(cohort), {"Derived variables": "old = agee > 1", "Labels": "age = Age"})
    assert "old cannot be derived" in app.text
    assert "Age" in [cells[0] for cells in app.tables[1]]


def test_a_baseline_can_be_chosen_as_an_adjuster(open_app, tmp_path):
    database = build_study(tmp_path / "s.duckdb", *paper_like(30, leads=("II",)))
    for visit in (2, 3):
        add_visit(database, patient_ids(30), str(visit), paper_like(30, visit, ("II",))[1])
    app = open_app(database, "visits").set("Offer at each visit", ["p_duration"])
    app.set("Also adjust for", ["p_duration@1"])
    assert "--adjust p_duration@1" in app.commands[0]
    assert "Visit 1 is left out" in app.text
