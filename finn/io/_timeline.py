"""A file's samples and events laid out in time: with gaps for pauses, or cut into epochs."""

import unicodedata
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from pathlib import Path
from typing import Any

import numpy as np

from finn.core.threads import run_tasks, worker_count
from finn.core.types import Array
from finn.io._formats.events import is_bad_mark, mapped
from finn.io._formats.source import FileContents, delays
from finn.io._lazy import LazyArray, Positions, blocks_of, within

# Values that are read at once: few enough to be transposed in the cache, unless a chunk is larger.
_SLAB_VALUES = 2**18
_LARGEST_CHUNK_VALUES = 2**22


@contextmanager
def reading(file: Path) -> Iterator[None]:
    """Turn any error that a damaged or unusual file causes into a ValueError that names it."""
    try:
        yield
    except (MemoryError, ImportError, Warning):
        raise
    except Exception as error:
        cause = str(error).strip().partition("\n")[0].rstrip(".") or type(error).__name__
        if isinstance(error, FileNotFoundError) and error.filename:
            cause = f"{Path(error.filename).name} is missing"
        elif not isinstance(error, ValueError | PermissionError):
            cause = (
                f"finn could not decode it ({cause}). If the program that recorded it opens it, "
                f"it is a variant of {file.suffix or 'its format'} that finn lacks: export it "
                "there as EDF+ or BrainVision. If not, it may be truncated"
            )
        raise ValueError(f"Cannot read {file} as a recording: {cause}.") from error


def extent(source: FileContents) -> tuple[int | None, int]:
    """Return (number of epochs or None, samples in an epoch or in the recording with its gaps)."""
    stored = source.samples.n_samples
    if source.epoch_length and stored > source.epoch_length:
        return stored // source.epoch_length, source.epoch_length
    return None, stored + sum(pause.gap for pause in source.pauses)


