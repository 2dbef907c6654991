"""Tables 1 to 3 of the T-P separation paper.

The paper gives no convention. Ours: unit Gaussians, 1200 samples on [-3.5, d + 3.5 a], white noise,
and the SNR as mean signal power over noise variance in that window.
"""

import time
from dataclasses import dataclass

import numpy as np
from exercise_report import Report, slashed
from exercise_two_waves import ratios_and_distance, separate_by_least_squares

from pwavedb.analysis.arrays import Floats
from pwavedb.analysis.exercise.distribution_functions import POSITIONS_SD, separate_by_distributions
from pwavedb.analysis.exercise.profiles import make_profile

SAMPLES = 1200
KNOWN_POSITION = np.zeros(1)


def gaussian(times: Floats) -> Floats:
    return np.exp(-(times**2) / 2) / np.sqrt(2 * np.pi)


_AXIS = np.linspace(-6, 6, 1201)
PROFILES = (make_profile(_AXIS, gaussian(_AXIS))[0],) * 2


@dataclass(frozen=True)
class Row:
    """k, a and d, and the paper's coefficients of variation for them, in %."""

    table: int
    snr_db: int
    truth: tuple[float, float, float]
    paper_method_1: tuple[float, float, float]
    paper_method_2: tuple[float, float, float]

    @property
    def name(self) -> str:
        return f"Table {self.table}, {self.snr_db} dB"

    @property
    def times(self) -> Floats:
        return np.linspace(-3.5, self.truth[2] + 3.5 * self.truth[1], SAMPLES)

    def signal(self, parameters: Floats | None = None) -> Floats:
        k, a, d, position, scale = (*self.truth, 0, 1) if parameters is None else parameters
        times = self.times - position
        return np.asarray(scale * (gaussian(times) + k / a * gaussian((times - d) / a)))

    @property
    def noise_sd(self) -> float:
        return float(np.sqrt(np.mean(self.signal() ** 2) / 10 ** (self.snr_db / 10)))

    def cramer_rao_cv(self) -> Floats:
        """The bound with the scale and the first wave's position unknown, from the formula."""
        true = np.array([*self.truth, 0, 1])
        steps = 1e-5 * np.eye(5)
        jacobian = np.array([self.signal(true + h) - self.signal(true - h) for h in steps]) / 2e-5
        errors = self.noise_sd * np.sqrt(np.diag(np.linalg.inv(jacobian @ jacobian.T)))
        return np.asarray(100 * errors[:3] / self.truth)


ROWS = (
    Row(1, 40, (1, 1, 0.9), (19.7, 1.31, 2.54), (2.17, 0.37, 0.88)),
    Row(1, 30, (1, 1, 0.9), (77.5, 3.30, 6.09), (6.04, 1.15, 2.44)),
    Row(2, 10, (0.6, 0.8, 2.2), (15.4, 7.82, 1.90), (5.69, 4.92, 1.04)),
    Row(2, 5, (0.6, 0.8, 2.2), (28.4, 13.7, 3.26), (12.2, 8.93, 2.68)),
    Row(3, 10, (0.6, 1.2, 2.7), (10.9, 7.57, 2.18), (7.35, 5.37, 2.17)),
    Row(3, 5, (0.6, 1.2, 2.7), (17.3, 9.64, 4.00), (8.60, 6.85, 3.19)),
)


def by_distributions(row: Row, signals: Floats, positions_sd: Floats = POSITIONS_SD) -> Floats:
    """Return k, a and d as (method, trial, parameter)."""
    both = [
        separate_by_distributions(row.times, y, *PROFILES, positions_sd=positions_sd)
        for y in signals
    ]
    estimates = [[(e.area_ratio, e.stretch, e.distance) for e in pair] for pair in both]
    return np.array(estimates).transpose(1, 0, 2)


def by_least_squares(row: Row, signals: Floats, *, baseline: bool = False) -> Floats:
    found = separate_by_least_squares(row.times, signals, PROFILES, baseline=baseline)
    return ratios_and_distance(found, PROFILES)


def cv(estimates: Floats) -> Floats:
    return np.asarray(100 * estimates.std(axis=0, ddof=1) / estimates.mean(axis=0))


