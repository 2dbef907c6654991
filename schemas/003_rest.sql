CREATE TABLE beats (
    recording_id INTEGER NOT NULL,
    beat INTEGER NOT NULL,
    r_s DOUBLE NOT NULL,
    p_onset_s DOUBLE,
    p_peak_s DOUBLE,
    p_offset_s DOUBLE,
    qrs_onset_s DOUBLE,
    qrs_offset_s DOUBLE,
    t_peak_s DOUBLE,
    t_end_s DOUBLE,
    egm_onset_s DOUBLE,
    rr_ms DOUBLE,
    pp_ms DOUBLE,
    egm_ms DOUBLE,
    pr_ms DOUBLE,
    p_to_r_ms DOUBLE,
    kind VARCHAR NOT NULL,
    status VARCHAR NOT NULL,
    normal_interval BOOLEAN NOT NULL,
    p_window_start_s DOUBLE,
    p_window_end_s DOUBLE,
    spatial_similarity DOUBLE,
    axis_deg DOUBLE
);
COMMENT ON TABLE beats IS 'A row for each detected beat, kept or not. Times are seconds from the recording''s start; a mark that was not found is NULL.';
COMMENT ON COLUMN beats.recording_id IS 'The recording.';
COMMENT ON COLUMN beats.beat IS 'The beat''s number in the recording, from 0.';
COMMENT ON COLUMN beats.r_s IS 'The dominant deflection of the QRS complex.';
COMMENT ON COLUMN beats.p_onset_s IS 'P onset, from all leads together.';
COMMENT ON COLUMN beats.p_peak_s IS 'P peak, from all leads together.';
COMMENT ON COLUMN beats.p_offset_s IS 'P offset, from all leads together.';
COMMENT ON COLUMN beats.qrs_onset_s IS 'QRS onset.';
COMMENT ON COLUMN beats.qrs_offset_s IS 'QRS offset.';
COMMENT ON COLUMN beats.t_peak_s IS 'T peak.';
COMMENT ON COLUMN beats.t_end_s IS 'T end.';
COMMENT ON COLUMN beats.egm_onset_s IS 'Onset of the P wave''s atrial activity on the catheter channel named in analysis_windows.';
COMMENT ON COLUMN beats.rr_ms IS 'From the R of the beat before; NULL across a gap.';
COMMENT ON COLUMN beats.pp_ms IS 'From the P onset of the beat before; NULL across a gap.';
COMMENT ON COLUMN beats.egm_ms IS 'From the intracardiac onset of the beat before; NULL across a gap.';
COMMENT ON COLUMN beats.pr_ms IS 'P onset to QRS onset.';
COMMENT ON COLUMN beats.p_to_r_ms IS 'P peak to R peak.';
COMMENT ON COLUMN beats.kind IS 'The class of the beat: sinus, ectopic, no_p_wave, noise or edge.';
COMMENT ON COLUMN beats.status IS 'ok, or why the beat is left out of the resting features: ectopic, no_p_wave, noise, edge, amid_no_p_wave (a lone P wave in a stretch without), p_meets_qrs, abnormal_p_wave (dropped by DBSCAN in most leads), outside_rest or excluded.';
COMMENT ON COLUMN beats.normal_interval IS 'True if rr_ms, pp_ms and egm_ms count for the heart-period features: this beat and the one before are ok, and the interval is neither a pause nor beside a suddenly early beat.';
COMMENT ON COLUMN beats.p_window_start_s IS 'Start of the aligned P window, the same in all leads.';
COMMENT ON COLUMN beats.p_window_end_s IS 'End of the aligned P window: the time of its last sample.';
COMMENT ON COLUMN beats.spatial_similarity IS 'Percentage of the variance of the P waves across leads in their first two principal components.';
COMMENT ON COLUMN beats.axis_deg IS 'Frontal QRS axis in degrees: 0 is left and 90 is down.';

