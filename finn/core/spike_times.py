"""Checking spike times against the recording that they go with."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from finn.core.arrays import real_array_like
from finn.core.errors import warn
from finn.core.types import Array, ArrayLike


def spike_samples(spikes: Mapping[Any, ArrayLike], n: int, fs: float) -> tuple[list[Array], Array]:
    """Each unit's spikes within `n` samples, and how many it had in all.

    They ascend, and are in samples and their fractions.
    """
    if not isinstance(spikes, Mapping):
        raise TypeError(
            f"spikes must be {{unit: times in seconds}}, got {type(spikes).__name__}. For one "
            "unit, pass {'unit': times}."
        )
    if not spikes:
        raise ValueError("spikes has no units.")
    times = [_checked_times(unit, each) for unit, each in spikes.items()]
    places = [fs * t[slice(*np.searchsorted(t, [0, n / fs]))] for t in times]
    _check_the_clock(times, sum(map(len, places)), n / fs)
    counts = np.array([len(each) for each in times])
    return [np.minimum(each, n - 1, out=each) for each in places], counts


def _checked_times(unit: Any, times: ArrayLike) -> Array:
    name = f"spikes[{unit!r}]"
    if hasattr(times, "rescale"):  # Neo's spike trains bring their own unit
        times = times.rescale("s").magnitude
    given = np.asarray(real_array_like(times, name))
    if sum(size > 1 for size in given.shape) > 1:  # a column, as MATLAB saves it, is fine
        raise ValueError(f"{name} must be a list of times in seconds, got shape {given.shape}.")
    values = given.astype(float, copy=False).ravel()
    if not np.isfinite(values).all():
        raise ValueError(f"{name} has times that are NaN or infinite. Remove them.")
    if given.dtype == bool or (len(values) > 20 and 2 * np.count_nonzero(values) < len(values)):
        raise ValueError(
            f"{name} looks like a count for each sample, but must be times in seconds. Pass "
            "np.repeat(np.arange(len(counts)), counts) / fs."
        )
    return values if (values[1:] >= values[:-1]).all() else np.sort(values)


def _check_the_clock(times: list[Array], n_inside: int, duration: float) -> None:
    """Refuse times that are plainly not seconds from the recording's start."""
    if 2 * n_inside >= (total := sum(map(len, times))):
        return
    every = np.concatenate(times)
    facts = (
        f"Of {total:,} spikes, {total - n_inside:,} lie outside the recording's {duration:g} s: "
        f"they run from {every.min():g} to {every.max():g}."
    )
    if (every == np.rint(every)).all() and every.max() > duration:
        raise ValueError(
            f"{facts} They are whole numbers, so they look like samples or milliseconds. Divide "
            "them by the rate at which they were counted, to get seconds."
        )
    if 0.25 < every.max() / 1000 / duration < 1.1:
        raise ValueError(f"{facts} They look like milliseconds. Divide them by 1000.")
    if not n_inside:
        raise ValueError(f"{facts} Give them in seconds from the first sample of data.")
    warn(f"{facts} Those were left out. Times must be seconds from the first sample of data.")
