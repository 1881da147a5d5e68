"""Reading electrode positions from files, into the head's frame: x right, y nose, z up."""

import importlib.util
import json
import re
import unicodedata
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from finn.core.decoding import LARGEST_HEADER, decoded, limited_bytes, refuse_large
from finn.core.errors import MissingFileError
from finn.core.tables.numbers import number
from finn.core.tables.read import open_table
from finn.core.types import Array

_TABLES = (".csv", ".tsv", ".txt", ".xlsx", "")
_NAME_COLUMNS = ("name", "label", "labels", "channel", "electrode", "ch_name", "site")
_AXIS = re.compile(r"(?<![a-z])[xyz](?![a-z])")  # as in "X", "x (mm)" and "pos_x"
_LANDMARKS = {"nasion": ("nas", "nasion", "nz"), "lpa": ("lpa",), "rpa": ("rpa",)}
# The coordinate systems of BIDS in which x points to the nose, and y to the left.
_NOSE_FIRST = ("ctf", "4dbti", "kityokogawa", "eeglab", "eeglab-hj")
# Digitised caps are tilted by less than these degrees from the 10-05 system, and correlate better.
_MOST_TILT, _LEAST_FIT, _FEWEST_TO_TURN = 35, 0.9, 6
_ANATOMY = "anatomicallandmark"
METRES = {"m": 1.0, "cm": 1e-2, "mm": 1e-3}


def read_positions(path: Path) -> dict[str, Array]:
    """Coordinates by name, in the file's unit. They are NaN where it gives none."""
    if not path.is_file():
        raise MissingFileError(f"There is no file of positions {path}.")
    refuse_large(path, path.stat().st_size, LARGEST_HEADER)
    try:
        if path.suffix.lower() in _TABLES and (places := _read_table(path)) is not None:
            sidecar = path.with_name(path.name.removesuffix("electrodes.tsv") + "coordsystem.json")
            text = decoded(limited_bytes(sidecar, LARGEST_HEADER)) if sidecar.is_file() else ""
            return turned_as_described(places, json.loads(text or "{}"))
        from mne.channels import read_custom_montage

        return in_the_heads_frame(read_custom_montage(path).get_positions())
    except Exception as error:  # MNE's readers fail in many ways on a file of another kind
        raise ValueError(
            f"Cannot read positions from {path}: {str(error).rstrip('.')}. "
            "A table with the columns name, x, y and z would work."
        ) from error


def ten_five_system() -> dict[str, Array]:
    """MNE's positions on a sphere. Reading its file saves each process the import of MNE."""
    package = importlib.util.find_spec("mne")
    folder = Path((package and package.origin) or "").parent / "channels" / "data" / "montages"
    if (path := folder / "spherical_1005.tsv").is_file() and (places := _read_table(path, "utf-8")):
        return {name: places[name] for name in places if name not in ("Nz", "NAS", "LPA", "RPA")}
    from mne.channels import make_standard_montage

    return dict(make_standard_montage("spherical_1005").get_positions()["ch_pos"])


def in_the_heads_frame(montage: Mapping[str, Any]) -> dict[str, Array]:
    """A montage's positions, turned by its nasion and ears if it has those."""
    if not _span_a_plane(montage):
        return dict(montage["ch_pos"])
    from mne.transforms import apply_trans, get_ras_to_neuromag_trans

    to_head = get_ras_to_neuromag_trans(*(np.asarray(montage[name], float) for name in _LANDMARKS))
    return {name: apply_trans(to_head, place) for name, place in montage["ch_pos"].items()}


def _read_table(path: Path, encoding: str | None = None) -> dict[str, Array] | None:
    """A table's coordinates by name. None for a table of angles, which MNE reads."""
    rows = _rows(path, encoding)
    header, spelled = [cell.casefold() for cell in rows[0]], None
    axes = {m[0]: c for c, cell in reversed(list(enumerate(header))) if (m := _AXIS.search(cell))}
    if "x" in axes and "y" in axes:
        named = next((header.index(word) for word in _NAME_COLUMNS if word in header), 0)
        if named in axes.values():
            raise ValueError("it has no column of names")
        columns, spelled = [named, *(axes[axis] for axis in "xyz" if axis in axes)], rows[0]
    elif _is_a_position(header):
        columns = [0, 1, 2, 3]
    elif path.suffix.lower() == ".txt":
        return None
    else:
        raise ValueError(f"its first row is {', '.join(rows[0])[:80]!r}")

    places: dict[str, Array] = {}
    for row in rows:
        if row == spelled or not any(row[: columns[0] + 1][-1:]):  # a header again, or no name
            continue
        if len(row) <= max(columns):
            raise ValueError(f"the row of {row[0]!r} is too short")
        name, *cells = (row[column] for column in columns)
        if (name := unicodedata.normalize("NFC", name)) in places:
            raise ValueError(f"it lists {name!r} twice")
        try:
            place = [number(cell) for cell in cells]
        except ValueError:
            raise ValueError(f"{name!r} has the coordinates {', '.join(cells)}") from None
        # Exporters write zeros for a channel without a position.
        is_blank = len(place) == 3 and not any(place)
        places[name] = np.full(3, np.nan) if is_blank else np.array([*place, 0.0][:3])
    if not any(np.isfinite(place).all() for place in places.values()):
        raise ValueError("no row has a position")
    return places


