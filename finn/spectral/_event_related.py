"""Wavelet power and inter-trial coherence around events."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from finn.core import checks
from finn.core.arrays import compute_dtype, real_array_like, time_series
from finn.core.containers import unpack_epochs
from finn.core.dropouts import dropouts, fewest_held
from finn.core.errors import listing, warn
from finn.core.memory import DEFAULT_MAX_MEMORY, require_memory
from finn.core.padding import PAD_MODES, Pad
from finn.core.progress import Progress
from finn.core.results import Axes, Labelled
from finn.core.signal import Rows, Signal
from finn.core.threads import run_tasks, worker_count
from finn.core.types import Array, ArrayLike, Precision, Seed
from finn.electrodes.names import channel_names
from finn.spectral._cwt import listed_rows, lost_rows
from finn.spectral._epoch_wavelets import Average, EpochSubsets, EpochWavelets
from finn.spectral._wavelets import Morlet, Wavelet, cone_of_influence, profile_of

_MORLET = Morlet()
_SLACK = 1e-6  # samples; a time that is on a border must not fall to either side by rounding


@dataclass(frozen=True, eq=False)
class EventRelatedPower(Labelled):
    """Wavelet power and inter-trial coherence, over frequency and time.

    Attributes
    ----------
    times : ndarray, shape (times,)
        In seconds from the event.
    freqs : ndarray, shape (freqs,)
        In Hz, in the order given.
    power : ndarray, shape (..., freqs, times)
        In unit², where a sine of amplitude A gives A². With a baseline or ``average="db"``, in dB.
    itc : ndarray, shape (..., freqs, times), or None
        Inter-trial coherence, from 0 for scattered phases to 1 for the same phase in every epoch.
    n_epochs : ndarray, shape (...)
        How many epochs were used for each channel.
    cone : ndarray, shape (freqs,)
        The cone of influence, in seconds. Values this near to an end of `extent` rest on padding.
    extent
        The times of the epochs' first and last samples.
    baseline, average, itc_trials
        As they were given.
    names
        The channels' names, or None.
    """

    times: Array
    freqs: Array
    power: Array
    itc: Array | None
    n_epochs: Array
    cone: Array
    extent: tuple[float, float]
    baseline: tuple[float, float] | None
    average: Average
    itc_trials: int | None
    names: list[str] | None = None

    def _axes(self) -> Axes:
        fields = {"power itc": "... freq time", "n_epochs": "...", "cone": "freq"}
        return Axes(fields, freq=self.freqs, time=self.times, channel=self.names)


def event_related_power(
    epochs: ArrayLike,
    fs: float | None = None,
    *,
    freqs: ArrayLike,
    wavelet: Wavelet = _MORLET,
    start: float | None = None,
    baseline: Sequence[float] | None = None,
    decimate: int = 1,
    span: Sequence[float] | None = None,
    times: ArrayLike | None = None,
    average: Average = "power",
    itc: bool = True,
    itc_trials: int | None = None,
    pad: Pad = "reflect",
    names: Sequence[str] | None = None,
    rng: Seed = None,
    precision: Precision = None,
    workers: int | None = None,
    progress: bool | None = None,
) -> EventRelatedPower:
    """Average the wavelet power of epochs, and measure how well their phases line up.

    Parameters
    ----------
    epochs : array-like, shape (epochs, ..., samples), or MNE Epochs
        In memory or on disk. Where a channel has a gap in an epoch, or is flat throughout it, that
        epoch is left out for that channel, so that all its times rest on the same epochs.
    fs
        Sampling rate in Hz. Epochs bring their own, and their `start` and `names` too.
    freqs : array-like, shape (freqs,)
        The frequency at which each row's wavelet peaks, in Hz. Rows are NaN where `cwt`'s are.
    wavelet
        As in `cwt`. The default has 7 cycles, as MNE's does.
    start
        The time of each epoch's first sample, in seconds from its event; 0 by default.
    baseline
        (first, last) in seconds. Power is then in dB against its mean there, over the times whose
        wavelets reach neither past `last` nor past the epochs' start: see `baseline_windows`. A
        frequency that has no such time is NaN, with a warning.
    decimate
        Keep every n-th sample, from the first one kept, without computing the rest.
    span
        Keep only the samples from the one nearest `first` to the one nearest `last`, given as
        (first, last) in seconds. The others still feed the wavelets, and may hold the baseline.
    times : array-like, shape (times,)
        In place of `span` and `decimate`: seconds, for each of which the nearest sample is taken.
        Recordings at different rates then share one axis.
    average
        ``"power"`` averages the epochs' power. ``"db"`` averages their 10·log10 of it, and a
        baseline then subtracts its mean dB. Only that averages 0 where nothing happens, whatever
        the number of epochs, so choose it for values that will be tested. It also leaves out
        epochs with a dropout, whose power is hundreds of dB too low.
    itc
        False skips the inter-trial coherence.
    itc_trials
        Give the mean coherence of random subsets of this many epochs, each epoch being in about
        ten of them. Coherence is higher with fewer epochs, so conditions need the same number.
        A channel that has fewer gives NaN.
    pad
        What lies beyond an epoch's ends, as in `finn.filters.apply_fir`.
    names
        The channels' names, which the result keeps for its tables and plots.
    rng
        A seed or a Generator for the subsets.
    precision, workers, progress
        As in `finn.filters.apply_fir`.

    Returns
    -------
    EventRelatedPower

    Examples
    --------
    >>> import numpy as np
    >>> from finn.spectral import event_related_power
    >>> t = np.arange(-400, 400) / 200
    >>> epochs = np.tile(np.where(t < 0, 2, 1) * np.sin(2 * np.pi * 20 * t), (30, 1))
    >>> result = event_related_power(
    ...     epochs, 200, freqs=[20], start=-2, baseline=(-1.5, -0.5), times=[-1, 1]
    ... )
    >>> result.power.round(2) + 0, result.itc.round(2)
    (array([[ 0.  , -6.02]]), array([[1., 1.]]))
    """
    epochs, fs, names, start = unpack_epochs(epochs, fs, names, start, "epochs")
    source = Signal(time_series(epochs, "epochs"))
    if not source.row_shape:
        raise ValueError(
            f"epochs must have shape (epochs, ..., samples), got {tuple(source.array.shape)}. "
            "finn.basic.epochs cuts them from a recording; for one signal, use cwt."
        )
    n = source.n_samples
    checks.choice("average", average, ("power", "db"))
    checks.choice("pad", pad, PAD_MODES)
    dtype, n_workers = compute_dtype(source.array.dtype, precision), worker_count(workers)
    labels = channel_names(names, source.row_shape[1:])
    subsets = EpochSubsets.checked(itc_trials, itc, source.row_shape[0], rng)
    profile = profile_of(wavelet)
    rows = listed_rows(freqs, fs)
    lost = lost_rows(rows, profile, fs, n)

    clock = EpochClock(start, fs, n)
    axis, kept, grid = clock.kept_samples(decimate, span, times)
    window = None if baseline is None else _interval("baseline", baseline)
    reference, weights = np.empty(0, int), None
    if window is not None:
        usable = baseline_windows(wavelet, rows, window, start=start)
        reference, weights = clock.baseline_samples(window, usable, grid)
        _check_baselines(rows[np.isnan(usable[:, 0])], len(rows), window, profile.cone)

    shape = (*source.row_shape[1:], len(rows), len(kept))
    require_memory(
        (1 + bool(itc)) * math.prod(shape) * dtype.itemsize, "Pass decimate, or fewer freqs."
    )
    transform = EpochWavelets(
        profile, rows / fs, np.concatenate([kept, reference]), source, pad, dtype
    )
    power, coherence = np.empty(shape, dtype), np.empty(shape, dtype) if itc else None
    n_epochs = np.zeros(shape[:-2], int)

    def measure(channel: tuple[tuple[int, ...], Array]) -> None:
        index, samples = channel
        if average == "db" and (dropped := dropouts(samples, fewest_held(fs))).any():
            samples = np.where(dropped, np.nan, samples)
        n_epochs[index], mean, locking = transform.means(samples, average, bool(itc), subsets)
        mean[lost] = locking[lost] = np.nan
        power[index] = _against_baseline(
            mean[:, : len(kept)], mean[:, len(kept) :], weights, average
        )
        if coherence is not None:
            coherence[index] = locking[:, : len(kept)]
        bar.advance()

    with Progress(n_epochs.size, "Event-related power", progress) as bar:
        for group in _channel_groups(source):
            run_tasks(measure, _read_channels(source, group), n_workers)
    if not n_epochs.any():
        warn(
            "Every epoch has a gap or a flat stretch, so none could be used. Cut shorter epochs, "
            "or transform them with cwt, which is NaN only near a gap."
        )
    settings = (clock.extent, window, average, None if subsets is None else subsets.size, labels)
    return EventRelatedPower(axis, rows, power, coherence, n_epochs, profile.cone / rows, *settings)


def baseline_windows(
    wavelet: Wavelet, freqs: ArrayLike, baseline: Sequence[float], *, start: float | None = None
) -> Array:
    """For each frequency, the times whose wavelets see a baseline and nothing after it.

    They end one cone before the baseline does. Where that leaves less than a cone, they begin
    earlier than the baseline, so as to last a cone or as long as the baseline.

    Parameters
    ----------
    wavelet, freqs
        As in `cone_of_influence`.
    baseline
        (first, last) in seconds.
    start
        The time of the first sample, if no wavelet is to reach past it.

    Returns
    -------
    ndarray, shape (freqs, 2)
        (first, last) in seconds; NaN where the data starts too late for any.

    Examples
    --------
    >>> from finn.spectral import Morlet, baseline_windows
    >>> baseline_windows(Morlet(), [2, 6, 40], (-0.2, 0), start=-1).round(2)
    array([[  nan,   nan],
           [-0.57, -0.37],
           [-0.2 , -0.06]])
    """
    first, last = _interval("baseline", baseline)
    cones = np.atleast_1d(cone_of_influence(wavelet, freqs))
    ends = last - cones
    begins = np.minimum(first, ends - np.minimum(cones, last - first))
    if start is not None:
        begins = np.maximum(begins, checks.number("start", start) + cones)
    return np.where((begins <= ends)[..., None], np.stack([begins, ends], axis=-1), np.nan)


def _against_baseline(
    power: Array, reference: Array, weights: Array | None, average: Average
) -> Array:
    if weights is None:
        return power
    level = np.einsum("ft,ft->f", reference, weights)[:, None]
    with np.errstate(divide="ignore", invalid="ignore"):
        return power - level if average == "db" else 10 * np.log10(power / level)


def _check_baselines(
    lacking: Array, n_rows: int, baseline: tuple[float, float], cycles: float
) -> None:
    """Warn of the `lacking` frequencies, which have no baseline, or refuse if all of them do."""
    if lacking.size:
        needed = math.floor(1000 * (baseline[1] - 2 * cycles / lacking.min())) / 1000
        cause = (
            f"No wavelet of {listing(f'{freq:.3g}' for freq in lacking)} Hz fits between the "
            f"epochs' start and the baseline's end. Cut epochs that start by {needed:g} s, or use "
            "a shorter wavelet."
        )
        if len(lacking) == n_rows:
            raise ValueError(cause)
        warn(f"The power of {len(lacking)} of the {n_rows} rows is NaN. {cause}")


def _interval(name: str, value: Sequence[float]) -> tuple[float, float]:
    first, last = checks.pair(name, value, "(first, last) in seconds")
    if first > last:
        raise ValueError(f"{name} must have first <= last, got {first:g} to {last:g} s.")
    return first, last


@dataclass(frozen=True)
class EpochClock:
    """Turns seconds from the event into an epoch's samples."""

    start: float
    fs: float
    n_samples: int

    @property
    def extent(self) -> tuple[float, float]:
        return self.start, self.start + (self.n_samples - 1) / self.fs

    def kept_samples(
        self, decimate: int, span: Sequence[float] | None, times: ArrayLike | None
    ) -> tuple[Array, Array, Array]:
        """The time axis, its samples, and the samples that a baseline may take."""
        step = min(checks.integer("decimate", decimate), self.n_samples)
        if times is not None:
            if span is not None or decimate != 1:
                raise ValueError("Give times, or span and decimate, not both.")
            axis = np.array(real_array_like(times, "times"), float, ndmin=1)
            if axis.ndim > 1 or not axis.size:
                raise ValueError(f"times must be a list of seconds, got shape {axis.shape}.")
            kept = self._nearest("times", axis)
            spacing = np.median(np.diff(np.unique(axis))) if np.ptp(axis) else 1 / self.fs
            earlier = np.arange(axis.min(), self.start, -max(spacing, 1 / self.fs))
            return axis, kept, np.union1d(kept, self._nearest("times", earlier))
        first, last = self._nearest(
            "span", _interval("span", self.extent if span is None else span)
        )
        kept, grid = np.arange(first, last + 1, step), np.arange(first % step, self.n_samples, step)
        return self.start + kept / self.fs, kept, grid

    def baseline_samples(
        self, baseline: tuple[float, float], windows: Array, grid: Array
    ) -> tuple[Array, Array]:
        """The samples in any row's window, and the (rows, samples) weights of each row's mean.

        A window that falls between the samples of the `grid` gets the one in its middle.
        """
        self._nearest("baseline", baseline)
        first, last = ((windows - self.start) * self.fs + [-_SLACK, _SLACK]).T[..., None]
        is_empty = ~((first <= grid) & (grid <= last)).any(axis=1) & np.isfinite(last[:, 0])
        first[is_empty] = last[is_empty] = np.round((first + last)[is_empty] / 2)
        samples = np.union1d(grid, last[is_empty].astype(int))
        on_grid = np.isin(samples, grid) | is_empty[:, None]
        inside = (first <= samples) & (samples <= last) & on_grid
        used, counts = inside.any(axis=0), inside.sum(axis=1, keepdims=True)
        return samples[used], inside[:, used] / np.where(counts, counts, np.nan)

    def _nearest(self, name: str, seconds: ArrayLike) -> Array:
        """The sample nearest to each time. One sample past the epoch's end counts as its last."""
        samples = np.floor((np.asarray(seconds) - self.start) * self.fs + 0.5 + _SLACK)
        if not np.all((samples >= 0) & (samples <= self.n_samples)):
            raise ValueError(
                f"{name} must lie within the epochs, {self.start:g} to {self.extent[1]:g} s, got "
                f"{np.min(seconds):g} to {np.max(seconds):g} s. Is start={self.start:g} the time "
                "of their first sample?"
            )
        return np.minimum(samples, self.n_samples - 1).astype(int)


def _channel_groups(source: Signal) -> list[Rows]:
    """Groups of channels, each with all its epochs, that are small enough to read at once."""
    n_epochs, *channels = source.row_shape
    channel_bytes = n_epochs * source.n_samples * source.array.dtype.itemsize
    layout = Signal(np.broadcast_to(0, (*channels, 1)))
    groups = layout.row_groups(max(1, DEFAULT_MAX_MEMORY // channel_bytes))
    return [Rows((slice(0, n_epochs), *group.index)) for group in groups]


def _read_channels(source: Signal, group: Rows) -> list[tuple[tuple[int, ...], Array]]:
    """Each channel's index, and its (epochs, samples)."""
    block = source.read(group, 0, source.n_samples).reshape(*group.shape, -1)
    corner = [part.start for part in group.index[1:]]
    return [
        (tuple(a + b for a, b in zip(corner, index, strict=True)), block[:, *index])
        for index in np.ndindex(group.shape[1:])
    ]
