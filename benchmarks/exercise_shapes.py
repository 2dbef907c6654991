"""Registration of 30 P waves with known warps and from the atrial model, and the atrial fits."""

import time
from itertools import product

import numpy as np
from exercise_report import Report, rms, slashed
from scipy.interpolate import BSpline

from pwavedb.analysis.arrays import Floats
from pwavedb.analysis.exercise.atrial import SEPARATION, along_effort, fit_each, fit_jointly
from pwavedb.analysis.exercise.registration import Registration, register
from pwavedb.analysis.exercise.settings import WarpForm
from pwavedb.analysis.exercise.warps import refer_to_first
from pwavedb.analysis.simulation.atrial import LENGTH, TREND, simulate_atrial_shapes

CURVES = 30
TIMES = np.arange(float(LENGTH))
EFFORT = np.linspace(0, 1, CURVES)
FORMS: tuple[WarpForm, ...] = ("block", "dense")


def shape(times: Floats) -> Floats:
    return 100 * np.exp(-(((times - 46) / 12) ** 2) / 2) + 85 * np.exp(
        -(((times - 74) / 14) ** 2) / 2
    )


ON_WAVE = shape(TIMES) > 0.1 * shape(TIMES).max()


def warp_components(family: str) -> Floats:
    if family == "sine":
        return np.array([[3.5], [2], [1]]) * np.sin(np.outer([1, 2, 3], np.pi * TIMES / TIMES[-1]))
    if family == "identical":
        return np.zeros((3, LENGTH))
    blocks = np.zeros((3, 9))
    blocks[0, 1:4], blocks[1, 4], blocks[2, 5:8] = (0.3, 0.7, 1), 1, (1, 0.7, 0.3)
    blocks /= np.linalg.norm(blocks, axis=1, keepdims=True)
    knots = np.pad(np.linspace(0, TIMES[-1], 7), 3, mode="edge")
    return np.asarray(4 * BSpline(knots, blocks.T, 3)(TIMES).T)


def simulate_warped(family: str, noise_uv: float, seed: int) -> tuple[Floats, Floats, Floats]:
    """Return the curves, their true warps and their true amplitudes."""
    random = np.random.default_rng(seed)
    scores = random.normal(size=(CURVES, 3))
    warps = TIMES + (scores - scores.mean(axis=0)) @ warp_components(family)
    amplitudes = random.normal(1, 0 if family == "identical" else 0.15, CURVES)
    amplitudes /= amplitudes.mean()
    curves = amplitudes[:, None] * shape(np.array([np.interp(TIMES, w, TIMES) for w in warps]))
    return curves + random.normal(0, noise_uv, curves.shape), warps, amplitudes


def broken_constraints(found: Registration) -> float:
    """The largest breach, in ms, of: increasing, ends fixed, and the identity as the mean."""
    moved = found.warps - TIMES
    breaches = (-np.diff(found.warps), np.abs(moved[:, [0, -1]]), np.abs(moved.mean(axis=0)))
    return float(max(breach.max() for breach in breaches))


def known_warps(report: Report, seeds: int = 3) -> None:
    cases = (
        ("in-model", 0, (0.05, 0.05)),
        ("in-model", 3, (0.5, 0.5)),
        ("in-model", 10, (1.4, 1.4)),
        ("sine", 3, (0.7, 0.4)),
        ("sine", 10, (None, None)),
        ("identical", 3, (0.35, 0.35)),
    )
    table, breach = [["Warps, noise", "Block", "Dense"]], 0.0
    for family, noise_uv, limits in cases:
        table.append([f"{family}, {noise_uv} µV"])
        for form, limit in zip(FORMS, limits, strict=True):
            runs = []
            for seed in range(seeds):
                curves, warps, amplitudes = simulate_warped(family, noise_uv, seed)
                found = register(curves, form=form)
                breach = max(breach, broken_constraints(found))
                misses = (found.warps - warps)[:, ON_WAVE], 100 * (found.amplitudes - amplitudes)
                runs.append([*map(rms, misses), rms(curves - found.fitted) ** 2])
            warp_error, amplitude_error, residual = np.mean(runs, axis=0)
            table[-1].append(slashed([warp_error, amplitude_error, residual]))
            name = f"SMR {form}, {table[-1][0]}"
            if limit:
                report.at_most(f"{name}: warp error, ms", warp_error, limit)
            if noise_uv:
                report.at_most(f"{name}: residual over noise", residual / noise_uv**2, 1.15)
            if noise_uv == 3:
                report.at_most(f"{name}: amplitude error, %", amplitude_error, 1)
    report.at_most("SMR: warps increasing, ends fixed, mean the identity; ms", breach, 1e-6)
    report.tables["SMR: warp error, ms / amplitude error, % / residual variance, µV²"] = table