CREATE TABLE beat_leads (
    recording_id INTEGER NOT NULL,
    beat INTEGER NOT NULL,
    lead VARCHAR NOT NULL,
    p_onset_s DOUBLE,
    p_peak_s DOUBLE,
    p_offset_s DOUBLE,
    ed DOUBLE,
    si DOUBLE,
    noise_mv FLOAT,
    status VARCHAR NOT NULL,
    plane_x FLOAT,
    plane_y FLOAT,
    cluster SMALLINT
);
COMMENT ON TABLE beat_leads IS 'A row for each beat and lead, and for each beat and principal component.';
COMMENT ON COLUMN beat_leads.recording_id IS 'The recording.';
COMMENT ON COLUMN beat_leads.beat IS 'The beat, as in the table beats.';
COMMENT ON COLUMN beat_leads.lead IS 'The lead, or PC1 to PC3, which have no marks of their own.';
COMMENT ON COLUMN beat_leads.p_onset_s IS 'P onset in this lead, in seconds from the recording''s start.';
COMMENT ON COLUMN beat_leads.p_peak_s IS 'P peak in this lead.';
COMMENT ON COLUMN beat_leads.p_offset_s IS 'P offset in this lead.';
COMMENT ON COLUMN beat_leads.ed IS 'Normalised Euclidean distance from the P wave of the beat before; NULL unless both are ok in this lead.';
COMMENT ON COLUMN beat_leads.si IS 'Similarity index with the P wave of the beat before; NULL unless both are ok in this lead.';
COMMENT ON COLUMN beat_leads.noise_mv IS 'SD of the 50 ms before the P onset; NULL in an uncalibrated lead, or where the T wave reaches into them.';
COMMENT ON COLUMN beat_leads.status IS 'ok, or why this P window is left out: beat_left_out (see beats.status), bad_lead (see lead_quality), no_signal (missing or flat here), outlier (in no DBSCAN cluster) or other_cluster (in one unlike the template).';
COMMENT ON COLUMN beat_leads.plane_x IS 'The P window''s first coordinate on the DBSCAN plane of its lead and analysis window.';
COMMENT ON COLUMN beat_leads.plane_y IS 'Its second coordinate.';
COMMENT ON COLUMN beat_leads.cluster IS 'Its DBSCAN cluster, from 0; -1 for an outlier; NULL if it is not on the plane.';

CREATE TABLE analysis_windows (
    recording_id INTEGER NOT NULL,
    start_s DOUBLE NOT NULL,
    end_s DOUBLE NOT NULL,
    mains_hz DOUBLE,
    mains_found BOOLEAN NOT NULL,
    skipped_filters VARCHAR,
    alignment_lead VARCHAR,
    template_beats INTEGER NOT NULL,
    catheter_channel VARCHAR
);
COMMENT ON TABLE analysis_windows IS 'A row for each part of a recording that was analysed as one. A recording under 20 minutes, or an exercise test, has one.';
COMMENT ON COLUMN analysis_windows.recording_id IS 'The recording.';
COMMENT ON COLUMN analysis_windows.start_s IS 'Start, in seconds from the recording''s start.';
COMMENT ON COLUMN analysis_windows.end_s IS 'End.';
COMMENT ON COLUMN analysis_windows.mains_hz IS 'Where the notch was put; NULL if it was skipped.';
COMMENT ON COLUMN analysis_windows.mains_found IS 'True if a mains sinusoid stood out there.';
COMMENT ON COLUMN analysis_windows.skipped_filters IS 'Filters that were off or lay above the Nyquist frequency, with commas between; NULL if all were applied.';
COMMENT ON COLUMN analysis_windows.alignment_lead IS 'The lead on which the P waves were aligned; NULL if there were none.';
COMMENT ON COLUMN analysis_windows.template_beats IS 'How many P waves were averaged into the template.';
COMMENT ON COLUMN analysis_windows.catheter_channel IS 'The channel that gave beats.egm_onset_s; NULL if none did.';

CREATE TABLE lead_quality (
    recording_id INTEGER NOT NULL,
    lead VARCHAR NOT NULL,
    start_s DOUBLE NOT NULL,
    end_s DOUBLE NOT NULL,
    status VARCHAR NOT NULL,
    score DOUBLE,
    pc1_weight DOUBLE,
    pc2_weight DOUBLE,
    pc3_weight DOUBLE
);
COMMENT ON TABLE lead_quality IS 'A row for each lead and analysis window.';
COMMENT ON COLUMN lead_quality.recording_id IS 'The recording.';
COMMENT ON COLUMN lead_quality.lead IS 'The lead.';
COMMENT ON COLUMN lead_quality.start_s IS 'Start of the analysis window, in seconds.';
COMMENT ON COLUMN lead_quality.end_s IS 'Its end.';
COMMENT ON COLUMN lead_quality.status IS 'ok, or why the lead was not used: flat, clipped, noise, missing, excluded (by review) or bad_source (derived from such a lead).';
COMMENT ON COLUMN lead_quality.score IS 'How closely the lead''s beats repeat, from 0 to 1; NULL if it was not measured.';
COMMENT ON COLUMN lead_quality.pc1_weight IS 'PC1 is the sum of the filtered leads times these weights; NULL if the lead is no part of it.';
COMMENT ON COLUMN lead_quality.pc2_weight IS 'The same for PC2.';
COMMENT ON COLUMN lead_quality.pc3_weight IS 'The same for PC3.';

