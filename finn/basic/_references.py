"""References that all channels share: their average, or chosen channels."""

from collections.abc import Collection, Sequence
from typing import Any, NamedTuple

import numpy as np

from finn.core import checks
from finn.core.arrays import finite_mean
from finn.core.errors import listing, warn
from finn.core.mixing import as_index, mix_channels
from finn.core.output import takes_out
from finn.core.types import Array, ArrayLike, Precision
from finn.electrodes.kinds import POTENTIALS, channel_kinds, checked_types, possible_electrodes
from finn.electrodes.labelled import unpack_channels
from finn.electrodes.names import (
    BIPOLAR,
    as_list,
    channel_indices,
    electrode_key,
    electrode_keys,
    parse_labels,
    references,
)


@takes_out
def common_average_reference(
    data: ArrayLike,
    *,
    exclude: Collection[int | str] = (),
    names: Sequence[str] | None = None,
    types: Sequence[str] | None = None,
    out: Any = None,
    max_memory: float | None = None,
    precision: Precision = None,
) -> Any:
    """Subtract the mean over channels from every channel.

    The average is a neutral reference only for about 64 or more channels spread evenly over the
    head. With fewer, it copies strong sources into every channel.

    Parameters
    ----------
    data : array-like, shape (..., channels, samples)
        A channel's gap stays its own: there the other channels stand in for it, at its offset.
        MNE's Epochs bring their names, types and bad channels, and a DataFrame or DataArray its
        names.
    exclude
        Channels to leave out of the mean, such as ``BadChannels.bad``: indices, a mask, or with
        `names` their names. They are still re-referenced.
    names, types
        One for each channel. With either, scalp, cortical and depth channels each lose the mean
        of their own kind, and all others (EOG, ECG, MEG, triggers, spare inputs) stay as they are.
        A bipolar montage is refused, and so are mixed references ("C3-M2", "C4-M1") unless a
        channel ("M1-M2") gives their difference. With neither, every row counts.
    out, max_memory, precision
        As in `finn.filters.apply_fir`.

    Returns
    -------
    ndarray
        With the shape and unit of `data`.

    Examples
    --------
    >>> from finn.basic import common_average_reference
    >>> common_average_reference([[1, 2], [3, 6], [100, 100]], exclude=[2])
    array([[-1., -2.],
           [ 1.,  2.],
           [98., 96.]])
    >>> common_average_reference([[1, 2], [3, 6], [100, 100]], names=["C3", "C4", "ECG"])
    array([[ -1.,  -2.],
           [  1.,   2.],
           [100., 100.]])
    """
    array, labels, types, marked = unpack_channels(data, names, types)
    count = array.shape[-2]
    if labels is None:
        left_out = checks.indices("exclude", exclude, count)
        kinds = np.array(checked_types(types, None, count))
    else:
        left_out = marked + channel_indices("exclude", exclude, labels, "The excluded channel")
        kinds = np.array(channel_kinds(labels, types))
    shared = [
        one_reference(labels, kinds == kind, "averaged", left_out)
        for kind in POTENTIALS
        if labels and kind in kinds
    ]
    groups = _averaged_groups(kinds, left_out)

    def subtract(block: Array) -> Array:
        for reference in shared:
            reference.apply(block)
        for rows, good in groups:
            block[:, rows] -= _mean_across_gaps(block[:, good])
        return block

    averaged = np.setdiff1d(np.flatnonzero(np.isin(kinds, POTENTIALS)), left_out)
    return mix_channels(
        array, subtract, stand_ins=averaged, out=out, max_memory=max_memory, precision=precision
    )


@takes_out
def rereference(
    data: ArrayLike,
    names: Sequence[str] | None,
    to: str | int | Collection[str | int],
    *,
    types: Sequence[str] | None = None,
    out: Any = None,
    max_memory: float | None = None,
    precision: Precision = None,
) -> Any:
    """Subtract one channel, or the mean of several, from the electrodes on and in the head.

    Parameters
    ----------
    data : array-like, shape (..., channels, samples)
        A gap in any channel of `to` becomes a gap in all that are re-referenced, since the rest of
        `to` would be another reference.
    names
        One for each channel. What `common_average_reference` refuses is refused here too.
    to
        The new reference, by name or index: ``"Cz"`` or ``["M1", "M2"]``. Where the labels state
        the old reference, as ``"Fp1-M1"`` does, it may be named too, and counts as zeros.
    types
        One for each channel; by default the names tell. EOG, ECG, EMG, MEG, triggers and spare
        inputs stay as they are, unless they are in `to`.
    out, max_memory, precision
        As in `finn.filters.apply_fir`.

    Returns
    -------
    ndarray
        With the shape and unit of `data`. A single reference channel is now all zeros.

    Examples
    --------
    >>> from finn.basic import rereference
    >>> rereference([[5, 5], [1, 2], [3, 6]], ["Cz", "M1", "M2"], ["M1", "M2"])
    array([[ 3.,  1.],
           [-1., -2.],
           [ 1.,  2.]])
    """
    channels = unpack_channels(data, names, types)
    array, labels, types = channels.array, channels.labels, channels.types
    kinds = np.array(channel_kinds(labels, types))
    changed = possible_electrodes(labels, types)
    shared = one_reference(labels, np.isin(kinds, POTENTIALS), "re-referenced")
    sources, n_named = _new_reference(to, labels, shared.name)
    if unfit := [labels[row] for row in sources if kinds[row] in ("stim", "mag", "grad")]:
        raise ValueError(f"to must name electrodes, but {listing(unfit)} records no voltage.")
    if not changed.any():  # such as an array on a muscle
        changed = np.isin(kinds, kinds[sources])
    changed[sources] = True
    rows = as_index(np.flatnonzero(changed))

    def subtract(block: Array) -> Array:
        shared.apply(block)
        reference = block[:, sources].sum(axis=1, keepdims=True, dtype=float) / n_named
        block[:, rows] -= np.where(np.isfinite(reference), reference, np.nan).astype(block.dtype)
        return block

    return mix_channels(array, subtract, out=out, max_memory=max_memory, precision=precision)


