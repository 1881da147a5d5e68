"""The phases of a rhythm at which units fire, and how consistent they are."""

import math
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from finn.core import checks
from finn.core.memory import require_memory
from finn.core.progress import Progress
from finn.core.significance import surrogate_p
from finn.core.threads import one_blas_thread, run_tasks, spans
from finn.core.types import Array, ArrayLike, Band, Precision
from finn.spectral._bands import AnalyticBands, BandBlock, SoftBand, inner_band
from finn.spikes._inputs import Spikes, SpikesAndField
from finn.spikes._leaks import Electrodes, leaking_pairs, without_leaks

if TYPE_CHECKING:
    import pandas as pd

# Of the band's analytic signal: its columns for each Hz of width, and its values held at once.
_COLUMNS_PER_HZ = 8
_VALUES_AT_ONCE = 2**22
_UNITS_AT_ONCE = 16
# A spike's own waveform has next to no power in a band that ends below this many Hz.
_LEAKS_FROM = 20


def phase_locking(
    spikes: Spikes,
    data: ArrayLike,
    fs: float,
    band: Band,
    *,
    segment: float | None = None,
    n_shifts: int = 200,
    electrodes: Electrodes = None,
    names: Sequence[str] | None = None,
    precision: Precision = None,
    workers: int | None = None,
    progress: bool | None = None,
) -> "pd.DataFrame":
    """How consistently each unit fires at one phase of a band, in each channel.

    The pairwise phase consistency, PPC, is the mean cosine of the difference in phase over pairs of
    spikes (Vinck et al. 2010). Unlike the length of their mean vector, it does not depend on how
    many there are.

    Parameters
    ----------
    spikes
        ``{unit: times}``, in seconds from the first sample. Spikes outside the recording, or within
        a cycle of the band's lowest frequency from a gap, are counted and left out.
    data : array-like, shape (channels, samples)
        The field, in memory or on disk.
    fs
        Sampling rate in Hz.
    band
        (low, high) in Hz, where the filter's gain is a half.
    segment
        Count only pairs from different segments of this many seconds, which frees PPC from the bias
        of bursts and refractory periods (Vinck et al. 2012). By default all pairs count.
    n_shifts
        For `p`, the spike train is shifted round the recording in at least this many even steps,
        where the recording is long enough to tell them apart. With 0, `p` is NaN.
    electrodes
        ``{unit: channel or channels}``, by name or index: where a unit's spikes leak into the
        field. A straight line replaces the field from 2 ms before each to 4 ms after it. By
        default that is done wherever the spike-triggered average shows the spike, if the band
        reaches above 20 Hz. With ``{}`` nothing is cut.
    names, precision, workers, progress
        As in `spike_triggered_average`.

    Returns
    -------
    DataFrame
        A row for each `unit` and `channel`: `n_spikes` that were used, their `rate` in Hz over the
        usable time, `ppc`, the mean vector's length `plv` and its `phase` (0 at the field's peak),
        `p`, `n_left_out`, and whether the spikes were `cut` out of the field.

    Examples
    --------
    >>> import numpy as np
    >>> from finn.spikes import phase_locking
    >>> theta = np.cos(2 * np.pi * 8 * np.arange(10_000) / 1000)
    >>> spikes = {"falling": (np.arange(20, 60) + 0.25) / 8}
    >>> phase_locking(spikes, theta, 1000, (6, 10))[["unit", "n_spikes", "ppc", "phase"]].round(2)
          unit  n_spikes  ppc  phase
    0  falling        40  1.0   1.57
    """
    import pandas as pd

    given = SpikesAndField.checked(spikes, data, fs, names, precision, workers)
    low, high = inner_band(band, given.fs, given.source.n_samples)
    n, n_shifts = given.source.n_samples, checks.integer("n_shifts", n_shifts, least=0)
    length = None if segment is None else checks.window("segment", segment, given.fs, n)
    cut = _leaks(given, electrodes, high, progress)
    found = _locking(given, (low, high), length, n_shifts, progress)
    for unit, channel, pair in without_leaks(given, cut):
        for name, values in _locking(pair, (low, high), length, n_shifts, False).items():
            found[name][unit, channel] = values[0, 0]

    n_units, n_channels = given.shape
    n_spikes = found.pop("n_spikes").astype(int)
    return pd.DataFrame(
        {
            "unit": [unit for unit in given.units for _ in range(n_channels)],
            "channel": np.tile(given.names or np.arange(n_channels), n_units),
            "n_spikes": n_spikes.ravel(),
            **{name: values.ravel().astype(given.dtype) for name, values in found.items()},
            "n_left_out": (given.n_given[:, None] - n_spikes).ravel(),
            "cut": cut.ravel(),
        }
    )


