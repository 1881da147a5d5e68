"""A ripple and theta-gamma, by multitaper, wavelets and synchrosqueezing, side by side."""

import numpy as np
from matplotlib import pyplot

from finn import simulate, spectral, visualization
from finn.cli._demos import CHANNEL, Demo

demo = Demo(__doc__, channel=CHANNEL, at=(1.5, "the moment to show, in seconds (default: 1.5)"))
if demo.file:
    signal, fs, _ = demo.signal()
    first = max(0, round((demo.options.at - 1.5) * fs))
    ripple = theta_gamma = signal[first : first + round(3 * fs)]
else:
    fs = 1250
    times = np.arange(3 * fs) / fs
    burst = np.exp(-(((times - 1.5) / 0.025) ** 2))
    noise = 0.3 * simulate.pink_noise(3 * fs, rng=0)
    ripple = burst * (np.cos(2 * np.pi * 180 * times) - 1) + noise
    theta_gamma = simulate.phase_amplitude_coupling(
        3, fs, 8, 70, depth=0.9, fast_amplitude=0.4, noise=0.2, rng=0
    )
examples = {
    "Ripple": (ripple, (80, min(350, 0.35 * fs)), 0.06, {"start": 1.35, "stop": 1.65}),
    "Theta-gamma": (theta_gamma, (5, 150), 0.1, {"start": 1, "stop": 2}),
}

figure, axes = pyplot.subplots(2, 4, figsize=(16, 6.5), layout="constrained")
peaks = {}
for row, (name, (lfp, freq_range, window, shown)) in zip(axes, examples.items(), strict=True):
    tapered = spectral.multitaper_spectrogram(
        lfp, fs, window=window, step=0.002, time_bandwidth=1.5, min_nfft=512, freq_range=freq_range
    )
    wavelets = spectral.cwt(lfp, fs, freq_range=freq_range, voices=24, output="power")
    squeezed = spectral.synchrosqueeze(lfp, fs, freq_range=freq_range, output="power")
    peaks[name] = [
        result.freqs[power.max(axis=1).argmax()]
        for result, power in [
            (tapered, tapered.power),
            (wavelets, wavelets.values),
            (squeezed, squeezed.values),
        ]
    ]

    visualization.plot_traces(lfp, fs, names=["LFP"], ax=row[0], **shown)
    options = {"db": False, "log_freq": True, "colorbar": False, **shown}
    visualization.plot_spectrogram(tapered, ax=row[1], **options)
    visualization.plot_scalogram(wavelets, ax=row[2], **options)
    visualization.plot_scalogram(squeezed, ax=row[3], **options)
    for ax, title in zip(row, [name, "Multitaper", "Wavelets", "Synchrosqueezed"], strict=True):
        ax.set_title(title)
print("Above 80 Hz, power peaks at", ", ".join(f"{freq:.0f}" for freq in peaks["Ripple"]), "Hz.")
demo.save(figure)
