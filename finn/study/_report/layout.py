"""Where the channels or parcels of a map lie on the page, in the pixels of figures.svg."""

from contextlib import suppress
from dataclasses import dataclass, field

import numpy as np

from finn.core.types import Array
from finn.electrodes.positions import seen_from_above
from finn.study._space import Places, Space
from finn.visualization import cortex_outlines

_CENTRE, _RADIUS = np.array([210, 215]), 175
_FEWEST_MAPPED = 3
_ANGLES = np.linspace(0, 2 * np.pi, 180, endpoint=False)
_RAYS = np.c_[np.cos(_ANGLES), np.sin(_ANGLES)]


@dataclass(frozen=True)
class MapLayout:
    kind: str
    """head, cortex, brain or ring."""
    names: list[str]
    points: dict[int, Array]
    """Of the members of the Space that are on the map."""
    tiles: dict[int, str] = field(default_factory=dict)
    """The area that takes each one's colour. A network has none."""
    outline: str = ""

    @property
    def font_size(self) -> float:
        return round(min(12, 72 / np.sqrt(len(self.points))), 1)


def path(*lines: Array) -> str:
    """SVG's path along each of (points, 2), which NaN interrupts."""
    runs = (
        run[np.isfinite(run).all(axis=1)]
        for line in lines
        for run in np.split(line, np.flatnonzero(np.isnan(line).any(axis=1)))
    )
    return "".join(
        "M" + " ".join(map(str, run.round(1).ravel().tolist())) for run in runs if len(run)
    )


def layout_of(places: Places) -> MapLayout | None:
    """The layout of a measure's map, or None for places that have none, such as regions."""
    space = places.space
    if places.partner is not None:
        return _network(space, np.unique([places.node, places.partner]))
    if space.noun == "parcel":
        return cortex(space)
    nodes = places.node[(space.placed & space.main)[places.node]]
    if space.noun != "channel" or len(np.unique(space.positions[nodes], axis=0)) < _FEWEST_MAPPED:
        return None
    points, outline = _on_the_head(space.positions[nodes])
    tiles = dict(zip(nodes.tolist(), _tiles(points), strict=True))
    return MapLayout("head", space.names, dict(zip(tiles, points, strict=True)), tiles, outline)


def cortex(space: Space) -> MapLayout | None:
    """The layout of the parcels on the cortex, or None without the extra `sources`."""
    with suppress(ImportError):
        views, points, tiles = cortex_outlines(), {}, {}
        for node, name in enumerate(space.names):
            if name in views:
                loops = [_CENTRE + 195 * loop * [1, -1] for loop in views[name]]
                points[node], tiles[node] = _middle(max(loops, key=_area)), path(*loops)
        whole = path(*(_CENTRE + 195 * loop * [1, -1] for loop in views["cortex"]))
        return MapLayout("cortex", space.names, points, tiles, whole) if tiles else None
    return None


def _area(loop: Array) -> float:
    return abs(float(loop[:-1, 0] @ loop[1:, 1] - loop[1:, 0] @ loop[:-1, 1])) / 2


def _middle(loop: Array) -> Array:
    """A point inside a parcel's border. The border's mean lies outside a curved parcel."""
    from_above = loop[:-1, 1] > loop[:, 1].mean()
    crossings = np.sort(loop[:-1, 0][from_above != np.roll(from_above, -1)]).reshape(-1, 2)
    return np.array([crossings[np.ptp(crossings, axis=1).argmax()].mean(), loop[:, 1].mean()])


def _network(space: Space, nodes: Array) -> MapLayout:
    positions, kind, outline = space.positions[nodes], "ring", ""
    if not space.placed[nodes].all():
        angles = np.linspace(0, 2 * np.pi, len(nodes), endpoint=False)
        points = _CENTRE + 0.85 * _RADIUS * np.c_[np.sin(angles), -np.cos(angles)]
    elif (space.kinds[nodes] == "parcel").all():
        kind, every = "brain", space.positions[space.placed, :2]
        middle = (every.min(axis=0) + every.max(axis=0)) / 2
        flat = _CENTRE + (every - middle) * [1, -1] * 1.84 * _RADIUS / np.ptp(every, axis=0).max()
        points = flat[np.searchsorted(np.flatnonzero(space.placed), nodes)]
        # A sketch of a hemisphere, which is narrower in front.
        x, y = np.sign(_RAYS[::3].T) * np.abs(_RAYS[::3].T) ** 0.85
        half = np.c_[0.01 + 0.82 * (1 + 0.1 * y) * np.where(x > 0, x, 0.1 * x) + 0.08, 1.04 * y]
        outline = path(*(_CENTRE + _RADIUS * np.r_[half, half[:1]] * [s, 1] for s in (0.95, -0.95)))
    else:
        kind, (points, outline) = "head", _on_the_head(positions)
    return MapLayout(kind, space.names, dict(zip(nodes.tolist(), points, strict=True)), {}, outline)


def _on_the_head(positions: Array) -> tuple[Array, str]:
    """The electrodes' pixels, and the path of the head with its nose and ears."""
    flat = seen_from_above(positions) * [1, -1]
    flat /= max(1, 1.09 * np.hypot(*flat.T).max())  # the head holds the lowest electrodes too
    # Sensors that share a place, as gradiometers do, are set side by side.
    flat[:, 0] += 0.04 * np.tril((flat[:, None] == flat).all(axis=2), -1).sum(axis=1)
    circle = np.vstack([_RAYS[::3], _RAYS[:1]])
    ear = np.vstack([_RAYS[135::9], _RAYS[:46:9]]) * [0.07, 0.16] + [0.99, 0]
    nose = np.array([[-0.1, -0.995], [0, -1.1], [0.1, -0.995]])
    parts = (_CENTRE + _RADIUS * part for part in (circle, nose, ear, ear * [-1, 1]))
    return _CENTRE + _RADIUS * flat, path(*parts)


def _tiles(points: Array) -> list[str]:
    """The path of each electrode's Voronoi cell, cut off at the rim and far from the electrode."""
    gaps = points - points[:, None]
    squares = (gaps**2).sum(axis=2) + np.diag(np.full(len(points), np.inf))
    reach, tiles = 1.7 * np.sqrt(np.median(np.sort(squares)[:, 1])), []
    for point, gap, square in zip(points, gaps, squares, strict=True):
        along, offset = _RAYS @ (point - _CENTRE), ((point - _CENTRE) ** 2).sum()
        to_rim = np.sqrt(np.maximum(along**2 + _RADIUS**2 - offset, 0)) - along
        limits = np.c_[np.minimum(to_rim, reach), square / np.maximum(2 * _RAYS @ gap.T, 1e-9)]
        side = limits.argmin(axis=1)
        # A straight side needs only its ends.
        is_kept = (side != np.roll(side, 1)) | (side != np.roll(side, -1))
        is_kept[::4] |= side[::4] == 0
        tiles.append(path((point + limits.min(axis=1)[:, None] * _RAYS)[is_kept]) + "Z")
    return tiles
