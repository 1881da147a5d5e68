"""The independent components of a recording: fitting them, and telling the artifacts apart."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from finn.artifacts._blinks import EYE_BAND, EyeSensors, in_eye_band, live_copy, vertical_signal
from finn.artifacts._infomax import infomax
from finn.artifacts._origins import LEAST_RATE, by_iclabel, of_muscles, of_the_heart
from finn.core.arrays import by_pattern, finite_mean, float_copy, real_array_like
from finn.core.containers import is_mne_epochs, names_for
from finn.core.errors import listing
from finn.core.mixing import as_index
from finn.core.results import Axes, Labelled
from finn.core.signal import Signal
from finn.core.threads import one_blas_thread, run_tasks, spans, worker_count
from finn.core.types import Array, ArrayLike
from finn.filters import butterworth

ORIGINS = ("eyes", "heart", "muscle")
_FEWEST_CHANNELS, _LEAST_RANK, _FEWEST_SECONDS = 8, 5, 20

# The sample: pieces spread over the recording, thinned to a bounded number of time points.
_MOST_SECONDS, _MOST_POINTS = 600, 30_000
_PIECE_SECONDS, _PIECES_AT_ONCE, _VALUES_FILTERED_AT_ONCE = 20, 4, 2**19
_MOST_MISSING = 0.2
_WHOLE_PIECES = 12  # that are read again at the full rate, for the heart and muscles
# Samples at which the median channel has this many times its usual amplitude are not fitted.
_MOVEMENT = 10
_THINNED_BY = 7  # the usual amplitude needs only some samples, at all phases of the mains
# Nor is a second, with those beside it, in which a channel exceeds both _OVER_BLINKS times the 90th
# percentile of its peaks and _GROSS (frontal, other channels) times its usual amplitude.
_OVER_BLINKS, _LARGE_QUANTILE, _FLANK_SECONDS = 4, 0.9, 1.0
_GROSS = (300, 60)

# k components take 0.3 k² seconds of data: 20 for two minutes.
_SECONDS_PER_WEIGHT, _MOST_COMPONENTS = 0.3, 30
# An eigenvalue under this share of the largest is rounding error, and does not add to the rank.
_RANK_TOLERANCE = 1e-7

# What an eye component shows besides its score; see `_is_eye_like` and `_lies_at_the_eyes`.
_LEAST_KURTOSIS, _CERTAIN_SCORE = 4.0, 0.9
_FAST_FROM, _MOST_FAST = 7.0, 0.3
_FRONT_TO_BACK, _RIM = 3.0, 0.55
# A pattern that is equal on all channels comes from the reference electrode. It counts as the
# eyes' only with a high score, which blinks have when the reference is on the forehead.
_FRONT_TO_LEVEL, _CLEAR_SCORE = 0.75, 0.75


@dataclass(frozen=True, eq=False)
class EyeComponents(Labelled):
    """The independent components of a recording, and which of them are artifacts.

    Attributes
    ----------
    removed : ndarray of int
        The indices of the artifacts' components. It is empty for data without such artifacts.
    patterns : ndarray, shape (components, channels)
        What one standard deviation of each component adds to each channel, in the data's unit.
        The strongest component is first. Channels that are not cleaned have 0.
    scores : ndarray, shape (components,)
        Each component's correlation with the eye signals at 1-10 Hz, from 0 to 1.
    names
        One for each channel.
    channels : ndarray of int
        The channels that are cleaned.
    fitted : ndarray of int
        Those among them from which the components' time courses are computed.
    filters : ndarray, shape (components, fitted)
        The weights that give those time courses: the unmixing matrix.
    covariance : ndarray, shape (fitted, fitted)
        Of the high-passed sample, in the square of the data's unit.
    seconds
        The length of that sample.
    origins
        For each of the `removed`: ``"eyes"``, ``"heart"`` or ``"muscle"``.
    """

    removed: Array
    patterns: Array
    scores: Array
    names: tuple[str, ...] = field(repr=False)
    channels: Array = field(repr=False)
    fitted: Array = field(repr=False)
    filters: Array = field(repr=False)
    covariance: Array = field(repr=False)
    seconds: float
    origins: tuple[str, ...] = field(default=(), kw_only=True)

    def _axes(self) -> Axes:
        components = np.arange(len(self.scores))
        return Axes(
            {"patterns": "component channel", "scores": "component"},
            component={"component": components, "removed": np.isin(components, self.removed)},
            channel=self.names,
        )

    def apply(self, block: ArrayLike) -> Array:
        """Return a copy of a block without the removed components.

        Each sample is cleaned by itself, so blocks need no overlap. The step is linear, and may
        come before or after a filter. It mixes the channels' offsets as it does their signals.

        Parameters
        ----------
        block : array-like, shape (..., channels, samples)
            With the channels and the reference of the fit. Gaps stay gaps. Where some channels
            have one, the others are cleaned by what is left.
        """
        names_for(block, self.names)  # refuses channels in another order
        samples: Any = block
        if is_mne_epochs(block):
            samples = samples.get_data(copy=False, verbose="error")
        array = real_array_like(samples, "block")
        if len(array.shape) < 2 or array.shape[-2] != len(self.names):
            raise ValueError(
                f"block must have shape (channels, samples) with the {len(self.names)} channels "
                f"of the fit, got {tuple(array.shape)}."
            )
        cleaned = float_copy(array)
        for index in np.ndindex(cleaned.shape[:-2]):
            subtract_components(self, cleaned[index], np.zeros(len(self.names)))
        return cleaned


def subtract_components(components: EyeComponents, block: Array, offsets: Array) -> None:
    """Clean (channels, samples) in place, and leave each channel its offset."""
    if not (components.removed.size and block.size):
        return
    fitted, patterns = components.fitted, components.patterns[components.removed]
    values = block[as_index(fitted)] - offsets[fitted, None]
    present = np.isfinite(values)
    values[~present] = 0
    sources = np.empty((len(patterns), block.shape[1]))
    for mask, samples in by_pattern(present):
        sources[:, samples] = _filters_without_gaps(components, mask) @ values[:, samples]
    block -= np.matmul(patterns.T, sources, dtype=block.dtype)


def _filters_without_gaps(components: EyeComponents, present: Array) -> Array:
    """The removed components' filters, with each absent channel predicted from the others."""
    filters, covariance = components.filters[components.removed], components.covariance
    if not present.all():
        sizes = np.sqrt(np.diag(covariance))[present]
        correlation = covariance[np.ix_(present, present)] / np.outer(sizes, sizes)
        inverse = np.linalg.pinv(correlation, rtol=_RANK_TOLERANCE, hermitian=True)
        prediction = (covariance[np.ix_(~present, present)] / sizes) @ inverse / sizes
        filters[:, present] += filters[:, ~present] @ prediction
    return filters


