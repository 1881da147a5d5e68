"""The frequencies of a scalogram's rows."""

import math

import numpy as np

from finn.core import checks
from finn.core.arrays import real_array_like
from finn.core.errors import warn
from finn.core.types import Array, ArrayLike, Band
from finn.spectral._profile import HIGHEST_TRUE_FREQUENCY, Profile

# The default range ends where wavelets reach this many samples, which keeps memory bounded.
_LONGEST_DEFAULT_REACH = 2**19


def row_frequencies(
    freqs: ArrayLike | None,
    freq_range: Band | None,
    voices: float,
    profile: Profile,
    fs: float,
    n_samples: int,
) -> Array:
    """Resolve the ``freqs=`` and ``freq_range=`` arguments to Hz."""
    if freqs is not None and freq_range is not None:
        raise ValueError("Give freqs or freq_range, not both.")
    if freqs is not None:
        rows = _listed(freqs, fs)
    elif freq_range is not None:
        low, high = checks.band("freq_range", freq_range, fs)
        rows = geometric(checks.positive("The low end of freq_range", low), high, voices)
    else:
        rows = geometric(*_default_range(voices, profile, fs, n_samples), voices)

    if rows.max() > HIGHEST_TRUE_FREQUENCY * fs * (1 + 1e-9):
        warn(
            f"Rows above {HIGHEST_TRUE_FREQUENCY * fs:g} Hz are too near the Nyquist frequency of "
            f"{fs / 2:g} Hz to show a rhythm's full amplitude; the highest is {rows.max():g} Hz."
        )
    if rows.min() < (lowest := profile.cone * fs / n_samples):
        warn(
            f"Below {lowest:.3g} Hz the cone of influence is longer than the {n_samples / fs:g} s "
            f"of data, so rows show mostly padding; the lowest is {rows.min():g} Hz."
        )
    return rows


def geometric(low: float, high: float, voices: float) -> Array:
    """From `low` up to at most `high`, with `voices` steps to the octave."""
    steps = np.arange(math.floor(voices * math.log2(high / low) + 1e-9) + 1)
    return np.minimum(low * 2 ** (steps / voices), high)


def log_edges(freqs: Array, lone_width: float) -> Array:
    """The natural logs of the borders between ascending rows, and as far beyond the outer ones."""
    logs = np.log(freqs)
    steps = np.diff(logs) if len(logs) > 1 else np.array([lone_width])
    return np.concatenate(
        [[logs[0] - steps[0] / 2], (logs[:-1] + logs[1:]) / 2, [logs[-1] + steps[-1] / 2]]
    )


def _listed(freqs: ArrayLike, fs: float) -> Array:
    rows = np.array(real_array_like(freqs, "freqs"), dtype=float, ndmin=1)
    if rows.ndim > 1 or not rows.size:
        raise ValueError(f"freqs must be a list of frequencies in Hz, got shape {rows.shape}.")
    checks.band("freqs", (checks.positive("freqs", rows.min()), rows.max()), fs)
    return rows


def _default_range(
    voices: float, profile: Profile, fs: float, n_samples: int
) -> tuple[float, float]:
    """Down from the highest true frequency, until the cones from both ends meet."""
    lowest = max(2 * profile.cone / n_samples, profile.reach / _LONGEST_DEFAULT_REACH)
    if lowest > HIGHEST_TRUE_FREQUENCY:
        raise ValueError(
            f"This wavelet needs at least {math.ceil(2 * profile.cone / HIGHEST_TRUE_FREQUENCY)} "
            f"samples for a default range of frequencies, got {n_samples}."
        )
    steps = math.floor(voices * math.log2(HIGHEST_TRUE_FREQUENCY / lowest))
    return HIGHEST_TRUE_FREQUENCY * fs / 2 ** (steps / voices), HIGHEST_TRUE_FREQUENCY * fs
