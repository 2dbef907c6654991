ALTER TABLE recording_features ADD COLUMN error DOUBLE;
COMMENT ON COLUMN recording_features.error IS 'The standard error of the value, in its unit, from this recording alone; NULL where none is known.';
COMMENT ON COLUMN features.pooling IS 'How recordings of one visit are pooled: median, angle (circular mean) or any (maximum). Better known values count more.';

-- The first branch spares the usual visit, which has one recording, the cost of pooling.
CREATE OR REPLACE VIEW patient_features AS
WITH visits AS (
    SELECT recording_id, patient_id, visit, protocol,
        count(*) OVER (PARTITION BY patient_id, visit) AS siblings
    FROM recordings
), durations AS (
    SELECT recording_id, error AS duration_error FROM recording_features
    WHERE feature = 'p_duration' AND lead = 'all'
), lead_counts AS (
    SELECT recording_id, value AS used_leads FROM recording_features WHERE feature = 'used_leads'
), candidates AS (
    -- The errors of ED, SI, PTFV1 and dispersion rise and fall with their values, so as weights
    -- they would favour one side. The P duration's error says how clear a recording is, and gives
    -- ED and its confounders the same weights.
    SELECT v.patient_id, v.visit, f.*, d.pooling, d.levels IS NOT NULL AS is_category,
        nullif(CASE
            WHEN f.feature IN ('ptfv1', 'p_dispersion') THEN duration_error
            WHEN d.topic = 'clinical' THEN coalesce(f.error, duration_error)
            WHEN d.topic IN ('variability', 'confounder', 'single beats', 'panel', 'loop')
                THEN duration_error
        END, 0) AS doubt
    FROM recording_features f
    JOIN visits v USING (recording_id)
    LEFT JOIN features d USING (feature)
    LEFT JOIN durations USING (recording_id)
    LEFT JOIN lead_counts USING (recording_id)
    WHERE v.siblings > 1
    QUALIFY rank() OVER (
        PARTITION BY v.patient_id, v.visit, f.feature, f.lead
        ORDER BY f.value IS NULL, v.protocol <> 'rest',
            -- It falls as leads are added.
            CASE WHEN f.feature = 'spatial_similarity' THEN -used_leads ELSE 0 END
    ) = 1
), weighted AS (
    -- The best known value weighs 1, and so does one without an error, as a reviewer's is.
    SELECT *, coalesce(
        pow(min(doubt) OVER (PARTITION BY patient_id, visit, feature, lead) / doubt, 2), 1
    ) AS weight
    FROM candidates
), placed AS (
    SELECT *,
        (sum(weight) OVER (alike ORDER BY value, recording_id) - weight / 2)
            / sum(weight) OVER alike AS place,
        sum(weight) OVER (alike ORDER BY value RANGE CURRENT ROW) AS votes
    FROM weighted WINDOW alike AS (PARTITION BY patient_id, visit, feature, lead)
)
SELECT v.patient_id, v.visit, f.feature, f.lead, f.value, f.reason,
    (f.value IS NOT NULL)::BIGINT AS recording_count, f.error
FROM recording_features f
JOIN visits v USING (recording_id)
WHERE v.siblings = 1
UNION ALL
SELECT patient_id, visit, feature, lead,
    CASE
        WHEN any_value(pooling) = 'any' THEN max(value) FILTER (weight >= 0.25)
        WHEN any_value(pooling) = 'angle' THEN
            degrees(atan2(sum(weight * sin(radians(value))), sum(weight * cos(radians(value)))))
        WHEN any_value(is_category) THEN arg_max(value, (votes, -recording_id))
        -- Interpolated, so that it is the weighted mean of two, and the median if weights are equal.
        ELSE max(value) FILTER (place <= 0.5) + coalesce(
            (min(value) FILTER (place > 0.5) - max(value) FILTER (place <= 0.5))
            * (0.5 - max(place) FILTER (place <= 0.5))
            / (min(place) FILTER (place > 0.5) - max(place) FILTER (place <= 0.5)), 0)
    END,
    arg_min(reason, recording_id),
    count(value),
    -- A median of three or more like values scatters about a fifth more than their mean.
    CASE WHEN count(error) = count(*) THEN sqrt(sum(pow(weight * error, 2))) / sum(weight)
        * CASE WHEN any_value(pooling) = 'median' AND sum(weight) > 2 THEN 1.2 ELSE 1 END
    END
