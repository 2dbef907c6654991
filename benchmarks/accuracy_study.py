"""The marks that ingest and analyze store, with the released weights and with held-out ones."""

import tempfile
from collections import defaultdict
from pathlib import Path
from unittest import mock

import numpy as np
import polars as pl

from pwavedb.analysis.delineation import weights
from pwavedb.platform.study import Study

RELEASED = Path(weights.__file__).with_name("weights.npz")
FOLDS = sorted(Path(__file__).with_name("accuracy_folds").glob("*.npz"))
VARIANTS = {
    "wavelet": '[delineation]\np_method = "wavelet"\n',
    "two strongest leads": '[delineation]\nr_leads = "two_strongest"\n',
}
BY_BEAT = """
    SELECT name AS record, r_s, p_onset_s, p_peak_s, p_offset_s
    FROM beats JOIN recordings USING (recording_id) ORDER BY name, beat
"""
# A beat counts in every lead, also in one that was left out and so has no row in beat_leads.
BY_LEAD = """
    SELECT name AS record, lead, r_s, l.p_onset_s, l.p_peak_s, l.p_offset_s
    FROM beats JOIN recordings USING (recording_id)
    CROSS JOIN (SELECT DISTINCT lead FROM beat_leads WHERE lead NOT LIKE 'PC%')
    LEFT JOIN beat_leads l USING (recording_id, beat, lead) ORDER BY name, lead, beat
"""


def stored_marks(name: str, folder: Path, work: Path, variants: dict[str, str]) -> dict[str, Path]:
    """Write a file of marks for each row of the table. The held-out row comes first."""
    headers = sorted(folder.glob("*.hea"))
    trained_on = {file: _records_of(file) for file in (RELEASED, *FOLDS)}
    held_out = defaultdict(list)
    for header in headers:
        unseen = (file for file in trained_on if f"{name}/{header.stem}" not in trained_on[file])
        held_out[next(unseen)].append(header)
    seen = len(headers) - len(held_out.get(RELEASED, []))
    runs = {"pwavedb, held out": (held_out, "")}
    if seen:
        label = f"pwavedb as released, trained on {seen} of these {len(headers)} records"
        runs[label] = ({RELEASED: headers}, "")
    runs |= {f"pwavedb, {key}, held out": (held_out, text) for key, text in variants.items()}

    query = BY_LEAD if name == "ludb" else BY_BEAT
    paths = {label: work / f"{name}-{number}.csv" for number, label in enumerate(runs)}
    for label, (groups, config) in runs.items():
        parts = [_analyse(group, file, config, query) for file, group in groups.items()]
        pl.concat(parts).write_csv(paths[label])
    return paths


def _records_of(file: Path) -> set[str]:
    with np.load(file) as stored:
        return set(stored["records"].tolist())


def _analyse(headers: list[Path], weights_file: Path, config: str, query: str) -> pl.DataFrame:
    with weights_file.open("rb") as file:
        layers = weights.read(file)
    with tempfile.TemporaryDirectory() as scratch:
        settings = Path(scratch, "settings.toml")
        settings.write_text(config)
        study = Study(Path(scratch, "study.duckdb"))
        study.ingest_recordings(headers)
        # One job runs in this process, where the weights can be exchanged.
        with mock.patch.object(weights, "load", return_value=layers) as load:
            study.analyze(jobs=1, config=settings)
        if not load.called:
            raise RuntimeError(f"The analysis did not use {weights_file}.")
        return study.sql(query)