@dataclass(frozen=True)
class _EyeSample:
    """Time points from all over a recording, as (channels, points), with NaN in gaps."""

    broad: Array
    """Above 1 Hz."""
    slow: Array
    """In the band of the eyes."""
    rate: float
    offsets: Array


def _pieces(n_samples: int, length: int, most: int) -> list[slice]:
    if n_samples <= most * length:
        return list(spans(n_samples, length))
    starts = np.linspace(0, n_samples - length, most).astype(int).tolist()
    return [slice(start, start + length) for start in starts]


def _read_sample(source: Signal, fs: float) -> _EyeSample:
    length = round(_PIECE_SECONDS * fs)
    pieces = _pieces(source.n_samples, length, _MOST_SECONDS // _PIECE_SECONDS)
    # ICA ignores the order of samples, so they are thinned without a low-pass.
    stride = -(-sum(piece.stop - piece.start for piece in pieces) // _MOST_POINTS)
    firsts = np.cumsum([0, *(len(range(piece.start, piece.stop, stride)) for piece in pieces)])
    broad, slow = np.empty((2, source.n_rows, firsts[-1]))
    means = np.empty((len(pieces), source.n_rows))

    def read(index: int) -> None:
        piece, points = pieces[index], slice(*firsts[index : index + 2])
        for rows in source.row_groups(max(1, _VALUES_FILTERED_AT_ONCE // length)):
            live, (own,) = live_copy(source.read(rows, piece.start, piece.stop), fs), rows.index
            broad[own, points] = _above(EYE_BAND[0], live, fs)[:, ::stride]
            slow[own, points] = in_eye_band(live, fs)[:, ::stride]
            means[index, own] = finite_mean(live, axis=1)

    run_tasks(read, range(len(pieces)), min(worker_count(None), _PIECES_AT_ONCE))
    return _EyeSample(broad, slow, fs / stride, np.nan_to_num(finite_mean(means, axis=0)))


def _above(cutoff: float, live: Array, fs: float) -> Array:
    """The signals, high-passed at `cutoff` Hz."""
    return butterworth(live, fs, cutoff, None, order=2, axis=1, progress=False)


def fit_components(
    source: Signal,
    fs: float,
    sensors: EyeSensors,
    derive: bool,
    threshold: float,
    generator: np.random.Generator,
    remove: Collection[str],
    places: Array | None,
) -> tuple[EyeComponents, Array]:
    """The components, and each channel's offset. `derive` adds the frontal eye signals.

    Given the channels' `places`, ICLabel judges the components.
    """
    _require_channels(sensors.scalp, "")
    needs_whole = set(remove) != {"eyes"} or places is not None
    if needs_whole and fs < LEAST_RATE:
        raise ValueError(f"The heart, muscles and ICLabel take {LEAST_RATE} Hz, not {fs:g} Hz.")
    sample = _read_sample(source, fs)
    fitted, points = _usable(sample, sensors)
    broad, slow = _at(sample.broad, points), _at(sample.slow, points)
    broad -= finite_mean(broad, axis=1)[:, None]
    seconds = len(points) / sample.rate
    eog, frontal = _eye_signals(slow, fitted, sensors, derive) if "eyes" in remove else ([], [])

    own = broad[as_index(fitted)]
    covariance = own @ own.T / len(points)
    sizes = _unit_sizes(covariance, sensors.types[fitted])
    unmixing = _unmix(own, covariance, sizes, seconds, generator)
    patterns = np.zeros((len(unmixing), source.n_rows))
    channels = sensors.scalp[np.isfinite(broad)[sensors.scalp].sum(axis=1) > 10 * len(unmixing)]
    patterns[:, fitted] = np.linalg.solve(unmixing @ covariance @ unmixing.T, unmixing @ covariance)
    for channel in np.setdiff1d(channels, fitted):
        present = np.isfinite(broad[channel])
        known = unmixing @ own[:, present]
        patterns[:, channel] = np.linalg.solve(known @ known.T, known @ broad[channel, present])

    with_gaps = unmixing @ sample.slow[as_index(fitted)]
    courses = _at(with_gaps, points)
    fast = _at(_above(_FAST_FROM, with_gaps, sample.rate), points)
    scores = _correlations(courses, [*eog, *frontal])
    is_certain = _correlations(courses, eog) >= _CERTAIN_SCORE
    is_eye = (scores >= threshold) & _is_eye_like(courses, fast, is_certain)
    is_eye &= _lies_at_the_eyes(patterns, scores, fitted, sensors)

    relative = patterns[:, fitted] / sizes
    found = {"eyes": is_eye}
    if needs_whole:
        whole, ecg = _whole_courses(source, fs, unmixing, fitted, sensors)
        found["heart"] = of_the_heart(whole, ecg, fs)
        found["muscle"] = of_muscles(whole, relative, sensors.points[fitted], fs)
    if places is not None:
        eeg = fitted[(sensors.types[fitted] == "eeg") & np.isfinite(places[fitted, 0])]
        _require_channels(eeg, ", which for ICLabel are EEG with positions")
        # A channel that records the eyes or the heart is the better evidence.
        recorded = ["eyes"] * bool(eog) + ["heart"] * bool(np.hstack(ecg).any())
        judged = by_iclabel(whole, patterns[:, eeg], places[eeg], fs)
        found = judged | {origin: found[origin] for origin in recorded}
    origins = np.full(len(unmixing), "", object)
    for origin in (each for each in reversed(ORIGINS) if each in remove):
        origins[found[origin]] = origin
    order = np.argsort(-np.sum(relative**2, axis=1), kind="stable")
    signs = np.sign(relative[np.arange(len(relative)), np.abs(relative).argmax(axis=1)])
    components = EyeComponents(
        removed=np.flatnonzero(origins[order] != ""),
        patterns=(patterns * signs[:, None])[order],
        scores=scores[order],
        names=sensors.names,
        channels=channels,
        fitted=fitted,
        filters=(unmixing * signs[:, None])[order],
        covariance=covariance,
        seconds=seconds,
        origins=tuple(filter(None, origins[order])),
    )
    return components, sample.offsets


def _whole_courses(
    source: Signal, fs: float, unmixing: Array, fitted: Array, sensors: EyeSensors
) -> tuple[list[Array], list[Array]]:
    """Time courses of the components and of the ECG, in pieces at the full rate, 0 in gaps."""
    rows, courses, ecg = next(source.row_groups(source.n_rows)), [], []
    for piece in _pieces(source.n_samples, round(_PIECE_SECONDS * fs), _WHOLE_PIECES):
        live = live_copy(source.read(rows, piece.start, piece.stop), fs)
        own = _above(
            EYE_BAND[0], np.vstack([unmixing @ live[fitted], live[sensors.types == "ecg"]]), fs
        )
        courses.append(np.nan_to_num(own[: len(unmixing)]))
        ecg.append(np.nan_to_num(own[len(unmixing) :]))
    return courses, ecg


def _require_channels(channels: Array, which: str) -> None:
    if len(channels) < _FEWEST_CHANNELS:
        raise ValueError(
            f"ICA takes {_FEWEST_CHANNELS} good EEG or MEG channels{which}, but "
            f"there are {len(channels)}. Leave out the stretches that find_blinks lists instead."
        )


def _usable(sample: _EyeSample, sensors: EyeSensors) -> tuple[Array, Array]:
    """The channels and the time points to fit on: without gaps, and without movements."""
    present = np.isfinite(sample.broad)
    recorded = present[sensors.scalp]
    fitted = sensors.scalp[recorded.sum(axis=1) > (1 - _MOST_MISSING) * recorded.any(axis=0).sum()]
    _require_channels(fitted, " that are neither flat nor full of gaps")
    points = np.flatnonzero(present[fitted].all(axis=0))
    if (seconds := len(points) / sample.rate) < _FEWEST_SECONDS:
        raise ValueError(
            f"ICA takes {_FEWEST_SECONDS} s in which no channel has a gap, but "
            f"there are {seconds:.3g} s. Give a longer recording, or exclude= channels with gaps."
        )
    sizes = np.abs(_at(sample.broad[as_index(fitted)], points))
    some = sizes[:, ::_THINNED_BY]
    usual = _medians(some)[:, None].clip(min=np.finfo(float).tiny)
    limit = _MOVEMENT * np.quantile(_medians((some / usual).T), 0.75)
    is_still = 2 * (sizes > limit * usual).sum(axis=0) <= len(fitted)
    least = usual * np.where(np.isin(fitted, sensors.frontal(fitted)), *_GROSS)[:, None]
    return fitted, points[is_still & ~_near_gross(sizes, least, sample.rate)]


def _at(signals: Array, points: Array) -> Array:
    return signals if len(points) == signals.shape[1] else signals.take(points, axis=1)


def _medians(rows: Array) -> Array:
    """Each row's median. Sorting is several times faster than `np.median`."""
    n = rows.shape[1]
    return np.sort(rows)[:, [(n - 1) // 2, n // 2]].mean(axis=1)


def _near_gross(sizes: Array, least: Array, rate: float) -> Array:
    """A mask of the points within a second of a gross artifact on any channel."""
    starts = np.arange(0, sizes.shape[1], max(1, round(_FLANK_SECONDS * rate)))
    peaks = np.maximum.reduceat(sizes, starts, axis=1)
    large = np.quantile(peaks, _LARGE_QUANTILE, axis=1, keepdims=True)
    is_gross = (peaks > np.maximum(least, _OVER_BLINKS * large)).any(axis=0)
    is_near = np.convolve(is_gross, np.ones(3), "same") > 0
    return is_near.repeat(np.diff(starts, append=sizes.shape[1]))


def _eye_signals(
    slow: Array, fitted: Array, sensors: EyeSensors, derive: bool
) -> tuple[list[Array], list[Array]]:
    """The signals of the EOG channels, and those derived from the frontal channels."""
    eog = [slow[c] for c in sensors.eog if np.isfinite(slow[c]).mean() > 1 - _MOST_MISSING]
    frontal = []
    if derive and (vertical := sensors.vertical(fitted))[0].size:
        frontal.append(vertical_signal(slow, *vertical))
    if derive and (sides := sensors.horizontal(fitted)).size:
        frontal.append(slow[sides[0]] - slow[sides[1]])
    if not eog and not frontal:
        dead = listing(sensors.names[channel] for channel in sensors.eog)
        cause = f"{dead} is flat or full of gaps" if dead else "there is no EOG or frontal channel"
        raise ValueError(
            f"No channel shows the eyes: {cause}. Name the channels nearest to them in eog=, "
            "or pass positions=."
        )
    return eog, frontal


def _unit_sizes(covariance: Array, types: Array) -> Array:
    """For each channel, the usual size of its type, which puts volts and tesla on one scale."""
    sizes = np.sqrt(covariance.diagonal())
    usual = {kind: np.median(sizes[types == kind]) for kind in set(types)}
    return np.array([usual[kind] for kind in types])


def _unmix(
    signals: Array, covariance: Array, sizes: Array, seconds: float, generator: np.random.Generator
) -> Array:
    """The (components, channels) that turn centred signals into components of unit variance."""
    variances, directions = np.linalg.eigh(covariance / np.outer(sizes, sizes))
    rank = int((variances > _RANK_TOLERANCE * variances[-1]).sum())
    if rank < _LEAST_RANK:
        raise ValueError(
            f"ICA takes {_LEAST_RANK} independent signals, but the "
            f"{len(signals)} channels hold {rank}. Exclude any that is far larger than the rest."
        )
    count = min(rank, _MOST_COMPONENTS, round(np.sqrt(seconds / _SECONDS_PER_WEIGHT)))
    whitening = (directions[:, -count:] / np.sqrt(variances[-count:])).T[::-1] / sizes
    with one_blas_thread():
        rotation = infomax(whitening @ signals, generator)
    return (rotation / np.linalg.norm(rotation, axis=1, keepdims=True)) @ whitening


def _correlations(courses: Array, eyes: Sequence[Array]) -> Array:
    """The multiple correlation of each (components, points) course with the eye signals."""
    if not eyes:
        return np.zeros(len(courses))
    present = np.isfinite(eyes).all(axis=0)
    correlations = np.corrcoef(np.vstack([*eyes, courses]).compress(present, axis=1))
    among, across = np.split(correlations[: len(eyes)], [len(eyes)], axis=1)
    return np.sqrt(np.sum(across * (np.linalg.pinv(among, rtol=1e-12) @ across), axis=0))


def _is_eye_like(courses: Array, fast: Array, is_certain: Array) -> Array:
    """Which components are slow and come in bursts, as the eyes' do and the brain's do not.

    A component that is all but an EOG channel itself need not come in bursts.
    """
    power = np.mean(courses**2, axis=1)
    kurtosis = np.mean((courses**2) ** 2, axis=1) / power**2
    is_slow = np.mean(fast**2, axis=1) < _MOST_FAST**2 * power
    return is_slow & (is_certain | (kurtosis > _LEAST_KURTOSIS))


def _lies_at_the_eyes(patterns: Array, scores: Array, fitted: Array, sensors: EyeSensors) -> Array:
    """Whether each pattern peaks at the front rim of the cap, and is weak at the back.

    Where too few places are known to tell, all patterns pass.
    """
    placed = fitted[np.isfinite(sensors.points[fitted, 0])]
    across, forward = sensors.points[placed].T
    behind = forward < 0.05
    if not sensors.frontal(placed).size or behind.sum() < 2:
        return np.ones(len(patterns), bool)
    at_the_eyes = (forward > 0.2) & (np.hypot(across, forward) > _RIM)
    at_the_eyes |= np.isin(placed, [*sensors.vertical(placed)[0], *sensors.horizontal(placed)])
    # From the level at the back, which takes the reference out.
    level = np.median(patterns[:, placed[behind]], axis=1)
    maps = np.abs(patterns[:, placed] - level[:, None])
    back = np.sqrt(np.mean(maps[:, behind] ** 2, axis=1))
    over_level = np.where(scores >= _CLEAR_SCORE, _FRONT_TO_LEVEL, _FRONT_TO_BACK)
    least = np.maximum(_FRONT_TO_BACK * back, over_level * np.abs(level))
    return at_the_eyes[maps.argmax(axis=1)] & (maps.max(axis=1) > least)
