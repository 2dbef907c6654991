"""A plan file: what it runs, what it shares, and how its mistakes are told."""

import re
from dataclasses import replace
from hashlib import sha256

import numpy as np
import pytest

from pwavedb import Study
from pwavedb.platform.errors import PwavedbError
from pwavedb.platform.report.plan import Entry, declared
from pwavedb.platform.report.plan_file import OF_AN_ENTRY, plan_text, read_plan
from pwavedb.platform.statistics.listing import STATISTICS, load_statistic
from pwavedb.platform.statistics.statistic import Statistic
from support.cohorts import AWKWARD_LEVELS, AWKWARD_NAMES, add_visit, build_study
from support.figures import captions, report_figures, report_tables, report_words, svg_words
from support.files import invoke
from support.papers import beside, unrounded, word_tables, word_text, write_paper

AGES = '[[entry]]\nstatistic = "table1"\ntitle = "Âge"\nvariables = ["age"]\n'
SURVIVAL = """
[[entry]]
statistic = "survival"
title = "Table 7. Death"
time = "days"
outcome = "died"
event = true
feature = "p_duration"
per = 10
"""


def entries_of(study, folder, text):
    (folder / "plan.toml").write_bytes(text.encode() if isinstance(text, str) else text)
    return read_plan(study.database, folder / "plan.toml").parts[None]


def mistakes_of(study, folder, text):
    with pytest.raises(PwavedbError, match="nothing was written") as refusal:
        write_paper(study, folder, text)
    assert [each.name for each in folder.iterdir()] == ["plan.toml"]
    return str(refusal.value).splitlines()[1:]


@pytest.mark.full
@pytest.mark.usefixtures("undrawn")
def test_entries_share_patients_labels_and_derived_variables(study, known, tmp_path):
    plan = """
        title = "Shared"
        where = ["age >= 55", "site = north", "site = south"]
        labels = { months = "Age in months" }
        derived = { months = "age * 12" }
        [[entry]]
        statistic = "table1"
        variables = "months"
        [[entry]]
        statistic = "table1"
        variables = "months"
        where = ["site = south", "sex = F"]
    """
    (tmp_path / "plan.toml").write_text(plan)
    path = tmp_path / "paper.docx"
    result = invoke("report", path, "--plan", tmp_path / "plan.toml", "--db", study.path)
    assert (result.exit_code, result.stdout) == (0, f"{path}\n")
    age, site, sex = (known[0][name] for name in ("age", "site", "sex"))
    included = (age >= 55) & (site != "west")
    for table, who in zip(
        word_tables(path), (included, included & (site == "south") & (sex == "F")), strict=False
    ):
        assert table[0][1] == f"Overall (N = {who.sum()})"
        assert table[1][0] == "Age in months"
        assert float(table[1][1].split()[0]) == pytest.approx(12 * np.median(age[who]), abs=0.5)
    assert "was derived as age * 12" in word_text(path)


@pytest.mark.full
@pytest.mark.usefixtures("undrawn")
def test_a_plan_gives_the_statistics_numbers_every_time_and_states_its_versions(study, tmp_path):
    path = write_paper(study, tmp_path, SURVIVAL)
    first = {name: file.read_bytes() for name, file in beside(path).items()}
    direct = study.survival("days", "died", "yes", features="p_duration", per=10).table
    assert unrounded(path, 1)["hazard_ratio"].to_list() == direct["hazard_ratio"].to_list()
    text = word_text(write_paper(study, tmp_path, SURVIVAL))
    assert {name: file.read_bytes() for name, file in beside(path).items()} == first
    assert f"version {study.data_version()}" in text
    assert f"plan.toml, SHA-256 {sha256(SURVIVAL.encode()).hexdigest()[:16]}" in text
    assert "Cox" in text.partition("\nMethods\n")[2]
    assert "logistic" not in text


@pytest.mark.full
def test_an_entry_chooses_its_tables_figures_columns_and_axes(study, tmp_path):
    choices = """
        tables = ["survival-groups", "main"]
        figures = "survival: p_duration_V5"
        omit = ["q"]
        axes.survival = ["Days since the ECG", ""]
        [[entry]]
        statistic = "flow"
        tables = []
        figures = []
    """
    html = write_paper(study, tmp_path, SURVIVAL + choices, "paper.html").read_text("utf-8")
    assert captions(html) == ["Death: By P duration, V5 (ms)", "Death"]
    heading = report_tables(html)[1][0]
    assert ("p" in heading, "q" in heading) == (True, False)
    [figure] = map(svg_words, report_figures(html))
    assert ("P duration, V5" in figure, "Days since the ECG" in figure) == (True, True)
    assert "Figure 1. Death" in report_words(html)


