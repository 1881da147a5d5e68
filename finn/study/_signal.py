"""A recording on its way through the cleaning, and its samples, which are read block by block."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import lru_cache, partial
from pathlib import Path
from typing import Any, Self, TypeVar

import numpy as np

from finn.core.errors import collect_warnings
from finn.core.padding import padding_sources
from finn.core.threads import spans
from finn.core.types import Array
from finn.io import Recording, read_recording
from finn.sources import Head, Inverse, beamformer
from finn.study._space import Space, Status

T = TypeVar("T")

BLOCK_VALUES = 3 * 2**20
"""Samples of all channels together in one block. The steps hold a few copies of it at most."""
CUT_PADDING = 8
"""Mirrored samples at both ends of an epoch that came cut, so that it never meets the next."""


def is_plain(samples: Any) -> bool:
    """Whether a file's lazy array holds nothing but where its samples lie."""
    return getattr(samples, "is_plain", False)


class Stream:
    """An array-like of (channels, samples) that computes what is asked for."""

    dtype = np.dtype(np.float64)
    ndim = 2

    def __init__(
        self, read: Callable[[int, int], Array], shape: tuple[int, int], fs: float, live: range
    ) -> None:
        self.read = read
        """Given (start, stop) within the recording, a new array that the caller may change."""
        self.shape, self.fs, self.live = shape, fs, live
        self.chunks = (shape[0], 1)  # tells finn's functions to take all channels together
        self.shares_reads = True
        """False if a read needs no margin, and so a long one saves nothing."""

    def around(self, start: int, stop: int) -> Array:
        """As `read`, with the mirror image beyond the ends of the signal."""
        if self.live.start <= start and stop <= self.live.stop:
            return self.read(start, stop)
        offsets = np.arange(start, stop) - self.live.start
        places = self.live.start + padding_sources(offsets, len(self.live), "reflect")
        first = int(places.min())
        return self.read(first, int(places.max()) + 1).take(places - first, axis=1)

    def pieces(self, starts: Array, length: int) -> Iterator[Array]:
        """Stretches of one length, at ascending `starts`. Near ones share one read."""
        first = 0
        while first < len(starts):
            reach = starts[first] + self.shares_reads * BLOCK_VALUES // len(self) - length
            own = starts[first : max(first + 1, starts.searchsorted(reach, "right"))]
            block = self.around(int(own[0]), int(own[-1]) + length)
            yield from (block[:, start : start + length] for start in own - own[0])
            first += len(own)

    def __len__(self) -> int:
        return self.shape[0]

    def __getitem__(self, index: Any) -> Array:
        rows, time = (*(index if isinstance(index, tuple) else (index,)), slice(None))[:2]
        wanted = range(self.shape[1])[time]
        pieces = [
            self.read(part[0], part[-1] + 1)[rows, :: part.step]
            for span in spans(len(wanted), BLOCK_VALUES // len(self) // wanted.step)
            if (part := wanted[span])
        ]
        if len(pieces) == 1:
            return pieces[0]
        return np.concatenate([np.empty((len(self), 0))[rows], *pieces], axis=-1)


@dataclass(frozen=True)
class Cut:
    """The epochs of a file that came cut. Its signal has them end to end, each with padding."""

    first: int
    """An epoch's first sample, counted from its event."""
    length: int
    are_averages: bool

    @property
    def stride(self) -> int:
        return self.length + 2 * CUT_PADDING

    def read(self, data: Any, rows: Any, start: int, stop: int) -> Array:
        """From the file's (epochs, channels, samples). A lone epoch has no axis for them."""
        first, skipped = divmod(start, self.stride)
        epochs = data[...][None] if len(data.shape) == 2 else data[first : -(-stop // self.stride)]
        padded = np.pad(
            epochs[:, rows].swapaxes(0, 1), [(0, 0), (0, 0), [CUT_PADDING] * 2], "reflect"
        )
        return padded.reshape(len(padded), -1)[:, skipped : skipped + stop - start]

    def one_by_one(
        self, function: Callable[..., Array], before: Stream, start: int, stop: int
    ) -> Array:
        """Carry out an operation on each epoch alone, with its mirror image beyond its ends."""
        firsts = range(start - start % self.stride, stop, self.stride)
        block, parts = before.read(firsts[0], firsts[-1] + self.stride), []

        def mirrored(live: range, low: int, high: int) -> Array:
            places = padding_sources(np.arange(low, high) - live.start, self.length, "reflect")
            return block.take(places + live.start - firsts[0], axis=1)

        for first in firsts:
            live = range(first + CUT_PADDING, first + CUT_PADDING + self.length)
            alone = Stream(partial(mirrored, live), before.shape, before.fs, live)
            parts.append(function(alone, max(start, first), min(stop, first + self.stride)))
        return np.hstack(parts)


@dataclass(frozen=True, eq=False)
class Beamformer:
    """What a subject's filter is made from. That is far smaller than the filter."""

    head: Callable[[], Head]
    is_good: Array
    """A mask of the head's channels."""
    covariance: Array | None
    """None for a filter that does not adapt to the recordings."""
    sensors: Array
    """The good ones among the recorded channels, and their `kinds`."""
    kinds: Array
    parcels: list[str]
    others: Array
    """The recorded channels that stay as they are."""

    def read(self, before: Stream, with_sensors: bool, start: int, stop: int) -> Array:
        """Each parcel's strongest component, then the other channels, and perhaps the sensors."""
        block, inverse = before.read(start, stop), inverse_of(self)
        parcels = inverse.filters()[np.isin(inverse.parcels, self.parcels), 0] @ block[self.sensors]
        return np.vstack([parcels, block[self.others], *[block[self.sensors]] * with_sensors])


@lru_cache(maxsize=4)  # one for each thread
def inverse_of(cortex: Beamformer) -> Inverse:
    head = cortex.head()
    return beamformer(
        head.pick(np.compress(cortex.is_good, head.names).tolist()), cortex.covariance
    )


@dataclass(frozen=True)
class Stretches:
    """The finding that some stretches of time were turned into gaps."""

    why: str
    seconds: Array
    """(stretches, 2): where each starts and stops."""


@dataclass(frozen=True)
class Unusable:
    """The finding that a range of frequencies cannot be measured, as in a filter's stop band."""

    low: float
    high: float
    cause: str
    """For a sentence: "the low-pass at 30 Hz"."""
    in_file: bool = True
    """False for what the study itself brings about."""
    channels: tuple[str, ...] | None = None
    """Given for an artifact that spoils only some channels. They are measured, but not tested."""

    @property
    def is_notch(self) -> bool:
        return self.channels is None and 0 < self.low < self.high < np.inf


@dataclass(frozen=True)
class StudySignal:
    """One recording, with the operations that clean it and the findings of each step.

    The fields that are compared make up the keys of the cache, and are all that a worker is sent.
    """

    path: Path
    reading: Mapping[str, Any]
    """The arguments for `read_recording` that change the samples."""
    stamp: Any
    """Changes when any of the recording's files does."""
    fs: float
    n_samples: int
    live: range
    """The samples between leading and trailing padding."""
    rows: Array
    """Where the file keeps each of the study's recorded channels, or -1."""
    space: Space
    """The channels after the operations."""
    status: Array
    """The `Status` of each of those."""
    index: int = field(compare=False)
    """Its row in the study's table."""
    file: str = field(compare=False)
    """As the table names it."""
    operations: tuple[tuple[bool, int, "partial[Array]"], ...] = ()
    """For each: whether it mixes channels, how many it gives, and its function."""
    findings: tuple[Any, ...] = field(default=(), compare=False)
    """What is known about it, one type for each kind of knowledge. The first is its `header`."""
    samples: Any = field(default=None, compare=False)
    """The file's lazy array, if it is open."""
    left_out: str | None = field(default=None, compare=False)
    """Why the file cannot be used."""
    cut: Cut | None = None
    held: Any = field(default=None, compare=False)
    """The samples of a recording that was given as an object, and so has no file."""
    cortex: Beamformer | None = None
    """What turns the sensors into the parcels of `space`, after all operations."""

    @property
    def header(self) -> Recording:
        """What the file says of itself, without its samples."""
        return self.found(Recording)[0]

    def found(self, kind: type[T]) -> list[T]:
        """The findings of one type, the earliest first."""
        return [finding for finding in self.findings if isinstance(finding, kind)]

    def noting(self, *findings: Any) -> Self:
        return replace(self, findings=(*self.findings, *findings))

    def then(
        self,
        function: Callable[..., Array],
        *,
        mixes: bool = False,
        filters: bool = True,
        **given: Any,
    ) -> Self:
        """With one more operation: ``function(before, start, stop, **given)`` returns a block.

        `before` is the `Stream` so far. What `mixes` channels is carried out last, when their gaps
        are known and the filter has taken away their offsets. In a file of epochs, what `filters`
        in time is given each epoch alone.
        """
        if self.cut and filters and not mixes:
            function = partial(self.cut.one_by_one, partial(function, **given))
            given = {}
        added = (mixes, len(self.space), partial(function, **given))
        return replace(self, operations=(*self.operations, added))

    def for_a_worker(self) -> Self:
        return replace(self, findings=(), samples=self.samples if is_plain(self.samples) else None)

    def leaving_out(self, reason: str) -> Self:
        return replace(self, left_out=self.left_out or reason)

    def having(self, *statuses: Status) -> Array:
        """A mask of the channels. On so few, `np.isin` is several times slower."""
        return (self.status[:, None] == np.array(statuses, self.status.dtype)).any(axis=1)

    def marking(self, channels: Any, status: Status) -> Self:
        marked = self.status.copy()
        marked[channels] = status
        return replace(self, status=marked)

    @property
    def n_measured(self) -> int:
        """The rows that measures get: those of `space`, and then on the cortex the sensors."""
        return len(self.space) + (len(self.cortex.sensors) if self.cortex else 0)

    def open(self, *, for_measures: bool = False) -> Stream:
        """The cleaned samples. A channel that the file lacks is NaN."""
        data, present = self.samples if self.held is None else self.held, self.rows >= 0
        if data is None:
            with collect_warnings():  # they were given when the headers were checked
                how = {"lazy": True, "triggers": False, "epochs": bool(self.cut), **self.reading}
                data = read_recording(self.path, **how).data
        rows: Any = self.rows[present]
        if (np.diff(rows) == 1).all():
            rows = slice(rows[0], rows[-1] + 1)  # which saves a copy

        def read(start: int, stop: int) -> Array:
            own = self.cut.read(data, rows, start, stop) if self.cut else data[rows, start:stop]
            if present.all():
                return own if self.held is None else np.array(own, float)
            block = np.full((len(present), stop - start), np.nan)
            block[present] = own
            return block

        stream = Stream(read, (len(present), self.n_samples), self.fs, self.live)
        for _, n_channels, function in sorted(self.operations, key=lambda each: each[0]):
            shape = (n_channels, self.n_samples)
            stream = Stream(partial(function, stream), shape, self.fs, self.live)
        if self.cortex:
            shape = (self.n_measured if for_measures else len(self.space), self.n_samples)
            parcels = partial(self.cortex.read, stream, for_measures)
            stream = Stream(parcels, shape, self.fs, self.live)
        stream.shares_reads = not self.cut
        return stream


@dataclass(frozen=True)
class Trials:
    """The trials or segments of one recording. All is in samples, counted from each onset."""

    onsets: Array
    """Counted from the start of the file. Only those that lie within the recording are here."""
    events: Array
    """For each, the index of its event; 0 in a study without events."""
    n_events: int
    extent: range
    """All that an epoch needs, with its baseline."""
    length: int
    """Of each window."""
    windows: tuple[int, ...]
    """Their starts. Without a baseline there is one, the epoch itself."""
    baseline_windows: tuple[int, ...]

    def counts(self, chosen: Array | slice = slice(None)) -> Array:
        """For each event, how many of the chosen epochs it has."""
        return np.bincount(self.events[chosen], minlength=self.n_events)
