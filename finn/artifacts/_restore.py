"""Rebuilding bad channels from their neighbours."""

from collections.abc import Collection, Mapping, Sequence
from typing import Any, Literal

import numpy as np

from finn.core import checks
from finn.core.arrays import finite_mean, float_copy, multichannel
from finn.core.errors import listing
from finn.core.types import Array, ArrayLike, Precision
from finn.electrodes.names import checked_names, electrode_key, find_channel
from finn.electrodes.neighbors import neighbors_of
from finn.electrodes.positions import Positions, is_placed, resolve_positions


def restore_channels(
    data: ArrayLike,
    names: Sequence[str],
    bad: Collection[int | str],
    *,
    method: Literal["neighbors"] = "neighbors",
    neighbors: Mapping[str, Collection[str]] | None = None,
    positions: Positions = None,
    precision: Precision = None,
) -> Array:
    """Replace each bad channel by the mean of its good neighbours (Scherer et al. 2022).

    The channel with most good neighbours goes first, and then counts as good. A restored channel
    is a mixture of its neighbours: do not measure its connectivity.

    Parameters
    ----------
    data : array-like, shape (..., channels, samples)
        Nothing of a bad channel is used. Where a neighbour has a gap, the others are averaged.
    names
        One for each channel. Names of the 10-05 system are known in any spelling.
    bad
        Indices or names.
    method
        ``"neighbors"``.
    neighbors
        For each bad channel's name, the names of its neighbours; absent ones are skipped. By
        default, the channels with no other electrode in between.
    positions
        Where to find default neighbours: an array (channels, 2 or 3), or coordinates by name.
    precision
        ``"single"`` or ``"double"``. By default float32 stays float32 and all else is float64.

    Returns
    -------
    ndarray
        A copy of `data` with the bad channels replaced.

    Examples
    --------
    >>> restore_channels([[1, 1], [np.nan, 99], [3, 5]], ["C3", "Cz", "C4"], ["Cz"])
    array([[1., 1.],
           [2., 3.],
           [3., 5.]])
    """
    array = multichannel(data)
    labels = checked_names(names, array.shape[-2])
    checks.choice("method", method, ("neighbors",))
    waiting = _bad_indices(bad, labels)
    if neighbors is None:
        nearby = _neighbors_by_position(waiting, labels, positions)
    else:
        nearby = _given_neighbors(waiting, labels, neighbors)

    result = float_copy(array, precision)
    while waiting:
        sources = {channel: sorted(set(nearby[channel]) - set(waiting)) for channel in waiting}
        # Ties go by name, so that the order of the channels does not change the result.
        channel = min(waiting, key=lambda c: (-len(sources[c]), electrode_key(labels[c])))
        if not sources[channel]:
            raise ValueError(
                f"Cannot restore {listing(labels[c] for c in waiting)}: no chain of neighbours "
                "leads to a good channel."
            )
        result[..., channel, :] = finite_mean(result[..., sources[channel], :], axis=-2)
        waiting.remove(channel)
    return result


def _bad_indices(bad: Any, labels: list[str]) -> list[int]:
    entries = list(bad) if isinstance(bad, Collection) and not isinstance(bad, str) else [bad]
    numbered = [
        find_channel(entry, labels, "The bad channel") if isinstance(entry, str) else entry
        for entry in entries
    ]
    return checks.indices("bad", numbered, len(labels))


def _neighbors_by_position(
    bad: list[int], labels: list[str], positions: Positions
) -> dict[int, list[int]]:
    places = resolve_positions(labels, positions)
    if unplaced := [labels[c] for c in np.compress(~is_placed(places)[bad], bad).astype(int)]:
        raise ValueError(
            f"Cannot restore {listing(unplaced)}: no position is known. "
            "Pass positions= or neighbors=."
        )
    return {channel: neighbors_of(channel, places) for channel in bad}


def _given_neighbors(
    bad: list[int], labels: list[str], neighbors: Mapping[str, Collection[str]]
) -> dict[int, list[int]]:
    if not isinstance(neighbors, Mapping) or not all(isinstance(key, str) for key in neighbors):
        raise TypeError("neighbors must map each channel's name to a list of names.")
    present = set(map(electrode_key, labels))

    def indices(names: Collection[str]) -> list[int]:
        listed = [names] if isinstance(names, str) else names
        known = (name for name in listed if electrode_key(name) in present)
        return [find_channel(name, labels, "The neighbour") for name in known]

    given = {
        channel: indices(near) for name, near in neighbors.items() for channel in indices(name)
    }
    return {channel: given.get(channel, []) for channel in bad}
