"""Train the readability network on clean ECGs with real artefact mixed in.

    python training/rebuild_readability.py DATA

It replaces analysis/delineation/readability.npz. It learns from none of the set-aside records, and
from none of LUDB, QTDB or MIT-BIH, on which beats and marks are scored. Needs torch beside pwavedb.
"""

import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import torch
from artefact import artefact, resampled, with_artefact
from rhythm_grafts import donors, graft
from rhythm_records import FIELD, SET_ASIDE, marks_of, read, sources
from scipy.ndimage import gaussian_filter1d
from scipy.signal import lfilter
from torch.nn import functional
from train_layers import Parameters, excerpts, fit

from pwavedb.analysis.arrays import rms
from pwavedb.analysis.delineation import readability
from pwavedb.analysis.delineation.layers import Layers
from pwavedb.analysis.delineation.morphologies import find_morphologies
from pwavedb.analysis.delineation.qrs import detect_qrs
from pwavedb.analysis.delineation.readability import (
    LEAST_P,
    P_ZONE,
    QRS_ZONE,
    slopes,
    windows_at,
)
from pwavedb.analysis.delineation.resampling import RATE_HZ, span
from pwavedb.analysis.delineation.windows import detrend
from pwavedb.analysis.signal.ecg import Ecg

GRAFTS, NO_HEART, STEPS = 6000, 700, 4000
# The mixtures made of each recording, or of each clean excerpt of a long one.
MIXTURES = {"chapman": 3, "ptbxl": 3, "cinc2017": 3, "afpdb": 1, "cpsc2021": 2, "svdb": 2}
MIXTURES |= {"sportdb": 3}
EXCERPT_S, SAME_BEAT, STEADY_CORRELATION = 45, span(0.1), 0.85
# A batch has this many excerpts for each number of leads.
EXCERPTS, EXCERPT_BEATS = {1: 32, 2: 14, 6: 3}, 32
# The noise that a clean ECG is taken to have, and the most that needs telling apart.
QRS_NOISE, P_NOISE = (0.15, 2.0), (0.1, 2.0)
LEAD_WIDTH, BEAT_WIDTH = 32, 48


def example(clean, noisy, true_s):
    """The inputs, and the targets: noise in each lead, false beats and missed ones."""
    signal, heart = resampled(noisy), resampled(clean).samples
    complexes = detect_qrs(signal, list(range(len(heart))))
    found, true = complexes.positions, signal.positions(np.asarray(true_s, float))
    if len(found) < 2:
        return []
    inputs, _ = readability.describe_beats(signal, complexes, find_morphologies(signal, complexes))
    noise = np.full((len(found), len(heart), 2), np.inf)
    false, missed = np.ones((2, len(found)), bool)
    if len(true):
        distances = abs(found[:, None] - true)
        false = distances.min(axis=1) > SAME_BEAT
        missed = np.diff(np.searchsorted(true[distances.min(axis=0) > SAME_BEAT], found), prepend=0)
        added, beats = windows_at(signal.samples - heart, found), windows_at(heart, true)
        usual = np.median(beats, axis=0)
        p_height = np.maximum(np.ptp(detrend(usual[:, P_ZONE]), 1), LEAST_P * np.ptp(usual, 1))
        qrs_slopes = np.median(rms(slopes(beats[..., QRS_ZONE])), axis=0)
        noise[..., 0] = rms(slopes(added[..., QRS_ZONE])) / (qrs_slopes + 1e-9)
        noise[..., 1] = rms(detrend(added[..., P_ZONE])) / (p_height + 1e-9)
    least, most = np.transpose([QRS_NOISE, P_NOISE])
    noise = np.log(np.hypot(noise, least).clip(max=most))
    parts = *inputs, noise, np.column_stack([false, missed > 0])
    return [tuple(part.astype(np.float16) for part in parts)]


def clean_excerpts(data, source):
    """Yield an Ecg and its beats' times: the cardiologists', or else those that the detector finds.

    Hand-held strips and workouts count only where all their beats are alike and none is lacking.
    """
    header = source.header(data)
    whole = read(header)
    marked_s = np.array(marks_of(header)[0]) if header.with_suffix(".atr").exists() else None
    length = round(EXCERPT_S * whole.fs_hz)
    for start in range(0, max(whole.samples.shape[1] - length, 1), length):
        ecg = replace(whole, samples=whole.samples[:, start : start + length])
        if marked_s is not None:
            times_s = marked_s - start / whole.fs_hz
            yield ecg, times_s[(times_s > 0) & (times_s < ecg.duration_s)]
            continue
        signal = resampled(ecg)
        complexes = detect_qrs(signal, list(range(len(ecg.leads))))
        groups = [each for own in find_morphologies(signal, complexes) for each in own[:1]]
        alike = sum((each.correlation > STEADY_CORRELATION).sum() for each in groups)
        steady = alike == len(complexes.positions) and complexes.log_odds[:, 1].max(initial=-9) < -2
        if len(complexes.positions) > 4 and (steady or source.database not in FIELD):
            yield ecg, signal.seconds(complexes.positions)


