"""Separate each P wave from the T wave before it."""

from dataclasses import dataclass, replace

import numpy as np

from pwavedb.analysis.arrays import Floats, Strings
from pwavedb.analysis.exercise import two_waves as tw
from pwavedb.analysis.exercise.beat_fits import BeatFits, fit_for_separation
from pwavedb.analysis.exercise.lead import Lead
from pwavedb.analysis.exercise.pr_series import (
    MISSING,
    OFF_TRACK,
    OUTLIER_MS,
    PrSeries,
    first_reason,
)
from pwavedb.analysis.exercise.profiles import Profile, main_lobe, make_profile
from pwavedb.analysis.exercise.settings import SeparationMethod
from pwavedb.analysis.exercise.tracking import LOWER, UPPER, Models, Track

NO_USUAL_T = "no normal T wave precedes the beat"
FLAT_T = "the T wave is too flat in this lead"
POOR_FIT = "the two waves fit the beat poorly"
OPPOSITE_SIGNS = "T and P have opposite signs, which the distribution function method cannot take"
ON_BOUND = "the estimate lies on a limit of its search"

LEAST_T_OVER_P = 0.3
LEAST_EXPLAINED = 0.7
# Methods 1 and 2 search this factor around the area ratio of the least-squares fit.
AREA_RATIO_REACH = 2.0
EMPTY_SHARE = 0.02


@dataclass(frozen=True)
class TpSeries:
    """A row for each beat; NaN where `reasons` is not empty. Times are in ms from R."""

    parameters: Floats
    window_ms: Floats
    t_centre_ms: Floats
    distance_ms: Floats
    width_ratio: Floats
    area_ratio: Floats
    explained: Floats
    reasons: Strings


def separate_beats(
    lead: Lead, r_s: Floats, models: Models, track: Track, pr: PrSeries, method: SeparationMethod
) -> TpSeries:
    """Return the paper's distance, width ratio and area ratio of P to T, for each beat."""
    fits = fit_for_separation(lead, r_s, models, track)
    t_height = models.t.height * np.fmin(fits.parameters, track.parameters)[:, tw.FIRST_GAIN]
    reasons = first_reason(
        (pr.fit_reasons != "", pr.fit_reasons),
        (pr.without_t, NO_USUAL_T),
        (np.isnan(fits.misfit), MISSING),
        (t_height < LEAST_T_OVER_P * models.p.height, FLAT_T),
        (fits.on_bound, OFF_TRACK),
    )
    parameters = np.where(np.isnan(fits.parameters), track.parameters, fits.parameters)
    if method != "least_squares":
        reasons = _by_distributions(fits, models, parameters, reasons, method)
    residuals = fits.observed - tw.both_waves(fits.times_ms, models.profiles, parameters)
    explained = 1 - np.mean(residuals**2, axis=1) / (np.var(fits.observed, axis=1) + 1e-30)
    astray_ms = np.maximum(
        np.abs(parameters - fits.parameters)[:, tw.FIRST_POSITION],
        np.abs(parameters - pr.fits.parameters)[:, tw.SECOND_POSITION],
    )
    reasons = first_reason(
        (reasons != "", reasons),
        (explained < LEAST_EXPLAINED, POOR_FIT),
        (astray_ms > OUTLIER_MS, OFF_TRACK),
    )

    unmeasured = np.where(reasons == "", 0, np.nan)
    parameters += unmeasured[:, None]
    t_centre_ms, t_sd_ms, t_area = _t_moments(models.t, parameters)
    p_gain, p_centre_ms, p_stretch = parameters.T[tw.SECOND_GAIN : tw.BASELINE]
    return TpSeries(
        parameters,
        fits.times_ms[:, [0, -1]] + unmeasured[:, None],
        t_centre_ms,
        p_centre_ms - t_centre_ms,
        p_stretch * models.p.sd / t_sd_ms,
        p_gain * p_stretch * models.p.area / np.abs(t_area),
        explained + unmeasured,
        reasons,
    )


def _lobe(profile: Profile) -> Profile:
    """The main lobe alone, with a zero at each end for the profile to hold."""
    values = np.pad(main_lobe(profile.values, profile.area), 1)
    return replace(profile, first=profile.first - profile.step, values=values)


