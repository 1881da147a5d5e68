"""Find, review and restore bad channels.

The dialog opens where there is a display and PyQt5.
"""

from matplotlib import pyplot

from finn import artifacts, simulate, visualization
from finn.cli._demos import Demo

demo = Demo(__doc__)
if demo.file:
    recording = demo.read()
    eeg = [kind == "eeg" for kind in recording.types]
    data, fs = recording.data[eeg], recording.fs
    names = [name for name, is_eeg in zip(recording.names, eeg, strict=True) if is_eeg]
else:
    study = simulate.study(n_subjects=2, duration=60, broken_channels=3, rng=2)
    data, fs, names = study.recordings[0].data, study.fs, study.names
    print("Planted:", study.recordings[0].broken)

found = artifacts.find_bad_channels(data, fs, names=names)
try:
    found = artifacts.review_bad_channels(found, data, fs)
except (ImportError, RuntimeError) as error:
    print(f"No review: {error}")
for channel, reasons in found.reasons.items():
    print(f"{names[channel]}: {'; '.join(reasons)}")
restored = artifacts.restore_channels(data, names, found)

figure, axes = pyplot.subplots(1, 2, figsize=(13, 8), layout="constrained")
for ax, title, traces in zip(axes, ["As recorded", "Restored"], [data, restored], strict=True):
    visualization.plot_traces(1e6 * traces, fs, names=names, stop=4, unit="µV", ax=ax)
    ax.set_title(title)
demo.save(figure)
