"""Rebuilding bad channels from their neighbours."""

from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Any, Literal

import numpy as np

from finn.artifacts._verdict import BadChannels
from finn.core import checks
from finn.core.arrays import finite_mean
from finn.core.errors import listing
from finn.core.mixing import mix_channels
from finn.core.output import takes_out
from finn.core.types import Array, ArrayLike, Precision
from finn.electrodes.labelled import unpack_channels
from finn.electrodes.names import as_list, channel_indices, electrode_key, electrode_keys
from finn.electrodes.neighbors import neighbors_of
from finn.electrodes.positions import Positions, is_placed, resolve_positions
from finn.electrodes.spline import spline_through


@takes_out
def restore_channels(
    data: ArrayLike,
    names: Sequence[str] | None,
    bad: Collection[int | str] | BadChannels,
    *,
    method: Literal["neighbors", "spline"] = "neighbors",
    neighbors: Mapping[Any, Collection[int | str]] | None = None,
    positions: Positions = None,
    out: Any = None,
    max_memory: float | None = None,
    precision: Precision = None,
) -> Any:
    """Replace each bad channel by the mean of its good neighbours (Scherer et al. 2022).

    The channel with most good neighbours goes first, and then counts as good. A restored channel
    is a mixture of its neighbours: do not measure its connectivity.

    Parameters
    ----------
    data : array-like, shape (..., channels, samples)
        Nothing of a bad channel is used. Where a good one has a gap, the others stand in.
    names
        One for each channel, or None for the labels of `data`. Names of the 10-05 system are known
        in any spelling.
    bad
        Indices, names, a mask, or the result of `find_bad_channels` for these same channels.
    method
        ``"neighbors"``, or ``"spline"`` for a spherical spline through all good channels that
        have a position (Perrin et al. 1989).
    neighbors
        For each bad channel, its neighbours, by name or index; absent names are skipped. By
        default, the near channels with no other electrode in between.
    positions
        In place of the 10-05 system's: an MNE montage, its name or a file; an array
        (channels, 2 or 3); or coordinates by name.
    out, max_memory, precision
        As in `finn.filters.apply_fir`.

    Returns
    -------
    ndarray
        A copy of `data` with the bad channels replaced.

    Examples
    --------
    >>> import numpy as np
    >>> from finn.artifacts import restore_channels
    >>> restore_channels([[1, 1], [np.nan, 99], [3, 5]], ["C3", "Cz", "C4"], ["Cz"])
    array([[1., 1.],
           [2., 3.],
           [3., 5.]])
    """
    channels = unpack_channels(data, names)
    array, labels = channels.array, channels.labels
    checks.choice("method", method, ("neighbors", "spline"))
    listed = _judged_bad(bad, labels) if isinstance(bad, BadChannels) else bad
    broken = channel_indices("bad", listed, labels, "The bad channel")
    if method == "spline":
        if neighbors is not None:
            raise ValueError("method='spline' uses all placed channels, so it takes no neighbors=.")
        places = _places(broken, labels, positions)
        sources = np.setdiff1d(np.flatnonzero(is_placed(places)), broken)
        restore = _by_spline(broken, sources, labels, places)
    else:
        if neighbors is None:
            places = _places(broken, labels, positions)
            nearby = {channel: neighbors_of(channel, places) for channel in broken}
        else:
            nearby = _given_neighbors(broken, labels, neighbors)
        sources = np.array(sorted(set().union(*nearby.values()) - set(broken)), int)
        restore = _by_neighbors(nearby, labels)
    return mix_channels(
        array, restore, stand_ins=sources, out=out, max_memory=max_memory, precision=precision
    )


def _by_spline(
    bad: list[int], good: Array, labels: list[str], places: Array
) -> Callable[[Array], Array]:
    if bad and not good.size:
        raise ValueError(
            f"Cannot restore {listing((labels[c] for c in bad), len(labels))}: "
            "no good channel has a position."
        )

    def restore(block: Array) -> Array:
        if bad:
            block[:, bad] = spline_through(places).potential(block, good, np.array(bad))
        return block

    return restore


def _by_neighbors(nearby: Mapping[int, list[int]], labels: list[str]) -> Callable[[Array], Array]:
    steps = _steps(nearby, labels)

    def restore(block: Array) -> Array:
        for channel, sources in steps.items():
            block[:, channel] = finite_mean(block[:, sources], axis=1)
        return block

    return restore


def _judged_bad(found: BadChannels, labels: list[str]) -> Array:
    """The bad channels' indices. Other channels or another order are refused, but not new names."""
    then, now = electrode_keys(found.names), electrode_keys(labels)
    was_named = found.names != tuple(map(str, range(len(then))))
    moved = (old != new and new in then for old, new in zip(then, now, strict=True))
    if len(then) != len(now) or (was_named and any(moved)):
        raise ValueError(
            f"bad was found in the channels {listing(found.names)}, but names has "
            f"{listing(labels)}. Pass the names of the bad channels instead."
        )
    return found.bad


def _steps(nearby: Mapping[int, list[int]], labels: list[str]) -> dict[int, list[int]]:
    """The channels that each bad one is averaged from, in the order of restoration."""
    steps, waiting, keys = {}, set(nearby), electrode_keys(labels)
    while waiting:
        sources = {channel: sorted(set(nearby[channel]) - waiting) for channel in sorted(waiting)}
        # Ties go by name, so that the order of the channels does not change the result.
        channel = min(sources, key=lambda c: (-len(sources[c]), keys[c]))
        if not sources[channel]:
            raise ValueError(
                f"Cannot restore {listing((labels[c] for c in sources), len(labels))}: "
                "no chain of neighbours leads to a good channel."
            )
        steps[channel] = sources[channel]
        waiting.remove(channel)
    return steps


def _places(bad: list[int], labels: list[str], positions: Positions) -> Array:
    places = resolve_positions(labels, positions)
    if unplaced := [labels[channel] for channel in bad if not is_placed(places)[channel]]:
        raise ValueError(
            f"Cannot restore {listing(unplaced, len(labels))}: no position is known. "
            "Pass positions= or neighbors=."
        )
    return places


def _given_neighbors(bad: list[int], labels: list[str], neighbors: Any) -> dict[int, list[int]]:
    if not isinstance(neighbors, Mapping):
        raise TypeError(
            f"neighbors must map channels to lists of channels, got {type(neighbors).__name__}."
        )
    present = {*map(electrode_key, labels), *electrode_keys(labels)}

    def indices(channels: Any) -> list[int]:
        known = [
            c for c in as_list(channels) if not isinstance(c, str) or electrode_key(c) in present
        ]
        return channel_indices("neighbors", known, labels, "The neighbour")

    given = {channel: indices(near) for key, near in neighbors.items() for channel in indices(key)}
    return {channel: given.get(channel, []) for channel in bad}
