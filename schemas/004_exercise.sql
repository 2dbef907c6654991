CREATE TABLE exercise_tests (
    recording_id INTEGER NOT NULL,
    start_given BOOLEAN NOT NULL,
    end_given BOOLEAN NOT NULL,
    lead VARCHAR,
    polarity TINYINT,
    calibrated BOOLEAN,
    anchor_pr_ms DOUBLE,
    anchored_at_rest BOOLEAN,
    template_free_of_t BOOLEAN,
    slope_start_s DOUBLE,
    slope_end_s DOUBLE,
    slope_end_from VARCHAR,
    pr_line_start_ms DOUBLE,
    pr_line_end_ms DOUBLE,
    rr_line_start_ms DOUBLE,
    rr_line_end_ms DOUBLE,
    reason VARCHAR
);
COMMENT ON TABLE exercise_tests IS 'A row for each analysed recording with the protocol exercise.';
COMMENT ON COLUMN exercise_tests.recording_id IS 'The recording.';
COMMENT ON COLUMN exercise_tests.start_given IS 'True if the manifest gave the start of exercise.';
COMMENT ON COLUMN exercise_tests.end_given IS 'True if the manifest gave the end of exercise.';
COMMENT ON COLUMN exercise_tests.lead IS 'The lead that was measured; NULL if none could be.';
COMMENT ON COLUMN exercise_tests.polarity IS '1 if the lead''s P wave is upright; -1 if it is inverted, and the stored shapes are turned over.';
COMMENT ON COLUMN exercise_tests.calibrated IS 'False if the lead''s unit is unknown: the exercise tables then hold its own units where they say mV.';
COMMENT ON COLUMN exercise_tests.anchor_pr_ms IS 'The delineated PR interval that fixes the unknown offset of exercise_beats.pr_ms.';
COMMENT ON COLUMN exercise_tests.anchored_at_rest IS 'False if the recording has no rest, so that the anchor comes from its slowest beats.';
COMMENT ON COLUMN exercise_tests.template_free_of_t IS 'False if T reaches P even in the slowest beats: PR may then be biased by a few ms as T moves.';
COMMENT ON COLUMN exercise_tests.slope_start_s IS 'Start of the window of the recovery slopes: the end of exercise.';
COMMENT ON COLUMN exercise_tests.slope_end_s IS 'End of that window: the change of slope, or the end of the search for one.';
COMMENT ON COLUMN exercise_tests.slope_end_from IS 'PR or RR: the series in which the change of slope was found; NULL if in neither.';
COMMENT ON COLUMN exercise_tests.pr_line_start_ms IS 'The line fitted to PR, at slope_start_s.';
COMMENT ON COLUMN exercise_tests.pr_line_end_ms IS 'The line fitted to PR, at slope_end_s.';
COMMENT ON COLUMN exercise_tests.rr_line_start_ms IS 'The line fitted to RR, at slope_start_s.';
COMMENT ON COLUMN exercise_tests.rr_line_end_ms IS 'The line fitted to RR, at slope_end_s.';
COMMENT ON COLUMN exercise_tests.reason IS 'Why no beat could be measured; NULL if some were.';

CREATE TABLE exercise_phases (
    recording_id INTEGER NOT NULL,
    phase VARCHAR NOT NULL,
    start_s DOUBLE NOT NULL,
    end_s DOUBLE NOT NULL
);
COMMENT ON TABLE exercise_phases IS 'A row for each phase that an exercise test has.';
COMMENT ON COLUMN exercise_phases.recording_id IS 'The recording.';
COMMENT ON COLUMN exercise_phases.phase IS 'rest, exercise or recovery.';
COMMENT ON COLUMN exercise_phases.start_s IS 'Its start, in seconds from the recording''s start.';
COMMENT ON COLUMN exercise_phases.end_s IS 'Its end.';

