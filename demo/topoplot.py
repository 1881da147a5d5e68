"""Band power over the scalp, on one scale."""

import numpy as np
from matplotlib import pyplot

from finn import simulate, spectral, visualization
from finn.cli._demos import Demo

demo = Demo(__doc__)
if demo.file:
    recording = demo.read()
    data, fs, names = recording.data, recording.fs, recording.names
else:
    study = simulate.study(n_subjects=2, duration=60, broken_channels=0, bursts=0, rng=0)
    data, fs, names = study.recordings[0].data, study.fs, study.names

bands = {"Theta": (4, 8), "Beta": (13, 30)}
power = {name: 10 * np.log10(spectral.band_power(data, fs, band)) for name, band in bands.items()}
relative = {name: values - np.nanmedian(values) for name, values in power.items()}
largest = np.nanmax(np.abs(list(relative.values())))
strongest_beta = names[np.nanargmax(power["Beta"])]
print(f"Beta is strongest at {strongest_beta}.")

figure, axes = pyplot.subplots(1, 2, figsize=(10, 4.5), layout="constrained")
for ax, (name, values) in zip(axes, relative.items(), strict=True):
    options = {"limits": (-largest, largest), "colorbar": ax is axes[-1], "show_names": True}
    visualization.topoplot(values, names, label="dB from the median channel", ax=ax, **options)
    ax.set_title(name)
demo.save(figure)
