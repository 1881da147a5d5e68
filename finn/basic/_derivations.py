"""Each channel against its neighbours: bipolar pairs and the surface Laplacian."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from finn.basic._references import SharedReference, one_reference, refuse_bipolar
from finn.core import checks
from finn.core.errors import listing, warn
from finn.core.mixing import as_index, mix_channels
from finn.core.output import takes_out
from finn.core.results import Axes, Labelled
from finn.core.types import Array, ArrayLike, Precision
from finn.electrodes.kinds import channel_kinds, checked_types, possible_electrodes
from finn.electrodes.labelled import unpack_channels
from finn.electrodes.leads import successive_contacts
from finn.electrodes.names import as_list, channel_indices, parse_labels
from finn.electrodes.positions import Positions, is_placed, resolve_positions, standard_positions
from finn.electrodes.spline import FEWEST_FOR_A_LAPLACIAN, spline_through

# A cap of 32, less two that lie on the mastoids or have failed.
_FEWEST_FOR_DETAIL = 30


@dataclass(frozen=True, eq=False)
class Derivation(Labelled):
    """Bipolar channels, as `bipolar` gives them.

    Attributes
    ----------
    data : array-like, shape (..., pairs, samples)
        Each pair's first channel less its second.
    names
        One for each pair, such as ``"LH1-LH2"``.
    pairs : ndarray, shape (pairs, 2)
        The indices of each pair's channels in the recording.
    """

    data: Any
    names: list[str]
    pairs: Array

    def _axes(self) -> Axes:
        return Axes({"data": "... channel sample"}, channel=self.names)


@takes_out
def bipolar(
    data: ArrayLike,
    names: Sequence[str] | None = None,
    *,
    pairs: Collection[Sequence[str | int]] | None = None,
    types: Sequence[str] | None = None,
    out: Any = None,
    max_memory: float | None = None,
    precision: Precision = None,
) -> Derivation:
    """Subtract from each contact the next one on its lead, which removes what both pick up.

    Parameters
    ----------
    data : array-like, shape (..., channels, samples)
        A gap reaches the pairs that its channel is in.
    names
        One for each channel: the lead and then the contact's number, as in ``"LH9"``, ``"RA'1"``
        or ``"LFP_RIGHT_0"``, in any order.
    pairs
        Pairs of names or indices, such as ``[("Fp1", "F7"), ("F7", "T7")]``. By default, contacts
        with successive numbers. These never cross leads or bridge a missing contact, and leave
        out a 10-05 cap, EOG, ECG, EMG, triggers and spare inputs.
    types
        One for each channel; by default the names tell.
    out, max_memory, precision
        As in `finn.filters.apply_fir`. `out` becomes the result's `data`.

    Returns
    -------
    Derivation
        With `data` of shape (..., pairs, samples), `names` and `pairs`.

    Examples
    --------
    >>> from finn.basic import bipolar
    >>> derived = bipolar([[1, 1], [5, 7], [2, 3], [0, 0]], ["LH10", "LH8", "LH9", "RH1"])
    >>> derived.names
    ['LH8-LH9', 'LH9-LH10']
    >>> derived.data
    array([[3., 4.],
           [1., 2.]])
    """
    channels = unpack_channels(data, names, types)
    array, labels, types = channels.array, channels.labels, channels.types
    is_electrode = possible_electrodes(labels, types)
    if pairs is None:
        refuse_bipolar(labels, is_electrode, "paired again")
        is_eeg = np.array(channel_kinds(labels, types)) == "eeg"
        on_scalp = is_eeg & is_placed(standard_positions(labels))
        chosen = np.array(successive_contacts(labels, is_electrode, on_scalp))
    else:
        chosen = _given_pairs(pairs, labels)
    parsed = parse_labels(labels)
    is_mixed = any(len({parsed[row].reference for row in pair} - {None}) > 1 for pair in chosen)
    is_paired = np.isin(np.arange(len(labels)), chosen)
    shared = one_reference(labels, is_paired, "paired") if is_mixed else SharedReference(None)

    sides = [as_index(rows) for rows in chosen.T]

    def subtract(block: Array) -> Array:
        shared.apply(block)
        return np.subtract(
            *(block[:, s] if isinstance(s, slice) else block.take(s, 1) for s in sides)
        )

    derived = mix_channels(
        array, subtract, n_outputs=len(chosen), out=out, max_memory=max_memory, precision=precision
    )
    titles = [f"{parsed[first].electrode}-{parsed[second].electrode}" for first, second in chosen]
    return Derivation(derived, titles, chosen)


@takes_out
def surface_laplacian(
    data: ArrayLike,
    names: Sequence[str] | None = None,
    *,
    positions: Positions = None,
    exclude: Collection[int | str] = (),
    types: Sequence[str] | None = None,
    head_radius: float = 0.095,
    out: Any = None,
    max_memory: float | None = None,
    precision: Precision = None,
) -> Any:
    """Estimate the current source density on the scalp, by spherical splines (Perrin et al. 1989).

    It is the same for any reference. It keeps what is local, and weakens what is deep or wide.

    Parameters
    ----------
    data : array-like, shape (..., channels, samples)
        A channel's gap stays its own: there the spline runs through the other channels.
    names
        One for each channel. Names of the 10-05 system are known in any spelling. A bipolar
        montage is refused, and so are electrodes that all lie on one line.
    positions
        In place of the 10-05 system's: an MNE montage, its name or a file; an array
        (channels, 2 or 3); or coordinates by name. Only their directions from the centre count.
    exclude
        Bad channels, as indices, names or a mask. They are not used, and become NaN.
    types
        One for each channel; by default the names tell. All but scalp EEG stay as they are.
    head_radius
        In metres. It only scales the result.
    out, max_memory, precision
        As in `finn.filters.apply_fir`.

    Returns
    -------
    ndarray
        With the shape of `data`, in its unit per square metre, and positive over a source.

    Warns
    -----
    FinnWarning
        With under 30 electrodes, and when a scalp channel has no position and so becomes NaN.

    Examples
    --------
    >>> import numpy as np
    >>> from finn.basic import surface_laplacian
    >>> rows = ["F", "FC", "C", "CP", "P"]
    >>> names = [row + place for row in rows for place in "531z246"]
    >>> data = np.zeros((35, 100))
    >>> data[names.index("C3")] = 1e-6
    >>> names[surface_laplacian(data, names)[:, 0].argmax()]
    'C3'
    """
    channels = unpack_channels(data, names, types)
    array, labels, types = channels.array, channels.labels, channels.types
    radius = checks.positive("head_radius", head_radius)
    places = resolve_positions(labels, positions)
    is_scalp = np.array(channel_kinds(labels, types)) == "eeg"
    if positions is not None:  # they vouch for an electrode with a strange name
        is_eeg = np.array(checked_types(types, labels, len(labels))) == "eeg"
        is_scalp |= is_eeg & possible_electrodes(labels, types) & is_placed(places)
    places[~is_scalp] = np.nan
    left_out = channels.bad + channel_indices("exclude", exclude, labels, "The excluded channel")
    shared = one_reference(labels, is_scalp, "turned into a Laplacian", left_out)
    wanted = np.setdiff1d(np.flatnonzero(is_scalp), left_out)
    used = _with_a_position(wanted, places, labels)
    lost = np.setdiff1d(np.flatnonzero(is_scalp), used)
    spline, rows = spline_through(places), as_index(used)

    def transform(block: Array) -> Array:
        shared.apply(block)
        block[:, rows], block[:, lost] = spline.laplacian(block, used, radius), np.nan
        return block

    return mix_channels(
        array, transform, stand_ins=used, out=out, max_memory=max_memory, precision=precision
    )


def _given_pairs(pairs: Any, labels: list[str]) -> Array:
    listed = as_list(pairs)
    if not listed or any(np.ndim(pair) != 1 or len(pair) != 2 for pair in listed):
        raise TypeError(
            f"pairs must be a list such as [('Fp1', 'F7'), ('F7', 'T7')], got {pairs!r}."
        )
    chosen = np.array(
        [[channel_indices("pairs", end, labels, "The channel")[0] for end in p] for p in listed]
    )
    if same := [labels[first] for first, second in chosen if first == second]:
        raise ValueError(f"pairs subtracts {listing(same)} from itself; pass two channels.")
    return chosen


def _with_a_position(scalp: Array, places: Array, labels: list[str]) -> Array:
    placed = is_placed(places)
    used = scalp[placed[scalp]]
    unplaced = listing(labels[row] for row in scalp if not placed[row])
    if len(used) < FEWEST_FOR_A_LAPLACIAN:
        remedy = f" Pass positions=, such as an MNE montage, for {unplaced}." if unplaced else ""
        raise ValueError(
            f"The Laplacian needs {FEWEST_FOR_A_LAPLACIAN} scalp channels with a position, "
            f"got {len(used)}.{remedy}"
        )
    if spline_through(places).is_a_line(used):
        raise ValueError(
            f"The electrodes {listing(labels[row] for row in used)} lie on one line, which tells "
            "nothing of the curvature across it, so they have no Laplacian. Use bipolar pairs."
        )
    if unplaced:
        warn(f"The Laplacian is NaN at {unplaced}, as no position is known.")
    if len(used) < _FEWEST_FOR_DETAIL:
        warn(
            f"The Laplacian has too few electrodes to resolve local sources: {len(used)}. "
            f"It takes {_FEWEST_FOR_DETAIL}, and 64 are better."
        )
    return used
