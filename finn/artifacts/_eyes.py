"""Removing blinks and eye movements by independent component analysis."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from finn.artifacts._blinks import EyeSensors, checked_recording
from finn.artifacts._eye_components import (
    ORIGINS,
    EyeComponents,
    fit_components,
    subtract_components,
)
from finn.artifacts._origins import require_iclabel
from finn.core import checks
from finn.core.arrays import compute_dtype
from finn.core.containers import names_for
from finn.core.memory import budget
from finn.core.output import open_output, takes_out
from finn.core.progress import Progress
from finn.core.threads import spans
from finn.core.types import Array, ArrayLike, Precision
from finn.electrodes.names import as_list
from finn.electrodes.positions import Positions, resolve_positions

_BYTES_PER_SAMPLE = 32


@dataclass(frozen=True, eq=False)
class EyeCleaning(EyeComponents):
    """The result of `remove_eye_artifacts`: all that `EyeComponents` has, and the cleaned data.

    Attributes
    ----------
    data : ndarray, shape (channels, samples)
        The recording without the `removed` components, or what ``out=`` gave.
    """

    data: Any


@takes_out
def remove_eye_artifacts(
    data: ArrayLike,
    fs: float,
    names: Sequence[str] | None = None,
    *,
    eog: str | Sequence[str] | None = None,
    types: Sequence[str] | None = None,
    exclude: Collection[str | int] = (),
    positions: Positions = None,
    threshold: float = 0.4,
    remove: str | Collection[str] = "eyes",
    iclabel: bool = False,
    rng: Any = None,
    out: Any = None,
    max_memory: float | None = None,
    precision: Precision = None,
    progress: bool | None = None,
) -> EyeCleaning:
    """Remove blinks and eye movements from EEG or MEG, by extended infomax ICA.

    The components are fitted on at most ten minutes, spread over the recording and high-passed at
    1 Hz. One is removed if it correlates with the eye signals, comes in slow bursts, and is
    strongest near the eyes. The data itself is not filtered, and each channel keeps its offset.

    Parameters
    ----------
    data : array-like, shape (channels, samples)
        In any unit and with any reference, in memory or on disk. It takes 8 EEG or MEG channels
        and 20 s without a gap. Other kinds of channel, the EOG too, are passed on as they are.
    fs
        Sampling rate in Hz.
    names
        Channel names, which give the places of 10-05 electrodes.
    eog
        The names of the channels that show the eyes. By default they are those of type EOG,
        together with a vertical and a horizontal signal derived from the frontal channels.
    types
        For each channel, as in `finn.io.Recording`. By default the names tell.
    exclude
        Names or indices of bad channels. They take no part, and are passed on as they are.
    positions
        For other caps than the 10-05 system, as in `finn.visualization.topoplot`.
    threshold
        The least correlation with the eye signals for which a component is removed.
    remove
        Any of ``"eyes"``, ``"heart"`` and ``"muscle"``, all from one decomposition. The last two
        take a rate of 100 Hz. A channel of type ECG tells the beats, but none is needed.
    iclabel
        Remove what ICLabel gives a probability of 0.8 or more for one of those, unless an EOG or
        ECG channel records it. That takes EEG with positions, and the extra ``iclabel``.
    rng
        A seed or a generator, for the samples with which ICA starts. By default it is the
        seed 0, so that a call can be repeated.
    out, max_memory, precision, progress
        As in `finn.filters.apply_fir`.

    Returns
    -------
    EyeCleaning
        With the cleaned `data`, the indices of the `removed` components, and the `patterns` and
        `scores` of all. `finn.visualization.plot_eye_components` draws it.

    Examples
    --------
    >>> import numpy as np
    >>> from finn.artifacts import remove_eye_artifacts
    >>> names = ["Fp1", "Fp2", "F7", "F8", "C3", "C4", "O1", "O2"]
    >>> data = np.random.default_rng(0).standard_normal((8, 6000))
    >>> blinks = np.tile(np.pad(np.hanning(30), 135), 20)
    >>> data += np.outer([30, 30, 12, 12, 3, 3, 1, 1], blinks)
    >>> cleaning = remove_eye_artifacts(data, 100, names)
    >>> cleaning.removed, bool(cleaning.data[0].std() < 1.5)
    (array([0]), True)
    """
    source, fs = checked_recording(data, fs)
    sensors = EyeSensors.checked(
        names_for(data, names), source.n_rows, eog, types, exclude, positions
    )
    how = _checked_options(sensors, positions, threshold, remove, iclabel, rng)
    dtype = compute_dtype(source.array.dtype, precision)
    blocks = spans(source.n_samples, budget(max_memory) // (_BYTES_PER_SAMPLE * source.n_rows))
    rows = next(source.row_groups(source.n_rows))
    with open_output(out, tuple(source.array.shape), dtype, source) as target:
        components, offsets = fit_components(source, fs, sensors, eog is None, *how)
        with Progress(len(blocks), "Eyes", progress, "block") as bar:
            for span in blocks:
                block = source.read(rows, span.start, span.stop).astype(dtype)
                subtract_components(components, block, offsets)
                target.write(rows, span.start, block)
                bar.advance()
    return EyeCleaning(**vars(components), data=target.array)


def fit_eye_artifacts(
    data: ArrayLike,
    fs: float,
    names: Sequence[str] | None = None,
    *,
    eog: str | Sequence[str] | None = None,
    types: Sequence[str] | None = None,
    exclude: Collection[str | int] = (),
    positions: Positions = None,
    threshold: float = 0.4,
    remove: str | Collection[str] = "eyes",
    iclabel: bool = False,
    rng: Any = None,
) -> EyeComponents:
    """Find the eye components as `remove_eye_artifacts` does, to remove them later.

    Parameters
    ----------
    data : array-like, shape (channels, samples)
        In memory or on disk. At most ten minutes of it are read.
    fs, names, eog, types, exclude, positions, threshold, remove, iclabel, rng
        As in `remove_eye_artifacts`.

    Returns
    -------
    EyeComponents
        Its `apply` cleans any block or epochs of the recording. `finn.io.save` can store it.

    Examples
    --------
    >>> import numpy as np
    >>> from finn.artifacts import fit_eye_artifacts
    >>> names = ["Fp1", "Fp2", "F7", "F8", "C3", "C4", "O1", "O2"]
    >>> data = np.random.default_rng(0).standard_normal((8, 6000))
    >>> blinks = np.tile(np.pad(np.hanning(30), 135), 20)
    >>> data += np.outer([30, 30, 12, 12, 3, 3, 1, 1], blinks)
    >>> eyes = fit_eye_artifacts(data, 100, names)
    >>> bool(eyes.apply(data[:, :300])[0].max() < 5)
    True
    """
    source, fs = checked_recording(data, fs)
    sensors = EyeSensors.checked(
        names_for(data, names), source.n_rows, eog, types, exclude, positions
    )
    how = _checked_options(sensors, positions, threshold, remove, iclabel, rng)
    return fit_components(source, fs, sensors, eog is None, *how)[0]


def _checked_options(
    sensors: EyeSensors,
    positions: Positions,
    threshold: float,
    remove: Any,
    iclabel: bool,
    rng: Any,
) -> tuple[float, np.random.Generator, list[str], Array | None]:
    """The threshold, generator, origins to remove and ICLabel's places, for `fit_components`."""
    threshold = checks.fraction("threshold", threshold)
    generator, places = checks.generator(0 if rng is None else rng), None
    origins = [checks.choice("remove", each, ORIGINS) for each in as_list(remove) or [remove]]
    if iclabel:
        require_iclabel()
        if (places := resolve_positions(sensors.names, positions)).shape[1] != 3:
            raise ValueError("ICLabel needs positions in three dimensions.")
    return threshold, generator, origins, places
