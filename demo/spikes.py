"""How a unit locks to the field: its phases, its coherence and the field around its spikes.

With a recording, give --spikes too. Without, two units are simulated, of which one follows theta.
"""

import sys

import numpy as np
from matplotlib import pyplot

from finn import basic, filters, io, simulate, spikes, visualization
from finn.cli._demos import CHANNEL, Demo

demo = Demo(
    __doc__,
    channel=CHANNEL,
    spikes=(None, "an NWB file, a Phy folder, or a table of unit and time"),
    low=(6.0, "of the band, in Hz"),
    high=(10.0, "of the band, in Hz"),
)
band = demo.options.low, demo.options.high
if demo.file:
    if not demo.options.spikes:
        sys.exit("Give the recording's spikes with --spikes.")
    (field, fs, unit), trains = demo.signal(), io.read_spikes(demo.options.spikes)
else:
    fs, unit, rng = 1000, "µV", np.random.default_rng(0)
    noise = 100 * simulate.pink_noise((2, 120 * fs), rng=rng)
    theta = 5 * filters.bandpass(noise[0], fs, 7, 9)
    field, odds = theta + noise[1], 1 + 0.7 * np.cos(basic.phase(theta) - np.pi)
    trains = {
        name: np.flatnonzero(rng.random(len(field)) < chance) / fs
        for name, chance in {"at the trough": 0.015 * odds, "at random": 0.015}.items()
    }

locking = spikes.phase_locking(trains, field, fs, band, segment=1)
print(locking.drop(columns="channel").round(3).to_string(index=False))
if locking["ppc"].isna().all():
    sys.exit("No unit has enough spikes within the recording.")
name = locking["unit"].tolist()[locking["ppc"].idxmax()]
best = {name: trains[name]}
coherence = spikes.spike_field_coherence(best, field, fs, freq_range=(1, min(100, fs / 2)))
average = spikes.spike_triggered_average(best, field, fs, -2 / band[0], 2 / band[0])

figure, axes = pyplot.subplots(1, 3, figsize=(12, 3.4), layout="constrained")
visualization.plot_phase_histogram(spikes.spike_phases(best, field, fs, band)[name], ax=axes[0])
axes[1].plot(coherence.freqs, coherence.values[0, 0])
axes[1].set(xlabel="Frequency (Hz)", ylabel="Coherence", ylim=0, title="Spike-field coherence")
axes[2].plot(average.times, average.values[0, 0])
axes[2].set(xlabel="Time from the spike (s)", title="Spike-triggered average")
axes[2].set_ylabel(f"Field ({unit})" if unit else "Field")
demo.save(figure)
