"""The Word file, and the files beside it."""

import re
import struct
from dataclasses import replace
from pathlib import Path
from zipfile import ZipFile

import docx
import numpy as np
import pytest

from pwavedb import Study
from pwavedb.platform.errors import PwavedbError
from support.browser import csv_rows
from support.cohorts import AWKWARD_LEVELS, build_study
from support.papers import beside, word_blocks, word_tables, word_text, write_paper

AGES = '[[entry]]\nstatistic = "table1"\ntitle = "Ages"\nvariables = ["age"]\n'


@pytest.fixture(scope="module")
def small(tmp_path_factory):
    sites = {"site": [f"the hospital of {n}" for n in range(12)] * 5, "age": np.arange(60) * 1e4}
    return Study(build_study(tmp_path_factory.mktemp("small") / "s.duckdb", sites).path)


def snapshot(folder):
    return {path: path.is_file() and path.read_bytes() for path in folder.rglob("*")}


@pytest.mark.full
def test_a_paper_has_numbered_tables_and_figures_with_their_files_and_no_id(study, tmp_path):
    plan = """
        [[entry]]
        statistic = "compare"
        title = "By sex"
        by = "sex"
        features = "ed_II"
        [[entry]]
        statistic = "cluster"
        features = ["p_duration_all", "age"]
        k = 2
    """
    path = write_paper(study, tmp_path, plan)
    assert re.findall(r"^(?:Table|Figure) S?\d+\. .*", word_text(path), re.M) == [
        "Figure 1. Flow of patients",
        "Table 1. By sex",
        "Figure 2. By sex",
        "Table 2. Clusters",
        "Figure 3. Clusters",
        "Table S1. Definitions",
        "Table S2. Settings",
    ]
    assert "Laureanti" in word_text(path).partition("\nReferences\n")[2]
    display = study.compare("sex", features="ed_II").display.drop("Note")
    assert word_tables(path)[0] == [display.columns, *map(list, display.rows())]
    assert len(docx.Document(path).inline_shapes) == 3
    files = {name: file.read_bytes() for name, file in beside(path).items()}
    assert display.row(0, named=True).items() <= csv_rows(files["table-1-by-sex.csv"])[0].items()
    assert files["figure-2-by-sex.pdf"].startswith(b"%PDF")
    [dots_per_metre] = struct.unpack(">I", files["figure-2-by-sex.png"].split(b"pHYs")[1][:4])
    assert round(dots_per_metre * 0.0254) == 300
    assert len(files) == 3 * 2 + 2 * 2 + 2 + 1
    with ZipFile(path) as archive:
        everything = [*files.values(), *map(archive.read, archive.namelist())]
    assert not any(b"secret" in content.lower() for content in everything)


@pytest.mark.usefixtures("undrawn")
def test_a_wide_table_fits_a_turned_page_and_loses_no_column(small, tmp_path):
    path = write_paper(small, tmp_path, AGES + AGES + 'by = "site"')
    document = docx.Document(path)
    upright, sideways, _ = document.sections
    assert sideways.page_width == upright.page_height > upright.page_width
    narrow, *wide = document.tables
    for page, table in [(upright, narrow), *((sideways, each) for each in wide)]:
        room = page.page_width - page.left_margin - page.right_margin
        assert 0.99 * room < sum(column.width for column in table.columns) <= room
    assert len(document.element.xpath("//w:tr[1]/w:trPr/w:tblHeader")) == len(document.tables)
    assert "Table 2, continued" in word_text(path)
    headings = [text for table in word_tables(path)[1:] for text in table[0][1:]]
    assert headings == small.table1("site", variables="age").display.columns[1:][: len(headings)]
    assert sum(text.startswith("the hospital") for text in headings) == 12


@pytest.mark.usefixtures("undrawn")
def test_cautions_come_before_the_numbers_in_both_forms(small, tmp_path):
    result = replace(
        small.table1(variables="age"), cautions=("Beware.",), notes=("Beware.", "Also.")
    )
    blocks = word_blocks(small.report(tmp_path / "a.docx", results=[result]))
    at = blocks.index("Beware.")
    assert (blocks[at - 1][:8], blocks[at + 1][0][0]) == ("Table 1.", "Characteristic")
    html = small.report(tmp_path / "a.html", results=[result]).read_text("utf-8")
    assert html.index("Beware.") < html.index("<table>") < html.index("Also.")


