"""Bursts: the runs in which a band's envelope is high."""

import tempfile
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from functools import partial
from typing import TYPE_CHECKING, TypeAlias

import numpy as np

from finn import basic, filters
from finn.core import checks
from finn.core.arrays import true_runs
from finn.core.fft import quick_length
from finn.core.padding import read_padded
from finn.core.progress import Progress
from finn.core.signal import Rows
from finn.core.threads import run_tasks, spans, worker_count
from finn.core.types import Array, ArrayLike, Band, Precision
from finn.spectral._bands import inner_band
from finn.spectral._events import EventSearch, runs_over

if TYPE_CHECKING:
    import pandas as pd

_SAMPLES_AT_ONCE = 2**22
# The envelope can dip this near to an end or a gap, so that a cut burst would pass for whole.
_MARGIN_CYCLES = 2
# A long stretch's Hilbert transform is taken in blocks, with this much to each side, fading out.
_HILBERT_MARGIN, _MARGINS_PER_BLOCK = 2**17, 8

# A part of a channel's envelope: its first epoch, its first sample, and (epochs, samples).
_Part: TypeAlias = tuple[int, int, Array]
_Filter: TypeAlias = Callable[..., Array]


def find_bursts(
    data: ArrayLike,
    fs: float,
    band: Band,
    *,
    threshold: ArrayLike | None = None,
    percentile: float = 75,
    min_duration: float | None = None,
    keep_cut: bool = False,
    names: Sequence[str] | None = None,
    precision: Precision = None,
    workers: int | None = None,
    progress: bool | None = None,
) -> "pd.DataFrame":
    """Find the runs in which a band's envelope is over a threshold (Tinkhauser et al. 2017).

    The envelope is ``finn.basic.envelope(finn.filters.bandpass(data, fs, *band))``. A channel
    of over four million samples is searched in blocks. If it has no `threshold`, its envelope
    waits in a temporary file until the percentile is known.

    Parameters
    ----------
    data : array-like, shape (..., samples)
        In memory or on disk. Nothing is searched within the filter's reach of a gap.
    fs
        Sampling rate in Hz.
    band
        (low, high) in Hz.
    threshold : number or array-like, shape (channels,)
        In the unit of the data; it overrides `percentile`. Conditions that are compared need the
        same one. A channel whose threshold is NaN has no bursts.
    percentile
        Each channel's threshold is this percentile of its envelope, over all its epochs.
    min_duration
        In seconds. The default is one cycle of the band's lowest frequency.
    keep_cut
        A run that comes within two cycles of a gap's reach or of the data's ends is left out,
        since its length is unknown. True keeps it, with the length that was seen.
    names
        The channels' names, which then fill the column `channel`.
    precision, workers, progress
        As in `finn.filters.apply_fir`.

    Returns
    -------
    DataFrame
        One row for each burst, by channel and then in time: `channel`, `onset`, `duration` and
        `peak_time` in seconds, and `amplitude`, the envelope's peak. Data with more than two axes
        adds `epoch`, which counts through those before the channels. The table's ``attrs`` lists
        each ``"channel"``, its ``"threshold"``, and the ``"seconds"`` that were searched in it.

    Examples
    --------
    >>> import numpy as np
    >>> from finn.spectral import find_bursts
    >>> t = np.arange(2000) / 200
    >>> signal = np.sin(2 * np.pi * 20 * t) * ((4 <= t) & (t < 4.5))
    >>> find_bursts(signal, 200, (13, 30), threshold=0.5)[["onset", "duration"]].round(1)
       onset  duration
    0    4.0       0.5
    """
    search = EventSearch(data, fs, names, precision)
    fs, n, n_channels = search.fs, search.source.n_samples, search.n_channels
    low, high = inner_band(band, fs, n)
    if n < len(taps := filters.design_fir(fs, low, high)):
        raise ValueError(
            f"The filter for the band {low:g}-{high:g} Hz is longer than the {n / fs:g} s of data. "
            "Search the recording before cutting it into pieces, or raise the band."
        )
    levels = np.full(n_channels, np.nan) if threshold is None else search.thresholds(threshold)
    if not 0 < checks.number("percentile", percentile) < 100:
        raise ValueError(f"percentile must be above 0 and below 100, such as 75; got {percentile}.")
    shortest = (
        1 / low if min_duration is None else checks.not_negative("min_duration", min_duration)
    )
    least = shortest * fs * (1 - 1e-12)
    margin = 0 if keep_cut else checks.rounded_up(_MARGIN_CYCLES * fs / low)
    n_workers, n_searched = worker_count(workers), np.zeros(n_channels)
    filtered = partial(filters.apply_fir, taps=taps, precision=precision, progress=False)

    def search_parts(channel: int, parts: Iterable[_Part]) -> None:
        for epoch, start, envelope, done in _cut_between_runs(parts, levels[channel], margin, n):
            places, amplitudes = runs_over(envelope, levels[channel], least, margin)
            new = (places[:, 3] >= done.start) & (places[:, 3] < done.stop)
            rows = (epoch + places[new, 0]) * n_channels + channel
            search.add(rows, start + places[new, 1:], amplitudes[new])
            n_searched[channel] += np.count_nonzero(np.isfinite(envelope[:, done]))
        bar.advance()

    def search_whole(task: tuple[int, Array]) -> None:
        channel, envelope = task
        if threshold is None and (present := envelope[np.isfinite(envelope)]).size:
            levels[channel] = np.percentile(present, percentile, overwrite_input=True)
        search_parts(channel, [(0, 0, envelope)])

    def search_long(channel: int) -> None:
        parts: Iterable[_Part] = _envelope_parts(search, channel, filtered, len(taps))
        with ExitStack() as stack:
            if threshold is None:
                again = stack.enter_context(_spooled(parts))
                levels[channel], parts = _percentile(again, percentile), again()
            search_parts(channel, parts)

    with Progress(n_channels, "Bursts", progress) as bar:
        if (size := search.n_epochs * n) > _SAMPLES_AT_ONCE:
            run_tasks(search_long, range(n_channels), n_workers)
        else:
            for part in spans(n_channels, max(n_workers, _SAMPLES_AT_ONCE // size)):
                index = (*(slice(0, size) for size in search.epoch_shape), part)
                envelopes = _envelopes(search, index, filtered, n_workers)
                by_channel = envelopes.reshape(search.n_epochs, -1, n).swapaxes(0, 1)
                run_tasks(search_whole, list(enumerate(by_channel, part.start)), n_workers)
    return search.table(fs, ["amplitude"], levels, n_searched / fs)


def _envelopes(
    search: EventSearch, index: tuple[slice, ...], filtered: _Filter, workers: int
) -> Array:
    """The envelopes of the whole rows at `index`, as (rows, samples)."""
    source = search.source
    samples = source.read(Rows(index[: len(source.row_shape)]), 0, source.n_samples, workers)
    passed = filtered(samples[:, None], workers=workers)
    return basic.envelope(passed, workers=workers, progress=False)[:, 0]


def _envelope_parts(
    search: EventSearch, channel: int, filtered: _Filter, n_taps: int
) -> Iterator[_Part]:
    """One channel's envelope, in order, with one NaN for each gap."""
    source, n, half = search.source, search.source.n_samples, n_taps // 2
    for epoch, place in enumerate(np.ndindex(*search.epoch_shape)):
        index = tuple(slice(at, at + 1) for at in (*place, channel))
        if n <= _SAMPLES_AT_ONCE:
            yield epoch, 0, _envelopes(search, index, filtered, 1)
            continue
        rows = Rows(index[: len(source.row_shape)])

        def passed(start: int, stop: int, rows: Rows = rows) -> Array:
            pieces = read_padded(source, rows, start - half, stop + half, "reflect").pieces
            return filtered(np.concatenate(pieces, 1)[0], start=half, stop=-half, workers=1)

        parts, done = spans(n, _SAMPLES_AT_ONCE), 0
        gaps = [
            p.start + true_runs(~np.isfinite(source.read(rows, p.start, p.stop)[0])) for p in parts
        ]
        reached = np.concatenate([*gaps, [[n + half] * 2]]) + np.array([-half, half])
        for first, stop in reached.tolist():
            if 0 < done < first:  # a run that starts at a gap is timed from within it
                yield epoch, done - 1, np.full((1, 1), np.nan, search.dtype)
            if first > done:
                for start, envelope in _stretch_envelope(passed, done, first, n_taps):
                    yield epoch, start, envelope[None]
            done = stop


def _stretch_envelope(
    passed: Callable[[int, int], Array], first: int, stop: int, n_taps: int
) -> Iterator[tuple[int, Array]]:
    """The envelope between two gaps, in blocks. Its ends wrap round, as in `basic.envelope`."""
    margin = quick_length(max(_HILBERT_MARGIN, 4 * n_taps))
    size = _MARGINS_PER_BLOCK * margin
    if stop - first <= max(size, _SAMPLES_AT_ONCE):
        yield first, basic.envelope(passed(first, stop), workers=1, progress=False)
        return
    fade = np.sin(np.linspace(0, np.pi / 2, margin // 2)) ** 2
    for start in range(first, stop, size - 2 * margin):
        begin, end = start - margin, start - margin + size
        ranges = [(stop - first + begin, stop), (max(begin, first), min(end, stop))]
        ranges.append((first, first + end - stop))
        samples = np.concatenate([passed(*each) for each in ranges if each[0] < each[1]])
        samples[: len(fade)] *= fade
        samples[-len(fade) :] *= fade[::-1]
        envelope = basic.envelope(samples, workers=1, progress=False)
        yield start, envelope[margin:-margin][: stop - start]


def _cut_between_runs(
    parts: Iterable[_Part], level: float, margin: int, n_samples: int
) -> Iterator[tuple[int, int, Array, slice]]:
    """Yield (epoch, start, envelope, own samples), in parts whose borders cut no burst."""
    kept, held, begin = (0, 0), None, 0
    for epoch, start, envelope in parts:
        if held is not None and (epoch, start) == (kept[0], kept[1] + held.shape[1]):
            start, envelope = kept[1], np.concatenate([held, envelope], 1)
        else:
            if held is not None:
                yield *kept, held, slice(begin, held.shape[1])
            begin = 0
        end, held = envelope.shape[1], None
        if start + end == n_samples:
            yield epoch, start, envelope, slice(begin, end)
            continue
        is_low = ~(envelope[0, begin : max(begin, end - margin - 1)] > level)
        cut = begin + len(is_low) - 1 - int(is_low[::-1].argmax()) if is_low.any() else begin
        yield epoch, start, envelope, slice(begin, cut)
        first = max(0, cut - margin - 1)
        kept, held, begin = (epoch, start + first), envelope[:, first:], cut - first
    if held is not None:
        yield *kept, held, slice(begin, held.shape[1])


@contextmanager
def _spooled(parts: Iterable[_Part]) -> Iterator[Callable[[], Iterator[_Part]]]:
    """Keep the parts in a temporary file, and give a function that goes through them again."""
    with tempfile.TemporaryFile() as file:
        places = []
        for epoch, start, envelope in parts:
            places.append((epoch, start))
            np.save(file, envelope)

        def again() -> Iterator[_Part]:
            file.seek(0)
            for epoch, start in places:
                yield epoch, start, np.load(file)

        yield again


def _percentile(parts: Callable[[], Iterator[_Part]], percentile: float) -> float:
    """NumPy's percentile, in two passes: one counts values in bins, and one sorts the right bin."""

    def binned() -> Iterator[tuple[Array, Array]]:
        for *_, envelope in parts():
            values = envelope[np.isfinite(envelope)]
            yield values, values.astype(np.float32).view(np.int32) >> 15  # bits sort as values do

    counts = np.zeros(2**16, int)
    for _, bins in binned():
        counts += np.bincount(bins, minlength=len(counts))
    if not (total := counts.sum()):
        return np.nan
    rank = (total - 1) * percentile / 100
    ranks = np.array([np.floor(rank), np.ceil(rank)])
    low, high = np.searchsorted(counts.cumsum(), ranks, "right")
    near = [
        np.unique(v[(low <= bins) & (bins <= high)], return_counts=True) for v, bins in binned()
    ]
    values, repeats = map(np.concatenate, zip(*near, strict=True))
    order = values.argsort()
    reached = counts[:low].sum() + repeats[order].cumsum()
    below, above = values[order][np.searchsorted(reached, ranks, "right")]
    return float(below + (above - below) * (rank - ranks[0]))
