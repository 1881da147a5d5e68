"""Sort theta cycles into four kinds by their gamma.

Each cycle becomes a picture of wavelet power, as frequency × 20 phase bins, and k-means groups the
pictures. It always makes four groups, whether or not the data has them.
"""

import numpy as np
from matplotlib import pyplot
from scipy.cluster.vq import kmeans, vq
from scipy.stats import zscore

from finn import basic, filters, simulate, spectral
from finn.cli._demos import CHANNEL, Demo

rng = np.random.default_rng(0)
demo = Demo(__doc__, channel=CHANNEL)
if demo.file:
    lfp, fs, _ = demo.signal()
else:
    fs = 1000
    theta = simulate.drifting_rhythm(120, fs, 8, rng=rng)
    angle = np.unwrap(basic.phase(theta))
    planted = rng.integers(4, size=1200)[((angle + np.pi) // (2 * np.pi)).astype(int)]
    freq, best_phase = np.array([[35, 0], [70, -0.5], [140, -1.5], [140, 1.5]])[planted].T
    gamma = np.exp(4 * (np.cos(angle - best_phase) - 1)) * np.sin(2 * np.pi * np.cumsum(freq) / fs)
    lfp = theta + 0.5 * gamma + 0.3 * simulate.pink_noise(len(theta), rng=rng)

wavelets = spectral.cwt(
    lfp, fs, freq_range=(20, min(180, 0.3 * fs)), wavelet=spectral.Morse(beta=8), output="power"
)
phase = basic.phase(filters.bandpass(lfp, fs, 6, 10))
cycles = basic.cycle_means(zscore(wavelets.values, axis=-1, nan_policy="omit"), phase, n_bins=20)

whole = np.isfinite(cycles.values).all(axis=(1, 2))
pictures = cycles.values[whole]
shapes = zscore(pictures.reshape(len(pictures), -1), axis=1)
kinds, _ = vq(shapes, kmeans(shapes, 4, rng=rng)[0])

figure, axes = pyplot.subplots(1, 4, figsize=(13, 3.5), sharey=True, layout="constrained")
means = [pictures[kinds == kind].mean(axis=0) for kind in range(4)]
for kind, (ax, mean) in enumerate(zip(axes, means, strict=True)):
    limits = {"vmin": np.min(means), "vmax": np.max(means)}
    mesh = ax.pcolormesh(np.degrees(cycles.phases), wavelets.freqs, mean, **limits)
    ax.set(title=f"{np.sum(kinds == kind)} cycles", xlabel="Theta phase (°)")
axes[0].set_ylabel("Frequency (Hz)")
figure.colorbar(mesh, ax=axes, label="Power (z)")
demo.save(figure)
