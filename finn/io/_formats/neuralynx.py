"""Neuralynx: a folder with one ``.ncs`` file for each channel, through neo.

MNE's reader keeps a number for every sample in memory, and leaves out the events.
"""

import itertools
import os
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from finn.core.errors import listing
from finn.core.memory import release_pages
from finn.core.types import Array
from finn.io._formats.events import Events
from finn.io._formats.filters import Filters, stated
from finn.io._formats.source import (
    FileContents,
    Pause,
    Samples,
    channel_in_unit,
    chosen_series,
    needed,
)
from finn.io._formats.stamps import samples_at

_HEADER_BYTES, _RECORD_BYTES, _RECORD_SAMPLES = 2**14, 1044, 512
# The share of a record by which its timestamp may stray before samples count as lost.
_JITTER = 1 / 256


@dataclass(frozen=True)
class _Segments:
    """The samples of equally long .ncs files, with the segments between pauses end to end."""

    files: list[Path]
    tolerance_ms: float
    edges: list[int] = field(default_factory=list)
    _opened: dict[int, Any] = field(default_factory=dict)

    def __reduce__(self) -> tuple[Any, ...]:
        return _Segments, (self.files, self.tolerance_ms, self.edges)

    @property
    def n_samples(self) -> int:
        return self.edges[-1]

    @property
    def chunks(self) -> tuple[int, int]:
        return 1, _RECORD_SAMPLES

    @property
    def reader(self) -> Any:
        if (process := os.getpid()) not in self._opened:
            reader = needed("neo.rawio", "Neuralynx").NeuralynxRawIO(
                str(self.files[0].parent),
                include_filenames=[file.name for file in self.files],
                gap_tolerance_ms=self.tolerance_ms,
            )
            reader.parse_header()
            self._opened[process] = reader
        return self._opened[process]

    def read(self, rows: Array, start: int, stop: int) -> Array:
        header = self.reader.header
        owners = header["signal_channels"]["stream_id"]
        block = np.empty((len(rows), stop - start), np.int16)
        for stream, name in enumerate(header["signal_streams"]["id"]):
            wanted = np.flatnonzero(owners[rows] == name)
            own = np.searchsorted(np.flatnonzero(owners == name), rows[wanted])
            for segment, (first, last) in enumerate(itertools.pairwise(self.edges)):
                low, high = max(start, first), min(stop, last)
                if low < high and len(wanted):
                    block[wanted, low - start : high - start] = self.reader.get_analogsignal_chunk(
                        0, segment, low - first, high - first, stream, own
                    ).T
        self.release()
        return block

    def release(self) -> None:
        """Let go of the pages of the files that neo has mapped, which would add up in memory."""
        for mapped in getattr(self.reader, "_sigs_memmaps", [{}])[0].values():
            release_pages(mapped)


@dataclass(frozen=True)
class _Uneven:
    """The samples of .ncs files that differ in length. Shorter channels are filled with NaN."""

    groups: list[tuple[_Segments, Array, list[tuple[int, int, int]]]]
    """Files of one length, their rows, and for each stretch (start, stop, shift to their own)."""
    n_samples: int
    chunks = (1, _RECORD_SAMPLES)

    def read(self, rows: Array, start: int, stop: int) -> Array:
        block = np.full((len(rows), stop - start), np.nan)
        for samples, own, stretches in self.groups:
            wanted = np.isin(rows, own)
            for first, last, shift in stretches if wanted.any() else ():
                if (low := max(start, first)) < (high := min(stop, last)):
                    part = samples.read(
                        np.searchsorted(own, rows[wanted]), low + shift, high + shift
                    )
                    block[wanted, low - start : high - start] = part
        return block


