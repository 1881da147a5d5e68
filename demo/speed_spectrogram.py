"""LFP power against running speed: z-scored multitaper power in 0.5 s bins, by bins of speed."""

import numpy as np
from matplotlib import pyplot
from scipy.stats import binned_statistic, zscore

from finn import basic, simulate, spectral
from finn.cli._demos import CHANNEL, Demo

demo = Demo(__doc__, channel=CHANNEL, speed=("speed", "the channel that holds cm/s"))
if demo.file:
    lfp, fs, _ = demo.signal()
    speed = demo.read(channels=[demo.options.speed]).data[0]
else:
    # Theta and gamma both get faster, and stronger, as the animal runs faster.
    fs, rng = 1000, np.random.default_rng(0)
    pace = simulate.pink_noise(900 * fs, exponent=2, rng=rng).argsort().argsort() / (900 * fs)
    speed = 2 * 32**pace  # from 2 to 64 cm/s
    theta = (0.5 + pace) * np.sin(2 * np.pi * np.cumsum(7 + 2 * pace) / fs)
    gamma = (0.15 + 0.1 * pace) * np.sin(2 * np.pi * np.cumsum(40 + 70 * pace) / fs)
    lfp = theta + gamma + simulate.pink_noise(len(speed), rng=rng)

found = spectral.multitaper_spectrogram(
    lfp, fs, window=0.5, step=0.5, time_bandwidth=2, freq_range=(2, min(160, fs / 2))
)
speeds = basic.segment(speed, fs, 0.5).mean(axis=-1)
edges = np.geomspace(2, 64, 11)
whole = np.isfinite(speeds + found.power[0])
by_speed = binned_statistic(speeds[whole], zscore(found.power[:, whole], axis=-1), bins=edges)[0]

fast = found.freqs > 25
gamma_peaks = found.freqs[fast][by_speed[fast].argmax(axis=0)][np.isfinite(by_speed[0])]
print(f"Gamma moves from {gamma_peaks[0]:.0f} to {gamma_peaks[-1]:.0f} Hz.")

figure, ax = pyplot.subplots(figsize=(6, 4.5), layout="constrained")
largest, centres = np.nanmax(np.abs(by_speed)), np.log2(edges[:-1] * edges[1:]) / 2
mesh = ax.pcolormesh(centres, found.freqs, by_speed, cmap="RdBu_r", vmin=-largest, vmax=largest)
ax.set_xticks(np.log2(edges[::2]), [f"{edge:g}" for edge in edges[::2]])
ax.set(xlabel="Running speed (cm/s)", ylabel="Frequency (Hz)")
figure.colorbar(mesh, label="Power (z)")
demo.save(figure)
