CREATE TABLE review_decisions (
    decision_id INTEGER NOT NULL,
    recording_id INTEGER NOT NULL,
    action VARCHAR NOT NULL,
    lead VARCHAR,
    start_s DOUBLE,
    end_s DOUBLE,
    p_onset_ms DOUBLE,
    p_offset_ms DOUBLE,
    reason VARCHAR NOT NULL,
    decided_at TIMESTAMP NOT NULL,
    undone_at TIMESTAMP
);
COMMENT ON TABLE review_decisions IS 'A row for each decision of a reviewer. Those not undone apply to every analysis of the recording.';
COMMENT ON COLUMN review_decisions.decision_id IS 'The decision''s number.';
COMMENT ON COLUMN review_decisions.recording_id IS 'The recording.';
COMMENT ON COLUMN review_decisions.action IS 'exclude_recording, exclude_lead, exclude_stretch or move_p_bounds.';
COMMENT ON COLUMN review_decisions.lead IS 'The excluded lead.';
COMMENT ON COLUMN review_decisions.start_s IS 'Start of the excluded stretch, in seconds.';
COMMENT ON COLUMN review_decisions.end_s IS 'End of the excluded stretch, in seconds.';
COMMENT ON COLUMN review_decisions.p_onset_ms IS 'The new onset of the averaged P wave, in ms on that wave''s time axis. The latest decision holds.';
COMMENT ON COLUMN review_decisions.p_offset_ms IS 'The new offset of the averaged P wave, likewise.';
COMMENT ON COLUMN review_decisions.reason IS 'The reviewer''s reason.';
COMMENT ON COLUMN review_decisions.decided_at IS 'When it was decided, in UTC.';
COMMENT ON COLUMN review_decisions.undone_at IS 'When it was undone, in UTC; NULL while it stands.';
