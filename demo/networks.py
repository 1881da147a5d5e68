"""One study each of graphs, connectivity over time, coupling between sites, and brain and muscle.

Eight subjects are simulated. In the task, two modules replace a ring of alpha links; C3 leads C4
at 20 Hz from 0.3 to 0.6 s after each cue; Fz's theta phase sets Pz's gamma; and C3 drives a muscle.
A table of your own needs those channels, an EMG, and events named cue.
"""

import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib import pyplot

from finn import io, study
from finn.cli._demos import Demo

FS, SECONDS, CUES = 250, 90, np.arange(3.0, 87, 2)
NAMES = ["C3", "C4", "Fz", "Pz", "F3", "F4", "P3", "P4", "EMG"]
STUDIES = {
    "wpli:modularity": {"measure": "wpli", "bands": "alpha", "graph": "modularity"},
    "wpli": {"measure": "wpli", "band": (14, 35), "pairs": "C3:C4", "over_time": True}
    | {"event": "cue", "epoch": (0, 1), "subtract_evoked": True, "correction": "cluster"},
    "cross-pac": {"measure": "cross-pac", "phase_band": (4, 7), "band": (45, 75)}
    | {"seed_channel": "Fz"},
    "msc": {"measure": "msc", "band": (26, 30), "seed_channel": "EMG", "rectify": "EMG"},
}


def rhythm(low, high, rng, count=1):
    """Analytic noise in a band, whose real part has unit variance."""
    freqs = np.fft.fftfreq(FS * SECONDS, 1 / FS)
    spectra = np.fft.fft(rng.standard_normal((count, len(freqs))))
    waves = np.fft.ifft(spectra * ((freqs >= low) & (freqs <= high)))
    return waves / waves.real.std()


def simulated(is_task, rng):
    data, alpha = 8 * rhythm(1, 110, rng, len(NAMES)).real, rhythm(8, 13, rng, 8)
    lags = np.exp(0.7j * (np.arange(8) % 4))[:, None]
    ring = (alpha + 1j * np.roll(alpha, 1, axis=0)) / np.sqrt(2)
    data[:8] += 5 * (lags * alpha[np.arange(8) // 4] if is_task else ring).real

    beta, theta, drive = (rhythm(*band, rng)[0] for band in [(18, 22), (4, 7), (26, 30)])
    after_cue = (np.arange(FS * SECONDS) / FS - CUES[0]) % 2
    data[:2] += is_task * 4 * np.array([beta.real, beta.imag]) * (abs(after_cue - 0.45) < 0.15)
    data[2] += 8 * theta.real
    data[3] += 5 * rhythm(50, 70, rng)[0].real * (1 + is_task * 0.6 * np.cos(np.angle(theta)))
    data[0] += 2 * drive.real
    data[8] = 100 * rhythm(60, 120, rng)[0].real * (1 + is_task * 0.6 * np.tanh(drive.real))
    return io.Recording(
        1e-6 * data, FS, NAMES, events={"onset": CUES, "label": ["cue"] * len(CUES)}
    )


def written(folder):
    rng, rows = np.random.default_rng(0), []
    for subject, level in np.ndindex(8, 2):
        io.write_recording(simulated(level, rng), file := Path(folder, f"{subject}_{level}.vhdr"))
        rows.append({"file": file, "subject": subject, "condition": ["rest", "task"][level]})
    return pd.DataFrame(rows)


demo = Demo(__doc__, "a study's table")
with tempfile.TemporaryDirectory() as folder:
    table, effects = demo.file or written(folder), {}
    for name, options in STUDIES.items():
        found = study.run_study(table, reference="recorded", **options).effects
        effects[name] = found[found["measure"] == name].dropna(subset="p")

figure, axes = pyplot.subplots(2, 2, figsize=(10, 7), layout="constrained")
titles = [
    "Modularity ÷ shuffled",
    "wPLI of C3 and C4",
    "Coupling to Fz's phase",
    "MSC with the EMG",
]
for ax, title, (name, own) in zip(axes.flat, titles, effects.items(), strict=True):
    is_hit = own["p_corrected"] < 0.05
    print(f"{name}: {is_hit.sum()} of {len(own)} significant, at", *set(own["channel"][is_hit]))
    ax.set_title(f"{title}: task − rest")
    if name == "wpli":
        image = own.pivot_table("estimate", "freq", "time")
        figure.colorbar(ax.pcolormesh(image.columns, image.index, image))
        ax.plot(own["time"][is_hit], own["freq"][is_hit], "w.")
        ax.set(xlabel="Time (s)", ylabel="Frequency (Hz)")
    else:
        colours, errors = np.where(is_hit, "C3", "C7"), own["upper"] - own["estimate"]
        ax.bar(own["channel"], own["estimate"], yerr=errors, color=colours)
        ax.set_ylabel("Effect, red if significant")
demo.save(figure)
