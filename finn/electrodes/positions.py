"""Where electrodes are: x to the right ear, y to the nose, z to the vertex."""

import difflib
import functools
import os
import re
from collections.abc import Collection, Mapping, Sequence
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np

from finn.core.containers import labels_of
from finn.core.errors import listing, suggestion
from finn.core.types import Array, ArrayLike, PathLike
from finn.electrodes.leads import numbered_contacts
from finn.electrodes.montage_files import (
    in_the_heads_frame,
    read_positions,
    ten_five_system,
    upright,
)
from finn.electrodes.names import (
    bare_name,
    channel_keys,
    electrode_key,
    electrode_keys,
    parse_labels,
    unpadded,
)

Positions: TypeAlias = "PathLike | Mapping[str, Sequence[float] | Array] | ArrayLike | None"

# Nasion, ear lobes and mastoids, as degrees from the vertex and from the nose.
_BELOW_THE_CAP = {
    "Nz": (90, 0),
    "A1": (104, -90),
    "A2": (104, 90),
    "M1": (104, -112),
    "M2": (104, 112),
}
# Digitised caps stay well within this of the 10-05 system; exchanged axes do not.
_MOST_DEGREES_OFF = 35


def standard_positions(names: Sequence[str]) -> Array:
    """(channels, 3) on the unit sphere by the 10-05 system, NaN for other names.

    On a cap numbered A1 to D32, or on a depth shaft called C, "C3" is such another name.
    """
    return _standard_positions(tuple(names)).copy()


def standard_keys() -> Collection[str]:
    return _standard().keys()


def standard_names() -> list[str]:
    return [spelling for spelling, _ in _standard().values()]


def tidy_names(names: Sequence[str]) -> list[str]:
    """Labels for people: "Fcz." is "FCz" and "EEG O1-Ref" is "O1".

    Other labels lose only their padding, and an electrode that all share as their reference.
    """
    table = _standard()
    tidy = []
    for name, label, key in zip(names, parse_labels(names), channel_keys(names), strict=True):
        is_alone = key == electrode_key(label.electrode)
        if is_alone and key in table:
            bare = re.sub("[ _]", "", label.electrode)
            tidy.append(table[key][0] if bare.casefold() == key else bare.upper())
        elif is_alone and not label.ends and label.electrode != bare_name(name):
            tidy.append(label.electrode)
        else:
            tidy.append(unpadded(name))
    return tidy


def read_montage(name_or_file: PathLike) -> dict[str, Array]:
    """The positions of one of MNE's montages, or those in a file, on the unit sphere.

    The file is a table with the columns name, x, y and z, as BIDS' ``electrodes.tsv`` is, or
    whatever ``mne.channels.read_custom_montage`` reads. A flat layout stays flat.
    """
    path = Path(name_or_file).expanduser()
    is_path = not isinstance(name_or_file, str) or path.suffix[1:].isalpha() or len(path.parts) > 1
    if not (is_path or path.is_file()):
        return dict(_built_in(str(name_or_file)))
    return _turned_by_names(_about_the_centre(read_positions(path), str(path)), path)


def _turned_by_names(places: dict[str, Array], path: Path) -> dict[str, Array]:
    """Undo exchanged or reversed axes, where names of the 10-05 system show them."""
    points, standard = np.array(list(places.values())), standard_positions(list(places))
    named = is_placed(standard)
    if 2 * named.sum() <= len(points) or not np.ptp(points[:, 2]):
        return places
    points = upright(points, standard)
    if np.median(np.vecdot(points, standard)[named]) < np.cos(np.radians(_MOST_DEGREES_OFF)):
        raise ValueError(
            f"The electrodes in {path} lie far from where their names belong, along any axes. "
            "Check that each name is in the row of its own position."
        )
    return dict(zip(places, points, strict=True))


def resolve_positions(names: Sequence[str], positions: Positions) -> Array:
    """Resolve a ``positions=`` argument to (channels, 2 or 3), NaN where there is none."""
    if positions is None:
        return standard_positions(names)
    expected = f"positions must be an array ({len(names)}, 2 or 3), "
    expected += "coordinates by name, an MNE montage, or a file of positions"
    positions = _by_name(positions)
    try:
        if isinstance(positions, Mapping):
            known = electrode_keys([str(name) for name in positions])
            by_key = dict(zip(known, positions.values(), strict=True))
            nowhere = np.full(len(next(iter(by_key.values()), ())), np.nan)
            positions = [
                positions.get(name, by_key.get(key, nowhere))
                for name, key in zip(names, electrode_keys(names), strict=True)
            ]
        resolved = np.array(positions, dtype=float)
    except (TypeError, ValueError):
        raise TypeError(f"{expected}, got {type(positions).__name__}.") from None
    if resolved.shape not in ((len(names), 2), (len(names), 3)):
        raise ValueError(f"{expected}, got shape {resolved.shape}.")
    resolved[~is_placed(resolved)] = np.nan
    return resolved


