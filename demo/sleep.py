"""A night of sleep as a multitaper spectrogram."""

import numpy as np

from finn import simulate, spectral, visualization
from finn.cli._demos import CHANNEL, Demo

demo = Demo(__doc__, channel=CHANNEL)
if demo.file:
    eeg, fs, unit = demo.signal()
else:
    unit = "µV"
    fs, duration, rng = 100, 8 * 3600, np.random.default_rng(0)
    hours = np.arange(duration * fs) / fs / 3600
    awake = (hours < 0.3) | (hours > 7.8)
    depth = ~awake * np.sin(np.pi * (hours - 0.3) / 1.5) ** 2  # in cycles of 90 minutes
    eeg = 12 * simulate.pink_noise(len(hours), exponent=1.6, rng=rng)
    for freq, drift, amplitude in [
        (1.5, 0.5, 60 * depth * np.exp(-hours / 4)),  # slow waves
        (13.5, 0.04, 4 * (depth > 0.2)),  # spindles
        (10, 0.06, 10 * awake),  # alpha
    ]:
        eeg += amplitude * simulate.drifting_rhythm(duration, fs, freq, drift=drift, rng=rng)

night = spectral.multitaper_spectrogram(
    eeg, fs, window=30, step=5, half_bandwidth=0.5, freq_range=(0.5, 25)
)
slow_waves = night.power[night.freqs <= 4].mean(axis=0)
deepest = night.times[np.nanargmax(slow_waves)] / 3600
print(f"Slow waves are strongest after {deepest:.1f} h.")

ax = visualization.plot_spectrogram(night, unit=unit)
demo.save(ax.figure)
