"""A head model, and how to make one from an MNE forward model."""

import os
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np

from finn.core.arrays import real_array_like
from finn.core.errors import listing
from finn.core.files import existing_file
from finn.core.results import ShortRepr
from finn.core.types import Array
from finn.electrodes.names import checked_names, find_channel
from finn.sources._anatomy import head_to_mri, labelled_cortex

FEWEST_CHANNELS = 19
"""The fewest good channels that a head or a beamformer takes."""

_NEAREST_SOURCES = 6
# In metres: a source this near the template's cortex is on it, and one this far is in no parcel.
_ON_THE_CORTEX, _OFF_THE_CORTEX = 0.001, 0.01
_SIZES_OF_A_BRAIN = (0.65, 1.35)
_FITTING_ROUNDS = 20


@dataclass(frozen=True, eq=False)
class Head(ShortRepr):
    """What each source of the cortex gives at each channel.

    `template_head` and `head_from_mne` make one, or build your own.

    Attributes
    ----------
    names : list of str
        The channels.
    leadfield : ndarray, shape (channels, sources, 3)
        What a dipole of 1 A·m along x, y or z gives at each channel, in V, T or T/m.
    points : ndarray, shape (sources, 3)
        In metres: x to the right ear, y to the nasion and z up, from between the ears.
    parcels : ndarray of str, shape (sources,)
        The parcel of each source.
    types : list of str, optional
        Of each channel: "eeg", "mag" or "grad". By default all are EEG.
    electrodes : ndarray, shape (channels, 3), or None
        Where `template_head` put each electrode, in the frame of `points`.
    """

    names: list[str]
    leadfield: Array
    points: Array
    parcels: Array
    _: KW_ONLY
    types: list[str] | None = None
    electrodes: Array | None = None

    def __post_init__(self) -> None:
        leadfield = real_array_like(self.leadfield, "leadfield")
        points, parcels = np.asarray(self.points, float), np.asarray(self.parcels, str)
        if not (leadfield.shape[1:] == points.shape == (parcels.size, 3) and parcels.size):
            raise ValueError(
                "leadfield must have shape (channels, sources, 3), with a point and a parcel for "
                f"each source; got {leadfield.shape}, {points.shape} and {parcels.shape}."
            )
        if not (np.isfinite(leadfield).all() and np.isfinite(points).all()):
            raise ValueError("leadfield and points must be finite. Leave out what has no position.")
        names = checked_names(self.names, len(leadfield))
        types = ["eeg"] * len(names) if self.types is None else list(self.types)
        if len(types) != len(names) or set(types) - {"eeg", "mag", "grad"}:
            raise ValueError(f"types must be eeg, mag or grad for each channel: {listing(types)}.")
        vars(self).update(
            names=names, leadfield=leadfield, points=points, parcels=parcels, types=types
        )

    @property
    def parcel_names(self) -> list[str]:
        """Each parcel once, in the order of all results, which is the alphabet's."""
        return np.unique(self.parcels).tolist()

    @property
    def centres(self) -> Array:
        """The mean of each parcel's `points`, as (parcels, 3)."""
        return np.array([self.points[own].mean(axis=0) for own in sources_by_parcel(self)])

    def adjacency(self) -> Any:
        """Tell which parcels are neighbours: a source of one is among the six nearest to another's.

        Parcels that face each other across a sulcus or the midline can so be neighbours too.

        Returns
        -------
        scipy.sparse.csr_array of bool, shape (parcels, parcels)
            For `adjacency` of `finn.statistics.glmm_map`. It is symmetric, with an empty diagonal.
        """
        from scipy import sparse, spatial

        names, parcel = np.unique(self.parcels, return_inverse=True)
        ranks = range(1, 1 + min(1 + _NEAREST_SOURCES, len(parcel)))
        nearest = spatial.KDTree(self.points).query(self.points, list(ranks))[1]
        adjacent = np.zeros((len(names), len(names)), bool)
        adjacent[parcel[:, None], parcel[nearest]] = True
        np.fill_diagonal(adjacent, False)
        return sparse.csr_array(adjacent | adjacent.T)

    def pick(self, names: Sequence[str]) -> "Head":
        """The head of some of the channels, as a recording has them.

        Parameters
        ----------
        names
            The channels to keep, in their new order.
        """
        names = checked_names(names, np.size(names))
        rows = [find_channel(name, self.names, "In names,") for name in names]
        return Head(
            names,
            self.leadfield[rows],
            self.points,
            self.parcels,
            types=np.asarray(self.types)[rows].tolist(),
            electrodes=None if self.electrodes is None else self.electrodes[rows],
        )


def sources_by_parcel(head: Head) -> list[Array]:
    """The indices of each parcel's sources."""
    _, parcel, counts = np.unique(head.parcels, return_inverse=True, return_counts=True)
    return np.split(np.argsort(parcel, kind="stable"), counts.cumsum()[:-1])


def require_head(head: object) -> None:
    if not isinstance(head, Head):
        raise TypeError(
            f"head must be a Head, from template_head or head_from_mne; got {type(head).__name__}."
        )


def require_enough_channels(count: int, kind: str = "channels") -> None:
    if count < FEWEST_CHANNELS:
        raise ValueError(
            f"Parcels of the cortex cannot be told apart with {count} {kind}: that takes at least "
            f"{FEWEST_CHANNELS}, spread over the head. Analyse the sensors instead."
        )