def open_neuralynx(path: Path, notes: list[str], series: str | None = None) -> FileContents:
    """Open a folder of channels, or the file of a single one."""
    read_header = needed("neo.rawio.neuralynxrawio.nlxheader", "Neuralynx").NlxHeader
    folder = path if path.is_dir() else path.parent
    filled = [file for file in sorted(folder.iterdir()) if file.stat().st_size > _HEADER_BYTES]
    by_rate, filters = defaultdict(list), {}
    for file in filled:
        if file.suffix.lower() == ".ncs" and path in (folder, file):
            header = read_header(file)
            by_rate[f"{header['sampling_rate']:g} Hz"].append(file)
            filters[header["channel_names"][0]] = _filters(header)
    if not by_rate:
        raise ValueError("it holds no samples")
    rate = chosen_series(list(by_rate), series)
    by_size = defaultdict(list)
    for file in sorted(by_rate[rate], key=lambda file: -file.stat().st_size):
        by_size[(file.stat().st_size - _HEADER_BYTES) // _RECORD_BYTES].append(file)
    longest, *shorter = by_size.values()
    files = longest + [file for file in filled if file.suffix.lower() == ".nev"]
    tolerance = 1000 * _JITTER * _RECORD_SAMPLES / float(rate.split()[0])
    samples = _Segments(files, tolerance)
    sizes, starts = _layout(samples)
    reader, fs = samples.reader, float(samples.reader.get_signal_sampling_rate(0))
    lost = np.round(np.diff(starts) * fs - sizes[:-1]).astype(int).tolist()
    pauses = [
        Pause(at, n if n >= 0 else None) for at, n in zip(samples.edges[1:], lost, strict=False)
    ]
    firsts = np.array(samples.edges[:-1])
    stretches = np.column_stack([firsts, firsts + sizes - 1, starts, starts + (sizes - 1) / fs])
    events = Events.of()
    for times, labels in _events(reader):
        events += Events.at(samples_at(times, stretches, pauses, fs), 0, labels)
    length = sizes.sum() + sum(pause.gap for pause in pauses)
    events = events[(events.onset >= -0.5) & (events.onset < length)]

    groups = [samples, *(_Segments(own, tolerance) for own in shorter)]
    described = [
        group.reader.header["signal_channels"][["name", "units", "gain"]] for group in groups
    ]
    entries = [entry for each in described for entry in each.tolist()]
    joined: Samples = samples
    if shorter:
        entries.sort(key=lambda entry: list(filters).index(entry[0]))
        names = [name for name, *_ in entries]
        rows = [np.flatnonzero(np.isin(names, each["name"])) for each in described]
        overlaps = [list(_overlaps(group, samples, fs)) for group in groups]
        joined = _Uneven(list(zip(groups, rows, overlaps, strict=True)), samples.n_samples)
        short = listing(name for each in described[1:] for name in each["name"])
        notes.append(f"These channels are shorter than the others, and NaN for the rest: {short}.")
    channels = [
        channel_in_unit(name, unit, gain, kind="lfp", filters=filters[name])
        for name, unit, gain in entries
    ]
    samples.release()
    files = [*files, *itertools.chain(*shorter)]
    return FileContents(
        joined, fs, channels, events, pauses, None, files[0], other_files=files, counts_pauses=True
    )


def _layout(samples: _Segments) -> tuple[Array, Array]:
    """The size and the starting time of each segment. It fills in the `edges`."""
    reader = samples.reader
    segments = range(reader.segment_count(0))
    sizes = np.array([reader.get_signal_size(0, segment, 0) for segment in segments])
    samples.edges[:] = [0, *np.cumsum(sizes).tolist()]
    return sizes, np.array([reader.get_signal_t_start(0, segment, 0) for segment in segments])


def _overlaps(own: _Segments, longest: _Segments, fs: float) -> Iterator[tuple[int, int, int]]:
    """Yield (start, stop, shift): samples of `longest` that `own` has at `shift` further on."""
    (own_sizes, own_starts), (sizes, starts) = _layout(own), _layout(longest)
    own_starts = own_starts + own.reader.global_t_start - longest.reader.global_t_start
    for own_first, own_size, own_start in zip(own.edges, own_sizes, own_starts, strict=False):
        begins = np.round((own_start - starts) * fs).astype(int)
        for index in np.flatnonzero((begins < sizes) & (begins + own_size > 0)):
            first, begin = longest.edges[index], int(begins[index])
            stop = first + int(min(sizes[index], begin + own_size))
            yield first + max(0, begin), stop, own_first - first - begin


def _filters(header: dict[str, Any]) -> Filters:
    highpass, lowpass = (
        float(header.get(f"Dsp{edge}CutFrequency", 0))
        * (str(header.get(f"DSP{edge}CutFilterEnabled")).lower() in ("true", "enabled"))
        for edge in ("Low", "High")
    )
    return stated(highpass, lowpass)


def _events(reader: Any) -> Iterator[tuple[Array, list[str]]]:
    """Yield the times in seconds and the labels of each event channel."""
    end = reader.segment_t_stop(0, reader.segment_count(0) - 1) + 1
    for channel in range(reader.event_channels_count()):
        stamps, _, labels = reader.get_event_timestamps(0, 0, channel, t_start=0.0, t_stop=end)
        times = reader.rescale_event_timestamp(stamps, "float64", channel)
        yield times, [label.partition("\0")[0].strip() for label in labels.tolist()]
