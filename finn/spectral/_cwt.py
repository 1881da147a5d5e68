"""The continuous wavelet transform, and what every scalogram shares: its checks and its rows."""

import functools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Literal, TypeAlias

import numpy as np

from finn.core import checks
from finn.core.arrays import compute_dtype, real_array_like
from finn.core.containers import unpack_epochs
from finn.core.errors import warn
from finn.core.fft import complex_dtype
from finn.core.output import takes_out
from finn.core.padding import PAD_MODES, Pad
from finn.core.results import Axes, Labelled
from finn.core.signal import Signal
from finn.core.threads import worker_count
from finn.core.transform import run_transform
from finn.core.types import Array, ArrayLike, Band, Precision
from finn.electrodes.names import channel_names
from finn.spectral._bank import FilterBank, Layout, SampleBlock, across_gaps
from finn.spectral._wavelets import (
    HIGHEST_ROW,
    HIGHEST_TRUE_FREQUENCY,
    Morse,
    Profile,
    Wavelet,
    profile_of,
)

Output: TypeAlias = Literal["complex", "amplitude", "power"]
Method: TypeAlias = Literal["cwt", "synchrosqueeze", "conceft"]

_MORSE = Morse()

# The default range ends where wavelets reach this many samples, which keeps memory bounded.
_LONGEST_DEFAULT_REACH = 2**19
# A cone this many times longer than the data is a mistake, and would take much time and memory.
_ABSURD_CONE = 30
_MOST_VOICES = 1000


@dataclass(frozen=True, eq=False)
class Scalogram(Labelled):
    """Wavelet coefficients over frequency and time.

    Attributes
    ----------
    times : ndarray, shape (times,)
        In seconds from the first sample, or on the clock of MNE's Epochs.
    freqs : ndarray, shape (freqs,)
        In Hz; ascending, or in the order given.
    values : ndarray or the array-like of ``out=``, shape (..., freqs, times)
        In the unit of the data, squared for power. ``A * cos(phase)`` has a ridge of
        ``A * exp(1j * phase)``.
    cone : ndarray, shape (freqs,)
        The cone of influence, in seconds: the lag at which the autocorrelation of the wavelet's
        power falls to e⁻². It is each row's resolution in time. Values this near to an end rest
        on padding, and values this near to a gap are NaN.
    fs
        The sampling rate of the data, in Hz.
    method
        The name of the function that made it.
    wavelet, output, decimate, pad
        As they were given.
    names
        The channels' names, or None.
    """

    times: Array
    freqs: Array
    values: Any
    cone: Array
    fs: float
    method: Method
    wavelet: Wavelet
    output: Output
    decimate: int
    pad: Pad
    names: list[str] | None = None

    def _axes(self) -> Axes:
        return Axes(
            {"values": "... freq time", "cone": "freq"},
            freq=self.freqs,
            time=self.times,
            channel=self.names,
        )