def spike_phases(
    spikes: Spikes,
    data: ArrayLike,
    fs: float,
    band: Band,
    *,
    electrodes: Electrodes = None,
    names: Sequence[str] | None = None,
    precision: Precision = None,
    workers: int | None = None,
    progress: bool | None = None,
) -> dict[Any, Array]:
    """The band's phase at each spike, from -π to π, with 0 at the field's peak.

    Parameters
    ----------
    spikes, data, fs, band, electrodes, names, precision, workers, progress
        As in `phase_locking`.

    Returns
    -------
    dict
        For each unit an array of shape (channels, spikes), with the spikes in the order given.
        Those that `phase_locking` leaves out are NaN.

    Examples
    --------
    >>> import numpy as np
    >>> from finn.spikes import spike_phases
    >>> theta = np.cos(2 * np.pi * 8 * np.arange(10_000) / 1000)
    >>> spike_phases({"a": [5 + 1 / 32, 5 - 1 / 32, 11]}, theta, 1000, (6, 10))["a"].round(2)
    array([[ 1.57, -1.57,   nan]])
    """
    given = SpikesAndField.checked(spikes, data, fs, names, precision, workers)
    low, high = inner_band(band, given.fs, given.source.n_samples)
    size = given.dtype.itemsize * given.shape[1] * int(given.n_given.sum())
    require_memory(2 * size, "Take fewer units or channels.")
    cut = _leaks(given, electrodes, high, progress)
    inside = _phases(given, (low, high), progress)
    for unit, channel, pair in without_leaks(given, cut):
        inside[unit][channel] = _phases(pair, (low, high), False)[0][0]

    phases = {}
    for (unit, times), own in zip(spikes.items(), inside, strict=True):
        order = np.argsort(np.ravel(times), kind="stable")
        n_early = np.count_nonzero(np.asarray(times) < 0)
        phases[unit] = np.full((len(own), len(order)), np.nan, given.dtype)
        phases[unit][:, order[n_early : n_early + own.shape[1]]] = own
    return phases


def _leaks(
    given: SpikesAndField, electrodes: Electrodes, high: float, progress: bool | None
) -> Array:
    return leaking_pairs(
        given, {} if electrodes is None and high <= _LEAKS_FROM else electrodes, progress
    )


class _Rhythm(NamedTuple):
    """The band's analytic signal in some channels, as (columns, channels)."""

    channels: slice
    real: Array
    imag: Array
    step: int
    """The samples from one column to the next."""
    turn: float
    """The radians by which the band's centre advances in a step."""


