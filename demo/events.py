"""Ripples, spindles and slow oscillations: one of each on its trace, and their mean waveforms.

A recording at 600 Hz or more is searched for ripples, and any other for the events of sleep.
Without one, sleep and a probe through the hippocampus are simulated.
"""

import numpy as np
from matplotlib import pyplot

from finn import basic, simulate, spectral, visualization
from finn.cli._demos import CHANNEL, Demo

SLEEP = {"Spindles": spectral.find_spindles, "Slow oscillations": spectral.find_slow_oscillations}
SPACING = 50e-6


def packets(n, fs, times, freq, width):
    lags = (
        np.arange(n) / fs - times[0] + (period := times[1] - times[0]) / 2
    ) % period - period / 2
    return np.exp(-0.5 * (lags / width) ** 2) * np.cos(2 * np.pi * freq * lags)


demo, probe = Demo(__doc__, channel=CHANNEL), None
if demo.file:
    samples, fs, unit = demo.signal()
    searches = {"Ripples": spectral.find_ripples} if fs >= 600 else SLEEP
    signals = dict.fromkeys(searches, (samples, fs))
else:
    searches, unit = {"Ripples": spectral.find_ripples, **SLEEP}, "µV"
    troughs, ripples = np.arange(10.0, 600, 20), np.arange(1.0, 60, 2)
    eeg = 12 * simulate.pink_noise(60_000, exponent=1.5, rng=0)
    eeg -= 80 * packets(len(eeg), 100, troughs, 0.8, 0.6)
    eeg += 25 * packets(len(eeg), 100, troughs + 0.6, 13, 0.3)
    contacts = np.arange(16)[:, None]
    pyramidal, radiatum = (np.exp(-0.5 * ((contacts - at) / 1.5) ** 2) for at in (5, 10))
    probe = 60 * simulate.pink_noise(90_000, rng=1) + 10 * simulate.pink_noise((16, 90_000), rng=2)
    probe += 130 * pyramidal * packets(90_000, 1500, ripples, 180, 0.015)
    probe += (100 * pyramidal - 500 * radiatum) * packets(90_000, 1500, ripples, 0, 0.02)
    signals = {"Ripples": (probe[5], 1500)} | dict.fromkeys(SLEEP, (eeg, 100))

layout = [
    [f"{name} trace", f"{name} mean", "csd"][: 2 if probe is None else 3] for name in searches
]
figure, axes = pyplot.subplot_mosaic(layout, figsize=(13, 2.6 * len(layout)), layout="constrained")
found = {}
for name, find in searches.items():
    samples, fs = signals[name]
    events = found[name] = find(1e-6 * samples if unit else samples, fs)
    print(f"{name}: {len(events)}, in {events.attrs['seconds'][0] / 60:.1f} min.")
    middle, reach = (
        (0, 5) if events.empty else events.iloc[len(events) // 2][["peak_time", "duration"]]
    )
    shown = {
        "start": max(0, middle - 3 * reach),
        "stop": min(len(samples) / fs, middle + 3 * reach),
    }
    visualization.plot_events(events, samples, fs, unit=unit, ax=axes[f"{name} trace"], **shown)
    visualization.plot_event_average(events, samples, fs, unit=unit, ax=axes[f"{name} mean"])
    axes[f"{name} trace"].set_title(name)

if probe is not None:
    around = basic.epochs(1e-6 * probe, 1500, found["Ripples"]["peak_time"], -0.08, 0.08)
    csd = basic.current_source_density(around.mean(axis=0), SPACING)
    visualization.plot_current_source_density(csd, 1500, SPACING, start=-0.08, ax=axes["csd"])
    axes["csd"].set_title("Current source density around ripples")
demo.save(figure)
