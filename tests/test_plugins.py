"""Plug-ins are really installed here, into a folder that each command then has on its path."""

import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from pwavedb import Study
from pwavedb.analysis.simulation.resting import simulate_rest
from support.files import run, write_simulated
from support.plugins import write_plugin

EXAMPLE = Path(__file__).parents[1] / "examples/qrs_plugin"
pytestmark = pytest.mark.slow


@pytest.fixture
def study(tmp_path):
    study = Study(tmp_path / "s.duckdb")
    study.ingest_recordings(write_simulated(tmp_path, "a", seed=1))
    return study


def with_plugins(folder, study, *arguments):
    result = run(*arguments, "--db", study.path, env=os.environ | {"PYTHONPATH": str(folder)})
    assert result.returncode == 0, result.stderr
    return result


def value(study, feature):
    query = "SELECT value, reason FROM recording_features WHERE feature = ? AND lead = 'all'"
    return study.sql(query, [feature]).row(-1)


@pytest.mark.full
def test_the_example_installs_reads_its_format_and_reaches_the_report(study, tmp_path):
    assert sum(len(path.read_text().splitlines()) for path in EXAMPLE.glob("*.*")) < 40
    site, source = tmp_path / "site", shutil.copytree(EXAMPLE, tmp_path / "source")
    pip = [sys.executable, "-m", "pip", "install", "-q", "--target"]
    subprocess.run([*pip, site, source], check=True)
    truth = simulate_rest(duration_s=20, leads=("I", "II"))
    np.savez(tmp_path / "b.npz", mv=truth.ecg.samples, fs_hz=truth.ecg.fs_hz, leads=["i", "ii"])
    with_plugins(site, study, "ingest", "recordings", tmp_path / "b.npz")
    with_plugins(site, study, "analyze", "--jobs", 2)
    assert 70 < value(study, "qrs_width")[0] < 120
    assert study.sql("SELECT max(format) FROM recordings WHERE name = 'b'").item().endswith("1.0)")
    plugins = json.loads(study.sql("SELECT plugins FROM runs").item())
    assert plugins == {"features": {"qrs": "1.0"}, "formats": {"npz": "1.0"}}
    with_plugins(site, study, "report", tmp_path / "r.html")
    report = (tmp_path / "r.html").read_text()
    assert ("QRS complex" in report, "QRS duration was the median." in report) == (True, True)


@pytest.mark.full
def test_a_new_version_is_analysed_again_and_an_uninstalled_one_keeps_its_values(study, tmp_path):
    study.analyze()
    for version in (1, 2):
        site = write_plugin(
            tmp_path / f"v{version}", "mine", f"yield 'mine_x', 'all', {version}", version
        )
        assert "waiting" in with_plugins(site, study, "status").stderr
        assert with_plugins(site, study, "analyze").stdout.startswith("1 recording analysed")
        assert value(study, "mine_x") == (version, None)
    assert (study.analyze().analysed, value(study, "mine_x")) == (0, (2, None))


def test_a_faulty_plugin_gives_null_with_the_reason_and_spoils_nothing(study, tmp_path):
    study.analyze()
    expected, site = value(study, "p_duration"), tmp_path / "site"
    write_plugin(site, "raises", "yield 'raises_x', 'all', 1; 1 / 0")
    write_plugin(site, "scribbles", "recording.ecg.samples[:] = 0; yield 'scribbles_x', 'all', 1")
    write_plugin(site, "silent", "return []")
    write_plugin(site, "sound", "yield 'sound_x', 'all', recording.ecg.samples.std()")
    write_plugin(site, "clinical", "return []")
    write_plugin(site, "broken", "syntax error")
    messages = with_plugins(site, study, "analyze").stderr
    assert "broken 1 is not used: SyntaxError" in messages
    assert "the name 'clinical' is taken" in messages
    failure = "the plug-in raises failed (ZeroDivisionError: division by zero)"
    assert value(study, "raises_x") == (None, failure)
    assert "read-only" in value(study, "scribbles_x")[1]
    assert "no value and no reason" in value(study, "silent_x")[1]
    assert value(study, "sound_x")[0] > 0.05
    assert value(study, "p_duration") == expected
