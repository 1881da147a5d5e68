"""A deep brain lead's beta peak and its bursts.

Of a BIDS folder it takes the first recording. The default is ../shared/data/bids-dbs, and where
this is absent the data is simulated.
"""

import sys
from pathlib import Path

import numpy as np
from matplotlib import pyplot

from finn import basic, io, simulate, spectral, visualization
from finn.cli._demos import Demo

PUBLIC = Path(__file__).resolve().parents[2] / "shared" / "data" / "bids-dbs"

demo = Demo(__doc__, "a recording or a BIDS folder", simulated=(False, "simulate the lead"))
source = Path(demo.file or PUBLIC)
if demo.options.simulated or not (demo.file or PUBLIC.is_dir()):
    print("A simulated lead:")
    fs, names, rng = 1000, ["LFP_0", "LFP_1", "LFP_2"], np.random.default_rng(0)
    times, planted = np.arange(20 * fs) / fs, np.arange(1, 20) + rng.uniform(-0.2, 0.2, 19)
    beta = np.exp(-(((times - planted[:, None]) / 0.15) ** 2)).sum(0) * np.sin(36 * np.pi * times)
    contacts = np.array([simulate.pink_noise(len(times), rng=rng) for _ in names])
    contacts += np.outer([0, 3, 1], beta)
else:
    is_bids = source.is_dir() and not source.suffix
    file = io.read_bids(source)["file"].iloc[0] if is_bids else source
    print(f"{Path(file).name}:")
    recording = demo.read(file)
    depth = [row for row, kind in enumerate(recording.types) if kind in ("dbs", "lfp")]
    depth = depth or list(range(len(recording.names)))  # many formats call every channel EEG
    contacts, fs, names = recording.data[depth], recording.fs, [recording.names[i] for i in depth]

lead = basic.bipolar(contacts, names)
windows = spectral.multitaper_spectrogram(lead.data, fs, window=1, step=0.25, time_bandwidth=1)
power = np.nanmean(windows.power, axis=-1)
fit = spectral.fit_aperiodic(
    windows.freqs, power, freq_range=(4, 45), peak_widths=(2, 12), names=lead.names
)
peaks = fit.peak_frequency((13, 30))
if np.isnan(peaks).all():
    sys.exit("No pair of contacts has a beta peak.")
strongest = fit.peaks.query("13 <= freq <= 30").nlargest(1, "height").iloc[0]
name, peak = strongest["channel"], strongest["freq"]

band = (peak - 3, peak + 3)
bursts = spectral.find_bursts(lead.data, fs, band, names=lead.names)
own = bursts[bursts["channel"] == name]
for pair, freq in zip(lead.names, peaks, strict=True):
    print(f"  {pair} peaks at {freq:.1f} Hz.")
print(f"  {name} has {len(own)} bursts, with a median of {1000 * own['duration'].median():.0f} ms.")

figure, axes = pyplot.subplots(1, 2, figsize=(13, 3.8), width_ratios=[1, 2], layout="constrained")
visualization.plot_aperiodic(fit, channel=name, ax=axes[0])
visualization.plot_bursts(bursts, lead.data, fs, band, channel=name, stop=8, ax=axes[1])
demo.save(figure)
