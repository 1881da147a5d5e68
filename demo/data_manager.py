"""Store a session's results, and come back for one part of them."""

import numpy as np

from finn import io, sfc, simulate, spectral, visualization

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
minute = stored["data"][:, 60 * fs : 120 * fs]  # reads no more than it must
is_same = np.array_equal(minute, data[:, 60 * fs : 120 * fs])
print(f"Subject {stored['subject']}: the second minute is {'intact' if is_same else 'changed'}.")

coupling = io.load("results.finn")["coupling", "wpli"]
visualization.plot_connectivity_spectrum(coupling).figure.savefig("data_manager.png")
