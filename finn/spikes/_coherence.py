"""Coherence between spike trains and the field."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from finn.core import checks
from finn.core.arrays import centre
from finn.core.fft import bins_in_band
from finn.core.memory import require_memory
from finn.core.progress import Progress
from finn.core.results import Axes, Labelled
from finn.core.threads import one_blas_thread, run_tasks, spans
from finn.core.types import Array, ArrayLike, Band, Precision
from finn.spikes._inputs import Spikes, SpikesAndField
from finn.spikes._leaks import Electrodes, leaking_pairs, without_leaks

_VALUES_AT_ONCE = 2**22
_UNITS_AT_ONCE = 16


@dataclass(frozen=True, eq=False)
class SpikeFieldCoherence(Labelled):
    """The coherence of each unit with each channel.

    Attributes
    ----------
    freqs : ndarray, shape (freqs,)
        In Hz.
    values : ndarray, shape (units, channels, freqs)
        The magnitude of coherency, from 0 to 1. It is NaN without spikes, or with one window.
    n_spikes, n_left_out : ndarray, shape (units, channels)
        The spikes in the windows that were used, and all others.
    n_windows : ndarray, shape (channels,)
        The windows without a gap.
    cut : ndarray of bool, shape (units, channels)
        Where the unit's spikes were cut out of the field.
    units, names
        The units' labels, and the channels' names if they were given.
    """

    freqs: Array
    values: Array
    n_spikes: Array
    n_left_out: Array
    n_windows: Array
    cut: Array
    units: list[Any]
    names: list[str] | None = None

    def _axes(self) -> Axes:
        fields = {
            "values": "unit channel freq",
            "n_spikes n_left_out cut": "unit channel",
            "n_windows": "channel",
        }
        return Axes(fields, unit=self.units, channel=self.names, freq=self.freqs)


def spike_field_coherence(
    spikes: Spikes,
    data: ArrayLike,
    fs: float,
    *,
    window: float = 1.0,
    freq_range: Band | None = None,
    electrodes: Electrodes = None,
    names: Sequence[str] | None = None,
    precision: Precision = None,
    workers: int | None = None,
    progress: bool | None = None,
) -> SpikeFieldCoherence:
    """The magnitude of each unit's coherency with each channel, over successive Hann windows.

    It rises with the firing rate. To compare conditions or units, use `phase_locking`.

    Parameters
    ----------
    spikes
        ``{unit: times}``, in seconds from the first sample. Each moves to its nearest sample.
    data : array-like, shape (channels, samples)
        In memory or on disk; it is read in blocks. A window with a gap is left out for its channel.
    fs
        Sampling rate in Hz.
    window
        In seconds. Windows do not overlap, so trials of this length can be joined end to end.
    freq_range
        (low, high) in Hz; by default from 0 to the Nyquist frequency.
    electrodes
        As in `phase_locking`.
    names, precision, workers, progress
        As in `spike_triggered_average`.

    Returns
    -------
    SpikeFieldCoherence
        With `freqs`, and `values` of shape (units, channels, freqs).

    Examples
    --------
    >>> import numpy as np
    >>> from finn.spikes import spike_field_coherence
    >>> rng, t = np.random.default_rng(0), np.arange(60_000) / 1000
    >>> rhythm = np.cos(2 * np.pi * 20 * t)
    >>> spikes = {"a": t[rng.random(len(t)) < 0.02 * (1 + rhythm)]}
    >>> found = spike_field_coherence(spikes, rhythm + rng.normal(0, 9, len(t)), 1000)
    >>> float(found.freqs[found.values.argmax()])
    20.0
    """
    given = SpikesAndField.checked(spikes, data, fs, names, precision, workers)
    length = checks.window("window", window, given.fs, given.source.n_samples, least=4)
    if given.source.n_samples < 2 * length:
        raise ValueError(
            f"window is {length / given.fs:g} s, so the data holds only one, whose coherence is "
            "always 1. Give a shorter window."
        )
    freqs, bins = np.fft.rfftfreq(length, 1 / given.fs), slice(0, length // 2 + 1)
    if freq_range is not None:
        bins = bins_in_band(freqs, checks.band("freq_range", freq_range, given.fs))
        if bins.start == bins.stop:
            raise ValueError(f"freq_range holds none of the frequencies, {freqs[1]:g} Hz apart.")
    cut = leaking_pairs(given, electrodes, progress)
    values, n_spikes, n_windows = _coherence(given, length, bins, progress)
    for unit, channel, pair in without_leaks(given, cut):
        values[unit, channel] = _coherence(pair, length, bins, False)[0][0, 0]
    n_left_out = given.n_given[:, None] - n_spikes
    return SpikeFieldCoherence(
        freqs[bins], values, n_spikes, n_left_out, n_windows, cut, given.units, given.names
    )


def _coherence(
    given: SpikesAndField, length: int, bins: slice, progress: bool | None
) -> tuple[Array, Array, Array]:
    """The values, the spikes that were used, and each channel's windows."""
    from scipy.fft import rfft

    (n_units, n_channels), n_bins = given.shape, bins.stop - bins.start
    require_memory(48 * n_units * n_channels * n_bins, "Give a freq_range or a shorter window.")
    cross = np.zeros((n_bins, n_units, n_channels), complex)
    unit_power, field_power = np.zeros(cross.shape), np.zeros((n_bins, 1, n_channels))
    n_spikes, n_windows = np.zeros(given.shape, int), np.zeros(n_channels, int)
    taper, nearest = np.hanning(length + 1)[:-1].astype(given.dtype), given.nearest_samples()

    def spectra(windows: Array) -> tuple[Array, Array]:
        """(bins, rows, windows), which are 0 at a gap, and which windows are whole."""
        centred = np.empty(windows.shape, given.dtype)
        is_whole = centre(windows, centred)
        centred *= taper
        return np.moveaxis(rfft(centred)[..., bins], -1, 0).astype(complex, order="C"), is_whole

    def add(task: tuple[slice, int, Array, Array]) -> None:
        units, start, field, is_whole = task
        size = len(is_whole) * length
        inside = [s[slice(*np.searchsorted(s, [start, start + size]))] for s in nearest[units]]
        counts = np.array([np.bincount(each - start, minlength=size) for each in inside])
        counts = counts.reshape(len(inside), -1, length)
        trains, _ = spectra(counts)
        cross[:, units] += trains @ field
        unit_power[:, units] += (trains.real**2 + trains.imag**2) @ is_whole.astype(float)
        n_spikes[units] += counts.sum(axis=-1) @ is_whole

    widest = max(n_channels, 2 * _UNITS_AT_ONCE)
    parts = spans(given.source.n_samples // length, _VALUES_AT_ONCE // (widest * length))
    with Progress(len(parts), "Spike-field coherence", progress) as bar, one_blas_thread():
        for part in parts:
            samples = given.read(slice(0, n_channels), part.start * length, part.stop * length)
            field, is_whole = spectra(samples.reshape(n_channels, -1, length))
            field_power[:, 0] += np.vecdot(field, field).real
            n_windows += is_whole.sum(axis=1)
            shared = (part.start * length, field.conj().swapaxes(1, 2), is_whole.T)
            run_tasks(add, [(u, *shared) for u in spans(n_units, _UNITS_AT_ONCE)], given.workers)
            bar.advance()
    with np.errstate(invalid="ignore", divide="ignore"):
        values = np.minimum(np.abs(cross) / np.sqrt(unit_power * field_power), 1)
    values[..., n_windows < 2] = np.nan
    return np.moveaxis(values, 0, -1).astype(given.dtype, order="C"), n_spikes, n_windows
