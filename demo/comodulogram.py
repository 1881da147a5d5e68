"""Which slow rhythm modulates which fast one."""

import numpy as np
from matplotlib import pyplot

from finn import cfc, filters, simulate, visualization
from finn.cli._demos import CHANNEL, Demo

demo = Demo(__doc__, channel=CHANNEL)
if demo.file:
    signal, fs, _ = demo.signal()
else:
    fs = 1000
    signal = simulate.phase_amplitude_coupling(60, fs, 7, 80, preferred_phase=np.pi / 2, rng=0)

fast = np.arange(30, min(181, 0.4 * fs), 5)
found = cfc.comodulogram(signal, fs, np.arange(2, 13), fast, n_surrogates=200, rng=0)
row, column = np.unravel_index(np.nanargmax(found.values), found.values.shape)
slow_peak, fast_peak = found.phase_freqs[row], found.amplitude_freqs[column]
print(
    f"Peak at {slow_peak:g} × {fast_peak:g} Hz, corrected p = {found.p_corrected[row, column]:.3f}"
)

low = filters.bandpass(signal, fs, slow_peak - 1, slow_peak + 1)
high = filters.bandpass(signal, fs, fast_peak - 12, fast_peak + 12)
fit = cfc.fit_modulation(low, high)

figure, (left, right) = pyplot.subplots(1, 2, figsize=(11, 4.2), layout="constrained")
visualization.plot_comodulogram(found, ax=left)
visualization.plot_modulation(fit, ax=right)
demo.save(figure)