def nearest_name(name: str, positions: Positions) -> str | None:
    """The name with a position that is most like this one."""
    known = _by_name(positions) if positions is not None else dict.fromkeys(standard_names())
    if not isinstance(known, Mapping):
        return None
    spellings = {str(spelling).casefold(): str(spelling) for spelling in known}
    key = re.sub("^0", "o", electrode_key(name))  # "01" is a common slip for O1
    if key in spellings and not name.startswith("0"):
        return None
    nearest = difflib.get_close_matches(key, spellings, n=1, cutoff=0.5)
    return spellings[nearest[0]] if nearest else None


def is_placed(positions: Array) -> Array:
    return np.asarray(np.isfinite(positions).all(axis=1))


def seen_from_above(positions: Array) -> Array:
    """Project known positions to a plane in which the head is the unit circle, nose up.

    The distance from the centre is the angle from the vertex, which keeps the sides of the head
    from being squeezed. A flat layout is scaled to the head, about its origin if that lies between
    left and right, and else about its middle.
    """
    if is_flat(positions):
        flat = positions[:, :2]
        low, high = flat.min(axis=0), flat.max(axis=0)
        centred = flat if low[0] < 0 < high[0] else flat - (low + high) / 2
        return 0.85 * centred / (np.hypot(*centred.T).max() or 1)
    x, y, z = (positions - _head_centre(positions)).T
    radius, azimuth = np.arctan2(np.hypot(x, y), z) / (np.pi / 2), np.arctan2(y, x)
    return np.column_stack([radius * np.cos(azimuth), radius * np.sin(azimuth)])


def on_the_sphere(flat: Array) -> Array:
    """Unit vectors for points in the plane of `seen_from_above`, which this undoes."""
    down, around = np.pi / 2 * np.hypot(*flat.T), np.arctan2(flat[:, 1], flat[:, 0])
    return np.column_stack([*np.sin(down) * [np.cos(around), np.sin(around)], np.cos(down)])


def _by_name(positions: Any) -> Any:
    """Positions by name, from a montage, its name or file, or an Info. Others pass unchanged."""
    if isinstance(positions, str | os.PathLike):
        return read_montage(positions)
    if hasattr(positions, "get_positions"):
        return _about_the_centre(in_the_heads_frame(positions.get_positions()), "positions")
    if hasattr(positions, "ch_names"):
        channels = getattr(positions, "info", positions)["chs"]
        places = {item["ch_name"]: item["loc"][:3] for item in channels if item["loc"][:3].any()}
        return _about_the_centre(places, "positions")
    if labels := labels_of(positions, 0):
        return dict(zip(labels, np.asarray(positions), strict=True))
    return positions


@functools.cache
def _built_in(name: str) -> dict[str, Array]:
    from mne.channels import get_builtin_montages, make_standard_montage

    try:
        montage = make_standard_montage(name)
    except ValueError:
        known = get_builtin_montages()
        hint = suggestion(name, known) or f" It has {listing(known, len(known))}."
        raise ValueError(f"MNE has no montage {name!r}.{hint}") from None
    return _about_the_centre(in_the_heads_frame(montage.get_positions()), name)


def _about_the_centre(places: Mapping[str, Array], source: str) -> dict[str, Array]:
    """The places on the unit sphere about the whole cap's centre, unless they are flat."""
    places = {name: place for name, place in places.items() if np.isfinite(place).all()}
    if not places:
        raise ValueError(f"{source} has no channel with a position; set a montage on it first.")
    points = np.array(list(places.values()), dtype=float)
    if not is_flat(points):
        points -= _head_centre(points)
        points /= np.linalg.norm(points, axis=1, keepdims=True)
    points.flags.writeable = False
    return dict(zip(places, points, strict=True))


def is_flat(positions: Array) -> bool:
    """Whether the positions are a two-dimensional layout. A ring around the head is not."""
    distances = np.hypot(*positions[:, :2].T)
    is_ring = np.ptp(distances) < 0.01 * distances.max()
    return positions.shape[1] == 2 or not (is_ring or np.ptp(positions[:, 2]))


def _head_centre(positions: Array) -> Array:
    """The centre of the best sphere, or the origin when the points do not pin one down."""
    scale = np.linalg.norm(positions, axis=1).mean() or 1
    points = positions / scale
    design = np.column_stack([2 * points, np.ones(len(points))])
    solution, _, rank, _ = np.linalg.lstsq(design, (points**2).sum(axis=1), rcond=0.01)
    return solution[:3] * scale if rank == 4 else np.zeros(3)


@functools.lru_cache(maxsize=64)
def _standard_positions(names: tuple[str, ...]) -> Array:
    table = _standard()
    numbered = numbered_contacts(names, table)
    positions = np.full((len(names), 3), np.nan)
    for row, key in enumerate(electrode_keys(names)):
        if key in table and not numbered[row]:
            positions[row] = table[key][1]
    return positions


@functools.cache
def _standard() -> dict[str, tuple[str, Array]]:
    places: dict[str, Any] = ten_five_system()
    for name, angles in _BELOW_THE_CAP.items():
        down, around = np.radians(angles)
        places[name] = [np.sin(down) * np.sin(around), np.sin(down) * np.cos(around), np.cos(down)]
    return {
        name.casefold(): (name, np.asarray(place) / np.linalg.norm(place))
        for name, place in places.items()
    }