class WaveletSettings:
    """The checked arguments of a wavelet transform."""

    def __init__(
        self,
        data: ArrayLike,
        fs: float | None,
        freqs: ArrayLike | None,
        freq_range: Band | None,
        voices: float,
        wavelet: Wavelet,
        output: Output,
        decimate: int,
        pad: Pad,
        names: Sequence[str] | None,
        precision: Precision,
    ) -> None:
        data, self.fs, names, self.start = unpack_epochs(data, fs, names)
        self.source = Signal.checked(data)
        n = self.source.n_samples
        self.voices = checks.positive("voices", voices)
        if self.voices > _MOST_VOICES:
            raise ValueError(f"voices can be at most {_MOST_VOICES}, got {voices:g}.")
        self.output = checks.choice("output", output, ("complex", "amplitude", "power"))
        self.decimate = checks.integer("decimate", decimate)
        self.pad = checks.choice("pad", pad, PAD_MODES)
        self.names = channel_names(names, self.source.row_shape)

        dtype = compute_dtype(self.source.array.dtype, precision)
        self.layout = Layout(self.source.n_rows, n, min(self.decimate, n), dtype)
        self.wavelet, self.profile = wavelet, profile_of(wavelet)
        self.freqs = _row_frequencies(freqs, freq_range, self.voices, self.profile, self.fs, n)
        self.lost = lost_rows(self.freqs, self.profile, self.fs, n)

    def run(
        self,
        method: Method,
        banks: Sequence[FilterBank],
        fill: Callable[[SampleBlock, Array, int], None],
        out: Any,
        max_memory: float | None,
        workers: int | None,
        progress: bool | None,
        scratch_per_output: float = 0,
    ) -> Scalogram:
        """Let `fill` compute each (rows, freqs, columns) block with its `banks`."""
        layout, source, n_workers = self.layout, self.source, worker_count(workers)
        cone = self.profile.cone / self.freqs

        def fill_true_rows(block: SampleBlock, values: Array) -> None:
            fill(block, values, n_workers)
            values[:, self.lost] *= np.nan

        transform = across_gaps(
            banks,
            fill_true_rows,
            cones=cone * self.fs,
            step=layout.step,
            dtype=complex_dtype(layout.dtype) if self.output == "complex" else layout.dtype,
            pad=self.pad,
            scratch_per_output=scratch_per_output,
        )
        values = run_transform(
            transform, source, layout.n_columns, out, max_memory, n_workers, progress
        )
        times = np.arange(0, source.n_samples, layout.step, dtype=float)
        times /= self.fs
        settings = (self.fs, method, self.wavelet, self.output, self.decimate, self.pad)
        return Scalogram(self.start + times, self.freqs, values, cone, *settings, self.names)


@takes_out
def cwt(
    data: ArrayLike,
    fs: float | None = None,
    *,
    freqs: ArrayLike | None = None,
    freq_range: Band | None = None,
    voices: float = 10,
    wavelet: Wavelet = _MORSE,
    output: Output = "complex",
    decimate: int = 1,
    pad: Pad = "reflect",
    names: Sequence[str] | None = None,
    out: Any = None,
    max_memory: float | None = None,
    precision: Precision = None,
    workers: int | None = None,
    progress: bool | None = None,
) -> Scalogram:
    """Transform with an analytic wavelet, so that a sine's ridge has its amplitude and phase.

    Parameters
    ----------
    data : array-like, shape (..., samples), or MNE Epochs
        In memory or on disk. NaN or infinity marks a gap: values within its cone are NaN.
    fs
        Sampling rate in Hz. Epochs bring their own.
    freqs : array-like, shape (freqs,)
        The frequency at which each row's wavelet peaks, in Hz, in any order. Rows above
        ``0.43 * fs``, and rows whose cone is longer than the data, are NaN, with a warning.
    freq_range, voices
        In place of `freqs`: rows from low up to at most high Hz, `voices` to the octave. By
        default they go from ``0.4 * fs`` down to where the cones from both ends meet, or a
        wavelet spans a million samples.
    wavelet
        `Morse`, `Morlet`, `Bump`, or a function that gives a wavelet's real gain for an array of
        positive frequencies in any unit. Its peak is found, and scaled to 2.
    output
        The coefficients, their magnitude, or its square.
    decimate
        Give ``values[..., ::decimate]``, without computing the rest.
    names
        The channels' names, which the result keeps for its tables and plots.
    pad, out, max_memory, precision, workers, progress
        As in `finn.filters.apply_fir`. The result does not depend on `max_memory`.

    Returns
    -------
    Scalogram

    References
    ----------
    Lilly and Olhede (2009), Higher-order properties of analytic wavelets.

    Examples
    --------
    >>> import numpy as np
    >>> from finn.spectral import cwt
    >>> tone = 3 * np.sin(2 * np.pi * 23 * np.arange(2000) / 200)
    >>> cwt(tone, 200, freqs=[10, 23, 50], output="amplitude").values[:, 1000].round(2)
    array([0., 3., 0.])
    """
    settings = WaveletSettings(
        data, fs, freqs, freq_range, voices, wavelet, output, decimate, pad, names, precision
    )
    bank = _bank(settings.profile, tuple(settings.freqs / settings.fs), settings.layout)
    fill = functools.partial(bank.apply, root=output == "amplitude")
    return settings.run("cwt", [bank], fill, out, max_memory, workers, progress)