CREATE TABLE exercise_beats (
    recording_id INTEGER NOT NULL,
    beat INTEGER NOT NULL,
    r_s DOUBLE NOT NULL,
    phase VARCHAR NOT NULL,
    rr_ms DOUBLE,
    pr_ms DOUBLE,
    pr_error_ms DOUBLE,
    pr_reason VARCHAR,
    p_centre_s DOUBLE,
    t_centre_s DOUBLE,
    tp_ms DOUBLE,
    tp_width_ratio DOUBLE,
    tp_area_ratio DOUBLE,
    tp_explained DOUBLE,
    tp_reason VARCHAR,
    window_start_ms DOUBLE,
    window_end_ms DOUBLE,
    t_gain DOUBLE,
    t_position_ms DOUBLE,
    t_stretch DOUBLE,
    t_skew DOUBLE,
    p_gain DOUBLE,
    p_position_ms DOUBLE,
    p_stretch DOUBLE,
    baseline_mv DOUBLE,
    baseline_mv_per_ms DOUBLE
);
COMMENT ON TABLE exercise_beats IS 'A row for each beat of an exercise test, about its P wave and the T wave of the beat before. With t in ms from R, u = (t - t_position_ms) / t_stretch and the waves of exercise_models, the fit is t_gain * T(u + t_skew * (sqrt(u^2 + sd_ms^2) - sd_ms)) + p_gain * P((t - p_position_ms) / p_stretch) + baseline_mv + baseline_mv_per_ms * t.';
COMMENT ON COLUMN exercise_beats.recording_id IS 'The recording.';
COMMENT ON COLUMN exercise_beats.beat IS 'The beat''s number, as in the table beats.';
COMMENT ON COLUMN exercise_beats.r_s IS 'Its R peak, in seconds from the recording''s start.';
COMMENT ON COLUMN exercise_beats.phase IS 'rest, exercise or recovery.';
COMMENT ON COLUMN exercise_beats.rr_ms IS 'From the R of the beat before; NULL across a gap, or beside an ectopic or missed beat.';
COMMENT ON COLUMN exercise_beats.pr_ms IS 'The PR interval: the delineated PR of the anchor, less the delay of the whole P wave against R.';
COMMENT ON COLUMN exercise_beats.pr_error_ms IS 'A rough standard error of pr_ms from noise alone. Only the default T model gives one.';
COMMENT ON COLUMN exercise_beats.pr_reason IS 'Why pr_ms is NULL.';
COMMENT ON COLUMN exercise_beats.p_centre_s IS 'Centroid of the P wave, where pr_ms was measured.';
COMMENT ON COLUMN exercise_beats.t_centre_s IS 'Centroid of the T wave before it, where tp_ms was measured.';
COMMENT ON COLUMN exercise_beats.tp_ms IS 'From the centroid of the T wave to that of the P wave.';
COMMENT ON COLUMN exercise_beats.tp_width_ratio IS 'Width (SD) of P over that of T.';
COMMENT ON COLUMN exercise_beats.tp_area_ratio IS 'Area of P over that of T, both taken as positive.';
COMMENT ON COLUMN exercise_beats.tp_explained IS 'Quality of the separation: the share of the window''s variance that the fit explains.';
COMMENT ON COLUMN exercise_beats.tp_reason IS 'Why tp_ms and the columns of the fit are NULL.';
COMMENT ON COLUMN exercise_beats.window_start_ms IS 'Start of the fitted window, in ms from R.';
COMMENT ON COLUMN exercise_beats.window_end_ms IS 'End of the fitted window, in ms from R.';
COMMENT ON COLUMN exercise_beats.t_gain IS 'Height of T over that of its model.';
COMMENT ON COLUMN exercise_beats.t_position_ms IS 'Where the T model''s origin lies, in ms from R.';
COMMENT ON COLUMN exercise_beats.t_stretch IS 'Width of T over that of its model.';
COMMENT ON COLUMN exercise_beats.t_skew IS 'Positive if T rises more slowly and falls faster than its model.';
COMMENT ON COLUMN exercise_beats.p_gain IS 'Height of P over that of its model.';
COMMENT ON COLUMN exercise_beats.p_position_ms IS 'Where the P model''s origin lies, in ms from R.';
COMMENT ON COLUMN exercise_beats.p_stretch IS 'Width of P over that of its model.';
COMMENT ON COLUMN exercise_beats.baseline_mv IS 'The baseline of the unfiltered samples, carried on to R.';
COMMENT ON COLUMN exercise_beats.baseline_mv_per_ms IS 'The slope of that baseline.';

