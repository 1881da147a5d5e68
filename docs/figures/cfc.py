"""Draw the figures of docs/cfc.md. Run as ``python docs/figures/cfc.py``."""

from pathlib import Path

import numpy as np
from matplotlib import pyplot

from finn import cfc, simulate
from finn.basic import phase
from finn.filters import bandpass
from finn.visualization import plot_comodulogram, plot_modulation

FS, SLOW, FAST = 1000, np.arange(2, 13), np.arange(30, 181, 10)


def two_panels():
    return pyplot.subplots(1, 2, figsize=(9, 3.4), layout="constrained")


def tested(signal):
    return cfc.comodulogram(signal, FS, SLOW, FAST, n_surrogates=200, rng=0)


def coupling():
    signal = simulate.phase_amplitude_coupling(60, FS, 6, 80, preferred_phase=np.pi / 2, rng=0)
    figure, (left, right) = two_panels()
    plot_comodulogram(tested(signal), ax=left)
    low, high = bandpass(signal, FS, 4, 8), bandpass(signal, FS, 70, 90)
    plot_modulation(cfc.fit_modulation(low, high), ax=right)
    return figure


def sharp_waves():
    angle = phase(simulate.drifting_rhythm(60, FS, 6, rng=0))
    wave = np.cos(angle) + 1.5 * np.exp(40 * (np.cos(angle) - 1))
    signal = wave + 0.2 * simulate.pink_noise(len(wave), rng=1)
    figure, (left, right) = two_panels()
    shown, t = slice(5000, 5700), np.arange(700) / FS
    left.plot(t, signal[shown], linewidth=1, label="One rhythm with sharp peaks")
    left.plot(t, 2 * bandpass(signal, FS, 50, 90)[shown] - 2.5, linewidth=1, label="50–90 Hz, × 2")
    left.set(xlabel="Time (s)", yticks=[], ylim=(-3.5, 4.5))
    left.legend(loc="upper center", ncols=2, fontsize="small")
    plot_comodulogram(tested(signal), ax=right)
    return figure


def periodic():
    figure, panels = two_panels()
    shifts = np.arange(0, 5 * FS, 50)
    for ax, drift, title in zip(panels, (0, 0.1), ("Strictly periodic", "Drifting"), strict=True):
        signal = simulate.phase_amplitude_coupling(60, FS, 6, 80, drift=drift, rng=0)
        low, high = bandpass(signal, FS, 4, 8), bandpass(signal, FS, 70, 90)
        shifted = [cfc.modulation_index(low, np.roll(high, shift)) for shift in shifts]
        found = cfc.comodulogram(signal, FS, 6, 80, n_surrogates=200, rng=0)
        ax.plot(shifts / FS, shifted)
        ax.set(xlabel="Shift of the amplitude (s)", ylabel="Modulation index", ylim=(0, 0.025))
        ax.set_title(f"{title}: z = {found.z.item():.1f}")
    return figure


if __name__ == "__main__":
    for draw in coupling, sharp_waves, periodic:
        name = f"cfc-{draw.__name__.replace('_', '-')}.png"
        draw().savefig(Path(__file__).with_name(name), dpi=90)
