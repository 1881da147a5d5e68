"""Filter a signal as it arrives, in chunks of uneven length."""

import numpy as np

from finn import filters, simulate, visualization

fs, rng = 1000, np.random.default_rng(0)
signal = simulate.drifting_rhythm(5, fs, 20, rng=rng) + simulate.pink_noise(5 * fs, rng=rng)
taps = filters.design_fir(fs, 13, 30, transition=8, attenuation=40)

stream = filters.StreamingFir(taps)
chunks = np.split(signal, np.sort(rng.integers(0, len(signal), 100)))
online = np.concatenate([stream.process(chunk) for chunk in chunks])

difference = np.abs(online - filters.apply_fir(signal, taps, zero_phase=False)).max()
delay = filters.group_delay(taps) / fs
print(
    f"The stream lags by {1000 * delay:.0f} ms, and is within {difference:.0e} of one causal call."
)

traces = [signal, filters.apply_fir(signal, taps), online]
names = ["input", "offline, no delay", "online"]
visualization.plot_traces(traces, fs, names=names, stop=2).figure.savefig("streaming.png")