CREATE TABLE exercise_models (
    recording_id INTEGER NOT NULL,
    wave VARCHAR NOT NULL,
    first_beat INTEGER NOT NULL,
    last_beat INTEGER NOT NULL,
    first_ms DOUBLE NOT NULL,
    sd_ms DOUBLE NOT NULL,
    area DOUBLE NOT NULL,
    mv FLOAT[] NOT NULL
);
COMMENT ON TABLE exercise_models IS 'The model T and P waves of each exercise test, in the lead''s own polarity.';
COMMENT ON COLUMN exercise_models.recording_id IS 'The recording.';
COMMENT ON COLUMN exercise_models.wave IS 'T (the last before it overlaps P) or P (of the slowest beats).';
COMMENT ON COLUMN exercise_models.first_beat IS 'The first of the beats that were averaged.';
COMMENT ON COLUMN exercise_models.last_beat IS 'The last of them.';
COMMENT ON COLUMN exercise_models.first_ms IS 'Time of the first sample, from the wave''s centroid.';
COMMENT ON COLUMN exercise_models.sd_ms IS 'Width of the wave''s main lobe.';
COMMENT ON COLUMN exercise_models.area IS 'Area of the main lobe, in mV ms.';
COMMENT ON COLUMN exercise_models.mv IS 'A sample every ms. Beyond them the wave holds its edge values.';

CREATE TABLE exercise_registrations (
    recording_id INTEGER NOT NULL,
    phase VARCHAR NOT NULL,
    beats_per_shape INTEGER NOT NULL,
    first_ms DOUBLE NOT NULL,
    wave_start_ms DOUBLE NOT NULL,
    wave_end_ms DOUBLE NOT NULL,
    residual_mv DOUBLE NOT NULL,
    structural_average_mv FLOAT[] NOT NULL,
    components FLOAT[][] NOT NULL
);
COMMENT ON TABLE exercise_registrations IS 'A row for each exercise test and phase whose P waves were registered. Its lists, and those of exercise_shapes, have a value every ms from first_ms.';
COMMENT ON COLUMN exercise_registrations.recording_id IS 'The recording.';
COMMENT ON COLUMN exercise_registrations.phase IS 'exercise or recovery.';
COMMENT ON COLUMN exercise_registrations.beats_per_shape IS 'How many beats each shape averages.';
COMMENT ON COLUMN exercise_registrations.first_ms IS 'Time of each list''s first value, from the P wave''s centroid.';
COMMENT ON COLUMN exercise_registrations.wave_start_ms IS 'Where the first shape rises to a quarter of its height. Warps say little before this.';
COMMENT ON COLUMN exercise_registrations.wave_end_ms IS 'Where it falls to a quarter of its height. Warps say little after this.';
COMMENT ON COLUMN exercise_registrations.residual_mv IS 'RMS of what the registration leaves unexplained.';
COMMENT ON COLUMN exercise_registrations.structural_average_mv IS 'The mean of the shapes after their warps are undone.';
COMMENT ON COLUMN exercise_registrations.components IS 'The warp components: a shape''s warp from the structural average is t plus its scores times these.';

CREATE TABLE exercise_shapes (
    recording_id INTEGER NOT NULL,
    phase VARCHAR NOT NULL,
    shape INTEGER NOT NULL,
    time_s DOUBLE NOT NULL,
    heart_rate_bpm DOUBLE NOT NULL,
    duration_ms DOUBLE NOT NULL,
    asymmetry DOUBLE NOT NULL,
    amplitude DOUBLE NOT NULL,
    scores FLOAT[] NOT NULL,
    mv FLOAT[] NOT NULL,
    warp_ms FLOAT[] NOT NULL
);
COMMENT ON TABLE exercise_shapes IS 'A row for each averaged P wave of exercise and of recovery: upright, aligned on P, without baseline and T wave.';
COMMENT ON COLUMN exercise_shapes.recording_id IS 'The recording.';
COMMENT ON COLUMN exercise_shapes.phase IS 'exercise or recovery.';
COMMENT ON COLUMN exercise_shapes.shape IS 'The shape''s number in its phase, from 0.';
COMMENT ON COLUMN exercise_shapes.time_s IS 'Mean time of its beats.';
COMMENT ON COLUMN exercise_shapes.heart_rate_bpm IS 'Mean heart rate of its beats.';
COMMENT ON COLUMN exercise_shapes.duration_ms IS 'Duration at a quarter of the height, carried from the structural average by the warp.';
COMMENT ON COLUMN exercise_shapes.asymmetry IS '(Rise time - fall time) / duration_ms.';
COMMENT ON COLUMN exercise_shapes.amplitude IS 'Height over that of the structural average.';
COMMENT ON COLUMN exercise_shapes.scores IS 'Its score on each warp component, in ms.';
COMMENT ON COLUMN exercise_shapes.mv IS 'The shape.';
COMMENT ON COLUMN exercise_shapes.warp_ms IS 'For each time of the phase''s first shape, the time of the same point in this one.';

