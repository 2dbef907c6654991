"""Reads every table and view of the demo study, and its samples, with nothing but duckdb."""

import sys

import duckdb

EMPTY_IN_THE_DEMO = (
    *("activations", "atrial_onsets", "analysis_warnings", "covariate_history", "visit_covariates"),
    *("audit_trail", "review_acceptances", "review_decisions", "second_readings"),
    *("backups", "carried_covariates", "codebook_rules", "confirmed_gains", "withdrawn_ids"),
)

with duckdb.connect(sys.argv[1], read_only=True) as study:
    for (name,) in study.execute("SHOW TABLES").fetchall():
        rows = study.execute(f"SELECT * FROM {name} LIMIT 1000").fetchall()
        assert rows or name in EMPTY_IN_THE_DEMO, name
    found = study.execute("SELECT count(mv) FROM signal(1, 'II')").fetchone()
    stated = study.execute(
        "SELECT sample_count FROM channels WHERE recording_id = 1 AND lead = 'II'"
    ).fetchone()
    assert found == stated, (found, stated)
print(f"DuckDB {duckdb.__version__} reads the study.")
