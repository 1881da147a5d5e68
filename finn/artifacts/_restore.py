"""Rebuilding bad channels from their neighbours."""

import functools
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from typing import Any, Literal

import numpy as np

from finn.artifacts._spline import Spline
from finn.artifacts._verdict import BadChannels
from finn.core import checks
from finn.core.arrays import compute_dtype, finite_mean, multichannel
from finn.core.errors import listing
from finn.core.memory import budget
from finn.core.output import open_output, takes_out
from finn.core.signal import Signal
from finn.core.threads import spans
from finn.core.types import Array, ArrayLike, Precision
from finn.electrodes.names import checked_names, electrode_key, find_channel
from finn.electrodes.neighbors import neighbors_of
from finn.electrodes.positions import Positions, is_placed, resolve_positions

# A block as read, as computed, and the copies that a spline works on.
_BYTES_PER_SAMPLE = 40


@takes_out
def restore_channels(
    data: ArrayLike,
    names: Sequence[str],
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
        One for each channel. Names of the 10-05 system are known in any spelling.
    bad
        Indices, names, a mask, or the result of `find_bad_channels` for these same channels.
    method
        ``"neighbors"``, or ``"spline"`` for a spherical spline through all good channels that
        have a position (Perrin et al. 1989).
    neighbors
        For each bad channel, its neighbours, by name or index; absent names are skipped. By
        default, the channels with no other electrode in between.
    positions
        An array (channels, 2 or 3), or coordinates by name, in place of the 10-05 system's.
    out, max_memory, precision
        As in `finn.filters.apply_fir`.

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
    source = Signal(multichannel(data))
    labels = checked_names(names, source.row_shape[-1])
    checks.choice("method", method, ("neighbors", "spline"))
    listed = _listed(_judged_bad(bad, labels) if isinstance(bad, BadChannels) else bad)
    broken = _indices("bad", listed, labels, "The bad channel")
    restore: Callable[[Array], None]
    if method == "spline":
        if neighbors is not None:
            raise ValueError("method='spline' uses all placed channels, so it takes no neighbors=.")
        restore = Spline(broken, labels, _places(broken, labels, positions)).restore
    else:
        if neighbors is None:
            places = _places(broken, labels, positions)
            nearby = {channel: neighbors_of(channel, places) for channel in broken}
        else:
            nearby = _given_neighbors(broken, labels, neighbors)
        restore = functools.partial(_average, _steps(nearby, labels))

    dtype = compute_dtype(source.array.dtype, precision)
    length = budget(max_memory) // (_BYTES_PER_SAMPLE * source.n_rows)
    rows = next(source.row_groups(source.n_rows))
    with open_output(out, tuple(source.array.shape), dtype, source) as target:
        for span in spans(source.n_samples, length):
            block = source.read(rows, span.start, span.stop).astype(dtype)
            restore(block.reshape(*rows.shape, -1))
            target.write(rows, span.start, block)
    return target.array


def _judged_bad(found: BadChannels, labels: list[str]) -> Array:
    """Its indices, which hold only for the same channels in the same order. Renaming is fine."""
    then, now = ([electrode_key(name) for name in names] for names in (found.names, labels))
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
    steps, waiting = {}, set(nearby)
    while waiting:
        sources = {channel: sorted(set(nearby[channel]) - waiting) for channel in sorted(waiting)}
        # Ties go by name, so that the order of the channels does not change the result.
        channel = min(sources, key=lambda c: (-len(sources[c]), electrode_key(labels[c])))
        if not sources[channel]:
            raise ValueError(
                f"Cannot restore {listing((labels[c] for c in sources), len(labels))}: "
                "no chain of neighbours leads to a good channel."
            )
        steps[channel] = sources[channel]
        waiting.remove(channel)
    return steps


def _average(steps: Mapping[int, list[int]], block: Array) -> None:
    for channel, sources in steps.items():
        block[..., channel, :] = finite_mean(block[..., sources, :], axis=-2)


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
    present = set(map(electrode_key, labels))

    def indices(channels: Any) -> list[int]:
        known = (
            c for c in _listed(channels) if not isinstance(c, str) or electrode_key(c) in present
        )
        return _indices("neighbors", known, labels, "The neighbour")

    given = {channel: indices(near) for key, near in neighbors.items() for channel in indices(key)}
    return {channel: given.get(channel, []) for channel in bad}


def _listed(channels: Any) -> list[Any]:
    return list(channels) if np.iterable(channels) and not isinstance(channels, str) else [channels]


def _indices(argument: str, channels: Iterable[Any], labels: list[str], role: str) -> list[int]:
    numbered = [find_channel(c, labels, role) if isinstance(c, str) else c for c in channels]
    return checks.indices(argument, numbered, len(labels))
