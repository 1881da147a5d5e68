"""Telling the components of the heart and of muscles from the brain's: by rules, or by ICLabel."""

from collections.abc import Sequence
from importlib.util import find_spec

import numpy as np

from finn.core.errors import collect_warnings
from finn.core.types import Array
from finn.filters import butterworth

LEAST_RATE = 100  # Hz

_QRS_BAND, _QRS_REACH = (8.0, 30.0), 0.05
_BEAT_INTERVALS, _FEWEST_BEATS = (0.3, 1.6), 15
# A heartbeat stands this many robust deviations out, and most come near their usual interval.
_LEAST_HEIGHT, _NEAR, _MOST = 4.0, 0.25, 0.75
# The share of a component's power around the beats that their mean explains. Beats that were
# picked from the component itself explain some of it by chance.
_LOCKED_TO_THE_ECG, _LOCKED_TO_ITSELF = 0.3, 0.6

# The brain's power falls with an exponent of 1 or more from the first band to the second.
_SLOW, _FAST, _STEEPEST_FALL = (7.0, 20.0), (25.0, 75.0), 0.3
_FOCUS, _LEAST_IN_FOCUS, _RIM = 0.2, 0.6, 0.55

_CLASSES = {"muscle": 1, "eyes": 2, "heart": 3}
_LEAST_PROBABILITY, _TOP, _HEAD_RADIUS = 0.8, 100, 0.095


def of_the_heart(courses: Sequence[Array], ecg: Sequence[Array], fs: float) -> Array:
    """A mask of the components that beat with an ECG, or without one, like a heart.

    Both have pieces of (rows, samples), with 0 in gaps.
    """
    own, leads = (np.hstack([_in_qrs_band(piece, fs) for piece in each]) for each in (courses, ecg))
    for lead in leads:
        if len(beats := _beats(lead, fs, is_ecg=True)):
            return np.array([_locked(each, beats, fs) >= _LOCKED_TO_THE_ECG for each in own])
    return np.array([_locked(each, _beats(each, fs), fs) >= _LOCKED_TO_ITSELF for each in own])


def _in_qrs_band(piece: Array, fs: float) -> Array:
    if not len(piece):
        return piece
    return np.asarray(butterworth(piece, fs, *_QRS_BAND, order=2, axis=1, progress=False))


def _beats(course: Array, fs: float, *, is_ecg: bool = False) -> Array:
    """The samples of the R peaks, or none if there is no heartbeat. An ECG may be irregular."""
    from scipy.signal import find_peaks

    (shortest, longest), none = _BEAT_INTERVALS, np.empty(0, int)
    length = round(longest * fs)
    windows = course[: len(course) // length * length].reshape(-1, length)
    if not (is_live := np.abs(windows).max(axis=1) > 1e-6 * np.abs(course).max()).any():
        return none
    windows = windows[is_live]
    top, bottom = np.median(windows.max(axis=1)), -np.median(windows.min(axis=1))
    height = max(top, bottom)
    beats = find_peaks(course * np.sign(top - bottom), 0.6 * height, distance=shortest * fs)[0]
    if len(beats) < _FEWEST_BEATS or height < _LEAST_HEIGHT * np.median(np.abs(windows)) / 0.6745:
        return none
    intervals = np.diff(beats)
    is_regular = (np.abs(intervals / np.median(intervals) - 1) < _NEAR).mean() >= _MOST
    return beats if np.median(intervals) <= length and (is_ecg or is_regular) else none


def _locked(course: Array, beats: Array, fs: float) -> float:
    """The share of a component's power around the heartbeats that their mean explains."""
    if not len(beats):
        return 0.0
    reach = round(_QRS_REACH * fs)
    waves = course.take(beats[:, None] + np.arange(-reach, reach + 1), mode="clip")
    return float(np.mean(waves.mean(axis=0) ** 2) / np.mean(waves**2))


def of_muscles(courses: Sequence[Array], patterns: Array, points: Array, fs: float) -> Array:
    """A mask of the components whose spectrum does not fall, and that lie under few channels.

    `patterns` are (components, channels). Those channels must be at the rim, if `points` tell.
    """
    from scipy.signal import welch

    freqs, power = welch(np.hstack(courses), fs, nperseg=round(fs))
    bands = [(freqs >= low) & (freqs <= min(high, 0.45 * fs)) for low, high in (_SLOW, _FAST)]
    # Medians pass over a rhythm and the mains.
    slow, fast = (np.median(power[:, band], axis=1) for band in bands)
    ratio = np.median(freqs[bands[1]]) / np.median(freqs[bands[0]])
    is_flat = fast > slow / ratio**_STEEPEST_FALL

    sizes = (patterns - np.median(patterns, axis=1, keepdims=True)) ** 2  # without the reference
    largest = np.sort(sizes, axis=1)[:, -max(2, round(_FOCUS * sizes.shape[1])) :]
    is_focal = largest.sum(axis=1) > _LEAST_IN_FOCUS * sizes.sum(axis=1)
    is_central = np.hypot(*points[sizes.argmax(axis=1)].T) < _RIM
    return np.asarray(is_flat & is_focal & ~is_central)


def require_iclabel() -> None:
    if not (find_spec("mne_icalabel") and find_spec("onnxruntime")):
        raise ImportError(
            "ICLabel needs mne-icalabel and onnxruntime. In finn's folder, run "
            '`python -m pip install ".[iclabel]"`.'
        )


def by_iclabel(
    courses: Sequence[Array], patterns: Array, places: Array, fs: float
) -> dict[str, Array]:
    """For each origin, a mask of the components (Pion-Tonachini et al. 2019).

    `patterns` and `places` are of EEG channels.
    """
    import mne
    from mne_icalabel.iclabel import iclabel_label_components

    sources = np.hstack(courses)
    if fs > 2.2 * _TOP:
        sources = butterworth(sources, fs, None, _TOP, axis=1, progress=False)
    # It expects the average reference, which changes a component's pattern and not its course.
    mixing = (patterns - patterns.mean(axis=1, keepdims=True)).T
    mixing /= np.linalg.norm(mixing, axis=0)
    names = [str(index) for index in range(len(mixing))]
    on_head = _HEAD_RADIUS * places / np.linalg.norm(places, axis=1, keepdims=True)
    montage = mne.channels.make_dig_montage(
        dict(zip(names, on_head, strict=True)), coord_frame="head"
    )
    with mne.use_log_level("error"), collect_warnings():
        raw = mne.io.RawArray(1e-5 * mixing @ sources, mne.create_info(names, fs, "eeg"))
        ica = mne.preprocessing.ICA(method="infomax", fit_params={"extended": True})
        ica.current_fit, ica.ch_names, ica.n_components_ = "raw", names, len(sources)
        ica.pca_components_, ica.unmixing_matrix_ = np.linalg.pinv(mixing), np.eye(len(sources))
        ica.pca_explained_variance_ = np.ones(len(sources))
        chances = iclabel_label_components(raw.set_montage(montage), ica, False, "onnx")
    return {origin: chances[:, at] >= _LEAST_PROBABILITY for origin, at in _CLASSES.items()}