def _rhythms(
    given: SpikesAndField, band: tuple[float, float], progress: bool | None
) -> Iterator[_Rhythm]:
    (low, high), n_channels = band, given.shape[1]
    bands = AnalyticBands(
        given.source,
        given.fs,
        [SoftBand(low, high, min(high - low, low) / 4.5)],
        rate=_COLUMNS_PER_HZ * (high - low),
        cone=1 / low,
        dtype=given.dtype,
    )
    require_memory(96 * bands.n_columns, "Narrow the band, or take a part of the recording.")
    turn = math.pi * (low + high) / bands.rate

    def rhythm(channels: slice) -> _Rhythm:
        parts = np.empty((2, channels.stop - channels.start, bands.n_columns), given.dtype)

        def keep(block: BandBlock) -> None:
            row, values = block.row - channels.start, block.values[0]
            parts[:, row, block.first : block.first + len(values)] = values.real, values.imag

        bands.each_block(keep, given.workers, bar, channels=channels)
        real, imag = np.ascontiguousarray(parts.swapaxes(1, 2))
        return _Rhythm(channels, real, imag, bands.step, turn)

    with Progress(n_channels * bands.n_columns, "Spike phases", progress) as bar:
        yield from map(rhythm, spans(n_channels, _VALUES_AT_ONCE // bands.n_columns))


def _phases(given: SpikesAndField, band: tuple[float, float], progress: bool | None) -> list[Array]:
    from finn.spikes._kernels import phases_at

    phases = [np.empty((given.shape[1], len(each)), given.dtype) for each in given.places]
    for channels, real, imag, step, turn in _rhythms(given, band, progress):
        tasks = [
            (real, imag, places / step, turn, out[channels])
            for places, out in zip(given.places, phases, strict=True)
        ]
        run_tasks(lambda task: phases_at(*task), tasks, given.workers)
    return phases


def _locking(
    given: SpikesAndField,
    band: tuple[float, float],
    segment: int | None,
    n_shifts: int,
    progress: bool | None,
) -> dict[str, Array]:
    """The columns of the table that are numbers, each as (units, channels)."""
    from finn.spikes._kernels import sum_phasors

    n_units, n_channels = given.shape
    sums, usable = np.zeros((n_units, 5, n_channels)), np.zeros(n_channels)
    p = np.full(given.shape, np.nan)

    def add(task: tuple[int, _Rhythm]) -> None:
        unit, (channels, real, imag, step, turn) = task
        places = given.places[unit]
        segments = np.empty(0) if segment is None else np.rint(places) // segment
        sum_phasors(real, imag, places / step, turn, segments, sums[unit, :, channels])

    for rhythm in _rhythms(given, band, progress):
        run_tasks(add, [(unit, rhythm) for unit in range(n_units)], given.workers)
        # A spike needs the columns on both sides of it.
        has_phase = (np.abs(rhythm.real) > 0) | (np.abs(rhythm.imag) > 0)
        has_phase[:-1] &= np.isfinite(rhythm.real[1:])
        usable[rhythm.channels] = has_phase.mean(axis=0) * given.source.n_samples / given.fs
        if n_shifts:
            p[:, rhythm.channels] = _p_of_shifts(given, rhythm, n_shifts)

    n, cosines, sines, own_pairs, own_cosines = sums.swapaxes(0, 1)
    if segment is None:  # each spike is a segment of its own
        own_pairs = own_cosines = n
    squared, n_pairs = cosines**2 + sines**2, n**2 - own_pairs
    with np.errstate(invalid="ignore", divide="ignore"):
        ppc = np.where(n_pairs > 0, (squared - own_cosines) / n_pairs, np.nan)
        return {
            "n_spikes": n,
            "rate": n / usable,
            "ppc": ppc,
            "plv": np.sqrt(squared) / n,
            "phase": np.where(n > 0, np.arctan2(sines, cosines), np.nan),
            "p": np.where(np.isnan(ppc), np.nan, p),
        }


def _p_of_shifts(given: SpikesAndField, rhythm: _Rhythm, n_shifts: int) -> Array:
    """The p-value of the Rayleigh statistic against circular shifts, as (units, channels).

    The recording is cut into equal pieces, and shifted by whole pieces. An FFT across the pieces
    then gives all shifts for the price of one. The columns left over at the end are not used.
    """
    from scipy import fft

    from finn.spikes._kernels import bin_spikes

    n_columns, n_channels = rhythm.real.shape
    length = max(1, n_columns // (n_shifts + 1 + n_shifts // 8))
    n_pieces = fft.prev_fast_len(n_columns // length)
    size = n_pieces * length

    def across_pieces(columns: Array) -> Array:
        return fft.fft(columns.reshape(n_pieces, length, -1), axis=0)

    def shifted(trains: Array, spectra: Array) -> Array:
        """Sums over the spikes, for (shifts, units, channels)."""
        return fft.ifft(across_pieces(trains.T).conj().swapaxes(1, 2) @ spectra, axis=0)

    analytic = rhythm.real[:size] + 1j * rhythm.imag[:size].astype(float)
    has_phase = (lengths := np.abs(analytic)) > 0
    phasors = across_pieces(np.divide(analytic, lengths, np.zeros_like(analytic), where=has_phase))
    present = None if has_phase.all() else across_pieces(has_phase)
    p = np.empty((len(given.units), n_channels))

    def binned(units: slice, turn: float) -> Array:
        trains = np.zeros((units.stop - units.start, size), complex)
        for train, places in zip(trains, given.places[units], strict=True):
            bin_spikes(places / rhythm.step, turn, train)
        return trains

    def test(units: slice) -> None:
        sums = shifted(binned(units, rhythm.turn), phasors)
        statistic = sums.real**2 + sums.imag**2
        if present is not None:  # each shift loses other spikes to the gaps
            counts = np.rint(shifted(binned(units, 0.0), present).real)
            statistic /= np.where(counts > 0, counts, np.nan)
        p[units] = surrogate_p(statistic[0], statistic[1:])

    most = min(_UNITS_AT_ONCE, _VALUES_AT_ONCE // 4 // max(size, n_pieces * n_channels))
    with one_blas_thread():
        run_tasks(test, spans(len(given.units), most), given.workers)
    return p
