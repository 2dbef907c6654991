"""A wave known only by its samples, which can be moved and stretched."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pwavedb.analysis.arrays import Floats


@dataclass(frozen=True)
class Profile:
    """Evenly spaced samples on an axis whose origin is the wave's centroid.

    `area` and `sd` are those of the main lobe, which for a positive wave is all of it. Outside its
    samples a profile holds its edge values.
    """

    first: float
    step: float
    values: Floats
    area: float
    sd: float

    @property
    def axis(self) -> Floats:
        return self.first + self.step * np.arange(len(self.values))

    @cached_property
    def _slopes(self) -> Floats:
        return np.gradient(self.values, self.step)

    def at(self, times: Floats) -> Floats:
        return np.interp(times, self.axis, self.values)

    def with_slope_at(self, times: Floats) -> tuple[Floats, Floats]:
        position = (times - self.first) / self.step
        inside = np.clip(position, 0, len(self.values) - 1)
        left = np.minimum(inside.astype(int), len(self.values) - 2)
        share = inside - left
        values = self.values[left] + share * np.diff(self.values)[left]
        slopes = self._slopes[left] + share * np.diff(self._slopes)[left]
        return values, np.where(inside == position, slopes, 0.0)

    def distribution(self) -> Floats:
        """The running integral of the main lobe over its final value, at each sample."""
        return distribution_function(main_lobe(self.values) * np.sign(self.area))


def distribution_function(values: Floats) -> Floats:
    """Return the trapezoidal running integral, divided by its final value."""
    integral = np.concatenate([[0.0], np.cumsum(values[1:] + values[:-1])])
    return np.asarray(integral / integral[-1])


def main_lobe(values: Floats) -> Floats:
    """Keep the run of samples of one sign around the largest deflection, and zero the others."""
    peak = int(np.abs(values).argmax())
    run = np.cumsum(values * values[peak] <= 0)
    return np.where((run == run[peak]) & (values * values[peak] > 0), values, 0.0)


def make_profile(times: Floats, values: Floats) -> tuple[Profile, float]:
    """Return the profile of a sampled wave, and the time of its centroid."""
    lobe, step = main_lobe(values), float(times[1] - times[0])
    centroid = float(np.sum(times * lobe) / lobe.sum())
    sd = float(np.sqrt(np.sum((times - centroid) ** 2 * lobe) / lobe.sum()))
    return Profile(float(times[0]) - centroid, step, values, float(lobe.sum()) * step, sd), centroid
