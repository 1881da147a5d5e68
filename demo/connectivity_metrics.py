"""Each connectivity metric against the phase shift, and against volume conduction."""

import numpy as np
from matplotlib import pyplot

from finn import sfc, simulate
from finn.cli._demos import Demo

demo = Demo(__doc__, "a recording, whose first two channels are drawn as a dashed line")
fs, band, centre = 200, (17, 23), 20
metrics = ["msc", "plv", "ppc", "imcoh", "wpli", "wpli_debiased", "pli", "ciplv"]
metrics += ["psi", "dac", "granger", "envelope_correlation"]
degrees, mixing = np.arange(-180, 181, 15), np.linspace(0, 0.9, 10)


def measure(signals, fs=fs):
    found = [sfc.connectivity(pair, fs, metrics=metrics, band=band) for pair in signals]
    return {name: np.array([each[name].values[0, 1] for each in found]) for name in metrics}


own = None
if demo.file:
    recording = demo.read(channels=[0, 1])
    own = measure([recording.data], recording.fs)
    print(*(f"{name}: {values[0]:.3g}" for name, values in own.items()), sep="\n")

lags = degrees / 360 / centre
by_shift = measure(simulate.lagged_coupling(300, fs, lag=lag, rng=0) for lag in lags)
by_mixing = measure(simulate.zero_lag_mixing(1200, fs, coherence=each, rng=0) for each in mixing)

figure = pyplot.figure(figsize=(14, 9), layout="constrained")
for name, panel in zip(metrics, figure.subfigures(4, 3).flat, strict=True):
    left, right = panel.subplots(1, 2, sharey=True)
    panel.suptitle(name)
    left.plot(degrees, by_shift[name], ".-")
    left.set(xlabel=f"Lead at {centre} Hz (°)", xticks=[-180, -90, 0, 90, 180])
    right.plot(mixing, by_mixing[name], ".-", color="C1")
    right.set(xlabel="Zero-lag coherence", xlim=(0, 1))
    if own:
        left.axhline(own[name][0], color="0.3", linestyle="--")
    if np.isnan(by_mixing[name]).all():
        right.text(0.5, 0.5, "masked", ha="center", transform=right.transAxes)
demo.save(figure)
