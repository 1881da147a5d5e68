"""Theta at about 100 Hz from a wide-band file, disk to disk.

The memory used does not depend on the file's length.
"""

import numpy as np

import finn
from finn import filters, simulate, visualization
from finn.cli._demos import Demo

demo = Demo(__doc__, channels=(0, "their number, for a bare file of interleaved int16 µV"))
path, n_channels, fs = demo.file, demo.options.channels, demo.options.fs or 30_000
if not demo.file:
    path, n_channels = "simulated_probe.dat", 8
    rhythms = np.sin(2 * np.pi * 8 * np.arange(20 * fs) / fs - 0.4 * np.arange(n_channels)[:, None])
    counts = 400 * rhythms + 1000 * simulate.pink_noise(rhythms.shape, exponent=0, rng=0)
    counts.T.astype(np.int16).tofile(path)

layout = {"fs": fs, "n_channels": n_channels, "dtype": "int16", "scale": 1e-6} if n_channels else {}
recording = demo.read(path, lazy=True, **layout)
raw, fs, decimate = recording.data, recording.fs, max(1, round(recording.fs / 100))
taps = filters.design_spline(2 * round(4 / 3 * fs) + 1, fs, [4, 6, 10, 12], [0, 1, 1, 0])
print("The result will be", finn.dry_run(filters.apply_fir, raw, taps, decimate=decimate))
theta = filters.apply_fir(raw, taps, decimate=decimate, out="theta.npy", max_memory=32e6)

ax = visualization.plot_traces(1e6 * theta[:16, :300], fs / decimate, unit="µV")
demo.save(ax.figure)
