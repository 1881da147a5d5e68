"""A head for any EEG cap, on the template fsaverage.

MNE computes the potentials once, at every vertex of the scalp. Those of an electrode are
interpolated in its triangle, as MNE itself does, so that no cap needs a model of its own.
"""

import functools
import hashlib
import os
import tempfile
from collections.abc import Sequence
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np

from finn.core import checks
from finn.core.errors import listing
from finn.core.files import as_path, staged, writable_folder
from finn.core.threads import spans
from finn.core.types import Array, PathLike
from finn.electrodes.names import checked_names, electrode_key, electrode_keys
from finn.electrodes.positions import (
    Positions,
    is_flat,
    is_placed,
    on_the_sphere,
    resolve_positions,
    seen_from_above,
    standard_positions,
)
from finn.sources._anatomy import bem_surface, head_to_mri, labelled_cortex
from finn.sources._head import Head, require_enough_channels

_MODEL = 1  # part of the cache's key: raise it with any change to what is cached
_SOURCES_PER_HEMISPHERE, _VERTICES_PER_LAYER = 2562, 642
# Between Fpz, Oz, T7 and T8, below Cz. Every layer of the head is seen whole from here.
_CENTRE = np.array([0, -0.017, 0])
_THICKEST_SKULL = 0.007
_SOURCES_AT_ONCE = 1200  # MNE holds several copies of their potentials
# In quarter turns: the least spread of named electrodes that fixes a cap, and their largest misfit.
_LEAST_SPREAD, _MOST_MISFIT = 0.2, 0.2


def template_head(
    names: Sequence[str],
    *,
    positions: Positions = None,
    conductivity: Sequence[float] = (0.3, 0.006, 0.3),
    cache: PathLike | None = None,
) -> Head:
    """Make a head for an EEG cap, from the template fsaverage (Fischl et al. 1999).

    It has three layers, and about 4,600 sources in the 68 Desikan-Killiany parcels (Desikan et al.
    2006). The first call takes some seconds, in which MNE solves the model (Gramfort et al. 2013).
    After that any cap comes from the cache. It needs finn's extra ``sources``, and no download.

    Parameters
    ----------
    names
        The EEG channels, at least 19: names of the 10-05 system in any spelling, or of `positions`.
    positions
        As in `finn.visualization.topoplot`, but not a flat layout. The cap is turned and stretched
        to fit the template where its electrodes have standard names, and laid on the scalp.
    conductivity
        Of the brain, the skull and the scalp, in S/m.
    cache
        The folder for the solved model, of 36 MB. By default the environment variable
        ``FINN_CACHE``, or else ``finn`` in your cache folder.

    Returns
    -------
    Head

    Examples
    --------
    >>> from finn.sources import template_head
    >>> head = template_head("Fp1 Fp2 F7 F3 Fz F4 F8 T7 C3 Cz C4 T8 P7 P3 Pz P4 P8 O1 O2".split())
    >>> len(head.parcel_names), head.parcel_names[:2]
    (68, ['bankssts-lh', 'bankssts-rh'])
    """
    names = checked_names(names, np.size(names))
    require_enough_channels(len(names))
    if np.shape(conductivity) != (3,):
        raise TypeError(f"conductivity must be (brain, skull, scalp), got {conductivity!r}.")
    conductivity = [checks.positive("conductivity", each) for each in conductivity]
    points, parcels = labelled_cortex(_SOURCES_PER_HEMISPHERE)
    (*_, scalp), triangles = _layers()
    corners, weights = _crossings(_cap_directions(names, positions), scalp, triangles)
    potentials = _cached_potentials(conductivity, cache)
    return Head(
        names,
        np.einsum("ck,cksd->csd", weights, potentials[corners]),
        _in_head_frame(points),
        parcels,
        electrodes=_in_head_frame(np.einsum("ck,ckd->cd", weights, scalp[corners])),
    )


def _cap_directions(names: list[str], positions: Positions) -> Array:
    """Where each electrode lies, as a ray from the template's centre."""
    places = resolve_positions(names, positions)
    if unplaced := np.array(names)[~is_placed(places)].tolist():
        raise ValueError(
            f"No position is known for {listing(unplaced)}. Leave out what is not an EEG electrode "
            "on the scalp, or pass positions=: the name of a montage, or a file."
        )
    if is_flat(places):
        raise ValueError("positions is a flat layout, but a head needs places in three dimensions.")
    known, nowhere = _ten_five_system(), np.full(2, np.nan)
    standard = np.array([known.get(key, nowhere) for key in electrode_keys(names)])
    named = is_placed(standard) & is_placed(standard_positions(names))
    flat = seen_from_above(places)
    # Makers draw one cap in different ways: the ring through Fpz lies 72° or 92° from Cz.
    if named.sum() > 3 and np.linalg.eigvalsh(np.cov(flat[named].T))[0] > _LEAST_SPREAD**2:
        design = np.column_stack([flat, np.ones(len(flat))])
        flat = design @ np.linalg.lstsq(design[named], standard[named])[0]
        if np.median(np.hypot(*(flat - standard)[named].T)) > _MOST_MISFIT:
            raise ValueError(
                "positions lie far from where their names belong. Check that each name has its own "
                "position, with x to the right, y to the nose and z up."
            )
    if positions is None:
        flat[named] = standard[named]
    return on_the_sphere(flat) @ head_to_mri()["trans"][:3, :3].T