CREATE TABLE atrial_fits (
    recording_id INTEGER NOT NULL,
    phase VARCHAR NOT NULL,
    shape INTEGER NOT NULL,
    fit VARCHAR NOT NULL,
    identified BOOLEAN NOT NULL,
    reason VARCHAR,
    right_height_mv DOUBLE NOT NULL,
    right_height_se_mv DOUBLE NOT NULL,
    left_height_mv DOUBLE NOT NULL,
    left_height_se_mv DOUBLE NOT NULL,
    centre_ms DOUBLE NOT NULL,
    centre_se_ms DOUBLE NOT NULL,
    separation_ms DOUBLE NOT NULL,
    separation_se_ms DOUBLE NOT NULL,
    right_sd_ms DOUBLE NOT NULL,
    right_sd_se_ms DOUBLE NOT NULL,
    left_sd_ms DOUBLE NOT NULL,
    left_sd_se_ms DOUBLE NOT NULL,
    residual_mv DOUBLE NOT NULL
);
COMMENT ON TABLE atrial_fits IS 'The two-Gaussian atrial model, fitted to the rows of exercise_shapes. The earlier Gaussian is taken as the right atrium.';
COMMENT ON COLUMN atrial_fits.recording_id IS 'The recording.';
COMMENT ON COLUMN atrial_fits.phase IS 'exercise or recovery.';
COMMENT ON COLUMN atrial_fits.shape IS 'The shape''s number in its phase.';
COMMENT ON COLUMN atrial_fits.fit IS 'single: fitted to this shape alone. joint: one trend with heart rate, fitted to all shapes of the phase.';
COMMENT ON COLUMN atrial_fits.identified IS 'False if the two Gaussians cannot be told apart: then only their sum means anything.';
COMMENT ON COLUMN atrial_fits.reason IS 'Why identified is false.';
COMMENT ON COLUMN atrial_fits.right_height_mv IS 'Height of the earlier Gaussian.';
COMMENT ON COLUMN atrial_fits.right_height_se_mv IS 'Standard error of right_height_mv.';
COMMENT ON COLUMN atrial_fits.left_height_mv IS 'Height of the later Gaussian.';
COMMENT ON COLUMN atrial_fits.left_height_se_mv IS 'Standard error of left_height_mv.';
COMMENT ON COLUMN atrial_fits.centre_ms IS 'Midpoint between the two, on the shape''s time axis.';
COMMENT ON COLUMN atrial_fits.centre_se_ms IS 'Standard error of centre_ms.';
COMMENT ON COLUMN atrial_fits.separation_ms IS 'Time between the two.';
COMMENT ON COLUMN atrial_fits.separation_se_ms IS 'Standard error of separation_ms.';
COMMENT ON COLUMN atrial_fits.right_sd_ms IS 'Width of the earlier Gaussian.';
COMMENT ON COLUMN atrial_fits.right_sd_se_ms IS 'Standard error of right_sd_ms.';
COMMENT ON COLUMN atrial_fits.left_sd_ms IS 'Width of the later Gaussian.';
COMMENT ON COLUMN atrial_fits.left_sd_se_ms IS 'Standard error of left_sd_ms.';
COMMENT ON COLUMN atrial_fits.residual_mv IS 'RMS of the shape minus the two Gaussians and an offset.';