class RecordedData(LazyArray):
    """(channels, samples) or (epochs, channels, samples) of a file, in SI units."""

    def __init__(
        self, source: FileContents, picks: list[int], span: range, file: Path | None
    ) -> None:
        n_epochs, self._length = extent(source)
        self.shape = (*([] if n_epochs is None else [n_epochs]), len(picks), len(span))
        self.dtype = np.dtype(np.float64)
        self._samples, self._picks, self._first = source.samples, np.array(picks), span.start
        self._gains = np.array([[channel.gain] for channel in source.channels])
        self._offsets = np.array([[channel.offset] for channel in source.channels])
        self._skips = np.array(source.skips, int).reshape(-1, 2)
        self._file, self._stamp = file, _stamp(file)

        together, grain = source.samples.chunks
        grain = min(grain, max(1, _LARGEST_CHUNK_VALUES // together))
        self.chunks = (*[1] * (self.ndim - 2), min(together, len(picks)), min(grain, len(span)))
        self._slab = grain * max(1, _SLAB_VALUES // (grain * max(together, len(picks))))
        # Stretch i is the stored samples from borders[i] to borders[i + 1], late by shifts[i].
        self._borders = np.array([0, *(p.before for p in source.pauses), self._samples.n_samples])
        self._shifts = delays(source.pauses)

    @property
    def is_plain(self) -> bool:
        """Whether it is cheap to keep and to send, as it only knows where the samples lie."""
        return getattr(self._samples, "is_plain", False)

    def fill(self, out: Array, wanted: list[Positions]) -> None:
        with nullcontext() if self._file is None else reading(self._file):
            if _stamp(self._file) != self._stamp:
                raise ValueError("it has changed since it was opened; open it again")
            self._fill(out, wanted)

    def _fill(self, out: Array, wanted: list[Positions]) -> None:
        *epochs, channels, times = wanted
        if self._shifts[-1]:
            out[...] = np.nan
        picks = self._picks[channels]
        rows, order = np.unique(picks, return_inverse=True)
        is_ascending = np.array_equal(rows, picks)
        gains, offsets = self._gains[picks], self._offsets[picks] if self._offsets.any() else None
        read_into = (
            is_ascending and (gains == 1).all() and getattr(self._samples, "read_into", None)
        )

        def fill_slab(slab: tuple[Array, int, int, int]) -> None:
            part, start, stop, shift = slab
            place, index = within(times, start + shift, stop + shift)
            if read_into and part[:, place].shape[1] == stop - start:
                read_into(part[:, place], rows, start, stop)
            else:
                block = self._samples.read(rows, start, stop)[:, index]
                np.multiply(block if is_ascending else block[order], gains, out=part[:, place])
            if offsets is not None:
                part[:, place] += offsets
            is_touched = (self._skips[:, 0] < stop) & (self._skips[:, 1] > start)
            for first, last in self._skips[is_touched]:
                inside = max(first, start) + shift, min(last, stop) + shift
                part[:, within(times, *inside)[0]] = np.nan

        slabs = [
            (part, *slab)
            for epoch, part in (zip(epochs[0], out, strict=True) if epochs else [(0, out)])
            for slab in self._slabs(times, self._first + int(epoch) * self._length)
        ]
        is_worth_threads = self.is_plain and out.size >= max(len(slabs), 4) * _SLAB_VALUES / 2
        run_tasks(fill_slab, slabs, worker_count(None) if is_worth_threads else 1)

    def _slabs(self, times: Positions, origin: int) -> Iterator[tuple[int, int, int]]:
        """Yield (start, stop, shift): stored samples to read, and their offset to `times`."""
        shifts = self._shifts - origin
        starts, stops = self._borders[:-1] + shifts, self._borders[1:] + shifts
        for stretch in np.flatnonzero((starts <= times[-1]) & (stops > times[0])):
            shift = int(shifts[stretch])
            inside = times[within(times, int(starts[stretch]), int(stops[stretch]))[0]]
            if not len(inside):
                continue
            stored = _moved(inside, -shift)
            for slab in blocks_of(stored, self._slab):
                part = stored[within(stored, slab * self._slab, (slab + 1) * self._slab)[0]]
                yield int(part[0]), int(part[-1]) + 1, shift


def _moved(positions: Positions, by: int) -> Positions:
    if isinstance(positions, range):
        return range(positions.start + by, positions.stop + by, positions.step)
    return positions + by


def _stamp(file: Path | None) -> tuple[int, int] | None:
    return None if file is None else ((status := file.stat()).st_size, status.st_mtime_ns)


def events_in(source: FileContents, span: range) -> tuple[dict[str, Any], int]:
    """The columns of the events that begin in `span`, and how many lie after the recording.

    What lasts into the recording from before it is clipped, as is a bad stretch at `span`.
    """
    n_epochs, length = extent(source)
    events = source.events[np.argsort(source.events.onset, kind="stable")]
    is_bad = events.labelled(is_bad_mark)
    earliest = np.where(is_bad, 0 if n_epochs else span.start, 0)
    clipped = earliest - events.onset
    clipped[(clipped <= 0.5 * ~is_bad) | (clipped >= events.duration)] = 0
    onsets = np.where(clipped > 0, earliest, events.onset)
    # An event after the middle of the last sample is still in the recording.
    total = length * (n_epochs or 1)
    nearest = np.where(onsets < total, np.minimum(np.round(onsets), total - 1), total)
    epochs, samples = np.divmod(nearest, length)
    kept = (nearest >= 0) & (nearest < total) & (samples >= span.start) & (samples < span.stop)
    columns: dict[str, Any] = {
        "onset": (onsets - epochs * length - span.start) / source.fs,
        "duration": (events.duration - clipped) / source.fs,
        "label": mapped(lambda label: unicodedata.normalize("NFC", label), events.label),
    }
    if n_epochs is not None:
        columns["epoch"] = epochs.astype(int)
    columns |= {n: c for n, c in events.details.items() if n not in (*columns, source.label_column)}
    if events.channel.any() or "channel" in columns:
        columns["channel"] = np.where(is_bad, events.channel, columns.get("channel", np.nan))
    if clipped[kept & ~is_bad].any():
        columns["clipped"] = clipped / source.fs
    return {name: column[kept] for name, column in columns.items()}, int((nearest >= total).sum())
