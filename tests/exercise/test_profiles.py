import numpy as np
import pytest

from pwavedb.analysis.exercise.profiles import make_profile

TIMES_MS = np.arange(300.0)


@pytest.mark.parametrize("sign", [0, -1, 1])
def test_a_profile_has_the_moments_of_its_only_lobe_whichever_sign_was_expected(sign):
    profile, centre_ms = make_profile(TIMES_MS, -np.exp(-(((TIMES_MS - 140) / 20) ** 2) / 2), sign)
    expected = (140, 20, -20 * np.sqrt(2 * np.pi))
    assert (centre_ms, profile.sd, profile.area) == pytest.approx(expected)
