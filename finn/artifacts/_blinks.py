"""Finding blinks, and the EOG or frontal channels that show the eyes."""

import re
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from finn.artifacts._comparison import MAD_TO_SD
from finn.core import checks
from finn.core.arrays import bridge_gaps, finite_mean, true_runs
from finn.core.containers import names_for
from finn.core.dropouts import dropouts, fewest_held
from finn.core.fft import quick_length
from finn.core.memory import require_memory
from finn.core.signal import Rows, Signal
from finn.core.types import Array, ArrayLike
from finn.electrodes.kinds import channel_kinds
from finn.electrodes.names import channel_indices, checked_names, parse_labels
from finn.electrodes.positions import (
    Positions,
    is_placed,
    resolve_positions,
    seen_from_above,
    standard_positions,
)

if TYPE_CHECKING:
    import pandas as pd

EYE_BAND = (1.0, 10.0)

_SCALP_TYPES = ("eeg", "mag", "grad")
_HORIZONTAL = re.compile(r"h[\W_]*eog|eog[\W_]*h|hor", re.IGNORECASE)
# On the head seen from above, where Cz is at 0, Fz is 0.4 in front of it and Fpz 0.8.
_FRONTAL_ROW, _ROW_DEPTH, _OFF_CENTRE = 0.35, 0.1, 0.2
_CENTRAL_ROW, _CENTRAL_CHANNELS = 0.05, 6
_BLINK_SECONDS = (0.05, 0.5)
_BLINKS_APART = 0.3


def find_blinks(
    data: ArrayLike,
    fs: float,
    names: Sequence[str] | None = None,
    *,
    eog: str | Sequence[str] | None = None,
    types: Sequence[str] | None = None,
    exclude: Collection[str | int] = (),
    positions: Positions = None,
    threshold: float = 5.0,
) -> "pd.DataFrame | None":
    """List the blinks, from an EOG channel or, without one, from the frontmost EEG channels.

    A blink is a peak of the signal at 1-10 Hz that stands out from the signal's own usual level,
    and is 0.05 to 0.5 s wide at half its height. Of several EOG channels, the one with the most
    one-sided peaks is used.

    Parameters
    ----------
    data : array-like, shape (channels, samples)
        In any unit, and best 10 s or more. The few channels that are used are read into memory.
    fs
        Sampling rate in Hz.
    names, eog, types, exclude, positions
        As in `remove_eye_artifacts`.
    threshold
        The least height of a blink, in standard deviations as the median deviation gives them.

    Returns
    -------
    DataFrame or None
        A row for each blink, with its `onset`, `duration` and `peak_time` in seconds and its
        `amplitude` in the unit of `data`. None if no channel can show the eyes, which is not the
        same as no blinks.

    Examples
    --------
    >>> import numpy as np
    >>> from finn.artifacts import find_blinks
    >>> data = np.random.default_rng(0).standard_normal((3, 2000))
    >>> data[:2, 500:531] += 20 * np.hanning(31)
    >>> find_blinks(data, 100, ["Fp1", "Fp2", "Cz"])["peak_time"].tolist()
    [5.15]
    """
    import pandas as pd

    source, fs = checked_recording(data, fs)
    sensors = EyeSensors.checked(
        names_for(data, names), source.n_rows, eog, types, exclude, positions
    )
    threshold = checks.positive("threshold", threshold)
    if (trace := _vertical_trace(source, fs, sensors)) is None:
        return None
    spread = MAD_TO_SD * np.nanmedian(np.abs(trace))
    level = np.nan_to_num(trace)
    peaks = _highest_apart(level, threshold * spread, _BLINKS_APART * fs)
    edges = [_half_height_edges(level, peak, round(2 * _BLINK_SECONDS[1] * fs)) for peak in peaks]
    onsets, ends = np.reshape(edges, (-1, 2)).T / fs
    is_blink = (ends - onsets >= _BLINK_SECONDS[0]) & (ends - onsets <= _BLINK_SECONDS[1])
    found = {
        "onset": onsets,
        "duration": ends - onsets,
        "peak_time": peaks / fs,
        "amplitude": level[peaks],
    }
    return pd.DataFrame({name: column[is_blink] for name, column in found.items()})


