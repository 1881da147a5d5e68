"""Mu and beta power fall when a hand moves.

The default is PhysioNet's motor data set in ../shared/data/eegmmidb-motor, in which the events T1
and T2 cue a fist. Where that is absent the data is simulated.
"""

import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
from matplotlib import pyplot
from scipy import stats

from finn import artifacts, basic, simulate, spectral, visualization
from finn.cli._demos import Demo

PUBLIC = Path(__file__).resolve().parents[2] / "shared" / "data" / "eegmmidb-motor"
CHANNELS, BANDS = ["C3", "C4"], {"mu": (8, 13), "beta": (13, 30)}


def recorded(file):
    recording, labels = demo.read(file), demo.options.cues.split(",")
    rows = [recording.names.index(name) for name in demo.read(file, channels=CHANNELS).names]
    cues = recording.events["onset"][recording.events["label"].isin(labels)]
    if cues.empty:
        sys.exit(f"{file} has no event {' or '.join(labels)}. Name its cues with --cues.")
    data = artifacts.mark_dropouts(recording.data, recording.fs)  # the files end in zeros
    data = basic.common_average_reference(data, names=recording.names, types=recording.types)
    return data[rows], recording.fs, cues


def simulated(seed):
    fs, rng, cues = 160, np.random.default_rng(seed), np.arange(4, 120, 8)
    gain = np.where(np.arange(124 * fs) / fs % 8 >= 4, 0.7, 1)  # 3 dB less while moving
    rhythms = sum(simulate.drifting_rhythm(124, fs, freq, rng=rng) for freq in (10, 17, 24))
    noise = np.array([simulate.pink_noise(len(gain), rng=rng) for _ in CHANNELS])
    return gain * rhythms + noise, fs, cues


demo = Demo(
    __doc__,
    "a recording with C3 and C4, or a folder of .edf files",
    cues=("T1,T2", "the labels of the events that cue a movement (default: T1,T2)"),
    simulated=(False, "simulate twelve subjects"),
)
source = Path(demo.file or PUBLIC)
if demo.options.simulated or not (demo.file or PUBLIC.is_dir()):
    print("Twelve simulated subjects:")
    subjects = map(simulated, range(12))
else:
    files = sorted(source.glob("*.edf")) or [source]
    print(f"The {len(files)} recordings in {source}:")
    subjects = map(recorded, files)

results = [
    spectral.event_related_power(
        basic.epochs(data, fs, cues, -2, 4),
        fs,
        freqs=np.geomspace(6, 40, 24),
        start=-2,
        baseline=(-1.5, -0.5),
        times=np.arange(-2, 4, 0.05),
        average="db",
        names=CHANNELS,
    )
    for data, fs, cues in subjects
]
power = np.array([result.power for result in results])  # subjects, channels, freqs, times
freqs, times = results[0].freqs, results[0].times
moving = power[..., (times >= 0.5) & (times <= 3.5)].mean(axis=-1)
changes = np.stack(
    [moving[..., (freqs >= low) & (freqs <= high)].mean(axis=-1) for low, high in BANDS.values()], 1
)
t = stats.ttest_1samp(changes, 0).statistic if len(changes) > 1 else None
for (b, c), change in np.ndenumerate(changes.mean(axis=0)):
    test = "" if t is None else f", t = {t[b, c]:.1f}"
    print(f"{list(BANDS)[b]:>6} at {CHANNELS[c]}: {change:+.1f} dB{test}")

mean = replace(results[0], power=power.mean(axis=0))
figure, axes = pyplot.subplots(1, 2, figsize=(11, 3.8), layout="constrained")
for ax, name in zip(axes, CHANNELS, strict=True):
    visualization.plot_event_related_power(mean, channel=name, limits=(-4, 4), ax=ax)
demo.save(figure)
