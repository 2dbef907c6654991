-- No foreign keys: DuckDB refuses to alter a table that one refers to. `pwavedb check` verifies the links.

CREATE TABLE schema_migrations (
    version INTEGER NOT NULL,
    name VARCHAR NOT NULL,
    applied_at TIMESTAMP NOT NULL
);
COMMENT ON TABLE schema_migrations IS 'The version ledger: a row for each migration applied to this study.';
COMMENT ON COLUMN schema_migrations.version IS 'The migration''s number. The highest is the format version.';
COMMENT ON COLUMN schema_migrations.name IS 'The migration''s file name.';
COMMENT ON COLUMN schema_migrations.applied_at IS 'When it was applied, in UTC.';

CREATE TABLE study (
    simulated BOOLEAN NOT NULL,
    data_version UUID NOT NULL,
    patient_table_checksum VARCHAR
);
INSERT INTO study VALUES (false, uuid(), NULL);
COMMENT ON TABLE study IS 'One row about the study as a whole.';
COMMENT ON COLUMN study.simulated IS 'True if the study holds simulated patients.';
COMMENT ON COLUMN study.data_version IS 'Changes with every write, so that cached results can be dropped.';
COMMENT ON COLUMN study.patient_table_checksum IS 'SHA-256 of the definition of patient_table, which is made anew when its columns change.';

CREATE TABLE patients (
    patient_id VARCHAR NOT NULL,
    cohort VARCHAR NOT NULL
);
COMMENT ON TABLE patients IS 'A row for each patient who has a recording or a covariate.';
COMMENT ON COLUMN patients.patient_id IS 'The patient''s id: text, unique in the study.';
COMMENT ON COLUMN patients.cohort IS 'The one cohort that the patient belongs to.';

CREATE TABLE recordings (
    recording_id INTEGER NOT NULL,
    patient_id VARCHAR NOT NULL,
    cohort VARCHAR NOT NULL,
    visit VARCHAR NOT NULL,
    name VARCHAR NOT NULL,
    protocol VARCHAR NOT NULL,
    fs_hz DOUBLE NOT NULL,
    duration_s DOUBLE NOT NULL,
    exercise_start_s DOUBLE,
    exercise_end_s DOUBLE,
    file_name VARCHAR NOT NULL,
    format VARCHAR NOT NULL,
    left_out VARCHAR[] NOT NULL,
    warnings VARCHAR[] NOT NULL,
    checksum VARCHAR NOT NULL,
    samples_checksum VARCHAR NOT NULL
);
COMMENT ON TABLE recordings IS 'A row for each recording.';
COMMENT ON COLUMN recordings.recording_id IS 'The recording''s number in this study.';
COMMENT ON COLUMN recordings.patient_id IS 'The patient who was recorded.';
COMMENT ON COLUMN recordings.cohort IS 'The patient''s cohort.';
COMMENT ON COLUMN recordings.visit IS 'The visit''s name; 1 unless one was given.';
COMMENT ON COLUMN recordings.name IS 'The file''s name without its extension.';
COMMENT ON COLUMN recordings.protocol IS 'rest or exercise.';
COMMENT ON COLUMN recordings.fs_hz IS 'Sampling rate of the fastest surface lead, in Hz.';
COMMENT ON COLUMN recordings.duration_s IS 'Length in seconds, gaps included.';
COMMENT ON COLUMN recordings.exercise_start_s IS 'Start of exercise in seconds, if the manifest gave it.';
COMMENT ON COLUMN recordings.exercise_end_s IS 'End of exercise in seconds, if the manifest gave it.';
COMMENT ON COLUMN recordings.file_name IS 'The source file''s name, without its folder.';
COMMENT ON COLUMN recordings.format IS 'The format of the source file.';
COMMENT ON COLUMN recordings.left_out IS 'Channels of the file that were not stored.';
COMMENT ON COLUMN recordings.warnings IS 'What the reader warned of.';
COMMENT ON COLUMN recordings.checksum IS 'SHA-256 of the channels: names, rates, calibration and samples.';
COMMENT ON COLUMN recordings.samples_checksum IS 'SHA-256 of the samples alone, to find one ECG filed twice.';