def head_from_mne(forward: Any, *, labels: Sequence[Any] | None = None) -> Head:
    """Make a head from an MNE forward model, as for a subject's own anatomy or for MEG.

    Parameters
    ----------
    forward : mne.Forward, or the path of its file
        With free orientations, on a surface or in a volume.
    labels
        A list of ``mne.Label``, as from ``mne.read_labels_from_annot``, or a name for each source.
        Sources with no label, an empty name or the label "unknown" are left out. By default the
        template's cortex is fitted to the sources, and each takes the nearest Desikan-Killiany
        parcel. On another anatomy than fsaverage's, those parcels' borders are approximate.

    Returns
    -------
    Head
        With the channels of `forward`, in its order. `Head.pick` gives those of a recording.

    Examples
    --------
    >>> import mne
    >>> from finn.sources import head_from_mne
    >>> cap = mne.channels.make_standard_montage("biosemi32")
    >>> info = mne.create_info(cap.ch_names, 100, "eeg").set_montage(cap)
    >>> sphere = mne.make_sphere_model(verbose=False)
    >>> grid = mne.setup_volume_source_space(pos=30, sphere=sphere, verbose=False)
    >>> forward = mne.make_forward_solution(info, None, grid, sphere, verbose=False)
    >>> sides = ["left" if x < 0 else "right" for x in forward["source_rr"][:, 0]]
    >>> head_from_mne(forward, labels=sides).parcel_names
    ['left', 'right']
    """
    import mne

    if isinstance(forward, str | os.PathLike):
        forward = mne.read_forward_solution(existing_file("forward", forward), verbose="error")
    if not isinstance(forward, mne.Forward):
        raise TypeError(
            f"forward must be an mne.Forward or its file, got {type(forward).__name__}."
        )
    if forward["_orig_source_ori"] == mne.io.constants.FIFF.FIFFV_MNE_FIXED_ORI:
        raise ValueError(
            "forward has one fixed orientation for each source, and the beamformer needs all "
            "three. Pass it as mne.make_forward_solution gives it."
        )
    forward = mne.convert_forward_solution(forward, surf_ori=False, verbose="error")
    names, points = forward["sol"]["row_names"], forward["source_rr"]
    require_enough_channels(len(names))
    parcels = _template_parcels(forward) if labels is None else _given_parcels(forward, labels)
    if not (kept := ~np.isin(parcels, ["", "unknown", "unknown-lh", "unknown-rh"])).any():
        raise ValueError("No source of forward lies in any of the labels.")
    leadfield = forward["sol"]["data"].reshape(len(names), -1, 3)[:, kept]
    types = dict(zip(forward["info"].ch_names, forward["info"].get_channel_types(), strict=True))
    return Head(names, leadfield, points[kept], parcels[kept], types=[types[n] for n in names])


def _given_parcels(forward: Any, labels: Sequence[Any]) -> Array:
    import mne

    labels, spaces = list(labels), forward["src"]
    if len(labels) == forward["nsource"] and all(isinstance(label, str) for label in labels):
        return np.array(labels)
    if spaces.kind != "surface" or not all(isinstance(label, mne.Label) for label in labels):
        raise ValueError(
            f"labels must be a name for each of the {forward['nsource']} sources or, where those "
            "lie on a surface, a list of mne.Label, each of one hemisphere."
        )
    sides = np.repeat(["lh", "rh"], [space["nuse"] for space in spaces])
    vertices = np.concatenate([space["vertno"] for space in spaces])
    parcels, subject = np.full(len(vertices), "", object), spaces[0].get("subject_his_id")
    for label in labels:
        if subject and label.subject not in (None, subject):
            raise ValueError(f"labels are those of {label.subject}, but forward is of {subject}.")
        own = (sides == label.hemi) & np.isin(vertices, label.vertices)
        if taken := set(parcels[own]) - {""}:
            raise ValueError(f"labels must not overlap, as {label.name} and {min(taken)} do.")
        parcels[own] = label.name
    return parcels.astype(str)


def _template_parcels(forward: Any) -> Array:
    """The parcel of the template's nearest vertex, once the template lies on the sources."""
    from mne.transforms import apply_trans, invert_transform
    from scipy.spatial import KDTree

    points, spaces = forward["source_rr"], forward["src"]
    template, parcels = labelled_cortex()
    cortex = apply_trans(forward["mri_head_t"], template)
    is_template = spaces[0].get("subject_his_id") == "fsaverage"
    if not (is_template or np.median(KDTree(cortex).query(points)[0]) < _ON_THE_CORTEX):
        cortex = fitted_cortex(apply_trans(invert_transform(head_to_mri()), template), points)
    if spaces.kind == "surface":  # a fourth coordinate keeps the hemispheres apart
        points = np.column_stack([points, np.arange(len(points)) >= spaces[0]["nuse"]])
        cortex = np.column_stack([cortex, np.char.endswith(parcels, "-rh")])
    distances, nearest = KDTree(cortex).query(points)
    return np.where(distances < _OFF_THE_CORTEX, parcels[nearest], "")


def fitted_cortex(cortex: Array, points: Array) -> Array:
    """The template's cortex, fitted to `points` by an affine map (iterative closest points)."""
    from scipy.spatial import KDTree

    (low, high), (own_low, own_high) = (np.percentile(x, (1, 99), axis=0) for x in (cortex, points))
    scale = (own_high - own_low) / (high - low)
    if scale.min() < _SIZES_OF_A_BRAIN[0] or scale[:2].max() > _SIZES_OF_A_BRAIN[1]:
        raise ValueError(
            "The sources of forward do not have the extent of a whole brain, so the template's "
            "parcels cannot be fitted to them. Pass labels=."
        )
    # From the top, since a grid in a volume goes on into the cerebellum.
    scale[2] = scale[:2].mean()
    moved, tree = own_high + (cortex - high) * scale, KDTree(points)
    design = np.column_stack([cortex, np.ones(len(cortex))])
    for _ in range(_FITTING_ROUNDS):
        nearest = points[tree.query(moved[::5])[1]]
        moved = design @ np.linalg.lstsq(design[::5], nearest)[0]
    return moved
