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

from finn.core.memory import release_pages
from finn.core.types import Array
from finn.io._formats.filters import Filters, stated
from finn.io._formats.source import (
    Event,
    FileContents,
    Pause,
    channel_in_unit,
    chosen_series,
    needed,
)
from finn.io._formats.stamps import samples_at

_HEADER_BYTES, _RECORD_SAMPLES = 2**14, 512
# The share of a record by which its timestamp may stray before samples count as lost.
_JITTER = 1 / 256


@dataclass(frozen=True)
class _Segments:
    """The stretches between pauses, end to end."""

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
        """neo maps the files, whose pages would otherwise add up in memory."""
        for mapped in getattr(self.reader, "_sigs_memmaps", [{}])[0].values():
            release_pages(mapped)


def open_neuralynx(path: Path, notes: list[str], series: str | None = None) -> FileContents:
    """`path` is the folder, or the file of a single channel."""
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
    files = by_rate[rate] + [file for file in filled if file.suffix.lower() == ".nev"]
    samples = _Segments(files, 1000 * _JITTER * _RECORD_SAMPLES / float(rate.split()[0]))

    reader = samples.reader
    segments, fs = range(reader.segment_count(0)), float(reader.get_signal_sampling_rate(0))
    sizes = np.array([reader.get_signal_size(0, segment, 0) for segment in segments])
    starts = np.array([reader.get_signal_t_start(0, segment, 0) for segment in segments])
    samples.edges.extend([0, *np.cumsum(sizes).tolist()])
    lost = np.round(np.diff(starts) * fs - sizes[:-1]).astype(int).tolist()
    pauses = [
        Pause(at, n if n >= 0 else None) for at, n in zip(samples.edges[1:], lost, strict=False)
    ]
    firsts = np.array(samples.edges[:-1])
    stretches = np.column_stack([firsts, firsts + sizes - 1, starts, starts + (sizes - 1) / fs])
    events = [
        Event(onset, 0, label)
        for times, labels in _events(reader)
        for onset, label in zip(samples_at(times, stretches, pauses, fs), labels, strict=True)
        if -0.5 <= onset < sizes.sum() + sum(pause.gap for pause in pauses)
    ]
    channels = [
        channel_in_unit(name, unit, gain, kind="lfp", filters=filters[name])
        for name, unit, gain in reader.header["signal_channels"][["name", "units", "gain"]].tolist()
    ]
    samples.release()
    return FileContents(
        samples, fs, channels, events, pauses, None, files[0], other_files=files, counts_pauses=True
    )


def _filters(header: dict[str, Any]) -> Filters:
    return stated(
        *(
            float(header.get(f"Dsp{edge}CutFrequency", 0))
            * (str(header.get(f"DSP{edge}CutFilterEnabled")).lower() in ("true", "enabled"))
            for edge in ("Low", "High")
        )
    )


def _events(reader: Any) -> Iterator[tuple[Array, list[str]]]:
    """Times in seconds, with their labels. The recorder's own notes lie around the samples too."""
    end = reader.segment_t_stop(0, reader.segment_count(0) - 1) + 1
    for channel in range(reader.event_channels_count()):
        stamps, _, labels = reader.get_event_timestamps(0, 0, channel, t_start=0.0, t_stop=end)
        times = reader.rescale_event_timestamp(stamps, "float64", channel)
        yield times, [label.partition("\0")[0].strip() for label in labels.tolist()]
