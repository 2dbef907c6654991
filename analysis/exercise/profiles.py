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
    def height(self) -> float:
        return float(np.max(np.sign(self.area) * self.values))

    def span_above(self, share: float) -> tuple[float, float]:
        """The first and last time at which the main lobe reaches this share of its height."""
        above = self.axis[np.abs(main_lobe(self.values, self.area)) >= share * self.height]
        return float(above[0]), float(above[-1])

    @cached_property
    def _table(self) -> Floats:
        """Values and slopes, each with its change to the next sample."""
        slopes = np.gradient(self.values, self.step)
        return np.array([self.values[:-1], np.diff(self.values), slopes[:-1], np.diff(slopes)])

    def at(self, times: Floats) -> Floats:
        return np.interp(times, self.axis, self.values)

    def with_slope_at(self, times: Floats) -> tuple[Floats, Floats]:
        position = (times - self.first) / self.step
        inside = np.minimum(np.maximum(position, 0), len(self.values) - 1)
        left = np.minimum(inside.astype(int), len(self.values) - 2)
        share = inside - left
        value, value_change, slope, slope_change = self._table.take(left, axis=1)
        return value + share * value_change, (slope + share * slope_change) * (inside == position)

    def distribution(self) -> Floats:
        """The running integral of the main lobe over its final value, at each sample."""
        return distribution_function(main_lobe(self.values, self.area))


def distribution_function(values: Floats) -> Floats:
    """Return the trapezoidal running integral, divided by its final value."""
    integral = np.concatenate([[0.0], np.cumsum(values[1:] + values[:-1])])
    return np.asarray(integral / integral[-1])


def main_lobe(values: Floats, sign: float = 0) -> Floats:
    """Keep only the run around the largest deflection: of that sign, if there is one."""
    signed = sign * values
    peak = int((signed if signed.max() > 0 else np.abs(values)).argmax())
    run = np.cumsum(values * values[peak] <= 0)
    return np.where((run == run[peak]) & (values * values[peak] > 0), values, 0.0)


def make_profile(times: Floats, values: Floats, sign: float = 0) -> tuple[Profile, float]:
    """Return the profile of a sampled wave, and the time of its centroid."""
    lobe, step = main_lobe(values, sign), float(times[1] - times[0])
    centroid = float(np.sum(times * lobe) / lobe.sum())
    sd = float(np.sqrt(np.sum((times - centroid) ** 2 * lobe) / lobe.sum()))
    return Profile(float(times[0]) - centroid, step, values, float(lobe.sum()) * step, sd), centroid
