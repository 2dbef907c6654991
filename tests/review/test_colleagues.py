"""What one reviewer may do to another's work, and who can be a second reader."""

import time

import pytest
from typer.testing import CliRunner

from pwavedb.cli.main import cli
from pwavedb.platform.errors import PwavedbError
from pwavedb.platform.review.queue import Reservations
from pwavedb.platform.types import Team

BOUNDS = {"p_bounds_ms": (2, 130), "reason": "longer"}
CONFIG = """
study = "study.duckdb"
url = "http://127.0.0.1:8501"
provider = {discovery_url = "https://provider.invalid/", client_id = "pwavedb"}
viewers = {addresses = ["viewer@example.org"], groups = ["cardiology"]}
reviewers = {addresses = ["Maria@example.org"], groups = ["readers"]}
blinded_reviewers.addresses = ["core-lab@example.org"]
"""


@pytest.fixture
def study(one):
    return one


def read_second(study, name):
    study.second_reading(name, size=1)
    reader = study.second_reader(name)
    reader.store(reader.next_unread(), "sinus", (50, 160))


def test_a_second_reader_has_no_hand_in_the_first_reading(study):
    first = study.review(1, "exclude_stretch", stretch_s=(0, 1), reason="noise", author="first")
    read_second(study, "second")
    before = study.sql("FROM audit_trail ORDER BY ALL")
    for change in (
        lambda: study.review(1, "move_p_bounds", **BOUNDS, author="Second"),
        lambda: study.undo_review(first, author="second"),
        lambda: study.accept(1, author="second"),
        lambda: study.take_back(1, author="second"),
    ):
        with pytest.raises(PwavedbError, match="second reader of this recording"):
            change()
    assert study.sql("FROM audit_trail ORDER BY ALL").equals(before)


@pytest.mark.full
@pytest.mark.parametrize(
    ("stored", "pairs"),
    [
        ("review_decisions SET reason = 'unchanged'", 1),
        ("review_decisions SET decided_by = 'second'", 0),
        ("review_acceptances SET accepted_by = 'second'", 0),
    ],
)
def test_a_stored_first_reading_that_the_second_reader_shaped_does_not_count(study, stored, pairs):
    read_second(study, "second")
    study.review(1, "move_p_bounds", **BOUNDS, author="first")
    study.accept(1, author="first")
    with study.database.write() as connection:
        connection.execute(f"UPDATE {stored}")
    table = study.agreement(readers=True).table
    assert set(table.filter(first="first reader")["n"]) == {pairs}


def test_taking_back_ends_nobody_elses_acceptance(study):
    study.accept(1, author="a")
    study.review(1, "move_p_bounds", **BOUNDS, author="b")
    with pytest.raises(PwavedbError, match="in the queue already"):
        study.take_back(1, author="a")
    study.accept(1, author="b")
    with pytest.raises(PwavedbError, match="stands is by b"):
        study.take_back(1, author="a")
    assert study.review_queue().rows()["accepted_by"].to_list() == ["b"]
    study.take_back(1, author="a", accepted_by="b")
    assert study.review_queue().rows()["accepted_by"].to_list() == [None]


def test_an_accepted_recording_is_free_once_it_comes_back_and_no_sooner(study):
    def listed():
        return study.review_queue().rows().select("recording_id", "acceptances").rows()

    reservations, a_moment_old = Reservations(), listed()
    assert reservations.first_free("a", a_moment_old) == 1
    study.accept(1, author="a")
    assert reservations.first_free("b", a_moment_old) is None
    study.take_back(1, author="a")
    assert [reservations.first_free(name, listed()) for name in "ba"] == [1, None]


@pytest.fixture
def team(study, tmp_path):
    (tmp_path / "team.toml").write_text(CONFIG)
    team = Team(tmp_path / "team.toml")
    team.start()
    for sub, name, group in (("7", "ada", "readers"), ("8", "bo", "cardiology")):
        claims = {"sub": sub, "iat": time.time(), "email": f"{name}@example.org"}
        team.admit(team.sign_in(claims | {"groups": [group, "a private matter"]}))
    return team


def draw(study, *arguments):
    return CliRunner().invoke(
        cli, ["second-reading", *arguments, "--size", "1", "--db", str(study.path)]
    )


@pytest.mark.parametrize(
    ("typed", "words"),
    [
        ("maria@exmaple.org", "Did you mean maria@example.org?"),
        ("viewer@example.org", "is no reviewer"),
        ("bo@example.org", "is no reviewer"),
        ("newcomer@example.org", "must sign in once"),
    ],
)
def test_nothing_is_drawn_for_someone_who_would_not_get_it(study, team, typed, words):
    result = draw(study, typed)
    assert (result.exit_code, words in result.stderr) == (1, True)
    assert study.sql("FROM second_readings").is_empty()


@pytest.mark.parametrize(
    ("typed", "name"),
    [
        ("MARIA@example.org ", "maria@example.org"),
        ("core-lab@example.org", "core-lab@example.org"),
        ("ada@example.org", "ada@example.org (7)"),
        ("ada@example.org (7)", "ada@example.org (7)"),
    ],
)
def test_a_reader_is_known_by_address_or_by_the_name_in_the_app(study, team, typed, name):
    assert study.reader_named(typed) == name


def test_someone_admitted_by_group_gets_the_sample(study, team, tmp_path):
    assert "drawn for ada@example.org (7)" in draw(study, "ada@example.org").stdout
    assert study.second_reader("ada@example.org (7)").count_unread() == 1
    assert "only for 'ada@example.org (7)'" in draw(study, "ida@example.org", "--cancel").stderr
    assert "private" not in (tmp_path / "study.duckdb-team.json").read_text()


def test_the_reader_must_be_one_person_and_a_reviewer_today(study, team, tmp_path):
    namesake = {"sub": "9", "iat": time.time(), "email": "ada@example.org", "groups": ["readers"]}
    team.admit(team.sign_in(namesake))
    with pytest.raises(PwavedbError, match=r"\(7\) or ada@example.org \(9\)"):
        study.reader_named("ada@example.org")
    (tmp_path / "team.toml").write_text(CONFIG.replace("readers", "others"))
    with pytest.raises(PwavedbError, match="is no reviewer"):
        study.reader_named("ada@example.org (7)")


def test_before_the_study_is_served_an_address_needs_the_config(study, tmp_path):
    assert "--config" in draw(study, "maria@example.org").stderr
    (config := tmp_path / "team.toml").write_text(CONFIG)
    assert draw(study, "maria@example.org", "--config", str(config)).exit_code == 0
