"""One recording, from its file to filtered, restored and referenced signals."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from finn.artifacts import find_bad_channels, restore_channels
from finn.artifacts._bad_channels import FEWEST_CHANNELS
from finn.artifacts._dropouts import live_span, mark_dropouts
from finn.basic import common_average_reference
from finn.core.types import Array, Band
from finn.filters import highpass, notch
from finn.io import read_recording
from finn.study._layout import Layout
from finn.study._settings import Settings


@dataclass(frozen=True)
class Cleaned:
    """`data` has a row for each channel of the study. Absent and unrestored ones are NaN."""

    data: Array
    fs: float
    bad: dict[int, tuple[str, ...]]
    restored: frozenset[int]
    left_out: str | None = None
    """Why the file cannot be used."""


def clean_recording(
    path: Path,
    rows: Array,
    layout: Layout,
    settings: Settings,
    bad_bands: Sequence[Band],
    workers: int,
) -> Cleaned:
    """`rows` says where the file keeps each channel of the layout, or -1."""
    present = rows >= 0
    data, fs = _read(path, rows)
    data = data[:, live_span(data, fs)]
    if data.shape[1] < settings.segment_samples(fs):
        return Cleaned(data, fs, {}, frozenset(), "it holds less than one segment of signal")
    mark_dropouts(data, fs)
    bad = {int(c): reason for c in np.flatnonzero(present) if (reason := _lifeless(data[c]))}
    data = filtered(data, fs, settings, workers)

    for group in layout.comparable:
        members = np.flatnonzero(group & present)
        if len(members) >= FEWEST_CHANNELS:
            found = find_bad_channels(
                data[members],
                fs,
                names=[layout.names[member] for member in members],
                bands=bad_bands,
                threshold=settings.bad_threshold,
                workers=workers,
                progress=False,
            )
            bad = {int(members[index]): why for index, why in found.reasons.items()} | bad
    bad = dict(sorted(bad.items()))
    is_bad = np.isin(np.arange(len(rows)), list(bad))
    good = present & ~is_bad
    in_average = good & layout.referenced & layout.in_all_files

    left_out = None
    if layout.seed is not None and layout.seed in bad:
        left_out = f"its seed channel, {layout.names[layout.seed]}, is bad"
    elif good.sum() < 1 + settings.is_connectivity:
        left_out = "it has too few good channels"
    elif settings.reference == "average" and in_average.sum() < 2:
        left_out = "it has too few good channels for an average reference"
    if left_out:
        return Cleaned(data, fs, bad, frozenset(), left_out)

    data[is_bad] = np.nan
    scalp = np.flatnonzero(layout.scalp & present)
    restored = scalp[is_bad[scalp] & good[scalp].any()]
    if restored.size:
        data[scalp] = restore_channels(
            data[scalp],
            [layout.names[channel] for channel in scalp],
            is_bad[scalp],
            positions=layout.positions[scalp],
        )
    if settings.reference == "average":
        eeg = layout.referenced
        data[eeg] = common_average_reference(data[eeg], exclude=~in_average[eeg])
    return Cleaned(data, fs, bad, frozenset(restored.tolist()))


def filtered(data: Array, fs: float, settings: Settings, workers: int) -> Array:
    time_axis = data.ndim - 1
    if settings.highpass is not None:
        data = highpass(
            data, fs, settings.highpass, axis=time_axis, workers=workers, progress=False
        )
    if settings.notch is not None:
        data = notch(data, fs, settings.notch, axis=time_axis, workers=workers, progress=False)
    return data


def _read(path: Path, rows: Array) -> tuple[Array, float]:
    present = rows >= 0
    recording = read_recording(path, channels=rows[present].tolist())
    if present.all():
        return recording.data, recording.fs
    data = np.full((len(rows), recording.data.shape[1]), np.nan)
    data[present] = recording.data
    return data, recording.fs


def _lifeless(samples: Array) -> tuple[str, ...]:
    """The faults that show without other channels to compare with."""
    finite = samples[np.isfinite(samples)]
    if not finite.size:
        return ("no data",)
    return ("flat",) if np.ptp(finite) == 0 else ()
