"""Welch's spectrum: the mean over overlapping windows."""

from collections.abc import Sequence

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from finn.core import checks
from finn.core.arrays import compute_dtype
from finn.core.containers import unpack_epochs
from finn.core.fft import BATCH_BYTES, Fft, borrow_fft
from finn.core.memory import require_memory
from finn.core.progress import Progress
from finn.core.signal import Rows, Signal
from finn.core.threads import run_tasks, spans, worker_count
from finn.core.types import Array, ArrayLike, DType, Precision
from finn.electrodes.names import channel_names
from finn.spectral._multitaper import hann
from finn.spectral._spectrum import Spectrum

_FEWEST_SAMPLES = 4
_WORTH_THREADS = 2**21  # windowed samples; fewer are done before threads would pay
# A Hann window's main lobe ends this many bins to either side.
_HANN_TIME_BANDWIDTH = 2.0


def welch_spectrum(
    data: ArrayLike,
    fs: float | None = None,
    *,
    window: float = 2.0,
    overlap: float = 0.5,
    names: Sequence[str] | None = None,
    precision: Precision = None,
    workers: int | None = None,
    progress: bool | None = None,
) -> Spectrum:
    """Average the power density of overlapping Hann windows, without those that hold a gap.

    On data without gaps it equals `scipy.signal.welch` (Welch 1967).

    Parameters
    ----------
    data : array-like, shape (..., samples), or MNE Epochs
        In memory or on disk. A signal with a gap in every window gives NaN.
    fs
        Sampling rate in Hz. Epochs bring their own.
    window
        In seconds. The bins are ``1 / window`` Hz apart. Each window loses its mean.
    overlap
        The share of a window that the next one covers too, from 0 to below 1.
    names
        The channels' names, which the result keeps for its tables and plots.
    precision, workers, progress
        As in `finn.filters.apply_fir`.

    Returns
    -------
    Spectrum
        Its `n_windows` tells how many windows each signal's mean rests on.

    Examples
    --------
    >>> import numpy as np
    >>> from finn.spectral import welch_spectrum
    >>> tone = 2 * np.sin(2 * np.pi * 10 * np.arange(2000) / 200)
    >>> tone[500] = np.nan
    >>> spectrum = welch_spectrum(tone, 200)
    >>> print(f"{spectrum.band_power((8, 13)):.2f} from {spectrum.n_windows} windows")
    2.00 from 7 windows
    """
    data, fs, names, _ = unpack_epochs(data, fs, names)
    signal, n_workers = Signal.checked(data), worker_count(workers)
    labels = channel_names(names, signal.row_shape)
    n = checks.window("window", window, fs, signal.n_samples, least=_FEWEST_SAMPLES)
    if not 0 <= checks.number("overlap", overlap) < 1:
        raise ValueError(f"overlap must be a share from 0 to below 1, such as 0.5; got {overlap}.")
    hop = max(1, n - int(overlap * n + 1e-9))
    dtype = compute_dtype(signal.array.dtype, precision)
    n_bins, n_windows = n // 2 + 1, (signal.n_samples - n) // hop + 1
    require_memory(16 * signal.n_rows * n_bins, "Use a shorter window, or fewer signals at once.")
    power = np.empty((*signal.row_shape, n_bins), dtype)
    counts, taper = np.empty(signal.row_shape, int), hann(n).astype(dtype)
    gains = np.full(n_bins, 1 / fs)
    gains[1 : (n + 1) // 2] *= 2

    room = max(1, BATCH_BYTES // (2 * n * dtype.itemsize))
    # Rows that the storage interleaves are read together.
    n_rows = max(room // n_windows, signal.rows_stored_together())
    batches = spans(n_windows, room // min(n_rows, signal.n_rows))

    def average(rows: Rows) -> None:
        total, count = np.zeros((rows.count, n_bins)), np.zeros(rows.count, int)
        with (
            borrow_fft((rows.count, batches[0].stop, n), dtype) as plan,
            np.errstate(invalid="ignore"),
        ):
            for batch in batches:
                samples = signal.read(rows, batch.start * hop, (batch.stop - 1) * hop + n)
                windows = sliding_window_view(_without_offset(samples, dtype), n, axis=1)[:, ::hop]
                count += _add_power(windows, taper, plan, total)
                bar.advance(rows.count * windows.shape[1])
        total *= gains
        total *= 1 / np.where(count > 0, count, np.nan)[:, None]
        power[rows.index] = total.reshape(*rows.shape, -1)
        counts[rows.index] = count.reshape(rows.shape)

    if signal.n_rows * n_windows * n < _WORTH_THREADS:
        n_workers = 1
    with Progress(signal.n_rows * n_windows, "Spectra", progress) as bar:
        run_tasks(average, list(signal.row_groups(n_rows)), n_workers)
    freqs = np.arange(n_bins) * fs / n
    resolution = _HANN_TIME_BANDWIDTH * fs / n, _HANN_TIME_BANDWIDTH, 1
    return Spectrum(
        freqs, power, *resolution, names=labels, fs=fs, spacing=fs / n, n_windows=counts
    )


def _without_offset(samples: Array, dtype: DType) -> Array:
    """Each row less its first sample that is no gap, before any digits go."""
    offsets = samples[:, :1]
    if not np.isfinite(offsets).all():
        offsets = np.take_along_axis(samples, np.isfinite(samples).argmax(axis=1)[:, None], axis=1)
    exact = np.result_type(samples, dtype)
    return np.subtract(samples, offsets, dtype=exact).astype(dtype, copy=False)


def _add_power(windows: Array, taper: Array, plan: Fft, total: Array) -> Array:
    """Add the power of those (rows, windows, samples) that are whole, and return their number."""
    used, n = np.s_[:, : windows.shape[1]], len(taper)
    np.multiply(windows, taper, out=plan.samples[used])
    spectra, sums = plan.forward()[used], np.einsum("rwt->rw", windows)
    # Under a Hann window the mean shows in two bins alone, so it is quickest to remove there.
    level = sums * (taper.sum() / n)
    spectra[..., 0] -= level
    spectra[..., 1] += level / 2
    whole = np.isfinite(sums)
    spectra[~whole] = 0
    parts = spectra.view(taper.dtype)
    if windows.shape[1] == 1:
        squares = np.square(parts[:, 0], dtype=float)
    else:
        squares = np.einsum("rwf,rwf->rf", parts, parts, dtype=float)
    total += squares[:, ::2] + squares[:, 1::2]
    return whole.sum(axis=1)
