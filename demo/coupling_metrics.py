"""How the four phase-amplitude metrics fare against noise and against short data."""

import numpy as np
from matplotlib import pyplot

from finn import cfc, filters, simulate
from finn.cli._demos import CHANNEL, Demo

demo = Demo(__doc__, "a recording, whose values are drawn as a dashed line", channel=CHANNEL)
fs, rng = 500, np.random.default_rng(0)
metrics = {
    "Direct modulation index": cfc.direct_modulation_index,
    "Modulation index": cfc.modulation_index,
    "Phase-locking value": cfc.phase_locking_value,
    "Mean vector length": cfc.mean_vector_length,
}
noises, durations = [0.25, 0.5, 1, 2, 4, 8], [4, 8, 16, 32, 64]


def measure(depth, noise=1, duration=30):
    """Each metric's median over 20 signals."""
    signals = simulate.phase_amplitude_coupling(
        duration, fs, 6, 80, depth=depth, noise=noise, shape=20, rng=rng
    )
    return medians(signals, fs)


def medians(signals, fs):
    low, high = filters.bandpass(signals, fs, 4, 8), filters.bandpass(signals, fs, 70, 90)
    return [np.median(metric(low, high)) for metric in metrics.values()]


own = medians(*demo.signal()[:2]) if demo.file else None
depths = {"coupled": 0.6, "uncoupled": 0}
by_noise = np.array(
    [[measure(depth, noise=noise) for noise in noises] for depth in depths.values()]
)
by_length = np.array([[measure(depth, duration=s) for s in durations] for depth in depths.values()])

figure, axes = pyplot.subplots(2, 4, figsize=(13, 6), layout="constrained")
for column, name in enumerate(metrics):
    axes[0, column].semilogx(noises, by_noise[..., column].T, "o-", label=list(depths), base=2)
    axes[0, column].set(title=name, xlabel="Noise ÷ slow amplitude", ylim=0)
    axes[1, column].semilogx(durations, by_length[..., column].T, "o-", base=2)
    axes[1, column].set(xlabel="Length (s)", ylim=0)
    if own:
        print(f"{name}: {own[column]:.3g}")
        if name != "Mean vector length":  # which is in the file's unit
            axes[1, column].axhline(own[column], color="0.3", linestyle="--")
axes[0, 0].legend()
demo.save(figure)
