"""The docs are held against the product, and their examples are run."""

import os
import re
import runpy
import shlex
import shutil
import subprocess
import sys
import zipfile
from pathlib import Path

import h5py
import polars as pl
import pytest
import wfdb

from pwavedb.platform.demo import build_demo
from pwavedb.platform.statistics.listing import STATISTICS
from pwavedb.platform.study import Study
from pwavedb.platform.team.config import read_team
from support.files import COMMAND, all_commands, invoke
from support.papers import word_tables

pytestmark = pytest.mark.slow
ROOT = Path(__file__).parents[1]
PAGES = {
    path: path.read_text()
    for path in [*ROOT.glob("*.md"), *ROOT.glob("*/*.md")]
    if path.parent.name[0] != "."
}


def page(name):
    return PAGES[ROOT / "docs" / f"{name}.md"]


def blocks(name, language):
    return re.findall(rf"```{language}\n(.*?)```", page(name), re.S)


def run_script(script, folder):
    programs = {"pwavedb": COMMAND, "python": [sys.executable]}
    defined = [f'{name}() {{ {shlex.join(words)} "$@"; }}' for name, words in programs.items()]
    environment = {name: value for name, value in os.environ.items() if name != "PWAVEDB_DB"}
    command = ["sh", "-ec", "\n".join([*defined, script])]
    return subprocess.check_output(command, cwd=folder, env=environment, text=True)


def test_every_command_and_option_has_help_and_docs():
    found = {f"pwavedb {name}": command for name, command in all_commands().items()}
    assert "pwavedb stats logit" in found
    everything = "".join(text for path, text in PAGES.items() if path.parent.name == "docs")
    for name, command in found.items():
        assert command.help, name
        assert f"`{name}" in page("commands")
        takes_db = any("--db" in parameter.opts for parameter in command.params)
        assert takes_db or name == "pwavedb serve", name
        for parameter in command.params:
            assert parameter.help, (name, parameter.name)
            if parameter.opts[0].startswith("--"):
                spellings = "|".join(parameter.opts + parameter.secondary_opts)
                assert re.search(rf"({spellings})(?![\w-])", everything), parameter.opts


def test_the_docs_name_every_statistic_and_no_method_that_study_lacks():
    named = set(re.findall(r"`(\w+)\(", "".join(re.findall(r"^\|.*?\|", page("python"), re.M))))
    assert set(STATISTICS) <= named
    assert [name for name in named - {"Study"} if not hasattr(Study, name)] == []


def test_the_feature_dictionary_is_the_products():
    written = runpy.run_path(ROOT / "docs/update_features.py")["page"]()
    assert page("features") == written, "run python docs/update_features.py"


def test_every_link_leads_to_a_file_and_its_heading():
    for path, text in PAGES.items():
        for target, heading in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", text):
            linked = (path.parent / target).resolve() if target else path
            assert linked.exists(), (path.name, target)
            if heading:
                titles = re.findall(r"^#+ (.*)", PAGES[linked], re.M)
                slugs = [
                    re.sub(r"[^\w -]", "", title).lower().replace(" ", "-") for title in titles
                ]
                assert heading in slugs, (path.name, target, heading)


def test_the_readme_lists_every_page():
    readme = PAGES[ROOT / "README.md"]
    assert [path.name for path in ROOT.glob("docs/*.md") if f"docs/{path.name}" not in readme] == []


def test_the_administrators_config_is_valid(tmp_path):
    (tmp_path / "team.toml").write_text(*blocks("administrators", "toml"))
    assert read_team(tmp_path / "team.toml").reviewers.addresses == ("reviewer@example.org",)


@pytest.fixture(scope="module")
def practised(tmp_path_factory):
    """A folder in which the staff's guide was followed, with a smaller demo for its first line."""
    folder = tmp_path_factory.mktemp("guide")
    first, *script = "".join(blocks("staff", "sh")).splitlines()
    build_demo(
        folder / first.split()[-1], af_patients=24, athletes=0, rhythm_patients=0, duration_s=20
    )
    run_script("\n".join(script), folder)
    return folder


def test_the_staff_guide_ends_with_an_analysed_corrected_study(practised):
    study = Study(practised / "study.duckdb")
    [cohort] = study.status()
    assert (cohort.patients, cohort.analysed) == (23, 23)
    assert study.sql("SELECT age FROM patient_table WHERE patient_id = 'AF001'").item() == 63


def test_every_table_is_listed_and_the_analysts_examples_run(practised, monkeypatch):
    monkeypatch.chdir(practised)
    tables = Study().sql("SHOW TABLES")["name"]
    assert [table for table in tables if f"`{table}`" not in page("tables")] == []
    assert len(blocks("analysts", "sql")) >= 5
    for query in blocks("analysts", "sql"):
        assert Study().sql(query).height, query
    names = {}
    for script in blocks("analysts", "python") + blocks("python", "python"):
        exec(script, names)
    assert len(names["patients"]) == 23
    assert set(names["models"].table["feature"]) == {"ed"}


def test_every_report_on_the_demo_says_that_it_is_simulated(practised):
    for command in (
        ["status"],
        ["sql", "SELECT 1"],
        ["stats", "table1", "--by", "af_type"],
        ["stats", "compare", "--by", "af_type", "--format", "csv"],
        ["stats", "logit", "--outcome", "af_type", "--event", "persistent", "--feature", "ed_II"],
    ):
        result = invoke(*command, "--db", practised / "practice/demo.duckdb")
        assert (result.exit_code, "is simulated" in result.output) == (0, True), command


def test_the_demo_refuses_a_real_study(practised):
    before = (practised / "study.duckdb").read_bytes()
    result = invoke("demo", "--no-app", "--db", practised / "study.duckdb")
    assert (result.exit_code, "holds a real study" in result.stderr) == (1, True)
    assert (practised / "study.duckdb").read_bytes() == before


@pytest.mark.full
def test_the_tutorial_runs_on_samitrop_in_the_layout_of_its_published_files(shared, tmp_path):
    halves = [shared / "data" / name for name in ("samitrop", "samitrop_validation")]
    sheets = [pl.read_csv(half / "labels.csv") for half in halves]
    pl.concat(sheets).write_csv(tmp_path / "exams.csv")
    records = [
        half / str(exam)
        for half, sheet in zip(halves, sheets, strict=True)
        for exam in sheet["exam_id"]
    ]
    with h5py.File(tmp_path / "exams.hdf5", "w") as file:
        tracings = file.create_dataset("tracings", (len(records), 4096, 12), "f8")
        for row, record in enumerate(records):
            samples = wfdb.rdrecord(record).p_signal
            first = (4096 - len(samples)) // 2
            tracings[row, first : first + len(samples)] = samples
    with zipfile.ZipFile(tmp_path / "exams.zip", "w") as archive:
        archive.write(tmp_path / "exams.hdf5", "exams.hdf5")
    (tmp_path / "exams.hdf5").unlink()

    shutil.copy(ROOT / "examples/samitrop.toml", tmp_path)
    printed = run_script("".join(blocks("tutorial", "sh")), tmp_path)
    [quoted] = re.findall(r"ratio is (\S+) \(95 % interval (\S+) to (\S+)\)", page("tutorial"))
    assert "{} ({}, {})".format(*quoted) in printed
    assert quoted[0] in (tmp_path / "report.html").read_text()
    _, *rows = re.findall(r"^\| (.*) \|$", page("tutorial"), re.M)
    in_the_paper = [row[:4] for table in word_tables(tmp_path / "paper.docx") for row in table]
    assert len(rows) >= 3
    assert [row for row in rows if row.split(" | ") not in in_the_paper] == []
