"""The result of a wavelet transform, and the steps that all of them share."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Literal, TypeAlias

import numpy as np

from finn.core import checks
from finn.core.arrays import compute_dtype
from finn.core.fft import complex_dtype
from finn.core.padding import PAD_MODES, Pad
from finn.core.signal import Signal
from finn.core.threads import worker_count
from finn.core.transform import run_transform
from finn.core.types import Array, ArrayLike, Band, Precision
from finn.spectral._bank import Block, FilterBank, Layout
from finn.spectral._frequencies import row_frequencies
from finn.spectral._gaps import across_gaps
from finn.spectral._profile import profile_of
from finn.spectral._wavelets import Wavelet

Output: TypeAlias = Literal["complex", "amplitude", "power"]
Method: TypeAlias = Literal["cwt", "synchrosqueeze", "conceft"]


@dataclass(frozen=True, eq=False)
class Scalogram:
    """Wavelet coefficients over frequency and time.

    Attributes
    ----------
    times : ndarray, shape (times,)
        In seconds from the first sample.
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


class Request:
    """The checked arguments of a wavelet transform."""

    def __init__(
        self,
        data: ArrayLike,
        fs: float,
        freqs: ArrayLike | None,
        freq_range: Band | None,
        voices: float,
        wavelet: Wavelet,
        output: Output,
        decimate: int,
        pad: Pad,
        precision: Precision,
        workers: int | None,
    ) -> None:
        self.source = Signal.checked(data)
        n = self.source.n_samples
        self.fs, self.voices = checks.positive("fs", fs), checks.positive("voices", voices)
        self.output = checks.choice("output", output, ("complex", "amplitude", "power"))
        self.decimate = checks.integer("decimate", decimate)
        self.pad = checks.choice("pad", pad, PAD_MODES)
        self.workers = worker_count(workers)
        dtype = compute_dtype(self.source.array.dtype, precision)
        self.layout = Layout(self.source.n_rows, n, min(self.decimate, n), dtype)
        self.wavelet, self.profile = wavelet, profile_of(wavelet)
        self.freqs = row_frequencies(freqs, freq_range, self.voices, self.profile, self.fs, n)

    def run(
        self,
        method: Method,
        banks: Sequence[FilterBank],
        fill: Callable[[Block, Array], None],
        out: Any,
        max_memory: float | None,
        progress: bool | None,
        scratch_per_output: float = 0,
    ) -> Scalogram:
        """Let `fill` compute each (rows, freqs, columns) block with its `banks`."""
        layout, source = self.layout, self.source
        cone = self.profile.cone / self.freqs
        transform = across_gaps(
            banks,
            fill,
            cones=cone * self.fs,
            step=layout.step,
            dtype=complex_dtype(layout.dtype) if self.output == "complex" else layout.dtype,
            pad=self.pad,
            scratch_per_output=scratch_per_output,
        )
        values = run_transform(
            transform,
            source,
            layout.n_columns,
            out,
            max_memory=max_memory,
            workers=self.workers,
            progress=progress,
        )
        times = np.arange(0, source.n_samples, layout.step, dtype=float)
        times /= self.fs
        settings = (self.fs, method, self.wavelet, self.output, self.decimate, self.pad)
        return Scalogram(times, self.freqs, values, cone, *settings)