# Every study looks for blinks, and scipy.signal takes longer to import than a small study to run.
# So the peaks and the filter are written out here.


def _highest_apart(level: Array, least: float, apart: float) -> Array:
    """The peaks over `least` that have no higher one within `apart` samples."""
    tops = np.array(
        [start + level[start:stop].argmax() for start, stop in true_runs(level > least)], int
    )
    near = np.c_[tops.searchsorted(tops - apart, "right"), tops.searchsorted(tops + apart)]
    return tops[
        [level[top] == level[tops[a:b]].max() for top, (a, b) in zip(tops, near, strict=True)]
    ]


def _half_height_edges(level: Array, peak: int, reach: int) -> tuple[float, float]:
    """The samples at which a peak is at half its height over the higher trough beside it."""
    sides = level[max(0, peak - reach) : peak + 1][::-1], level[peak : peak + reach + 1]
    half = (level[peak] + max(side.min() for side in sides)) / 2
    distances = []
    for side in sides:
        below = int((side <= half).argmax())
        distances.append(
            float(np.interp(half, side[[below, below - 1]], [below, below - 1])) if below else 0.0
        )
    return peak - distances[0], peak + distances[1]


def checked_recording(data: ArrayLike, fs: float) -> tuple[Signal, float]:
    source = Signal.checked(data)
    if len(source.row_shape) != 1:
        raise ValueError(
            f"data must have shape (channels, samples), got {tuple(source.array.shape)}."
        )
    fs = checks.positive("fs", fs)
    if fs <= 2 * EYE_BAND[1]:
        raise ValueError(f"fs must be above {2 * EYE_BAND[1]:g} Hz to show blinks, got {fs:g}.")
    return source, fs


@dataclass(frozen=True)
class EyeSensors:
    """A recording's EOG and scalp channels and their places, without the excluded ones."""

    names: tuple[str, ...]
    types: Array
    eog: Array
    scalp: Array
    """The indices of the EEG and MEG channels."""
    points: Array
    """(channels, 2) on the head seen from above; NaN unless it is EEG with a known place."""

    @classmethod
    def checked(
        cls,
        names: Sequence[str] | None,
        count: int,
        eog: str | Sequence[str] | None,
        types: Sequence[str] | None,
        exclude: Collection[str | int],
        positions: Positions,
    ) -> "EyeSensors":
        labels = checked_names(names, count)
        kinds = np.array(channel_kinds(labels, types), dtype=object)
        if eog is not None:
            kinds[kinds == "eog"] = "misc"
            kinds[channel_indices("eog", eog, labels, "The EOG channel")] = "eog"
        places = resolve_positions(labels, positions)
        if positions is None:
            # A bipolar channel such as "Fpz-Cz" sees the eyes as its first electrode does.
            firsts = standard_positions([(*e.ends, e.electrode)[0] for e in parse_labels(labels)])
            places = np.where(np.isnan(places), firsts, places)
        points = np.full((count, 2), np.nan)
        if (placed := (kinds == "eeg") & is_placed(places)).any():
            points[placed] = seen_from_above(places[placed])
        on_scalp = np.isin(kinds, _SCALP_TYPES)
        excluded = channel_indices("exclude", exclude, labels, "The excluded channel")
        used = ~np.isin(np.arange(count), excluded)
        points[~used] = np.nan
        eyes, scalp = np.flatnonzero(used & (kinds == "eog")), np.flatnonzero(used & on_scalp)
        return cls(tuple(labels), kinds, eyes, scalp, points)

    def frontal(self, among: Array) -> Array:
        return among[self.points[among, 1] > _FRONTAL_ROW]

    def vertical(self, among: Array) -> tuple[Array, Array]:
        """The frontmost of the channels, and central ones to subtract for a vertical EOG."""
        forward = self.points[:, 1]
        front, behind = self.frontal(among), among[forward[among] < _CENTRAL_ROW]
        front = front[forward[front] >= forward[front].max(initial=0) - _ROW_DEPTH]
        distances = np.hypot(*self.points[behind].T)
        return front, behind[np.argsort(distances, kind="stable")[:_CENTRAL_CHANNELS]]

    def horizontal(self, among: Array) -> Array:
        """The leftmost and the rightmost frontal channel; none unless both sides have one."""
        front = self.frontal(among)
        across = self.points[front, 0]
        if across.min(initial=0) > -_OFF_CENTRE or across.max(initial=0) < _OFF_CENTRE:
            return front[:0]
        return front[[across.argmin(), across.argmax()]]


