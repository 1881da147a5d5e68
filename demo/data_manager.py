"""Store a session's results, and come back for one part of them."""

import numpy as np

from finn import io, sfc, simulate, spectral, visualization
from finn.cli._demos import Demo

demo = Demo(__doc__, "a recording, of which the first two channels are used")
if demo.file:
    recording = demo.read(channels=[0, 1])
    data, fs = recording.data, recording.fs
else:
    fs = 250
    data = simulate.lagged_coupling(600, fs, band=(13, 30), rng=0)
results = {
    "subject": "007",
    "data": data,
    "spectrogram": spectral.multitaper_spectrogram(data, fs),
    ("coupling", "wpli"): sfc.weighted_phase_lag_index(data, fs),
}
io.save(results, "results.finn", overwrite=True)

stored = io.load("results.finn", lazy=True)
middle = slice(data.shape[1] // 3, data.shape[1] // 2)
part = stored["data"][:, middle]  # reads no more than it must
is_same = np.array_equal(part, data[:, middle], equal_nan=True)
print(f"Subject {stored['subject']}: a part read back is {'intact' if is_same else 'changed'}.")

coupling = io.load("results.finn")["coupling", "wpli"]
demo.save(visualization.plot_connectivity_spectrum(coupling).figure)