@functools.cache
def _ten_five_system() -> dict[str, Array]:
    """The template's own electrodes, in the plane of `seen_from_above`."""
    from mne.channels import make_standard_montage

    places = make_standard_montage("fsaverage_1005").get_positions()["ch_pos"]
    rays = _unit(_in_head_frame(np.array(list(places.values()))) - _in_head_frame(_CENTRE))
    flat = seen_from_above(rays)
    return dict(zip(map(electrode_key, places), flat, strict=True))


@functools.cache
def _layers() -> tuple[list[Array], Array]:
    """The inner skull, the outer skull and the scalp on the same rays, and their triangles."""
    from scipy.spatial import ConvexHull

    inner = bem_surface("inner_skull-bem")[0][:_VERTICES_PER_LAYER]
    rays, (skin, facets) = _unit(inner - _CENTRE), bem_surface("head")
    corners, weights = _crossings(rays, skin, facets)
    scalp = np.einsum("ck,ckd->cd", weights, skin[corners])
    gap = np.linalg.norm(scalp - inner, axis=1, keepdims=True)
    triangles = ConvexHull(rays).simplices
    is_inward = np.linalg.det(rays[triangles]) < 0
    triangles[is_inward] = triangles[is_inward, ::-1]
    return [inner, inner + np.minimum(gap / 2, _THICKEST_SKULL) * rays, scalp], triangles


def _crossings(rays: Array, vertices: Array, triangles: Array) -> tuple[Array, Array]:
    """The triangle that each ray from the centre crosses, and its barycentric weights there."""
    weights = rays @ np.linalg.inv(vertices[triangles] - _CENTRE)
    nearness = np.where(weights.min(axis=2) > -1e-9, weights.sum(axis=2), 0)
    first = nearness.argmax(axis=0)
    weights = weights[first, np.arange(len(rays))]
    return triangles[first], weights / weights.sum(axis=1, keepdims=True)


def _cached_potentials(conductivity: list[float], cache: PathLike | None) -> Array:
    from filelock import FileLock
    from platformdirs import user_cache_path

    folder = cache or os.environ.get("FINN_CACHE") or user_cache_path("finn", appauthor=False)
    key = repr([_MODEL, conductivity, *map(version, ("mne", "nilearn", "abagen"))])
    name = f"fsaverage-{hashlib.sha256(key.encode()).hexdigest()[:16]}.npy"
    if not (path := as_path("cache", folder) / name).is_file():
        writable_folder("cache", folder).mkdir(parents=True, exist_ok=True)
        with FileLock(path.with_suffix(".lock")):  # a study's workers wait for one of them
            if not path.is_file():
                with staged(path.parent) as scratch:
                    np.save(scratch / name, _scalp_potentials(conductivity))
    return np.load(path, mmap_mode="r")


def _scalp_potentials(conductivity: list[float]) -> Array:
    """The leadfield of every vertex of the scalp, as (vertices, sources, 3)."""
    points, scalp = labelled_cortex(_SOURCES_PER_HEMISPHERE)[0], _in_head_frame(_layers()[0][-1])
    model, potentials = solved_layers(conductivity), np.empty((len(scalp), *points.shape), "f4")
    for part in spans(len(points), _SOURCES_AT_ONCE):
        forward = template_forward(model, scalp, points[part])
        potentials[:, part] = forward["sol"]["data"].reshape(len(scalp), -1, 3)
    return potentials


def solved_layers(conductivity: Sequence[float]) -> Any:
    """MNE's boundary element model of the template."""
    import mne

    layers, triangles = _layers()
    with mne.use_log_level("error"), tempfile.TemporaryDirectory() as subjects:
        (folder := Path(subjects, "fsaverage", "bem")).mkdir(parents=True)
        for name, layer in zip(("inner_skull", "outer_skull", "outer_skin"), layers, strict=True):
            mne.write_surface(folder / f"{name}.surf", 1000 * layer, triangles)
        return mne.make_bem_solution(mne.make_bem_model("fsaverage", None, conductivity, subjects))


def template_forward(model: Any, electrodes: Array, points: Array) -> Any:
    """MNE's Forward, for numbered electrodes in the head's frame and points in the MRI's."""
    import mne

    with mne.use_log_level("error"):
        places = {str(row): place for row, place in enumerate(electrodes)}
        info = mne.create_info(list(places), 1, "eeg")
        info.set_montage(mne.channels.make_dig_montage(places, coord_frame="head"))
        space = mne.setup_volume_source_space(pos={"rr": points, "nn": _unit(points - _CENTRE)})
        return mne.make_forward_solution(info, head_to_mri(), space, model, meg=False)


def _in_head_frame(points: Array) -> Array:
    turn, shift = np.hsplit(head_to_mri()["trans"][:3], [3])
    return (points - shift.T) @ turn


def _unit(vectors: Array) -> Array:
    return vectors / np.linalg.norm(vectors, axis=1, keepdims=True)