CREATE TABLE channels (
    recording_id INTEGER NOT NULL,
    position SMALLINT NOT NULL,
    lead VARCHAR NOT NULL,
    kind VARCHAR NOT NULL,
    fs_hz DOUBLE NOT NULL,
    sample_count BIGINT NOT NULL,
    gain DOUBLE NOT NULL,
    baseline DOUBLE NOT NULL,
    calibrated BOOLEAN NOT NULL,
    derived BOOLEAN NOT NULL,
    checksum VARCHAR NOT NULL
);
COMMENT ON TABLE channels IS 'A row for each stored channel of a recording.';
COMMENT ON COLUMN channels.recording_id IS 'The recording.';
COMMENT ON COLUMN channels.position IS 'The channel''s place in the recording, from 0.';
COMMENT ON COLUMN channels.lead IS 'The lead''s standard name (I, aVR, V1), else its own.';
COMMENT ON COLUMN channels.kind IS 'ecg for a surface lead, intracardiac for a catheter channel.';
COMMENT ON COLUMN channels.fs_hz IS 'Sampling rate in Hz.';
COMMENT ON COLUMN channels.sample_count IS 'Number of samples, missing ones included.';
COMMENT ON COLUMN channels.gain IS 'Stored units for each mV: mv = (stored - baseline) / gain.';
COMMENT ON COLUMN channels.baseline IS 'The stored value that means 0 mV.';
COMMENT ON COLUMN channels.calibrated IS 'False if the unit is unknown or the amplitudes contradict it.';
COMMENT ON COLUMN channels.derived IS 'True if the lead was computed from others, not measured.';
COMMENT ON COLUMN channels.checksum IS 'SHA-256 of the stored samples.';

-- Short lists let DuckDB pack the differences between samples, and read a stretch without its neighbours.
CREATE TABLE sample_blocks (
    recording_id INTEGER NOT NULL,
    position SMALLINT NOT NULL,
    first_sample BIGINT NOT NULL,
    integers INTEGER[],
    reals DOUBLE[]
);
COMMENT ON TABLE sample_blocks IS 'The source file''s own sample values, in blocks. Read them with signal(recording_id, lead).';
COMMENT ON COLUMN sample_blocks.recording_id IS 'The recording.';
COMMENT ON COLUMN sample_blocks.position IS 'The channel, as in the table channels.';
COMMENT ON COLUMN sample_blocks.first_sample IS 'The index of the block''s first sample, from 0.';
COMMENT ON COLUMN sample_blocks.integers IS 'The samples of a channel of whole numbers. A missing sample is NULL.';
COMMENT ON COLUMN sample_blocks.reals IS 'The samples of any other channel. A missing sample is NULL.';

-- The tables' columns are renamed first, or they would capture a caller's columns of the same name.
CREATE MACRO signal(recording_id, lead) AS TABLE
SELECT _index / _fs_hz AS time_s, (_stored - _baseline) / _gain AS mv, _calibrated AS calibrated
FROM (
    SELECT _fs_hz, _baseline, _gain, _calibrated,
        unnest(_samples) AS _stored,
        unnest(range(_first, _first + len(_samples))) AS _index
    FROM (
        SELECT b.recording_id AS _recording, c.lead AS _lead, c.fs_hz AS _fs_hz,
            c.baseline AS _baseline, c.gain AS _gain, c.calibrated AS _calibrated,
            b.first_sample AS _first, coalesce(b.reals, b.integers::DOUBLE[]) AS _samples
        FROM sample_blocks b
        JOIN channels c ON c.recording_id = b.recording_id AND c.position = b.position
    )
    WHERE _recording = recording_id AND lower(_lead) = lower(lead)
)
ORDER BY _index;
COMMENT ON MACRO TABLE signal IS 'A row for each sample of one lead: time_s, mv (NULL where missing), and calibrated. Where calibrated is false, mv is on the file''s own scale and may not be millivolts.';

CREATE TABLE runs (
    run_id INTEGER NOT NULL,
    started_at TIMESTAMP NOT NULL,
    finished_at TIMESTAMP,
    version VARCHAR NOT NULL,
    method_version INTEGER NOT NULL,
    settings VARCHAR NOT NULL
);
COMMENT ON TABLE runs IS 'A row for each analysis run.';
COMMENT ON COLUMN runs.run_id IS 'The run''s number.';
COMMENT ON COLUMN runs.started_at IS 'When it started, in UTC.';
COMMENT ON COLUMN runs.finished_at IS 'When it finished, in UTC; NULL while it runs or if it was interrupted.';
COMMENT ON COLUMN runs.version IS 'The version of pwavedb.';
COMMENT ON COLUMN runs.method_version IS 'The version of the methods. It rises whenever results would change.';
COMMENT ON COLUMN runs.settings IS 'Every setting that was used, as JSON.';

CREATE TABLE analyses (
    recording_id INTEGER NOT NULL,
    run_id INTEGER NOT NULL,
    error VARCHAR
);
COMMENT ON TABLE analyses IS 'A row for each analysed recording: the run that gave all of its stored results.';
COMMENT ON COLUMN analyses.recording_id IS 'The recording.';
COMMENT ON COLUMN analyses.run_id IS 'The run.';
COMMENT ON COLUMN analyses.error IS 'Why the analysis failed; NULL if it did not.';

