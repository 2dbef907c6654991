import shutil

import pytest

from pwavedb.platform.demo import build_demo
from pwavedb.platform.store.database import Database
from support.cohorts import build_study, paper_like
from support.pages import App


@pytest.fixture(scope="session")
def demo(tmp_path_factory):
    """A small demo study, which no test may change."""
    path = tmp_path_factory.mktemp("demo") / "demo.duckdb"
    return build_demo(path, af_patients=12, athletes=6, duration_s=30).database


@pytest.fixture
def demo_copy(demo, tmp_path):
    return Database(shutil.copy(demo.path, tmp_path / "copy.duckdb"))


@pytest.fixture(scope="session")
def known():
    """The covariates and features that went into `cohort`."""
    return paper_like(120, leads=("I", "II"))


@pytest.fixture(scope="session")
def cohort(tmp_path_factory, known):
    return build_study(tmp_path_factory.mktemp("cohort") / "study.duckdb", *known)


@pytest.fixture
def open_app(monkeypatch):
    def start(database, page=None, *, read_only=False):
        monkeypatch.setenv("PWAVEDB_DB", str(database.path))
        monkeypatch.setenv("PWAVEDB_READ_ONLY", "1" if read_only else "")
        return App().go(page) if page else App()

    return start
