import gc
import os
import shutil
from pathlib import Path
from unittest import mock

import pytest
from hypothesis import settings

from pwavedb.platform.store.database import Database
from pwavedb.platform.study import Study

# Tests run side by side, and idle BLAS threads would spin.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.setdefault("OMP_NUM_THREADS", "1")

# With so many libraries loaded, each full collection takes a noticeable time.
gc.set_threshold(50_000)

settings.register_profile("quick", derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile("quick")

SHARED = Path(__file__).resolve().parents[2] / "shared"
TESTS_OF_CREATING = ("tests/store/test_study_file", "tests/test_plugins")


def pytest_sessionstart(session):
    """Compile the kernels once, or each of xdist's workers would."""
    if session.config.getoption("numprocesses", None):
        from pwavedb.analysis.pipeline import analyze_recording
        from pwavedb.analysis.simulation.resting import simulate_rest

        analyze_recording(simulate_rest().ecg)


@pytest.fixture(scope="session", autouse=True)
def studies_start_as_copies(tmp_path_factory):
    """To run the migrations for every new study would take two minutes in all."""
    empty, create = Database(tmp_path_factory.mktemp("empty") / "s.duckdb"), Database._create
    create(empty)

    def copy_or_create(database):
        if os.environ["PYTEST_CURRENT_TEST"].startswith(TESTS_OF_CREATING):
            create(database)
        else:
            database.path.parent.mkdir(parents=True, exist_ok=True)
            shutil.copyfile(empty.path, database.path)

    with mock.patch.object(Database, "_create", copy_or_create):
        yield


@pytest.fixture(scope="session")
def analysed_case7(tmp_path_factory):
    from support.files import write_simulated  # It loads numpy, which must follow the limits above.

    folder = tmp_path_factory.mktemp("case7")
    study = Study(folder / "study.duckdb")
    study.ingest_recordings(write_simulated(folder, "case7", 1))
    study.analyze(jobs=1)
    return study


@pytest.fixture
def one(analysed_case7, tmp_path):
    """An analysed study of the one patient case7, which a test may change."""
    return Study(shutil.copy(analysed_case7.path, tmp_path))


def skip_outside_ci(reason):
    if os.environ.get("CI"):
        pytest.fail(f"{reason}, and CI may not skip")
    pytest.skip(reason)


@pytest.fixture(scope="session")
def shared():
    """The folder of real recordings and the scorer, beside the checkout."""
    if not (SHARED / "data").is_dir():
        skip_outside_ci("the real recordings in ../shared/data are absent")
    return SHARED


@pytest.fixture(scope="session")
def chromium():
    """The path of the system's Chromium."""
    path = shutil.which("chromium") or shutil.which("chromium-browser")
    if path is None:
        skip_outside_ci("Chromium is not on PATH")
    return path


@pytest.fixture(scope="session")
def nginx():
    """The path of the system's nginx."""
    path = shutil.which("nginx") or shutil.which("nginx", path="/usr/sbin")
    if path is None:
        skip_outside_ci("nginx is not installed")
    return path
