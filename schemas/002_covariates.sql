CREATE TABLE variables (
    name VARCHAR NOT NULL,
    position INTEGER NOT NULL,
    type VARCHAR NOT NULL,
    unit VARCHAR,
    label VARCHAR
);
COMMENT ON TABLE variables IS 'A row for each covariate variable.';
COMMENT ON COLUMN variables.name IS 'The variable''s name, unique in any letter case.';
COMMENT ON COLUMN variables.position IS 'Its place in the order of first loading.';
COMMENT ON COLUMN variables.type IS 'number, boolean, date or text.';
COMMENT ON COLUMN variables.unit IS 'Its unit, if a codebook gave one.';
COMMENT ON COLUMN variables.label IS 'Its description, if the file or a codebook gave one.';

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
COMMENT ON COLUMN covariates.value_text IS 'The value of a text or date (ISO 8601), yes or no, or a cell of a number column that is no number.';