def _is_a_position(row: list[str]) -> bool:
    return len(row) >= 4 and not any(row[4:]) and all(c and not c[0].isalpha() for c in row[1:4])


def _rows(path: Path, encoding: str | None) -> list[list[str]]:
    """The table's rows from its header on, or without one from its first position."""
    table = open_table(path, (*_NAME_COLUMNS, *"xyz"), encoding=encoding, of_numbers=True)
    rows = [cells for _, cells in table.rows() if not cells[0].startswith("#")]
    if not rows:
        raise ValueError("it is empty")
    indent = min(next(at for at, cell in enumerate(row) if cell) for row in rows)
    rows = [row[indent:] for row in rows]
    axes = ({m[0] for cell in row if (m := _AXIS.search(cell.casefold()))} for row in rows)
    headers = (index for index, found in enumerate(axes) if {"x", "y"} <= found)
    positions = (index for index, row in enumerate(rows) if _is_a_position(row))
    return rows[next(headers, next(positions, 0) if path.suffix.lower() != ".txt" else 0) :]


def turned_as_described(places: dict[str, Array], described: Mapping[str, Any]) -> dict[str, Array]:
    """The `places`, turned by their landmarks or by BIDS's ``coordsystem.json``."""
    fields = {key.casefold(): value for key, value in described.items()}

    def told(key: str, *owners: str) -> str:
        values = (fields.get(f"{owner}coordinate{key}") for owner in owners)
        return str(next(filter(None, values), "")).strip().casefold()

    system, points = told("system", "eeg", "ieeg", "meg", "emg"), dict(places)
    for owner, key in ("fiducials", "fiducialscoordinates"), (_ANATOMY, f"{_ANATOMY}coordinates"):
        if told("system", owner) in ("", system) and isinstance(fields.get(key), dict):
            own, unit = (METRES.get(told("units", each)) for each in (owner, "eeg"))
            scale = own / unit if own and unit else 1
            points |= {n: scale * np.array(p, float) for n, p in fields[key].items() if np.ndim(p)}
    known = {name.casefold(): point for name, point in points.items() if np.isfinite(point).all()}
    landmarks = {
        landmark: next((known[word] for word in words if word in known), None)
        for landmark, words in _LANDMARKS.items()
    }
    if system in _NOSE_FIRST and not _span_a_plane(landmarks):
        return {name: np.array([-y, x, z]) for name, (x, y, z) in places.items()}
    return in_the_heads_frame({"ch_pos": places, **landmarks})


def upright(points: Array, standard: Array) -> Array:
    """The points turned to x right, y nose and z up, if their 10-05 names show other axes.

    `standard` has the 10-05 position of each, or NaN. Points that fit no turn stay as they are.
    """
    known = np.isfinite(points + standard).all(axis=1)
    if known.sum() < max(_FEWEST_TO_TURN, np.isfinite(points).all(axis=1).sum() / 2):
        return points
    ours, theirs = (each[known] - each[known].mean(axis=0) for each in (points, standard))
    if not ours.any():
        return points
    left, fits, right = np.linalg.svd(
        ours.T @ theirs / np.linalg.norm(ours) / np.linalg.norm(theirs)
    )
    turn = left @ right
    is_turned = np.diag(turn).min() < np.cos(np.radians(_MOST_TILT))
    # Points in one plane, such as a ring of electrodes, fit their mirror image equally well.
    if not is_turned or fits.sum() < _LEAST_FIT or fits[2] < 0.02:
        return points
    # Exchanged axes are undone exactly, which keeps the cap's own tilt.
    exchange = np.round(turn)
    is_exchange = np.abs(turn[exchange != 0]).min() > np.cos(np.radians(_MOST_TILT / 1.5))
    return np.asarray(points @ (exchange if is_exchange else turn))


def _span_a_plane(landmarks: Mapping[str, Any]) -> bool:
    """Whether all three landmarks are there and apart. Templates of sidecars give zeros."""
    if any(landmarks.get(name) is None for name in _LANDMARKS):
        return False
    nasion, left, right = (np.asarray(landmarks[name], float) for name in _LANDMARKS)
    return bool(np.cross(right - left, nasion - left).any())