def quarter_height_points(wave: Floats) -> Floats:
    fine = np.linspace(0, TIMES[-1], 100 * LENGTH)
    return fine[np.interp(fine, TIMES, wave) > wave.max() / 4][[0, -1]]


def atrial_series(report: Report, seeds: int = 3) -> None:
    clean = simulate_atrial_shapes(EFFORT)
    first, last = quarter_height_points(clean[0]), quarter_height_points(clean[-1])
    true_ratio = np.ptp(last) / np.ptp(first)
    table = [["Form, noise", f"Last over first width (true {true_ratio:.3f})", "Residual, µV²"]]
    for form, noise_uv in product(FORMS, (0, 3, 10)):
        runs = []
        for seed in range(seeds if noise_uv else 1):
            curves = simulate_atrial_shapes(EFFORT, noise_uv=noise_uv, seed=seed)
            found = register(curves, form=form)
            width = np.ptp(np.interp(first, TIMES, refer_to_first(found.warps)[-1]))
            runs.append([width / np.ptp(first), rms(curves - found.fitted) ** 2])
        ratio, residual = np.mean(runs, axis=0)
        table.append([f"{form}, {noise_uv} µV", f"{ratio:.3f}", f"{residual:.1f}"])
        name = f"SMR {form}, atrial model, {noise_uv} µV"
        report.at_most(f"{name}: error of the width ratio", abs(ratio - true_ratio), 0.03)
        if noise_uv:
            report.at_most(f"{name}: residual over noise", residual / noise_uv**2, 1.15)
    report.tables["SMR on the atrial model"] = table


def atrial_fits(report: Report, trials: int = 200) -> None:
    table = [["Fit, effort, noise", "Height error, %", "Separation error, ms", "Flagged, %"]]

    def add(case: str, found: Floats, effort: float, flagged: list[bool]) -> float:
        true = along_effort(TREND, np.array([effort]))[0]
        error = 100 * max(rms(found[:, atrium] / true[atrium] - 1) for atrium in (0, 1))
        apart = rms(found[:, SEPARATION] - true[SEPARATION])
        table.append([case, f"{error:.1f}", f"{apart:.2f}", f"{100 * np.mean(flagged):.0f}"])
        return error

    for effort, noise_uv in product((0.0, 0.5, 1.0), (3, 10)):
        fit = fit_each(simulate_atrial_shapes(np.full(trials, effort), noise_uv=noise_uv))
        case, flagged = f"single, {effort:g}, {noise_uv} µV", [bool(d) for d in fit.doubts]
        error = add(case, fit.parameters, effort, flagged)
        if (effort, noise_uv) == (0, 3):
            report.at_most(f"Atrial fit, {case}: height error, %", error, 5)
        else:
            report.at_least(f"Atrial fit, {case}: flagged, %", 100 * np.mean(flagged), 95)
    for noise_uv in (3, 10):
        series = (simulate_atrial_shapes(EFFORT, noise_uv=noise_uv, seed=s) for s in range(20))
        fits = [fit_jointly(curves, EFFORT) for curves in series]
        case, last = f"joint, 1, {noise_uv} µV", np.array([fit.parameters[-1] for fit in fits])
        error = add(case, last, 1.0, [bool(fit.doubts[0]) for fit in fits])
        report.at_most(f"Atrial fit, {case}: height error, %", error, 5)
    report.tables["Two-Gaussian fits: RMS errors"] = table


def speed(report: Report) -> None:
    for form in FORMS:
        started = time.process_time()
        register(simulate_warped("sine", 3, 0)[0], form=form)
        report.at_most(f"SMR {form}, 30 x 120: CPU s", time.process_time() - started, 3)
