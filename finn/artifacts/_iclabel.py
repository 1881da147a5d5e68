"""The origins of independent components according to ICLabel (Pion-Tonachini et al. 2019)."""

from collections.abc import Sequence
from importlib.util import find_spec

import numpy as np

from finn.core.errors import collect_warnings
from finn.core.types import Array
from finn.filters import butterworth

_CLASSES = {"muscle": 1, "eyes": 2, "heart": 3}
_LEAST_PROBABILITY, _TOP, _HEAD_RADIUS = 0.8, 100, 0.095


def require_iclabel() -> None:
    if not (find_spec("mne_icalabel") and find_spec("onnxruntime")):
        raise ImportError(
            "ICLabel needs mne-icalabel and onnxruntime. In finn's folder, run "
            '`python -m pip install ".[iclabel]"`.'
        )


def by_iclabel(
    courses: Sequence[Array], patterns: Array, places: Array, fs: float
) -> dict[str, Array]:
    """For each origin, a mask of the components. `patterns` and `places` are of EEG channels."""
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