FROM placed
GROUP BY patient_id, visit, feature, lead;
COMMENT ON VIEW patient_features IS 'A row for each patient, visit, feature and lead. Recordings of one visit are pooled, and better known values count more; a resting recording goes before an exercise test.';
COMMENT ON COLUMN patient_features.patient_id IS 'The patient.';
COMMENT ON COLUMN patient_features.visit IS 'The visit.';
COMMENT ON COLUMN patient_features.feature IS 'The feature, as in the table features.';
COMMENT ON COLUMN patient_features.lead IS 'The lead; all for a feature of no one lead.';
COMMENT ON COLUMN patient_features.value IS 'The value in the feature''s unit; NULL if no recording gave one.';
COMMENT ON COLUMN patient_features.reason IS 'Why the value is NULL.';
COMMENT ON COLUMN patient_features.recording_count IS 'How many recordings the value rests on.';
COMMENT ON COLUMN patient_features.error IS 'The standard error that the recordings'' own errors give the value; NULL unless each has one.';

ALTER TABLE analysis_windows ADD COLUMN correction VARCHAR;
COMMENT ON COLUMN analysis_windows.correction IS 'The misplaced cables that were undone before measuring: arms_swapped, or upside_down with the lead if it was one among several; else NULL. signal() gives the samples as they were recorded.';
COMMENT ON COLUMN analysis_warnings.kind IS 'upside_down or arms_swapped, which were corrected; neutral_on_arm, cables_in_doubt, sampling_rate or no_ecg.';

-- Swapped arms are now corrected, so the channel that a reviewer excluded goes by its partner's name.
UPDATE review_decisions d SET lead = partner
FROM (VALUES ('II', 'III'), ('III', 'II'), ('aVR', 'aVL'), ('aVL', 'aVR')) t(recorded, partner)
WHERE d.action = 'exclude_lead' AND d.lead = recorded
    AND d.recording_id IN (SELECT recording_id FROM analysis_warnings WHERE kind = 'arms_swapped')
    AND d.recording_id IN (SELECT recording_id FROM channels c WHERE c.lead = partner);

CREATE TABLE exercise_bouts (
    recording_id INTEGER NOT NULL,
    bout INTEGER NOT NULL,
    start_s DOUBLE NOT NULL,
    end_s DOUBLE NOT NULL,
    recovery_end_s DOUBLE,
    peak_bpm DOUBLE,
    lowest_bpm DOUBLE,
    full_recovery BOOLEAN NOT NULL,
    chosen BOOLEAN NOT NULL,
    reason VARCHAR
);
COMMENT ON TABLE exercise_bouts IS 'A row for each bout of an exercise test, with its recovery.';
COMMENT ON COLUMN exercise_bouts.recording_id IS 'The recording.';
COMMENT ON COLUMN exercise_bouts.bout IS 'The bout''s number in its recording, from 1.';
COMMENT ON COLUMN exercise_bouts.start_s IS 'Its start, in seconds from the recording''s start; 0 if it began before the recording.';
COMMENT ON COLUMN exercise_bouts.end_s IS 'The end of its exercise. Where there is a reason, this may be only a guess, or the edge of the recording.';
COMMENT ON COLUMN exercise_bouts.recovery_end_s IS 'When the next bout or another rhythm begins, or the recording ends. NULL if no recovery is seen.';
COMMENT ON COLUMN exercise_bouts.peak_bpm IS 'The highest median rate of 11 sinus beats that was seen in it. NULL if it has too few.';
COMMENT ON COLUMN exercise_bouts.lowest_bpm IS 'The lowest median rate of 45 sinus beats between end_s and the next bout. NULL if there are none.';
COMMENT ON COLUMN exercise_bouts.full_recovery IS 'True if sinus beats show two minutes of recovery.';
COMMENT ON COLUMN exercise_bouts.chosen IS 'True for the one bout that gives the features.';
COMMENT ON COLUMN exercise_bouts.reason IS 'Why recovery_end_s is NULL.';