@functools.lru_cache(maxsize=4)
def _bank(profile: Profile, centres: tuple[float, ...], layout: Layout) -> FilterBank:
    return FilterBank([profile.filter(centre) for centre in centres], layout)


def _row_frequencies(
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
        return listed_rows(freqs, fs)
    if freq_range is not None:
        low, high = checks.band("freq_range", freq_range, fs)
        return geometric(checks.positive("The low end of freq_range", low), high, voices)
    return geometric(*_default_range(voices, profile, fs, n_samples), voices)


def can_be_shown(freqs: Array, cones: Array, fs: float, n_samples: int) -> Array:
    """Which rows lie clear of Nyquist, and have a cone, in seconds, that fits into the data."""
    return (freqs <= HIGHEST_ROW * fs * (1 + 1e-9)) & (cones * fs <= n_samples)


def lost_rows(freqs: Array, profile: Profile, fs: float, n_samples: int) -> Array:
    """The indices of the frequencies too low for the data or too near Nyquist, with a warning."""
    lost = np.flatnonzero(~can_be_shown(freqs, profile.cone / freqs, fs, n_samples))
    if lost.size:
        lowest = profile.cone * fs / n_samples
        reasons = []
        if freqs.min() < lowest:
            reasons.append(
                f"Below {lowest:.3g} Hz the cone of influence is longer than the "
                f"{n_samples / fs:g} s of data; the lowest row is {freqs.min():g} Hz."
            )
        if freqs[lost].max() > HIGHEST_ROW * fs:
            reasons.append(
                f"Above {HIGHEST_ROW * fs:g} Hz a wavelet is too near the Nyquist frequency of "
                f"{fs / 2:g} Hz to show a rhythm's amplitude; the highest row is "
                f"{freqs.max():g} Hz."
            )
        if len(lost) == len(freqs) or freqs.min() < lowest / _ABSURD_CONE:
            raise ValueError(" ".join(reasons))
        warn(f"{len(lost)} of the {len(freqs)} rows are NaN. {' '.join(reasons)}")
    return lost


def geometric(low: float, high: float, voices: float) -> Array:
    """From `low` up to at most `high`, with `voices` steps to the octave."""
    steps = np.arange(math.floor(voices * math.log2(high / low) + 1e-9) + 1)
    return np.minimum(low * 2 ** (steps / voices), high)


def log_edges(freqs: Array, lone_width: float) -> Array:
    """The log frequencies of the borders between ascending rows, and of the two outer borders."""
    logs = np.log(freqs)
    steps = np.diff(logs) if len(logs) > 1 else np.array([lone_width])
    return np.concatenate(
        [[logs[0] - steps[0] / 2], (logs[:-1] + logs[1:]) / 2, [logs[-1] + steps[-1] / 2]]
    )


def listed_rows(freqs: ArrayLike, fs: float) -> Array:
    """Check a ``freqs=`` argument, and return it as an array."""
    if freqs is None:
        raise TypeError("freqs must be a list of frequencies in Hz, got None.")
    rows = np.array(real_array_like(freqs, "freqs"), dtype=float, ndmin=1)
    if rows.ndim > 1 or not rows.size:
        raise ValueError(f"freqs must be a list of frequencies in Hz, got shape {rows.shape}.")
    checks.band("freqs", (checks.positive("freqs", rows.min()), rows.max()), fs)
    return rows


def _default_range(
    voices: float, profile: Profile, fs: float, n_samples: int
) -> tuple[float, float]:
    """(low, high) in Hz: from where the cones of both ends meet to the highest true row."""
    lowest = max(2 * profile.cone / n_samples, profile.reach / _LONGEST_DEFAULT_REACH)
    if lowest > HIGHEST_TRUE_FREQUENCY:
        raise ValueError(
            f"This wavelet needs at least {math.ceil(2 * profile.cone / HIGHEST_TRUE_FREQUENCY)} "
            f"samples for a default range of frequencies, got {n_samples}."
        )
    steps = math.floor(voices * math.log2(HIGHEST_TRUE_FREQUENCY / lowest))
    return HIGHEST_TRUE_FREQUENCY * fs / 2 ** (steps / voices), HIGHEST_TRUE_FREQUENCY * fs