CREATE TABLE features (
    feature VARCHAR NOT NULL,
    label VARCHAR NOT NULL,
    unit VARCHAR NOT NULL,
    definition VARCHAR NOT NULL,
    topic VARCHAR NOT NULL,
    pooling VARCHAR NOT NULL
);
COMMENT ON TABLE features IS 'The feature dictionary.';
COMMENT ON COLUMN features.feature IS 'The name in SQL and in commands.';
COMMENT ON COLUMN features.label IS 'The plain name.';
COMMENT ON COLUMN features.unit IS 'The unit.';
COMMENT ON COLUMN features.definition IS 'How the value is measured.';
COMMENT ON COLUMN features.topic IS 'variability, confounder, heart period, clinical, exercise or quality.';
COMMENT ON COLUMN features.pooling IS 'How recordings of one visit are pooled: median, angle (circular mean) or any (maximum).';

CREATE TABLE recording_features (
    recording_id INTEGER NOT NULL,
    feature VARCHAR NOT NULL,
    lead VARCHAR NOT NULL,
    value DOUBLE,
    reason VARCHAR,
    run_id INTEGER NOT NULL
);
COMMENT ON TABLE recording_features IS 'A row for each recording, feature and lead.';
COMMENT ON COLUMN recording_features.recording_id IS 'The recording.';
COMMENT ON COLUMN recording_features.feature IS 'The feature, as in the table features.';
COMMENT ON COLUMN recording_features.lead IS 'The lead; all for a feature of no one lead.';
COMMENT ON COLUMN recording_features.value IS 'The value in the feature''s unit; NULL if it could not be measured.';
COMMENT ON COLUMN recording_features.reason IS 'Why the value is NULL.';
COMMENT ON COLUMN recording_features.run_id IS 'The run that gave the value.';

CREATE TABLE feature_leads (
    feature VARCHAR NOT NULL,
    lead VARCHAR NOT NULL
);
COMMENT ON TABLE feature_leads IS 'Each feature and lead that an analysis has stored: the feature columns of patient_table.';
COMMENT ON COLUMN feature_leads.feature IS 'The feature.';
COMMENT ON COLUMN feature_leads.lead IS 'The lead.';

-- The first branch spares the usual visit, which has one recording, the cost of pooling.
CREATE VIEW patient_features AS
WITH visits AS (
    SELECT recording_id, patient_id, visit, protocol,
        count(*) OVER (PARTITION BY patient_id, visit) AS siblings
    FROM recordings
), candidates AS (
    SELECT v.patient_id, v.visit, f.*, d.pooling
    FROM recording_features f
    JOIN visits v USING (recording_id)
    LEFT JOIN features d USING (feature)
    WHERE v.siblings > 1
    QUALIFY rank() OVER (
        PARTITION BY v.patient_id, v.visit, f.feature, f.lead
        ORDER BY f.value IS NULL, v.protocol <> 'rest'
    ) = 1
)
SELECT v.patient_id, v.visit, f.feature, f.lead, f.value, f.reason,
    (f.value IS NOT NULL)::BIGINT AS recording_count
FROM recording_features f
JOIN visits v USING (recording_id)
WHERE v.siblings = 1
UNION ALL
SELECT patient_id, visit, feature, lead,
    CASE any_value(pooling)
        WHEN 'any' THEN max(value)
        WHEN 'angle' THEN degrees(atan2(avg(sin(radians(value))), avg(cos(radians(value)))))
        ELSE median(value)
    END,
    arg_min(reason, recording_id),
    count(value)
FROM candidates
GROUP BY patient_id, visit, feature, lead;
COMMENT ON VIEW patient_features IS 'A row for each patient, visit, feature and lead. Recordings of one visit are pooled; a resting recording goes before an exercise test.';
COMMENT ON COLUMN patient_features.patient_id IS 'The patient.';
COMMENT ON COLUMN patient_features.visit IS 'The visit.';
COMMENT ON COLUMN patient_features.feature IS 'The feature, as in the table features.';
COMMENT ON COLUMN patient_features.lead IS 'The lead; all for a feature of no one lead.';
COMMENT ON COLUMN patient_features.value IS 'The value in the feature''s unit; NULL if no recording gave one.';
COMMENT ON COLUMN patient_features.reason IS 'Why the value is NULL.';
COMMENT ON COLUMN patient_features.recording_count IS 'How many recordings the value rests on.';