ALTER TABLE exercise_beats ADD COLUMN bout INTEGER;
COMMENT ON COLUMN exercise_beats.bout IS 'The bout whose exercise or recovery holds the beat, as in exercise_bouts; NULL at rest.';
COMMENT ON COLUMN exercise_beats.phase IS 'rest, or the exercise or recovery of its bout.';
COMMENT ON COLUMN exercise_beats.rr_ms IS 'From the R of the beat before; NULL unless both are sinus beats in a steady, readable rhythm.';
COMMENT ON TABLE exercise_phases IS 'The rest of an exercise test, and the exercise and recovery of its chosen bout: a row for each that it has.';
COMMENT ON COLUMN exercise_tests.end_given IS 'True if the manifest or a reviewer gave the end of exercise.';

ALTER TABLE beats ADD COLUMN family INTEGER;
ALTER TABLE beats ADD COLUMN early BOOLEAN;
COMMENT ON COLUMN beats.family IS 'Beats of a recording that share a QRS shape, an origin and their timing (early, over 100 a minute, a little early, on time, or in AF or flutter), numbered from 1 for the largest family. 0 for artefact; NULL in an unreadable stretch. A new analysis may number them otherwise.';
COMMENT ON COLUMN beats.early IS 'Its RR interval is under 80 % of the usual one around it, or around the start of its run. False in AF and flutter.';
COMMENT ON COLUMN beats.status IS 'ok, or why the beat is left out of the resting features: ectopic, no_p_wave, not_sinus (see origin and rhythm), noise, edge, amid_no_p_wave (a lone P wave in a stretch without), p_meets_qrs, abnormal_p_wave (dropped by DBSCAN in most leads), outside_rest or artefact (by a reviewer).';
COMMENT ON COLUMN beats.rhythm IS 'The rhythm of its stretch; see rhythms. A beat that a reviewer marked as artefact is unreadable.';

ALTER TABLE rhythms ADD COLUMN certainty DOUBLE;
COMMENT ON COLUMN rhythms.certainty IS 'From 0 to 1: how sure the network is of the rhythm, on average over the beats. A beat whose rhythm a reviewer set or confirmed counts as 1. NULL without readable beats.';

ALTER TABLE review_decisions ADD COLUMN rhythm VARCHAR;
ALTER TABLE review_decisions ADD COLUMN episodes_s DOUBLE[][];
COMMENT ON COLUMN review_decisions.rhythm IS 'The rhythm whose episodes were all named or confirmed at once.';
COMMENT ON COLUMN review_decisions.episodes_s IS 'The start and the end of each of them. The decision holds for these, whatever episodes a later analysis finds.';
ALTER TABLE review_decisions ADD COLUMN family INTEGER;
ALTER TABLE review_decisions ADD COLUMN beats_s DOUBLE[];
COMMENT ON COLUMN review_decisions.family IS 'The number that the family of beats had when this was decided.';
COMMENT ON COLUMN review_decisions.beats_s IS 'The times of that family''s beats. The decision holds for these, whatever families a later analysis finds.';
COMMENT ON COLUMN review_decisions.action IS 'exclude_recording, exclude_lead, exclude_stretch, move_p_bounds, set_rhythm, confirm_rhythm, set_episodes, set_origin, set_family or set_exercise_end.';
COMMENT ON COLUMN review_decisions.set_to IS 'The rhythm or origin that the reviewer chose, or artefact. The latest decision holds.';
COMMENT ON COLUMN review_decisions.end_s IS 'End of the stretch, or of exercise, in seconds.';