@pytest.mark.full
@pytest.mark.usefixtures("undrawn")
def test_word_needs_no_plan_marks_simulated_data_and_keeps_text_as_text(awkward, tmp_path):
    path = awkward.report(tmp_path / "report.docx", features="ed_II", title="<u>&\a</u>")
    blocks = word_blocks(path)
    assert blocks[0] == "<u>& </u> (simulated data)"
    assert "is simulated" in docx.Document(path).sections[0].header.paragraphs[0].text
    captions = re.findall(r"^(?:Table|Figure) S?\d+\. .*", word_text(path), re.M)
    assert len(captions) > 10
    assert all(caption.endswith("(simulated data)") for caption in captions)
    assert AWKWARD_LEVELS[1] in str(word_tables(path))
    for name, file in beside(path).items():
        assert name.startswith("simulated-") or name == "pwavedb.sha256"
        if name.endswith(".csv"):
            rows = csv_rows(file.read_bytes())
            assert {row["simulated"] for row in rows} == {"true"}
            assert not [text for row in rows for text in (*row, *row.values()) if text[:1] == "="]
    assert any(f"'{AWKWARD_LEVELS[0]}".encode() in f.read_bytes() for f in beside(path).values())


@pytest.mark.usefixtures("undrawn")
def test_a_new_run_deletes_its_stale_files_and_nobody_elses(small, tmp_path):
    path = write_paper(small, tmp_path, AGES)
    (mine := tmp_path / "paper-docx-files/notes.txt").write_text("mine")
    write_paper(small, tmp_path, AGES.replace("Ages", "Years"))
    tables = [name for name in beside(path) if name.startswith("table")]
    assert tables == ["table-1-years-unrounded.csv", "table-1-years.csv"]
    assert mine.read_text() == "mine"
    page = write_paper(small, tmp_path, AGES, "paper.html")
    assert "table-1-ages.csv" in beside(page)
    small.report(page)
    assert not (tmp_path / "paper-html-files").exists()


def edit_in_word(folder):
    document = docx.Document(folder / "paper.docx")
    document.add_paragraph("My discussion")
    document.save(folder / "paper.docx")


@pytest.mark.parametrize(
    ("work", "said"),
    [
        (edit_in_word, "was edited since"),
        (lambda folder: (folder / "paper.docx").write_text("mine"), "no pwavedb report"),
        (lambda f: (f / "paper-docx-files/table-1-ages.csv").write_text("mine"), "changed since"),
        (lambda f: (f / "paper-docx-files/table-1-years.csv").write_text("mine"), "did not write"),
    ],
)
@pytest.mark.usefixtures("undrawn")
def test_nothing_that_a_person_wrote_is_replaced(small, tmp_path, work, said):
    write_paper(small, tmp_path, AGES)
    work(tmp_path)
    (tmp_path / "plan.toml").write_text(plan := AGES.replace("Ages", "Years"))
    before = snapshot(tmp_path)
    with pytest.raises(PwavedbError, match=said):
        write_paper(small, tmp_path, plan)
    assert snapshot(tmp_path) == before


@pytest.mark.parametrize("earlier", [True, False])
@pytest.mark.usefixtures("undrawn")
def test_a_failure_at_the_last_step_leaves_everything_as_it_was(
    small, tmp_path, monkeypatch, earlier
):
    if earlier:
        write_paper(small, tmp_path, AGES)
    (tmp_path / "plan.toml").write_text(plan := AGES.replace("Ages", "Years"))
    before, move = snapshot(tmp_path), Path.replace

    def unless_open_in_word(source, target):
        if target.name == "paper.docx":
            raise PermissionError(13, "Permission denied")
        return move(source, target)

    monkeypatch.setattr(Path, "replace", unless_open_in_word)
    with pytest.raises(PwavedbError, match=r"paper\.docx: cannot write it"):
        write_paper(small, tmp_path, plan)
    assert snapshot(tmp_path) == before
