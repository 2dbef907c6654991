import numpy as np
import pytest
import vl_convert

from pwavedb import Study
from pwavedb.platform.statistics.result import Result
from support.cohorts import AWKWARD_LEVELS, AWKWARD_NAMES, add_visit, build_study, paper_like

COUNT = 90


@pytest.fixture
def undrawn(monkeypatch):
    """Drawing takes most of a small report's time, and these tests read its words."""
    dot = vl_convert.svg_to_png('<svg xmlns="http://www.w3.org/2000/svg" width="9" height="9"/>')
    monkeypatch.setattr(Result, "image", lambda *_, **__: dot)


@pytest.fixture(scope="session")
def known():
    """Covariates with a follow-up, in which the P duration of all leads foretells death."""
    covariates, features = paper_like(COUNT, leads=("II", "V5"))
    random = np.random.default_rng(1)
    features["p_duration", "V5"] = random.normal(110, 12, COUNT)
    lifetime = random.exponential(600 * np.exp((115 - features["p_duration", "all"]) / 15))
    seen = random.uniform(400, 1200, COUNT)
    covariates |= {"days": np.minimum(lifetime, seen), "died": lifetime < seen}
    return covariates, features


@pytest.fixture(scope="session")
def study(tmp_path_factory, known):
    """Its ids and its folder can be searched for. Two patients share a recording."""
    path = tmp_path_factory.mktemp("secret-folder") / "study.duckdb"
    database = build_study(path, *known, ids=[f"SECRET{n:02}" for n in range(COUNT)])
    build_study(path, {"age": [61.0]}, ids=["SECRET-unrecorded"])
    with database.write() as connection:
        connection.execute("UPDATE recordings SET samples_checksum = 1 WHERE recording_id = 2")
    return Study(path)


@pytest.fixture(scope="session")
def awkward(tmp_path_factory):
    """A simulated study with two visits, whose every name could be mistaken for code."""
    leads = "II", "<b>'x\"</b>"
    plain, features = paper_like(40, leads=leads)
    groups = np.array(AWKWARD_LEVELS)[(plain["af_type"] == "persistent").astype(int)]
    ids = [f"=<i>{index:02}</i>'" for index in range(40)]
    path = tmp_path_factory.mktemp("awkward") / "it's a $tudy.duckdb"
    covariates = {AWKWARD_NAMES[0]: groups, "bell\a": plain["sex"]}
    database = build_study(path, covariates, ids=ids, cohort="O'Neil", simulated=True)
    add_visit(database, ids, "pre $1", features)
    add_visit(database, ids, "-post", paper_like(40, seed=1, leads=leads)[1])
    return Study(path)
