"""Finding the channels into which a unit's spikes leak, and cutting the spikes out of them."""

import math
from collections.abc import Iterator, Mapping
from typing import Any, TypeAlias

import numpy as np

from finn.core import checks
from finn.core.errors import listing
from finn.core.memory import require_memory
from finn.core.types import Array
from finn.electrodes.names import find_channel
from finn.spikes._average import mean_windows
from finn.spikes._inputs import SpikesAndField

Electrodes: TypeAlias = Mapping[Any, Any] | None

# In seconds: what is cut before and after a spike, and the flanks that its bend is compared with.
_BEFORE, _AFTER, _FLANK = 0.002, 0.004, 0.012
_FEWEST_IN_A_FLANK = 8
_OVER_THE_FLANKS = 5


def leaking_pairs(given: SpikesAndField, electrodes: Electrodes, progress: bool | None) -> Array:
    """A mask of (units, channels): those that `electrodes` lists, or else those with a spike."""
    if electrodes is None:
        return _shows_a_spike(given, progress)
    if not isinstance(electrodes, Mapping):
        raise TypeError(f"electrodes must be {{unit: channel or channels}}, got {electrodes!r}.")
    mask = np.zeros(given.shape, bool)
    for unit, channels in electrodes.items():
        if unit not in given.units:
            known = listing(map(repr, given.units))
            raise ValueError(f"electrodes has the unit {unit!r}, but spikes has {known}.")
        for channel in channels if np.ndim(channels) else [channels]:
            if isinstance(channel, str) and given.names is not None:
                channel = find_channel(channel, given.names, "electrodes")
            mask[given.units.index(unit), checks.indices("electrodes", channel, len(mask.T))] = True
    return mask


def _extent(fs: float) -> tuple[int, int]:
    return math.ceil(_BEFORE * fs), math.ceil(_AFTER * fs)


def _shows_a_spike(given: SpikesAndField, progress: bool | None) -> Array:
    """A (units, channels) mask of the spike-triggered averages that show the spike's waveform.

    Those curve far more at the spike than beside it. A rhythm that the unit locks to does not.
    """
    before, after = _extent(given.fs)
    flank = max(_FEWEST_IN_A_FLANK, round(_FLANK * given.fs))
    means, _ = mean_windows(given, -before - flank - 1, after + flank + 2, progress)
    bends = np.abs(np.diff(means, 2))
    beside = np.concatenate([bends[..., :flank], bends[..., -flank:]], axis=-1)
    usual = np.sqrt(np.mean(beside**2, axis=-1))
    return bends[..., flank:-flank].max(axis=-1) > _OVER_THE_FLANKS * usual


def without_leaks(given: SpikesAndField, mask: Array) -> Iterator[tuple[int, int, SpikesAndField]]:
    """Yield each masked (unit, channel, field), with the unit's spikes interpolated out of it."""
    n, (before, after) = given.source.n_samples, _extent(given.fs)
    for channel in np.flatnonzero(mask.any(axis=0)).tolist():
        require_memory(24 * n, "Cutting spikes out holds a whole channel: downsample it first.")
        row = given.read(slice(channel, channel + 1), 0, n)[0]
        for unit in np.flatnonzero(mask[:, channel]).tolist():
            is_cut, samples = np.zeros(n, bool), row.astype(given.dtype)
            nearest = np.rint(given.places[unit]).astype(int)
            for lag in range(-before, after + 1):
                is_cut[np.clip(nearest + lag, 0, n - 1)] = True
            is_present = np.isfinite(samples)
            cut = np.flatnonzero(is_cut & is_present)
            ends = np.flatnonzero(~is_cut & is_present & (np.roll(is_cut, 1) | np.roll(is_cut, -1)))
            samples[cut] = np.interp(cut, ends, samples[ends]) if len(ends) else np.nan
            yield unit, channel, given.one_pair(unit, samples)
