"""Where electrodes are: x to the right ear, y to the nose, z to the vertex."""

import functools
import re
from collections import Counter
from collections.abc import Mapping, Sequence
from typing import TypeAlias

import numpy as np

from finn.core.types import Array, ArrayLike
from finn.electrodes.names import bare_name, channel_keys, electrode_key, unpadded

Positions: TypeAlias = "Mapping[str, Sequence[float]] | ArrayLike | None"

# Nasion, ear lobes and mastoids, as degrees from the vertex and from the nose.
_BELOW_THE_CAP = {
    "Nz": (90, 0),
    "A1": (104, -90),
    "A2": (104, 90),
    "M1": (104, -112),
    "M2": (104, 112),
}
_NUMBERED = re.compile(r"([a-z])\d+")
_FEWEST_IN_A_BANK = 4


def standard_positions(names: Sequence[str]) -> Array:
    """(channels, 3) on the unit sphere by the 10-05 system, NaN for other names."""
    table = _standard()
    keys = [electrode_key(name) for name in names]
    # On a cap numbered A1 to D32, "C3" is the third electrode of bank C and lies elsewhere.
    strangers = Counter(
        match[1] for key in keys if key not in table and (match := _NUMBERED.fullmatch(key))
    )
    banks = {letter for letter, count in strangers.items() if count >= _FEWEST_IN_A_BANK}
    positions = np.full((len(keys), 3), np.nan)
    for row, key in enumerate(keys):
        if key in table and not ((match := _NUMBERED.fullmatch(key)) and match[1] in banks):
            positions[row] = table[key][1]
    return positions


def standard_names() -> list[str]:
    return [spelling for spelling, _ in _standard().values()]


def tidy_names(names: Sequence[str]) -> list[str]:
    """Labels for people: "Fcz." is "FCz" and "EEG O1-Ref" is "O1". Others only lose padding."""
    table = _standard()
    tidy = []
    for name, key in zip(names, channel_keys(names), strict=True):
        if key in table and key == electrode_key(name):
            bare = bare_name(name)
            tidy.append(table[key][0] if bare.casefold() == key else bare.upper())
        else:
            tidy.append(unpadded(name))
    return tidy


def resolve_positions(names: Sequence[str], positions: Positions) -> Array:
    """Resolve a ``positions=`` argument to (channels, 2 or 3), NaN where there is none."""
    if positions is None:
        return standard_positions(names)
    expected = f"positions must be an array ({len(names)}, 2 or 3) or map names to coordinates"
    try:
        if isinstance(positions, Mapping):
            by_key = {electrode_key(name): place for name, place in positions.items()}
            nowhere = np.full(len(next(iter(by_key.values()), ())), np.nan)
            positions = [
                positions.get(name, by_key.get(electrode_key(name), nowhere)) for name in names
            ]
        resolved = np.array(positions, dtype=float)
    except (TypeError, ValueError):
        raise TypeError(f"{expected}, got {type(positions).__name__}.") from None
    if resolved.shape not in ((len(names), 2), (len(names), 3)):
        raise ValueError(f"{expected}, got shape {resolved.shape}.")
    resolved[~is_placed(resolved)] = np.nan
    return resolved


def is_placed(positions: Array) -> Array:
    return np.asarray(np.isfinite(positions).all(axis=1))


def seen_from_above(positions: Array) -> Array:
    """Project known positions to a plane in which the head is the unit circle, nose up.

    The distance from the centre is the angle from the vertex, which keeps the sides of the head
    from being squeezed.
    """
    if positions.shape[1] == 2:
        centred = positions - (positions.min(axis=0) + positions.max(axis=0)) / 2
        return 0.85 * centred / (np.hypot(*centred.T).max() or 1)
    x, y, z = (positions - _head_centre(positions)).T
    radius, azimuth = np.arctan2(np.hypot(x, y), z) / (np.pi / 2), np.arctan2(y, x)
    return np.column_stack([radius * np.cos(azimuth), radius * np.sin(azimuth)])


def _head_centre(positions: Array) -> Array:
    """The centre of the best sphere, or the origin when the points do not pin one down."""
    scale = np.linalg.norm(positions, axis=1).mean() or 1
    points = positions / scale
    design = np.column_stack([2 * points, np.ones(len(points))])
    solution, _, rank, _ = np.linalg.lstsq(design, (points**2).sum(axis=1), rcond=0.01)
    return solution[:3] * scale if rank == 4 else np.zeros(3)


@functools.cache
def _standard() -> dict[str, tuple[str, Array]]:
    from mne.channels import make_standard_montage

    places = dict(make_standard_montage("spherical_1005").get_positions()["ch_pos"])
    for name, angles in _BELOW_THE_CAP.items():
        down, around = np.radians(angles)
        places[name] = [np.sin(down) * np.sin(around), np.sin(down) * np.cos(around), np.cos(down)]
    return {
        name.casefold(): (name, np.asarray(place) / np.linalg.norm(place))
        for name, place in places.items()
    }