CREATE TABLE stretches (
    recording_id INTEGER NOT NULL,
    start_s DOUBLE NOT NULL,
    end_s DOUBLE NOT NULL,
    kind VARCHAR NOT NULL
);
COMMENT ON TABLE stretches IS 'A row for each stretch of one rhythm or one fault. Together they cover the recording.';
COMMENT ON COLUMN stretches.recording_id IS 'The recording.';
COMMENT ON COLUMN stretches.start_s IS 'Start, in seconds from the recording''s start.';
COMMENT ON COLUMN stretches.end_s IS 'End.';
COMMENT ON COLUMN stretches.kind IS 'sinus, ectopic, no_p_wave, noise, gap or excluded (by review).';

CREATE TABLE averaged_p_waves (
    recording_id INTEGER NOT NULL,
    lead VARCHAR NOT NULL,
    beat_count INTEGER NOT NULL,
    calibrated BOOLEAN NOT NULL,
    onset_ms DOUBLE,
    offset_ms DOUBLE,
    overall_onset_ms DOUBLE NOT NULL,
    overall_offset_ms DOUBLE NOT NULL,
    start_ms DOUBLE NOT NULL,
    step_ms DOUBLE NOT NULL,
    mv FLOAT[] NOT NULL
);
COMMENT ON TABLE averaged_p_waves IS 'A row for each lead that has an averaged P wave. Time 0 is the P onset as detected; a review decision does not move it.';
COMMENT ON COLUMN averaged_p_waves.recording_id IS 'The recording.';
COMMENT ON COLUMN averaged_p_waves.lead IS 'The lead.';
COMMENT ON COLUMN averaged_p_waves.beat_count IS 'How many beats were averaged.';
COMMENT ON COLUMN averaged_p_waves.calibrated IS 'False if the samples are in an unknown unit, not mV.';
COMMENT ON COLUMN averaged_p_waves.onset_ms IS 'P onset in this lead; NULL if the wave is too faint there.';
COMMENT ON COLUMN averaged_p_waves.offset_ms IS 'P offset in this lead.';
COMMENT ON COLUMN averaged_p_waves.overall_onset_ms IS 'P onset over all leads, or where a review decision put it.';
COMMENT ON COLUMN averaged_p_waves.overall_offset_ms IS 'P offset over all leads, or where a review decision put it.';
COMMENT ON COLUMN averaged_p_waves.start_ms IS 'Time of the first sample.';
COMMENT ON COLUMN averaged_p_waves.step_ms IS 'Time between samples.';
COMMENT ON COLUMN averaged_p_waves.mv IS 'The samples, less the baseline: the line through the wave at the overall onset and offset.';

CREATE VIEW averaged_p_samples AS
SELECT recording_id, lead, start_ms + step_ms * (generate_subscripts(mv, 1) - 1) AS time_ms, unnest(mv) AS mv
FROM averaged_p_waves;
COMMENT ON VIEW averaged_p_samples IS 'A row for each sample of the averaged P waves.';
COMMENT ON COLUMN averaged_p_samples.recording_id IS 'The recording.';
COMMENT ON COLUMN averaged_p_samples.lead IS 'The lead.';
COMMENT ON COLUMN averaged_p_samples.time_ms IS 'Time from the P onset as detected.';
COMMENT ON COLUMN averaged_p_samples.mv IS 'The sample, in mV if the lead is calibrated.';

CREATE TABLE atrial_onsets (
    recording_id INTEGER NOT NULL,
    channel VARCHAR NOT NULL,
    onset_s DOUBLE NOT NULL
);
COMMENT ON TABLE atrial_onsets IS 'A row for each atrial activation on each catheter channel, in any rhythm. Those that start within a QRS complex are left out.';
COMMENT ON COLUMN atrial_onsets.recording_id IS 'The recording.';
COMMENT ON COLUMN atrial_onsets.channel IS 'The catheter channel.';
COMMENT ON COLUMN atrial_onsets.onset_s IS 'The onset, in seconds from the recording''s start.';
