"""Draws files.png."""

import tempfile
from pathlib import Path

import numpy as np

from finn import io, simulate, visualization

FS = 250

data = 2e-5 * simulate.pink_noise((3, 8 * FS), exponent=1.5, rng=0)
data[:, 3 * FS : 4 * FS] = np.nan
events = {"onset": [1.5, 6], "duration": [0, 0], "label": ["cue", "go"]}
with tempfile.TemporaryDirectory() as scratch:
    path = Path(scratch, "paused.vhdr")
    io.write_recording(io.Recording(data, FS, ["Fz", "Cz", "Pz"], events=events), path)
    recording = io.read_recording(path)

ax = visualization.plot_traces(1e6 * recording.data, FS, names=recording.names, unit="µV")
for event in recording.events.itertuples():
    ax.axvline(event.onset, color="C3")
    ax.text(event.onset + 0.05, 0.7, event.label, color="C3")
ax.figure.savefig(Path(__file__).with_suffix(".png"), dpi=80)