def test_every_mistake_is_told_at_once_by_its_entry_before_anything_runs(
    study, tmp_path, monkeypatch
):
    monkeypatch.setattr(Statistic, "run", None)
    plan = """
        titel = "A"
        where = "aeg > 1"
        labels = { dayz = "Days" }
        derived = { older = "agee + 1" }
        [[entry]]
        statistic = "survivl"
        [[entry]]
        statistic = "logit"
        title = "Odds"
        outcome = "af_type"
        event = "persistant"
        features = ["p_duratoin", "ed"]
        leads = "V55"
        ajust = "age"
        per = "ten"
        terms = 1
        reference = { site = "nroth" }
        figures = "forest-plt: ed"
        tables = "mian"
        [[entry]]
        statistic = "compare"
        by = "age"
        cut = "old"
        cohort = "defualt"
        visit = 2
        [[entry]]
        statistic = "linear"
        k = 3
        [[entry]]
        statistic = "compare"
        [[entry]]
        statistic = "cluster"
        k = 2.5
        slopes = "corners"
        [[entry]]
        statistic = "risk"
        outcome = "died"
        event = "yes"
        predictors = "age"
        save = "clinical.json"
        [[entry]]
        statistic = "validate"
        model = "clinicl.json"
    """
    expected = [
        "At the top, `titel`: There is no such key. Did you mean 'title'",
        "At the top, `where`: .*'aeg'.*Did you mean 'age'",
        "At the top, `labels`: .*'dayz'.*Did you mean 'days'",
        "At the top, `derived`: older cannot be derived.*'agee'.*Did you mean 'age'",
        r"Entry 1 \('survivl'\): .*Did you mean 'survival'",
        r"Entry 2 \('Odds'\), `event`: .*Did you mean 'persistent'",
        "Entry 2 .*`features`: .*Did you mean 'p_duration'",
        "Entry 2 .*`leads`: .*Did you mean 'V5'",
        "Entry 2 .*`ajust`: .*Did you mean 'adjust'",
        'Entry 2 .*`per`: It takes a number without quotes, and not "ten"',
        "Entry 2 .*`terms`: It takes true or false",
        "Entry 2 .*`reference`: .*Did you mean 'north'",
        "Entry 2 .*`figures`: .*Did you mean 'forest-plot'",
        "Entry 2 .*`tables`: .*Did you mean 'main'",
        "Entry 3 .*`cuts`: 'old' is no number",
        "Entry 3 .*`cohort`: .*Did you mean 'default'",
        "Entry 3 .*`visit`: There is no visit '2'",
        "Entry 4 .*`k`: linear does not take it",
        "Entry 4 .*: linear needs `outcome`",
        "Entry 5 .*: Name the groups with `by`, or two visits with `paired`",
        "Entry 6 .*`k`: It takes a whole number",
        "Entry 6 .*`slopes`: .*Did you mean 'corner'",
        "Entry 8 .*`models`: No earlier entry saves 'clinicl.json'.*Did you mean 'clinical.json'",
    ]
    told = mistakes_of(study, tmp_path, plan)
    assert [e for e in expected if not any(re.match(f"- {e}", line) for line in told)] == []
    assert len(told) == len(expected)


@pytest.mark.parametrize(
    ("plan", "said"),
    [
        ("", "Begin each table or figure with [[entry]]"),
        ('[[table]]\nstatistic = "flow"', "Begin each table or figure with [[entry]]"),
        ('by = "sex"\n' + AGES, "`by`: Only an [[entry]] takes it"),
        ('[[entry]]\ntitle = "A"', "It needs a `statistic`"),
        ('visit = 9\n[[entry]]\nstatistic = "mixed"', "At the top, `visit`: There is no visit '9'"),
        ('[[entry]]\nstatistic = "mixed"\nover = [1, 9]', "`over`: There is no visit '9'"),
        (
            '[[entry]]\nstatistic = "validate"\nmodel = "plan.toml"',
            "plan.toml is no risk model",
        ),
        ('[[entry]]\nstatistic = "risk"\nsave = "../a.json"', "`save`: Give a plain name"),
        (AGES + 'omit = "Mising"', "Did you mean 'Missing'"),
        (AGES + 'variable = "sex"', "It repeats `variables`"),
        (AGES + 'by = ["sex", "site"]', "It takes one value"),
        ('where = "sex = F"\n' + AGES + 'where = "sex = M"', "'sex = M' lies outside the plan's"),
        (AGES + 'where = "sex = \u2018F\u2019"', "It has curly quotes"),
        (AGES + 'where = "age > 500"', "Entry 1 ('Âge'): No patient is left"),
        (AGES + 'tables = "mian"', "Did you mean 'main'"),
        (AGES + 'figures = "forest"', "There is no figure 'forest'"),
        ('[[entry]]\nstatistic = "flow"\ntables = "left-out"', "needs --show-patients"),
    ],
)
def test_a_mistake_names_its_cause(study, tmp_path, plan, said):
    assert said in "\n".join(mistakes_of(study, tmp_path, plan))


@pytest.mark.parametrize("name", STATISTICS)
def test_each_name_in_any_statistics_options_is_checked(study, tmp_path, name):
    assert not declared(name).keys() & OF_AN_ENTRY.keys()
    keys = [
        key
        for key, each in declared(name).items()
        if each.option.metavar == "NAME" and "str" in str(each.type) and "Lit" not in str(each.type)
    ]
    plan = f'[[entry]]\nstatistic = "{name}"\n' + "".join(f'{key} = "zzz"\n' for key in keys)
    told = "\n".join(mistakes_of(study, tmp_path, plan))
    assert [key for key in keys if not re.search(f"`{key}`: .*zzz", told)] == []