def _averaged_groups(
    kinds: Array, left_out: list[int]
) -> list[tuple[Array | slice, Array | slice]]:
    """For each kind of electrode, its channels and those of them that enter its mean."""
    groups, lonely = [], []
    for kind in (kind for kind in POTENTIALS if kind in kinds):
        rows = np.flatnonzero(kinds == kind)
        good = np.setdiff1d(rows, left_out)
        if len(good) >= 2:
            groups.append((as_index(rows), as_index(good)))
        elif len(rows) == 1:
            lonely.append(f"there is only one {kind} channel")
        else:
            lonely.append(f"exclude leaves {len(good)} of {len(rows)} {kind} channels")
    if not groups:
        cause = " and ".join(lonely) or f"the channels are all {listing(dict.fromkeys(kinds))}"
        raise ValueError(f"The mean needs 2 scalp, cortical or depth channels, but {cause}.")
    if lonely:
        warn(f"A kind of channel keeps its reference, as {' and '.join(lonely)}.")
    return groups


def _mean_across_gaps(block: Array) -> Array:
    """As `finite_mean` over channels, and much faster where there is no gap."""
    mean = block.mean(axis=1, dtype=float).astype(block.dtype)
    if not np.isfinite(mean).all():
        mean = finite_mean(block, axis=1)
    return mean[:, None]


def _new_reference(to: Any, labels: list[str], old: str | None) -> tuple[list[int], int]:
    """The rows of the new reference, and how many electrodes it averages, the old one included."""
    named = as_list(to)
    absent = {electrode_key(old)} - set(electrode_keys(labels)) if old else set()
    recorded = [n for n in named if not (isinstance(n, str) and electrode_key(n) in absent)]
    if not named:
        raise ValueError("to names no channel; pass one or more, such as ['M1', 'M2'].")
    if recorded == ["average"] and "average" not in labels:
        raise ValueError("to must name channels; for the average, call common_average_reference.")
    rows = channel_indices("to", recorded, labels, "The reference")
    return rows, len(rows) + (len(recorded) < len(named))


def refuse_bipolar(labels: list[str], concerned: Array, treated: str) -> None:
    stated = references(labels)
    if derived := [labels[row] for row in np.flatnonzero(concerned) if stated[row] == BIPOLAR]:
        raise ValueError(
            f"A bipolar montage ({listing(derived, 4)}) cannot be {treated}, as its channels "
            "share no reference. Use it as it is, or export the recording against one reference."
        )


class SharedReference(NamedTuple):
    """The common reference that the labels state, and how to bring other channels to it."""

    name: str | None
    links: Sequence[tuple[list[int], int]] = ()
    """Rows, and the row that holds their own reference against this one."""

    def apply(self, block: Array) -> None:
        for rows, link in self.links:
            block[:, rows] += block[:, [link]]


def one_reference(
    labels: list[str], concerned: Array, treated: str, unusable: Collection[int] = ()
) -> SharedReference:
    """The reference to which all `concerned` channels can be brought, or a refusal."""
    refuse_bipolar(labels, concerned, treated)
    stated, parsed = references(labels), parse_labels(labels)
    rows: dict[str, list[int]] = {}
    for row in np.flatnonzero(concerned).tolist():
        if reference := stated[row]:
            rows.setdefault(reference, []).append(row)
    if not rows:
        return SharedReference(None)
    recorded = {
        (electrode_key(label.electrode), label.reference): row
        for row, label in enumerate(parsed)
        if row not in unusable
    }
    for name in rows:
        others = [(rows[other], (electrode_key(other), name)) for other in rows if other != name]
        if all(link in recorded for _, link in others):
            return SharedReference(name, [(own, recorded[link]) for own, link in others])
    raise ValueError(
        f"The channels {listing(labels[own[0]] for own in rows.values())} have different "
        f"references, and no good channel gives their difference, so they cannot be {treated}. "
        "Use them as they are, or export the recording against one reference."
    )