def no_heart(data, random):
    """A pulse wave, square pulses or artefact alone."""
    length, period = span(random.choice([10, 30])), span(random.uniform(0.4, 1.3))
    kind, starts = random.integers(4), np.zeros(length)
    places = np.cumsum(random.normal(period, period * random.uniform(0, 0.06) * (kind < 2), 99))
    starts[places[places < length].astype(int)] = 1
    if kind < 2:
        pulse = gaussian_filter1d(starts, span(random.uniform(0.02, 0.06)))
        pulse += random.uniform(0, 0.6) * np.roll(pulse, span(random.uniform(0.15, 0.35)))
        wave = lfilter([1], [1, -np.exp(-1 / span(random.uniform(0.02, 0.5)))], pulse)
    elif kind == 2:
        wave = np.convolve(starts, np.ones(span(random.uniform(0.08, 0.5))), "same")
    else:
        wave = np.zeros(length)
    level = np.ptp(wave) * random.uniform(0, 0.04) or 1
    rows = [wave + level * artefact(data, length, random) for _ in range(random.integers(1, 3))]
    return Ecg(np.array(rows, np.float32), RATE_HZ, ("I", "II")[: len(rows)])


def examples(data):
    random = np.random.default_rng(0)

    def mixed(ecg, true_s):
        counts = [count for count in EXCERPTS if count <= len(ecg.leads)]
        rows = random.choice(len(ecg.leads), random.choice(counts), replace=False)
        speed = random.uniform(0.85, 1.25)
        leads = tuple(ecg.leads[row] for row in rows)
        clean = Ecg(np.nan_to_num(ecg.samples[rows]), ecg.fs_hz * speed, leads)
        noisy = with_artefact(data, clean, random) if random.random() < 0.85 else clean
        return example(clean, noisy, true_s / speed)

    for source in sources(data):
        aside = source.database in FIELD and source.fold == SET_ASIDE
        if source.database in MIXTURES and not (aside or source.noisy):
            for excerpt in clean_excerpts(data, source):
                for _ in range(MIXTURES[source.database]):
                    yield from mixed(*excerpt)
    every = [
        donor for (database, _), own in donors(data).items() for donor in own if database != "ludb"
    ]
    for _ in range(GRAFTS):
        ecg, marks = graft(data, every, random, quiet=True)
        yield from mixed(ecg, marks[0][(marks[0] > 0) & (marks[0] < ecg.duration_s)])
    for _ in range(NO_HEART):
        ecg = no_heart(data, random)
        yield from example(ecg, ecg, [])


def train(every):
    random = np.random.default_rng(0)
    pools = {leads: [each for each in every if each[1].shape[1] == leads] for leads in EXCERPTS}
    measures, levels = (part.shape[-1] for part in every[0][:2])
    sizes = {"wave0": (16, 12), "wave1": (48, 16), "wave": (2 * readability.WINDOW, LEAD_WIDTH)}
    sizes |= {"levels": (levels, LEAD_WIDTH), "measures": (measures, BEAT_WIDTH)}
    sizes |= dict.fromkeys(("trust", "lead"), (LEAD_WIDTH, LEAD_WIDTH))
    sizes |= {
        f"beats{depth}": (5 * BEAT_WIDTH, BEAT_WIDTH) for depth in range(readability.BEAT_LAYERS)
    }
    sizes |= {"pooled": (LEAD_WIDTH, BEAT_WIDTH), "context": (BEAT_WIDTH, LEAD_WIDTH)}
    parameters = Parameters(sizes | {"noise": (LEAD_WIDTH, 2), "log_odds": (BEAT_WIDTH, 2)})
    layers = Layers(parameters.convolve, parameters.dense, torch.relu, None)

    def loss():
        total = torch.zeros(())
        for leads, count in EXCERPTS.items():
            chosen = [pools[leads][n] for n in random.integers(len(pools[leads]), size=count)]
            middles = [random.integers(len(each[0])) for each in chosen]
            *inputs, noise, faults, present = excerpts(chosen, middles, EXCERPT_BEATS)
            found, log_odds = readability.run_network(layers, *inputs, present)
            misfit = functional.smooth_l1_loss(found, noise, reduction="none", beta=0.3).mean(1)
            misfit += 2 * functional.binary_cross_entropy_with_logits(
                log_odds, faults, reduction="none"
            )
            total += (misfit * present).sum()
        return total / sum(EXCERPTS.values()) / EXCERPT_BEATS

    return fit(parameters, loss, STEPS)


if __name__ == "__main__":
    torch.set_num_threads(1)
    torch.set_flush_denormal(True)
    layers = train(list(examples(Path(sys.argv[1]))))
    np.savez_compressed(
        Path(__file__).parents[1] / "analysis/delineation/readability.npz", **layers
    )