@pytest.mark.parametrize("encoding", ["utf-8-sig", "cp1252", "utf-16"])
@pytest.mark.parametrize("ending", ["\r\n", "\r"])
def test_a_plan_reads_the_same_however_it_was_saved(study, tmp_path, encoding, ending):
    saved = AGES.replace("\n", ending).encode(encoding)
    assert entries_of(study, tmp_path, saved) == entries_of(study, tmp_path, AGES)


@pytest.mark.parametrize(
    ("line", "said"),
    [
        ("by = \u201csex\u201d", "curly quotes"),
        ('by\u00a0= "sex"', "no-break"),
        ("by = sex", "Text needs quotes"),
        ("cut = 6,5", "decimal point"),
        ('by = "C:\\models\\a.json"', "a path with /"),
    ],
)
def test_a_line_that_is_no_toml_is_named_with_its_cause(study, tmp_path, line, said):
    with pytest.raises(PwavedbError, match=f"line 5.*{said}"):
        entries_of(study, tmp_path, f"{AGES}{line}\n".encode("cp1252"))


def test_a_written_plan_reads_back_the_same_whatever_the_names(awkward, tmp_path):
    common = {"cohort": "O'Neil", "labels": {"bell\a": 'A "b"\\\x7f😀'}}
    own = {"outcome": AWKWARD_NAMES[0], "event": AWKWARD_LEVELS[0], "visit": "-post", "per": 0.1}
    made = [
        ("flow", {}),
        ("logit", own | {"keep_confounders": False, "features": ["ed"]}),
        ("compare", {"paired": ("pre $1", "-post")}),
    ]
    entries = [
        Entry(
            f'"{name}"\n',
            load_statistic(name).options(**common, **values),
            axes={load_statistic(name).figures[0]: ("x=", "")},
        )
        for name, values in made
    ]
    text = plan_text(entries)
    assert text.count("O'Neil") == 1
    assert [replace(each, name="") for each in entries_of(awkward, tmp_path, text)] == entries


def test_an_entry_may_leave_the_shared_visit(awkward, tmp_path):
    plan = """
        visit = "-post"
        [[entry]]
        statistic = "flow"
        [[entry]]
        statistic = "flow"
        visit = ""
        [[entry]]
        statistic = "compare"
        paired = ["pre $1", "-post"]
    """
    assert [e.options.visit for e in entries_of(awkward, tmp_path, plan)] == ["-post", None, None]


@pytest.mark.full
@pytest.mark.usefixtures("undrawn")
def test_a_model_is_that_of_an_earlier_entry_or_a_file_relative_to_the_plan(study, tmp_path):
    derive = """
        [[entry]]
        statistic = "risk"
        where = "sex = M"
        outcome = "died"
        event = "yes"
        predictors = "p_duration_all"
        bootstraps = 20
        save = "m.json"
    """
    validate = '[[entry]]\nstatistic = "validate"\nwhere = "sex = F"\nmodel = "{}"\n'
    (tmp_path / "m.json").write_text("another, which is left alone")
    path = write_paper(study, tmp_path, derive + validate.format("m.json"))
    model = beside(path)["m.json"]
    frozen, direct = model.read_bytes(), study.validate(models=str(model), where="sex = F")
    display = direct.display.drop("Note")
    rows = [display.columns, *map(list, display.rows())]
    assert rows in word_tables(path)
    write_paper(study, tmp_path, validate.format("paper-docx-files/m.json"))
    assert (rows in word_tables(path), model.read_bytes()) == (True, frozen)
    assert f"m.json, SHA-256 {sha256(frozen).hexdigest()[:16]}" in word_text(path)
    uploaded = replace(direct.options, models=f"m.json\n{frozen.decode()}")
    page = write_paper(study, tmp_path, plan_text([Entry("A", uploaded)]), "paper.html")
    assert rows in report_tables(html := page.read_text("utf-8"))
    assert "--model m.json --where" in report_words(html)


def test_a_plan_takes_no_option_that_it_would_ignore(study, tmp_path):
    with pytest.raises(PwavedbError, match="takes only --title"):
        write_paper(study, tmp_path, AGES, where="age > 60")


@pytest.mark.usefixtures("undrawn")
def test_no_paper_mixes_two_states_of_the_study(tmp_path, monkeypatch):
    database, run = build_study(tmp_path / "s.duckdb", {"age": [50, 60, 70]}), Statistic.run

    def and_then_change(statistic, database, options):
        if options.command == "table1":
            add_visit(database, ["P00000"], "1", {("p_duration", "all"): [100]})
        return run(statistic, database, options)

    monkeypatch.setattr(Statistic, "run", and_then_change)
    with pytest.raises(PwavedbError, match="The study changed"):
        write_paper(Study(database.path), tmp_path, AGES)
    assert not list(tmp_path.glob("paper*"))