def live_copy(samples: Array, fs: float) -> Array:
    """(channels, samples) as float64, with NaN for dropouts, flat channels and infinity."""
    live = samples.astype(np.float64)
    live[dropouts(live, min(fewest_held(fs), live.shape[1])) | np.isinf(live)] = np.nan
    return live


def in_eye_band(live: Array, fs: float) -> Array:
    """Filter (channels, samples) with the gain of a second-order Butterworth, run both ways."""
    bridged, n, pad = live.copy(), live.shape[1], round(2 * fs / EYE_BAND[0])
    gaps, length = bridge_gaps(bridged), quick_length(n + 2 * pad)
    padded = np.pad(bridged, [(0, 0), (pad, length - n - pad)], mode="reflect")
    (low, high), freqs = EYE_BAND, np.fft.rfftfreq(length, 1 / fs)
    # Squaring twice is much quicker than a fourth power of negative numbers.
    inside, outside = np.square(np.square([freqs * (high - low), freqs**2 - low * high]))
    filtered = np.fft.irfft(np.fft.rfft(padded) * (inside / (inside + outside)), length)
    return np.where(gaps, np.nan, filtered[:, pad : pad + n])


def _vertical_trace(source: Signal, fs: float, sensors: EyeSensors) -> Array | None:
    """The vertical EOG, recorded or derived, with blinks upward from a level of 0; or None."""
    require_memory(8 * 32 * source.n_samples, "Find the blinks of an hour at a time.")
    rows: dict[int, Array] = {}

    def is_live(channel: int) -> bool:
        if channel not in rows:
            row = source.read(Rows((slice(channel, channel + 1),)), 0, source.n_samples)
            rows[channel] = live_copy(row, fs)
        return bool(np.isfinite(rows[channel]).any())

    upright = [c for c in sensors.eog if not _HORIZONTAL.search(sensors.names[c]) and is_live(c)]
    candidates, among = [in_eye_band(rows[channel], fs)[0] for channel in upright], sensors.scalp
    while not candidates:
        front, central = sensors.vertical(among)
        if not front.size:
            return None
        if dead := [channel for channel in (*front, *central) if not is_live(channel)]:
            among = np.setdiff1d(among, dead)
        elif any(np.isnan(rows[channel]).any() for channel in (*front, *central)):
            # Unfiltered, a mean would jump by a channel's offset where that has a gap.
            traces = {c: in_eye_band(rows[c], fs)[0] for c in (*front, *central)}
            candidates = [vertical_signal(traces, front, central)]
        else:
            candidates = [in_eye_band(vertical_signal(rows, front, central), fs)[0]]
    centred = [trace - np.nanmedian(trace) for trace in candidates if np.isfinite(trace).any()]
    if not (both_ways := [sign * trace for trace in centred for sign in (1, -1)]):
        return None
    return max(both_ways, key=lambda trace: np.nanmean(trace * trace**2) / np.nanstd(trace) ** 3)


def vertical_signal(traces: Mapping[int, Array] | Array, front: Array, central: Array) -> Array:
    signal = finite_mean(np.array([traces[channel] for channel in front]), axis=0)
    if central.size:
        signal -= finite_mean(np.array([traces[channel] for channel in central]), axis=0)
    return signal
