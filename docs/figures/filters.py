"""Draws filters.png."""

from pathlib import Path

import numpy as np
from matplotlib import pyplot

from finn import basic, filters, simulate, visualization

FS = 250

raw = simulate.pink_noise(20 * FS, rng=0)
alpha = filters.bandpass(raw, FS, 8, 13)
traces = np.array([raw, 3 * alpha, 3 * basic.envelope(alpha)])

figure, (left, right) = pyplot.subplots(1, 2, figsize=(11, 3.4), layout="constrained")
for label, taps in {
    "design_fir, 8–13 Hz": filters.design_fir(FS, 8, 13),
    "design_spline, two bands": filters.design_spline(
        801, FS, [18, 20, 24, 26, 30, 32], [0, 1, 1, 0.1, 0.1, 0]
    ),
}.items():
    visualization.plot_frequency_response(taps, FS, freq_range=(0, 60), label=label, ax=left)
names = ["raw", "8–13 Hz, × 3", "envelope, × 3"]
visualization.plot_traces(traces, FS, names=names, start=8, stop=12, spacing=5, ax=right)
figure.savefig(Path(__file__).with_suffix(".png"), dpi=80)