def off_percent(estimate: Floats, row: Row) -> Floats:
    return np.asarray(100 * np.abs(estimate / row.truth - 1))


def without_noise(report: Report) -> None:
    for row in ROWS[::2]:
        clean = row.signal()[None]
        found = np.vstack([*by_distributions(row, clean), by_least_squares(row, clean)])
        worst = off_percent(found, row).max(axis=0)
        report.at_most(f"Table {row.table}, no noise, all methods: error of k, %", worst[0], 4)
        report.at_most(f"Table {row.table}, no noise: error of a and d, %", worst[1:].max(), 1)
    row = ROWS[2]
    signals = row.signal() + np.array([[0], [0.05 * row.signal().max()]])
    k = by_least_squares(row, signals, baseline=True)[:, 0]
    report.at_most("Least squares, 5 % baseline: change of k, %", 100 * abs(k[1] / k[0] - 1), 1)


def with_noise(report: Report, trials: int = 200) -> None:
    spreads = [["", "Paper 1", "Method 1", "Paper 2", "Method 2", "Least squares", "Bound"]]
    means = [["", "True", "Method 1", "Method 2", "Least squares"]]
    known = [["", "Paper 2", "Ours"]]
    for seed, row in enumerate(ROWS):
        noise = np.random.default_rng(seed).normal(0, row.noise_sd, (trials, SAMPLES))
        signals = row.signal() + noise
        (first, second), squares = by_distributions(row, signals), by_least_squares(row, signals)
        _hold_to_targets(report, row, first, second, squares)
        columns = (row.paper_method_1, cv(first), row.paper_method_2, cv(second), cv(squares))
        spreads.append([row.name, *map(slashed, columns), slashed(row.cramer_rao_cv())])
        averages = (row.truth, *(found.mean(axis=0) for found in (first, second, squares)))
        means.append([row.name, *map(slashed, averages)])
        if row.table == 1:
            spread = cv(by_distributions(row, signals, KNOWN_POSITION)[1])
            known.append([row.name, slashed(row.paper_method_2), slashed(spread)])
            name = f"{row.name}, position known: Method 2's CV over the paper's"
            report.at_most(name, np.max(spread / row.paper_method_2), 1)
    report.tables["T-P separation: CV of k / a / d, %"] = spreads
    report.tables["T-P separation: means of k / a / d"] = means
    report.tables["T-P separation with the first wave's position known: CV, %"] = known


def _hold_to_targets(
    report: Report, row: Row, first: Floats, second: Floats, squares: Floats
) -> None:
    def limit(what: str, values: Floats, most: float) -> None:
        report.at_most(f"{row.name}: {what}", np.max(values), most)

    if (row.table, row.snr_db) == (1, 30):
        limit("least squares, error of medians, %", off_percent(np.median(squares, 0), row), 10)
    else:
        limit("least squares, CV over the bound", cv(squares) / row.cramer_rao_cv(), 1.25)
        limit("least squares, error of means, %", off_percent(squares.mean(axis=0), row), 3)
    if (row.table, row.snr_db) == (3, 5):
        medians = np.median([first, second], axis=1)
        limit("Methods 1 and 2, error of medians, %", off_percent(medians, row), 10)
        return
    limit("Method 1's CV over the paper's", cv(first) / row.paper_method_1, 2)
    if row.table > 1:
        limit("Method 2's CV over the paper's", cv(second) / row.paper_method_2, 1.75)
        limit("Method 2's CV over Method 1's", cv(second) / cv(first), 1)


def speed(report: Report) -> None:
    row = ROWS[2]
    signals = row.signal() + np.random.default_rng(0).normal(0, row.noise_sd, (50, SAMPLES))
    for name, method, limit_ms in (
        ("Methods 1 and 2", by_distributions, 150),
        ("Least squares", by_least_squares, 10),
    ):
        method(row, signals[:1])
        started = time.process_time()
        method(row, signals)
        each_ms = 1000 * (time.process_time() - started) / len(signals)
        report.at_most(f"{name}: CPU ms for each beat", each_ms, limit_ms)
