"""Connectivity across trials, at each frequency and time of a wavelet transform."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from finn.core import checks
from finn.core.arrays import compute_dtype, time_series
from finn.core.containers import unpack_epochs
from finn.core.dropouts import fewest_held
from finn.core.memory import budget
from finn.core.results import Axes, Labelled
from finn.core.signal import Rows, Signal
from finn.core.threads import run_tasks, spans, worker_count
from finn.core.types import Array, ArrayLike, DType, Precision
from finn.electrodes.names import channel_names
from finn.sfc._bins import Bins
from finn.sfc._metrics import METRICS, Metric, chosen_metrics
from finn.sfc._observations import Chunk, Coefficients, Observations, Shuffle, rounding_noise
from finn.sfc._pairs import PairEstimator, pair_labels, pair_list
from finn.spectral._cwt import listed_rows, lost_rows
from finn.spectral._epoch_wavelets import EpochWavelets, Frames
from finn.spectral._event_related import EpochClock
from finn.spectral._wavelets import Morlet, Profile, Wavelet, profile_of

_MORLET = Morlet()
_CELLS_PER_BLOCK = 512  # frequencies × times whose coefficients are held at once


@dataclass(frozen=True, eq=False)
class EventRelatedConnectivity(Labelled):
    """One metric for pairs of channels, over frequency and time.

    Attributes
    ----------
    times, freqs : ndarray
        In seconds from the event, and in Hz.
    values : ndarray, shape (pairs, freqs, times)
        The metric across the epochs.
    pairs : ndarray, shape (pairs, 2)
        The indices of each pair's first and second channel.
    n_epochs : ndarray, shape (pairs,)
        How many epochs were used for each pair.
    cone : ndarray, shape (freqs,)
        The cone of influence, in seconds. Values this near to an epoch's ends rest on padding.
    metric
        Its key in `METRICS`.
    names
        The channels' names, or None.
    """

    times: Array
    freqs: Array
    values: Array
    pairs: Array
    n_epochs: Array
    cone: Array
    metric: str
    names: list[str] | None = None

    def _axes(self) -> Axes:
        fields = {"values": "pair freq time", "n_epochs": "pair", "cone": "freq"}
        return Axes(fields, pair=pair_labels(self), freq=self.freqs, time=self.times)


def event_related_connectivity(
    epochs: ArrayLike,
    fs: float | None = None,
    *,
    freqs: ArrayLike,
    metrics: Sequence[str | Metric],
    pairs: ArrayLike | None = None,
    names: Sequence[str] | None = None,
    wavelet: Wavelet = _MORLET,
    start: float | None = None,
    decimate: int = 1,
    times: ArrayLike | None = None,
    max_memory: float | None = None,
    precision: Precision = None,
    workers: int | None = None,
    progress: bool | None = None,
) -> dict[str, EventRelatedConnectivity]:
    """Measure how pairs of channels keep in step across trials, at each frequency and time.

    Most metrics are higher with fewer epochs, so compare only values with equal `n_epochs`. An
    evoked response makes any two channels cohere: subtract the mean over the epochs to remove it.

    Parameters
    ----------
    epochs : array-like, shape (epochs, channels, samples), or MNE Epochs
        In memory or on disk. Where a channel has a gap or a dropout in an epoch, or is flat
        throughout it, that epoch is left out for the channel's pairs.
    fs, freqs, wavelet, start, decimate, times
        As in `finn.spectral.event_related_power`. Each epoch, less its mean, is padded with zeros.
    metrics
        As in `connectivity`, but for those that compare frequencies: psi, dac and Granger's.
    pairs : array-like, shape (pairs, 2)
        (first, second), as indices or `names`. By default each pair once, the lower index first.
    names, max_memory, precision, workers, progress
        As in `connectivity`.

    Returns
    -------
    dict of EventRelatedConnectivity
        One for each metric.

    Examples
    --------
    >>> import numpy as np
    >>> from finn.sfc import event_related_connectivity
    >>> epochs = np.random.default_rng(0).standard_normal((200, 2, 400))
    >>> epochs[:, 1, 200:] = epochs[:, 0, 198:-2]  # the second follows the first after the event
    >>> found = event_related_connectivity(
    ...     epochs, 200, freqs=[20], metrics=["msc"], start=-1, times=[-0.5, 0.5]
    ... )
    >>> found["msc"].values.round(1)
    array([[[0., 1.]]])
    """
    chosen = chosen_metrics(metrics, METRICS)
    fitting = [key for key, m in METRICS.items() if not m.needs_band and m.needs != "spectrum"]
    for key in (key for key in chosen if key not in fitting):
        raise ValueError(
            f"{key} compares frequencies, so it has no value at a single one. Over time, choose "
            f"from {', '.join(fitting)}."
        )
    epochs, fs, names, start = unpack_epochs(epochs, fs, names, start, "epochs")
    signal = Signal(time_series(epochs, "epochs"))
    if len(signal.row_shape) != 2 or min(signal.row_shape) < 2:
        raise ValueError(
            "epochs must have shape (epochs, channels, samples), with at least two epochs and two "
            f"channels; got {tuple(signal.array.shape)}. finn.basic.epochs cuts them."
        )
    n_channels, profile = signal.row_shape[1], profile_of(wavelet)
    labels = channel_names(names, (n_channels,))
    every = np.column_stack(np.triu_indices(n_channels, 1))
    listed = every if pairs is None else pair_list(pairs, labels, n_channels)
    rows = listed_rows(freqs, fs)
    lost = lost_rows(rows, profile, fs, signal.n_samples)
    axis, kept, _ = EpochClock(start, fs, signal.n_samples).kept_samples(decimate, None, times)

    dtype = compute_dtype(signal.array.dtype, precision)
    source = _WaveletObservations(signal, fs, profile, rows, kept, dtype)
    bins = Bins.chosen(source.freqs, None)
    found = PairEstimator(
        source, chosen, bins, listed, [], budget(max_memory), worker_count(workers)
    ).run(labels, progress)
    results = {}
    for key, each in found.items():
        values = each.values.swapaxes(0, 1).reshape(len(listed), -1, len(kept))[:, : len(rows)]
        values[:, lost] = np.nan
        results[key] = EventRelatedConnectivity(
            axis, rows, values, listed, each.n_observations[0], profile.cone / rows, key, labels
        )
    return results


class _WaveletObservations(Observations):
    """Wavelet coefficients as observations: one per epoch, with (frequency, time) as bins."""

    fs: float
    n_tapers = per_epoch = 1

    def __init__(
        self, signal: Signal, fs: float, profile: Profile, rows: Array, kept: Array, dtype: DType
    ) -> None:
        self._signal, self.fs, self.dtype = signal, checks.positive("fs", fs), dtype
        self.n_epochs, self.n_channels = signal.row_shape
        self.n_blocks = len(spans(len(rows), _CELLS_PER_BLOCK // len(kept)))
        # Blocks are equally large, so the first rows may fill up the last one.
        self._blocks = np.resize(range(len(rows)), (self.n_blocks, -(-len(rows) // self.n_blocks)))
        # A mirror image would turn each lag round, and so cancel it near the ends.
        self._wavelets = EpochWavelets(
            profile, rows / fs, kept, signal, "zeros", dtype, compiled=True
        )
        self.block_times = np.arange(self.n_blocks)
        self.freqs = np.arange(self._blocks.shape[1] * len(kept), dtype=float)
        self._loaded: tuple[Any, dict[int, Any]] = None, {}
        self.raw_bytes = self.n_channels * signal.n_samples * (signal.array.dtype.itemsize + 16)

    def load(
        self, chunk: Chunk, channels: Array, bins: Array, shuffle: Shuffle, workers: int
    ) -> Coefficients:
        from finn.sfc._kernels import lay_out

        into, block = self._blank(chunk, channels, bins, shuffle), self._blocks[chunk.block]
        needed = [each for each in self._wavelets.frames if not each.gains.keys().isdisjoint(block)]
        # Where one chunk holds all epochs, the next block can mostly use the same spectra.
        if self._loaded[0] != (key := (chunk.epochs, channels.tolist(), needed)):
            self._loaded = key, {}
            every = Rows((chunk.epochs, slice(0, self.n_channels)))
            read = self._signal.read(every, 0, self._signal.n_samples)
            read = read.reshape(chunk.size, self.n_channels, -1)
        spectra_of, columns = self._loaded[1], self._wavelets.columns

        def transform(row: int) -> None:
            if row not in spectra_of:
                spectra_of[row] = self._spectra(read[:, channels[row]], needed)
            into.whole[row], into.noise[row], batches = spectra_of[row]
            for frames, first, spectra in batches:
                places = [place for place, each in enumerate(block) if each in frames.gains]
                found = frames.coefficients(spectra, block[places])
                for index, (_, values) in enumerate(found):
                    parts = into.parts[places[index] * len(columns) :]
                    lay_out(values[None], columns, parts, (row, 0, first))

        run_tasks(transform, range(len(channels)), workers)
        return into

    def _spectra(self, epochs: Array, needed: list[Frames]) -> tuple[Array, Array, list[Any]]:
        """One channel's `whole` and `noise`, and its batches: (frames, first epoch, spectra)."""
        from finn.sfc._kernels import centre_and_taper

        samples, flat = np.array(epochs[None], float, order="C"), np.ones(epochs.shape[1])
        offsets, variances = np.empty((2, 1, len(epochs)))
        centre_and_taper(samples, flat, fewest_held(self.fs), offsets, variances)
        noise = rounding_noise(offsets, variances, self.dtype, self._signal.array.dtype)
        batches = [
            (frames, part.start, frames.spectra(samples[0, part], 1))
            for frames in needed
            for part in spans(len(epochs), frames.batch_size)
        ]
        return variances[0] > 0, noise[0], batches

    def window_samples(self) -> int:
        raise ValueError("Wavelets give no spectrum of a window.")

    def _windows(self) -> tuple[Array, int]:
        return np.ones((1, 1)), 1