def _reshaped(t: Profile, stretch: float, skew: float) -> tuple[Profile, float]:
    """The T wave's main lobe at unit gain, and how far its centroid has moved."""
    parameters = np.zeros((1, tw.PARAMETER_COUNT))
    parameters[0, [tw.FIRST_GAIN, tw.FIRST_STRETCH, tw.FIRST_SKEW]] = 1, stretch, skew
    times_ms = 2.5 * stretch * np.linspace(t.axis[0], t.axis[-1], 500)
    return make_profile(times_ms, tw.first_wave(times_ms, _lobe(t), parameters)[0])


def _t_moments(t: Profile, parameters: Floats) -> tuple[Floats, Floats, Floats]:
    """Centroid, SD and area of each fitted T wave."""
    skews = np.linspace(LOWER[tw.FIRST_SKEW], UPPER[tw.FIRST_SKEW], 25)
    table = [(moved, p.sd, p.area) for p, moved in (_reshaped(t, 1, skew) for skew in skews)]
    gain, position_ms, stretch = parameters.T[: tw.SECOND_GAIN]
    moved, sd, area = (np.interp(parameters[:, tw.FIRST_SKEW], skews, c) for c in np.array(table).T)
    return position_ms + stretch * moved, stretch * sd, gain * stretch * area


def _by_distributions(
    fits: BeatFits, models: Models, parameters: Floats, reasons: Strings, method: SeparationMethod
) -> Strings:
    """Replace `parameters` by the estimates of Method 1 or 2, and return the new reasons.

    The least-squares fit supplies what the paper takes as known: the baseline and the T width.
    """
    # Imported here, as it is compiled and the default method does not need it.
    from pwavedb.analysis.exercise.distribution_functions import separate_by_distributions

    if models.t.area < 0:
        return first_reason((reasons != "", reasons), (reasons == "", OPPOSITE_SIGNS))
    t_lobe, p_lobe = _lobe(models.t), _lobe(models.p)
    lobes = tw.first_wave(fits.times_ms, t_lobe, parameters)
    lobes += tw.second_wave(fits.times_ms, p_lobe, parameters)
    signals = fits.observed - tw.both_waves(fits.times_ms, models.profiles, parameters) + lobes
    # Noise between the waves would only add a random walk to the running integral.
    signals *= lobes > EMPTY_SHARE * models.p.height
    on_bound = np.zeros(len(reasons), dtype=bool)
    for beat in np.flatnonzero(reasons == ""):
        row, times_ms = parameters[beat], fits.times_ms[beat]
        t, moved_ms = _reshaped(models.t, row[tw.FIRST_STRETCH], row[tw.FIRST_SKEW])
        centre_ms = row[tw.FIRST_POSITION] + moved_ms
        p_area = row[tw.SECOND_GAIN] * row[tw.SECOND_STRETCH] * p_lobe.area
        ratio = float(np.clip(p_area / (row[tw.FIRST_GAIN] * t.area), 0.03, 10))
        bounds = ratio / AREA_RATIO_REACH, ratio * AREA_RATIO_REACH
        found = separate_by_distributions(
            times_ms - centre_ms, signals[beat], t, p_lobe, area_ratio_bounds=bounds
        )[method == "method_2"]
        on_bound[beat] = found.on_bound or found.stretch <= 0
        if on_bound[beat]:
            continue
        row[tw.FIRST_POSITION] += found.position
        row[tw.SECOND_POSITION] = centre_ms + found.position + found.distance
        row[tw.SECOND_STRETCH] = found.stretch
        row[tw.FIRST_GAIN] = 1
        row[tw.SECOND_GAIN] = found.area_ratio * t.area / (found.stretch * p_lobe.area)
        unit = tw.first_wave(times_ms, t_lobe, row[None]) + tw.second_wave(
            times_ms, p_lobe, row[None]
        )
        row[[tw.FIRST_GAIN, tw.SECOND_GAIN]] *= signals[beat].sum() / unit.sum()
    return first_reason((reasons != "", reasons), (on_bound, ON_BOUND))
