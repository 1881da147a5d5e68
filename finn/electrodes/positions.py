"""Where electrodes are: x to the right ear, y to the nose, z to the vertex."""

import difflib
import functools
import re
from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np

from finn.core.errors import listing, suggestion
from finn.core.types import Array, ArrayLike
from finn.electrodes.names import bare_name, channel_keys, electrode_key, unpadded

Positions: TypeAlias = "str | Mapping[str, Sequence[float]] | ArrayLike | None"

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
            bare = re.sub("[ _]", "", bare_name(name))
            tidy.append(table[key][0] if bare.casefold() == key else bare.upper())
        else:
            tidy.append(unpadded(name))
    return tidy


def resolve_positions(names: Sequence[str], positions: Positions) -> Array:
    """Resolve a ``positions=`` argument to (channels, 2 or 3), NaN where there is none."""
    if positions is None:
        return standard_positions(names)
    expected = f"positions must be an array ({len(names)}, 2 or 3), "
    expected += "coordinates by name, or an MNE montage"
    positions = _by_name(positions)
    try:
        if isinstance(positions, Mapping):
            by_key = {electrode_key(str(name)): place for name, place in positions.items()}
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
    flat = positions[:, :2]
    distances = np.hypot(*flat.T)
    is_ring = np.ptp(distances) < 0.01 * distances.max()
    if positions.shape[1] == 2 or not (is_ring or np.ptp(positions[:, 2])):
        low, high = flat.min(axis=0), flat.max(axis=0)
        centred = flat if low[0] < 0 < high[0] else flat - (low + high) / 2
        return 0.85 * centred / (np.hypot(*centred.T).max() or 1)
    x, y, z = (positions - _head_centre(positions)).T
    radius, azimuth = np.arctan2(np.hypot(x, y), z) / (np.pi / 2), np.arctan2(y, x)
    return np.column_stack([radius * np.cos(azimuth), radius * np.sin(azimuth)])


def _by_name(positions: Any) -> Any:
    """A mapping in place of an MNE montage, its name or an Info. Anything else stays as it is."""
    if isinstance(positions, str):
        from mne.channels import get_builtin_montages, make_standard_montage

        try:
            positions = make_standard_montage(positions)
        except ValueError:
            known = get_builtin_montages()
            hint = suggestion(positions, known) or f" It has {listing(known, len(known))}."
            raise ValueError(f"MNE has no montage {positions!r}.{hint}") from None
    if hasattr(positions, "ch_names") and not hasattr(positions, "get_positions"):
        channels = getattr(positions, "info", positions)["chs"]
        places = {item["ch_name"]: item["loc"][:3] for item in channels if item["loc"][:3].any()}
    elif hasattr(positions, "get_positions"):
        places = _in_the_heads_frame(positions.get_positions())
    else:
        return positions
    points = np.reshape(list(places.values()), (-1, 3))
    if not is_placed(points).any():
        raise ValueError("positions has no channel with a position; set a montage on it first.")
    # On a sphere about the centre of the whole cap, which a few of its channels would not give.
    points = points - _head_centre(points[is_placed(points)])
    return dict(zip(places, points / np.linalg.norm(points, axis=1, keepdims=True), strict=True))


def _in_the_heads_frame(montage: Mapping[str, Any]) -> dict[str, Array]:
    """A digitiser's axes may point anywhere; the nasion and the ears tell where."""
    from mne.transforms import apply_trans, get_ras_to_neuromag_trans

    landmarks = [montage[name] for name in ("nasion", "lpa", "rpa")]
    if any(point is None for point in landmarks):
        return dict(montage["ch_pos"])
    to_head = get_ras_to_neuromag_trans(*landmarks)
    return {name: apply_trans(to_head, place) for name, place in montage["ch_pos"].items()}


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
