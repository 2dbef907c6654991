"""P-wave variability compared at equal noise and P size.

Noise alone makes ED about the ratio of noise to P size, and 1 - SI about its square. So the
logarithm of each is nearly a plane over the logarithms of noise and size, and is modelled so.
Where true variability takes over from noise the plane bends, which second-order terms allow for.
"""

from itertools import combinations_with_replacement

import numpy as np
from scipy import stats

from pwavedb.analysis.arrays import Floats, Ints
from pwavedb.analysis.statistics.design import independent_columns
from pwavedb.analysis.statistics.differences import Difference
from pwavedb.analysis.statistics.effects import ALPHA, LEAST_PATIENTS, Effect

# A feature's value where all P waves are alike. Features that are not listed keep their scale.
WITHOUT_CHANGE = {"ed": 0.0, "si": 1.0, "spatial_similarity": 100.0}
LEAST_FOR_A_PLANE, LEAST_FOR_BENDS = 10, 40
TEST = "least squares, HC3"


def adjusted_difference(
    feature: str,
    values: Floats,
    confounders: Floats,
    groups: Ints | None,
    strata: Ints | None = None,
) -> Difference:
    """Compare groups; with two visits, the groups' changes, or without groups the visits.

    `values` is (visit, patient), and `confounders` (visit, noise or size, patient), above 0.
    The effect is in the feature's unit, at the patients' typical value, and within `strata`.
    """
    complete = ~np.isnan(values).any(axis=0) & ~np.isnan(confounders).any(axis=(0, 1))
    if strata is not None:
        # HC3 cannot judge a patient who is fitted exactly.
        complete &= np.bincount(strata, complete)[strata] > 1
    if complete.sum() < LEAST_FOR_A_PLANE:
        return Difference(note=f"under {LEAST_FOR_A_PLANE} patients have all values")
    values, logs = values[:, complete], np.log(confounders[..., complete])
    distances = values - WITHOUT_CHANGE.get(feature, 0.0)
    side = np.sign(distances.sum())
    logarithmic = feature in WITHOUT_CHANGE and bool((side * distances > 0).all())
    scaled = np.log(side * distances) if logarithmic else values
    terms = _terms(logs)
    y, x = (
        (scaled[0], terms[0]) if len(values) == 1 else (scaled[1] - scaled[0], terms[1] - terms[0])
    )
    if strata is not None:
        x = np.vstack([x, strata[complete] == np.unique(strata[complete])[1:, None]])
    others, tested = x, np.ones((1, len(y)))
    if groups is not None:
        present, sizes = np.unique(groups[complete], return_counts=True)
        if len(sizes) < 2 or sizes.min() < LEAST_PATIENTS:
            return Difference(note=f"a group has under {LEAST_PATIENTS} patients with all values")
        others, tested = np.vstack([tested, x]), 1.0 * (groups[complete] == present[1:, None])
    # Without groups the intercept is tested: the change where noise and size stayed the same.
    matrix = np.vstack([others, tested]).T
    independent = independent_columns(matrix)
    if not np.ptp(y) or not independent[len(others) :].all():
        return Difference(note="noise and P size leave nothing to test")
    # Every Table 1 loads this module, and few have a use for that slow import.
    from statsmodels.regression.linear_model import OLS

    fit = OLS(y, matrix[:, independent]).fit(cov_type="HC3", use_t=True)
    p = float(fit.f_test(np.eye(independent.sum())[-len(tested) :]).pvalue)
    if len(tested) > 1:
        return Difference(TEST, p)
    shifts = np.array([fit.params[-1], *fit.conf_int(ALPHA)[-1]])
    if logarithmic:
        shifts = side * np.exp(scaled.mean()) * 2 * np.sinh(shifts / 2)
    low, high = sorted(shifts[1:].tolist())
    return Difference(TEST, p, effect=Effect("adjusted difference", float(shifts[0]), low, high))


def confounders_differ(confounders: Floats, groups: Ints | None) -> bool:
    """Whether the groups or visits differ in noise, in P size, or in their ratio."""
    complete = ~np.isnan(confounders).any(axis=(0, 1))
    logs = np.log(confounders[..., complete])
    noise, size, *further = logs[0] if len(logs) == 1 else logs[1] - logs[0]
    varying = [own for own in (noise, size, noise - size, *further) if np.ptp(own)]
    if groups is None:
        return any(stats.wilcoxon(own).pvalue < ALPHA for own in varying)
    members = [groups[complete] == group for group in np.unique(groups[complete])]
    return any(stats.kruskal(*(own[m] for m in members)).pvalue < ALPHA for own in varying)


def _terms(logs: Floats) -> Floats:
    """Return (visit, term, patient)."""
    centred = list((logs - logs.mean(axis=(0, 2), keepdims=True)).swapaxes(0, 1))
    pairs = combinations_with_replacement(centred, 2) if logs.shape[2] >= LEAST_FOR_BENDS else ()
    return np.stack([*centred, *(one * other for one, other in pairs)], axis=1)
