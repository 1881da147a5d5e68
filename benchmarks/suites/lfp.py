"""Rows for finn.spikes, and for ripples, spindles and slow oscillations."""

import numpy as np

from benchmarks.rows import Contender, Row

THETA, MEMORY = (6, 10), 500e6


def background(n_channels, n_samples, size, exponent=1.0):
    from finn.simulate import pink_noise

    return np.array(
        [size * pink_noise(n_samples, exponent=exponent, rng=k) for k in range(n_channels)]
    )


def packet(fs, freq, width):
    lags = np.arange(-round(4 * width * fs), round(4 * width * fs)) / fs
    return np.exp(-0.5 * (lags / width) ** 2) * np.cos(2 * np.pi * freq * lags)


def plant(data, wave, first, every):
    for start in range(first, data.shape[1] - every, every):
        data[:, start : start + len(wave)] += wave


def write_session(folder):
    rng, n = np.random.default_rng(0), 600_000
    theta = np.cos(2 * np.pi * 8 * np.arange(n) / 1000 + 0.01 * rng.standard_normal(n).cumsum())
    np.save(folder / "data.npy", background(32, n, 1) + theta)
    odds = [1 + depth * theta for depth in np.linspace(0, 1, 100)]
    samples = [np.sort(rng.choice(n, 10_000, p=each / each.sum())) for each in odds]
    np.save(folder / "samples.npy", samples)


def ppc_with_finn(**options):
    def prepare(folder):
        from finn.spikes import phase_locking

        data = np.load(folder / "data.npy")
        spikes = dict(enumerate(np.load(folder / "samples.npy") / 1000))
        return lambda: phase_locking(spikes, data, 1000, THETA, **options)["ppc"].to_numpy()

    return prepare


def ppc_with_scipy(folder):
    from scipy import signal

    data, samples = np.load(folder / "data.npy"), np.load(folder / "samples.npy")

    def call():
        sos, n = signal.butter(4, THETA, "band", fs=1000, output="sos"), samples.shape[1]
        sums = []
        for row in data:
            analytic = signal.hilbert(signal.sosfiltfilt(sos, row))
            sums.append((analytic / np.abs(analytic))[samples].sum(axis=1))
        return ((np.abs(sums) ** 2 - n) / (n * (n - 1))).T.ravel()

    return call


def write_night(folder):
    data = background(8, 8 * 3600 * 200, 1.5e-5, 1.5)
    plant(data, -8e-5 * packet(200, 0.8, 0.6), 2000, 3000)
    plant(data, 3e-5 * packet(200, 13.5, 0.3), 2365, 3000)
    np.save(folder / "data.npy", data)


def sleep_with_finn(folder):
    from finn.spectral import find_slow_oscillations, find_spindles

    data = np.load(folder / "data.npy")
    return lambda: [len(find(data, 200)) for find in (find_spindles, find_slow_oscillations)]


def sleep_with_yasa(folder):
    import yasa

    data = 1e6 * np.load(folder / "data.npy")
    return lambda: [
        len(find(data, 200).summary()) for find in (yasa.spindles_detect, yasa.sw_detect)
    ]


def write_hour(folder):
    data = background(16, 3600 * 1500, 1e-4)
    plant(data, 2.5e-4 * packet(1500, 190, 0.015), 1500, 3000)
    np.save(folder / "data.npy", data)


def ripples_with_finn(folder):
    from finn.spectral import find_ripples

    data = np.load(folder / "data.npy")
    return lambda: [len(find_ripples(data, 1500)) / len(data)]


def ripples_with_ripple_detection(folder):
    import ripple_detection

    data = 1e6 * np.load(folder / "data.npy").T
    times, speed = np.arange(len(data)) / 1500, np.zeros(len(data))

    def call():  # it merges the channels' events, which are planted at the same times
        passed = ripple_detection.filter_ripple_band(data)
        return [len(ripple_detection.Karlsson_ripple_detector(times, passed, speed, 1500))]

    return call


ROWS = {
    "spike-ppc": Row(
        "PPC of 100 units × 10,000 spikes × 32 channels × 10 min at 1 kHz",
        [
            Contender("finn", ppc_with_finn(n_shifts=0)),
            Contender("finn, with p from 200 shifts", ppc_with_finn()),
            Contender("SciPy", ppc_with_scipy, 10),
        ],
        digest=np.asarray,
        tolerance=0.02,
        write_input=write_session,
    ),
    "sleep-events": Row(
        "Spindles and slow oscillations in 8 h × 8 channels at 200 Hz",
        [
            Contender("finn", sleep_with_finn, most_memory=MEMORY),
            Contender("YASA", sleep_with_yasa, 10),
        ],
        digest=np.asarray,
        tolerance=0.05,
        calls=1,
        write_input=write_night,
    ),
    "ripples": Row(
        "Ripples in 1 h × 16 channels at 1.5 kHz",
        [
            Contender("finn", ripples_with_finn, most_memory=MEMORY),
            Contender("ripple_detection", ripples_with_ripple_detection, 10),
        ],
        digest=np.asarray,
        tolerance=0.05,
        calls=1,
        write_input=write_hour,
    ),
}
