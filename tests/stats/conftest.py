import numpy as np
import pytest

from support.cohorts import AWKWARD_LEVELS, AWKWARD_NAMES, add_visit, build_study, paper_like


@pytest.fixture(scope="session")
def awkward_study(tmp_path_factory):
    """A simulated study with two visits, whose every name could be mistaken for code."""
    group, number, site = AWKWARD_NAMES
    plain, features = paper_like(40, leads=("II", "<b>'x\"</b>"))
    covariates = {
        group: np.array(AWKWARD_LEVELS)[(plain["af_type"] == "persistent").astype(int)],
        number: [*plain["age"][:-1].tolist(), ">89"],
        site: np.where(plain["sex"] == "F", "-a=b", "@c"),
    }
    ids = [f"=<i>{index:02}</i>'" for index in range(40)]
    path = tmp_path_factory.mktemp("awkward") / "it's a $tudy.duckdb"
    database = build_study(path, covariates, ids=ids, cohort="O'Neil", simulated=True)
    add_visit(database, ids, "pre $1", features)
    add_visit(database, ids, "-post", paper_like(40, seed=1, leads=("II", "<b>'x\"</b>"))[1])
    return database
