"""The example plans run on the demo. tests/test_docs.py runs that of the tutorial."""

import re
from pathlib import Path

import pytest

from pwavedb import Study
from pwavedb.platform.report.plan_file import read_plan
from support.papers import beside, unrounded, word_tables, word_text

ROOT = Path(__file__).parents[2]
pytestmark = pytest.mark.slow


@pytest.mark.full
def test_the_manuals_plan_has_no_mistake(demo, tmp_path):
    [plan] = re.findall(r"```toml\n(.*?)```", (ROOT / "docs/plans.md").read_text(), re.S)
    (tmp_path / "plan.toml").write_text(plan)
    entries = read_plan(demo, tmp_path / "plan.toml").parts[None]
    assert [entry.options.command for entry in entries] == ["flow", "table1", "logit"]


@pytest.mark.full
def test_the_af_paper(demo, tmp_path):
    study = Study(demo.path)
    path = study.report(tmp_path / "af.docx", plan=ROOT / "examples/af_paper.toml")
    assert word_tables(path)[0][0][2:4] == ["Paroxysmal (n = 9)", "Persistent (n = 3)"]
    direct = study.compare("af_type", cohort="simulated_af", features=["ed", "si"]).table
    assert unrounded(path, 2)["p"].to_list()[: direct.height] == direct["p"].to_list()
    assert "Laureanti" in word_text(path)
    assert "Cabasson" not in word_text(path)


@pytest.mark.full
def test_the_athlete_paper(demo, tmp_path):
    study = Study(demo.path)
    path = study.report(tmp_path / "athletes.docx", plan=ROOT / "examples/athlete_paper.toml")
    assert [row[0] for row in word_tables(path)[2][1:]] == ["PR slope", "RR slope", "both"]
    assert "Cabasson" in word_text(path)
    assert not any(b"athlete-0" in file.read_bytes() for file in beside(path).values())
