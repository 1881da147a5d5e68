"""Filter a signal as it arrives, in chunks of uneven length."""

import numpy as np

from finn import filters, simulate, visualization
from finn.cli._demos import CHANNEL, Demo

demo, rng = Demo(__doc__, channel=CHANNEL), np.random.default_rng(0)
if demo.file:
    signal, fs, _ = demo.signal()
else:
    fs = 1000
    signal = simulate.drifting_rhythm(5, fs, 20, rng=rng) + simulate.pink_noise(5 * fs, rng=rng)
taps = filters.design_fir(fs, 13, 30, transition=8, attenuation=40)

stream = filters.StreamingFir(taps)
chunks = np.split(signal, np.sort(rng.integers(0, len(signal), 100)))
online = np.concatenate([stream.process(chunk) for chunk in chunks])

difference = np.nanmax(np.abs(online - filters.apply_fir(signal, taps, zero_phase=False)))
delay = filters.group_delay(taps) / fs
print(
    f"The stream lags by {1000 * delay:.0f} ms, and is within {difference:.0e} of one causal call."
)

traces = [signal, filters.apply_fir(signal, taps), online]
names = ["input", "offline, no delay", "online"]
demo.save(visualization.plot_traces(traces, fs, names=names, stop=2).figure)
