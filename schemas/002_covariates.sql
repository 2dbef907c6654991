CREATE TABLE variables (
    name VARCHAR NOT NULL,
    position INTEGER NOT NULL,
    type VARCHAR NOT NULL,
    unit VARCHAR,
    label VARCHAR,
    type_declared BOOLEAN NOT NULL DEFAULT false
);
COMMENT ON TABLE variables IS 'A row for each covariate variable.';
COMMENT ON COLUMN variables.name IS 'The variable''s name, unique in any letter case.';
COMMENT ON COLUMN variables.position IS 'Its place in the order of first loading.';
COMMENT ON COLUMN variables.type IS 'number, boolean, date or text.';
COMMENT ON COLUMN variables.unit IS 'Its unit, if the sheet or a codebook gave one.';
COMMENT ON COLUMN variables.label IS 'Its description, if the file or a codebook gave one.';
COMMENT ON COLUMN variables.type_declared IS 'True if a codebook set the type, which then only a codebook changes.';

CREATE TABLE covariates (
    patient_id VARCHAR NOT NULL,
    name VARCHAR NOT NULL,
    value_number DOUBLE,
    value_text VARCHAR
);
COMMENT ON TABLE covariates IS 'A row for each patient and variable. Both values are NULL where the cell was empty.';
COMMENT ON COLUMN covariates.patient_id IS 'The patient.';
COMMENT ON COLUMN covariates.name IS 'The variable, as in the table variables.';
COMMENT ON COLUMN covariates.value_number IS 'The value of a number; 1 or 0 for yes or no.';
COMMENT ON COLUMN covariates.value_text IS 'The value of a text or date (ISO 8601), yes or no, or a cell that does not fit its variable''s type.';

CREATE TABLE covariate_history (
    patient_id VARCHAR NOT NULL,
    name VARCHAR NOT NULL,
    old_number DOUBLE,
    old_text VARCHAR,
    new_number DOUBLE,
    new_text VARCHAR,
    changed_at TIMESTAMP NOT NULL,
    file_name VARCHAR NOT NULL
);
COMMENT ON TABLE covariate_history IS 'A row for each stored covariate value that a later sheet changed, filled in or emptied.';
COMMENT ON COLUMN covariate_history.patient_id IS 'The patient.';
COMMENT ON COLUMN covariate_history.name IS 'The variable, as in the table variables.';
COMMENT ON COLUMN covariate_history.old_number IS 'value_number before the change.';
COMMENT ON COLUMN covariate_history.old_text IS 'value_text before the change.';
COMMENT ON COLUMN covariate_history.new_number IS 'value_number after the change.';
COMMENT ON COLUMN covariate_history.new_text IS 'value_text after the change.';
COMMENT ON COLUMN covariate_history.changed_at IS 'When the later sheet was loaded, in UTC.';
COMMENT ON COLUMN covariate_history.file_name IS 'The later sheet''s file name, without its folder.';
