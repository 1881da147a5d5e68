"""Rows for work with many events, rows or cycles, beside the plain call that does it."""

import itertools
from functools import partial

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

import finn
from benchmarks.rows import Contender, Row, noise


def beside(title, make_data, ours, name, theirs, digest=np.asarray) -> Row:
    """finn may take twice the time."""

    def on_data(function):
        return lambda _: partial(function, make_data())

    contenders = [Contender("finn", on_data(ours)), Contender(name, on_data(theirs), 0.5)]
    return Row(title, contenders, digest, tolerance=1e-9, calls=5)


def at_two_sizes(title, call, sizes, most_times) -> Row:
    """`call` is given a size and the number of the call, with which it can defeat a cache."""

    def of_size(size):
        return lambda _: partial(next, map(partial(call, size), itertools.count()))

    small, large = (f"finn, {size:,}" for size in sizes)
    larger = Contender(large, of_size(sizes[1]), None, False, most_times)
    return Row(title, [Contender(small, of_size(sizes[0])), larger], np.asarray, tolerance=0)


def binned(data_and_phase):
    data, phase = data_and_phase
    cycles = np.cumsum(np.diff(phase, prepend=phase[0]) < 0)
    slots = 20 * cycles + ((phase / (2 * np.pi) + 0.5) * 20).astype(int)
    whole = slice(20, 20 * cycles[-1])
    return np.bincount(slots, data)[whole] / np.bincount(slots)[whole]


def bands():
    data = noise((2000, 1000))
    return [finn.filters.butterworth(data, 500, *band) for band in ((6, 10), (60, 100))]


def vector_length(signals):
    from scipy.signal import hilbert

    slow, fast = map(hilbert, signals)
    return abs((abs(fast) * np.exp(1j * np.angle(slow))).mean(axis=-1))


def clipped(values):
    from scipy.stats import sigmaclip

    return sigmaclip(values, 3, 3).clipped


FIRSTS, CONTACTS = 7 * np.arange(50_000), [f"A{number + 1}" for number in range(16)]
ROWS = {
    "plain-epochs": beside(
        "Cut 50,000 epochs of 64 samples",
        lambda: noise(400_000),
        lambda data: finn.basic.epochs(data, 1000, FIRSTS / 1000, 0, 0.064),
        "NumPy's indexing",
        lambda data: sliding_window_view(data, 64)[FIRSTS],
    ),
    "plain-bipolar": beside(
        "Bipolar pairs of 2,000 epochs × 16 contacts × 250 samples",
        lambda: noise((2000, 16, 250)),
        lambda data: finn.basic.bipolar(data, CONTACTS).data,
        "NumPy's subtraction",
        lambda data: data[:, :-1] - data[:, 1:],
    ),
    "plain-cycles": beside(
        "Means in 20 bins of each cycle, 600,000 samples",
        lambda: (noise(600_000), np.angle(np.exp(0.05j * np.arange(600_000)))),
        lambda both: finn.basic.cycle_means(*both).values.ravel(),
        "bincount",
        binned,
    ),
    "plain-coupling": beside(
        "Mean vector length of 2,000 rows × 1,000 samples",
        bands,
        lambda both: finn.cfc.mean_vector_length(*both),
        "SciPy's hilbert",
        vector_length,
    ),
    "plain-outliers": beside(
        "Remove the outliers of a million values",
        lambda: noise(10**6),
        lambda values: finn.artifacts.remove_outliers(values),
        "sigmaclip",
        clipped,
    ),
    "long-tapers": at_two_sizes(
        "Multitaper spectrum of so many samples, called again",
        lambda n, _: finn.spectral.multitaper_spectrum(noise(n), 1000).power,
        (100_000, 140_000),
        2.8,
    ),
    "notch-design": at_two_sizes(
        "Design a notch for all harmonics of 50 Hz, at this rate",
        lambda fs, number: finn.filters.design_notch(fs + number / 1000, 50),
        (3000, 30_000),
        20,
    ),
}