CREATE OR REPLACE VIEW audit_trail AS
WITH decisions AS (
    SELECT *, concat_ws(' ', action, lead, set_to, nullif(concat_ws(' to ', start_s, end_s), '') || ' s',
        p_onset_ms || ' to ' || p_offset_ms || ' ms', len(beats_s) || ' beats',
        len(episodes_s) || ' episodes of ' || rhythm) AS what
    FROM review_decisions
), events(time_utc, author, event, recording_id, decision_id, what, reason) AS (
    SELECT decided_at, decided_by, 'decided', recording_id, decision_id, what, reason FROM decisions
    UNION ALL
    SELECT undone_at, undone_by, 'undid', recording_id, decision_id, what, NULL FROM decisions
    UNION ALL
    SELECT accepted_at, accepted_by, 'accepted', recording_id, NULL, CASE WHEN blinded THEN 'blinded' END, NULL
    FROM review_acceptances
    UNION ALL
    SELECT ended_at, coalesce(ended_by, 'a new analysis'), 'put back', recording_id, NULL, NULL, NULL
    FROM review_acceptances
    UNION ALL
    SELECT read_at, reader, 'second reading', recording_id, NULL, NULL, NULL FROM second_readings
)
SELECT time_utc, coalesce(author, 'unknown') AS author, event, patient_id, visit, recording_id,
    decision_id, what, reason
FROM events JOIN recordings USING (recording_id) WHERE time_utc IS NOT NULL;
COMMENT ON VIEW audit_trail IS 'A row for each thing that a reviewer did.';
COMMENT ON COLUMN audit_trail.time_utc IS 'When.';
COMMENT ON COLUMN audit_trail.author IS 'Who did it; unknown from before authors were kept.';
COMMENT ON COLUMN audit_trail.event IS 'decided, undid, accepted, put back (into the queue) or second reading.';
COMMENT ON COLUMN audit_trail.patient_id IS 'The patient.';
COMMENT ON COLUMN audit_trail.visit IS 'The visit.';
COMMENT ON COLUMN audit_trail.recording_id IS 'The recording.';
COMMENT ON COLUMN audit_trail.decision_id IS 'The decision that was taken or undone.';
COMMENT ON COLUMN audit_trail.what IS 'What the decision says.';
COMMENT ON COLUMN audit_trail.reason IS 'The reviewer''s reason.';

CREATE TABLE window_results (
    recording_id INTEGER NOT NULL,
    start_s DOUBLE NOT NULL,
    inputs VARCHAR NOT NULL,
    -- These two are compressed already, and a second try would slow every decision.
    reading BLOB NOT NULL USING COMPRESSION uncompressed,
    packed BLOB NOT NULL USING COMPRESSION uncompressed
);
COMMENT ON TABLE window_results IS 'A row for each analysis window of a long recording, so that a review decision needs only the windows that it touches analysed again. For pwavedb''s own use.';
COMMENT ON COLUMN window_results.recording_id IS 'The recording.';
COMMENT ON COLUMN window_results.start_s IS 'Start of the window, as in analysis_windows.';
COMMENT ON COLUMN window_results.inputs IS 'A checksum of the version, the settings and the exclusions that gave the result.';
COMMENT ON COLUMN window_results.reading IS 'Its beats, marks and rhythms. They are measured again if a decision changes the sinus beats or the P bounds.';
COMMENT ON COLUMN window_results.packed IS 'The result, before it was joined with those of the other windows.';

ALTER TABLE recording_features ADD COLUMN withheld_value DOUBLE;
COMMENT ON COLUMN recording_features.withheld_value IS 'What the value becomes once the cohort''s gain is confirmed; NULL unless it is withheld for that.';

CREATE TABLE confirmed_gains (
    cohort VARCHAR NOT NULL,
    format VARCHAR NOT NULL,
    fs_hz DOUBLE NOT NULL,
    confirmed_at TIMESTAMP NOT NULL
);
COMMENT ON TABLE confirmed_gains IS 'A row for each kind of recording in a cohort whose implausible QRS voltages a user has confirmed.';
COMMENT ON COLUMN confirmed_gains.cohort IS 'The cohort.';
COMMENT ON COLUMN confirmed_gains.format IS 'The format of the recordings'' files.';
COMMENT ON COLUMN confirmed_gains.fs_hz IS 'Their sampling rate, rounded to whole Hz.';
COMMENT ON COLUMN confirmed_gains.confirmed_at IS 'When the gain was confirmed, in UTC.';

COMMENT ON COLUMN beat_leads.status IS 'ok, or why this P window is left out: beat_left_out (see beats.status), bad_lead (see lead_quality), no_signal (missing, flat or unreadable here), outlier (in no DBSCAN cluster) or other_cluster (in one unlike the template).';
