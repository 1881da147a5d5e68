"""Remove drift and mains hum, then pick out alpha."""

import numpy as np
from matplotlib import pyplot

from finn import filters, simulate, spectral, visualization
from finn.cli._demos import CHANNEL, Demo

demo = Demo(__doc__, channel=CHANNEL, mains=(50.0, "its frequency in Hz (default: 50)"))
mains = demo.options.mains
if demo.file:
    raw, fs, unit = demo.signal()
else:
    unit = "µV"
    fs = 500
    hum = 8 * np.sin(2 * np.pi * mains * np.arange(60 * fs) / fs)
    background = 20 * simulate.pink_noise(60 * fs, exponent=1.5, rng=0)
    raw = 3000 + background + hum + 10 * simulate.drifting_rhythm(60, fs, 10, rng=1)

clean = filters.notch(filters.highpass(raw, fs, 1), fs, mains)
alpha = filters.bandpass(clean, fs, 8, 13)
signals, names = np.array([raw, clean, alpha]), ["raw", "clean", "alpha"]

before, after, _ = spectral.band_power(signals, fs, (mains - 0.3, mains + 0.3))
hum_removed = 10 * np.log10(before / after)
print(f"The hum is {hum_removed:.0f} dB weaker.")

figure, axes = pyplot.subplots(1, 3, figsize=(14, 4), layout="constrained")
visualization.plot_frequency_response(
    filters.design_fir(fs, 8, 13), fs, freq_range=(0, 30), ax=axes[0]
)
spectrum = spectral.multitaper_spectrum(signals[:2], fs, half_bandwidth=0.25)
visualization.plot_spectrum(spectrum, names=names[:2], freq_range=(0, 70), unit=unit, ax=axes[1])
visualization.plot_traces(signals, fs, names=names, start=4, stop=7, unit=unit, ax=axes[2])
demo.save(figure)
