"""The fifth stage: functions from a Cube to a Cube."""

from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from finn.artifacts import outlier_mask
from finn.core.errors import listing, warn
from finn.core.types import Array
from finn.electrodes.names import find_channel
from finn.study._cube import Cube, room
from finn.study._inputs import Study
from finn.study._measure import Request
from finn.study._options import (
    MEASURING,
    REPEATED,
    STATISTICS,
    named_lists,
    option,
    positive_or_off,
)
from finn.study._space import Places, Space, Status

_FEWEST_KEPT = 5
_UNEQUAL_COUNTS = 1.5

option(
    STATISTICS,
    "outlier_threshold",
    None,
    positive_or_off,
    "remove values this many standard deviations from the mean of their file and condition, "
    "repeatedly (default: none)",
    metavar="Z",
)


def _differences(name: str, value: Any) -> dict[str, str]:
    example = "NAME=C3:C4"
    listed = named_lists(example, merges=False)(name, value)
    found = {key: ":".join(own) for key, own in listed.items()}
    for key, ends in found.items():
        if ends.count(":") != 1 or not all(map(str.strip, ends.split(":"))):
            raise ValueError(f"{name} must be written as {example}, got '{key}={ends}'.")
    return found


option(
    MEASURING,
    "difference",
    None,
    _differences,
    "one more channel or region: the first one's value less the second's",
    metavar="NAME=C3:C4",
    **REPEATED,
)


def for_one_recording(
    request: Request, terms: Array, differences: Mapping[str, str]
) -> list[Callable[[Cube], Cube]]:
    """The steps that a worker applies to a recording's Cube, so that little travels back."""
    steps: list[Callable[[Cube], Cube]] = []
    to_places = partial(average_places, terms=terms, n_places=len(request.places))
    if request.quiet is not None:
        steps.append(partial(subtract_baseline, shown=request.shown, quiet=request.quiet))
    if request.windows is not None:
        if request.measure.of == "channels":  # pairs are computed only within the windows
            space, nodes = request.places.space, request.places.node
            ends = _ends(_with_both_ends(differences, request.places), space, nodes)
            steps.append(
                partial(with_course, to_places=to_places, ends=ends, bands=request.computed)
            )
        steps.append(partial(average_windows, windows=request.windows))
    return [*steps, to_places]


def subtract_baseline(cube: Cube, shown: Array, quiet: Array) -> Cube:
    """The Cube at the `shown` times, less its mean over the baseline, which `quiet` masks."""
    values = room((*cube.values.shape[:-1], int(shown.sum())))
    baseline = room((*cube.values.shape[:-1], 1))
    for rows in cube.pieces(values, baseline):
        own = cube.values[rows]
        baseline[rows] = own.mean(axis=-1, where=quiet, keepdims=True)
        values[rows] = own[..., shown] - baseline[rows]
    masked = None if cube.masked is None else cube.masked[..., shown]
    return replace(cube, values=values, masked=masked, baseline=baseline)


def with_course(cube: Cube, to_places: Callable[[Cube], Cube], ends: Array, bands: Array) -> Cube:
    """The Cube with its `course`: each event's mean at the places, and then at the differences.

    Regions and differences are formed in each epoch first, as the tested values are, so that a gap
    in one channel costs both the same epochs. `bands` is a mask of those that the Cube has.
    """
    placed, events = to_places(replace(cube, masked=None, baseline=None)), cube.rows["event"]
    first, second = ends.T
    differences = replace(placed, values=placed.values[:, first] - placed.values[:, second])
    _, n_places, _, n_times = placed.values.shape
    course = np.zeros((len(set(events)), n_places + len(ends), len(bands), n_times), np.float32)
    for means, event in zip(course, np.unique(events), strict=True):
        parts = [_mean_of_rows(each, events == event) for each in (placed, differences)]
        means[:, bands] = np.concatenate(parts)
    return replace(cube, course=course)


def average_windows(cube: Cube, windows: Array) -> Cube:
    """The mean over each of the `windows`, a mask of (windows, times), in place of the times."""
    values = room((*cube.values.shape[:-1], len(windows)))
    masked = None if cube.masked is None else room(values.shape, bool)
    for rows in cube.pieces(values):
        for index, inside in enumerate(windows):
            values[rows, ..., index] = cube.values[rows][..., inside].mean(axis=-1)
            if masked is not None and cube.masked is not None:
                masked[rows, ..., index] = cube.masked[rows][..., inside].all(axis=-1)
    return replace(cube, values=values, masked=masked)


def average_places(cube: Cube, terms: Array, n_places: int) -> Cube:
    """Each place as the mean of some columns: a region's channels, or a channel's partners.

    `terms` has rows of (place, column), in order of place. Where a gap takes a column from the
    mean, what its absence usually does to it in that event is added back.
    """
    if cube.baseline is not None:
        alone = replace(cube, values=cube.baseline, masked=None, baseline=None)
        cube = replace(cube, baseline=average_places(alone, terms, n_places).values)
    place, column = terms.T
    starts = np.flatnonzero(np.diff(place, prepend=-1))
    shape = (len(cube.values), n_places, *cube.values.shape[2:])
    values, masked = room(shape), None if cube.masked is None else room(shape, bool)
    has_terms, at = cube.status[:, column, 0, 0] == Status.USED, place[starts]
    has_data = np.zeros(shape[:2], bool)

    def mean(of_terms: Array) -> Array:
        if len(starts) == len(column):
            return of_terms
        is_finite = np.isfinite(of_terms)
        sums = np.add.reduceat(np.where(is_finite, of_terms, 0), starts, axis=-3)
        counts = np.add.reduceat(is_finite, starts, axis=-3, dtype=np.intp)
        return sums / np.where(counts > 0, counts, np.nan)

    if len(starts):
        has_data[:, at] = np.logical_or.reduceat(has_terms, starts, axis=1)
    for rows in cube.pieces(values) if len(starts) else ():
        values[rows, at] = mean(cube.values[rows][:, column])
        if masked is not None and cube.masked is not None:
            masked[rows, at] = np.logical_and.reduceat(cube.masked[rows][:, column], starts, axis=1)

    is_partial = has_terms.any(axis=1) & ~has_terms.all(axis=1) & (len(starts) < len(column))
    for event in np.unique(cube.rows["event"][is_partial]):
        own = cube.rows["event"] == event
        usual = _mean_of_rows(cube, own)[column]
        is_known = np.logical_and.reduceat(has_terms[own].any(axis=0), starts)
        for row in np.flatnonzero(own & is_partial):
            rest = np.where(has_terms[row, :, None, None], usual, np.nan)
            values[row, at] += mean(usual) - mean(rest)
            has_data[row, at] &= is_known
    values[~has_data] = np.nan
    status = np.where(has_data, Status.USED, Status.GAP).astype(np.int8)[..., None, None]
    return replace(cube, values=values, status=status, masked=masked)


def _mean_of_rows(cube: Cube, chosen: Array) -> Array:
    """The mean over the rows in a mask, leaving out NaN."""
    sums, counts = np.zeros((2, *cube.values.shape[1:]))
    for rows in cube.pieces():
        own = cube.values[rows][chosen[rows]]
        sums += np.nansum(own, axis=0)
        counts += np.isfinite(own).sum(axis=0)
    return sums / np.where(counts > 0, counts, np.nan)


def mark_outliers(cube: Cube, study: Study) -> Cube:
    """The Cube with each file and event's outliers marked in its `status`, in place, if asked."""
    if (threshold := study.options["outlier_threshold"]) is None:
        return replace(cube, methods=(*cube.methods, "Outliers were not removed."))
    rows = cube.rows
    groups = ["file", "event"] if study.options["event"] else ["file"]
    for members in rows.groupby(groups, observed=True).indices.values():
        used = cube.modelled(members)
        found = outlier_mask(used, threshold=threshold, min_samples=_FEWEST_KEPT, axis=0)
        cube.status[members] = np.where(found, Status.OUTLIER, cube.status[members])
    for factor in study.design.factors:
        counts = rows.groupby([factor, "file"], observed=True).size().groupby(level=0).mean()
        if counts.max() > _UNEQUAL_COUNTS * counts.min():
            each = listing(f"{count:.0f} in {level}" for level, count in counts.items())
            warn(
                f"The counts of values in a file differ by {factor}: {each}. Outlier removal "
                "trims a long run harder than a short one, which invents effects. Leave out "
                "--outlier-threshold."
            )
    sentence = (
        f"Within each file, condition and cell, values over {threshold:g} standard deviations from "
        f"the mean were removed repeatedly, keeping at least {_FEWEST_KEPT}."
    )
    return replace(cube, methods=(*cube.methods, sentence))


def check_differences(
    study: Study, requests: Sequence[Request], of_nodes: Sequence[Request]
) -> None:
    """Refuse a ``--difference`` that some measure, or graph measure `of_nodes`, cannot form."""
    if not (named := study.options["difference"]):
        return
    suited = [each.places for each in requests if _has_sites(each.places)]
    if not suited and not of_nodes:
        raise ValueError(
            "--difference needs a value for each channel or region, and this study has "
            f"{requests[0].places.noun}s. For pairs, use --seed-channel in place of --pairs, or a "
            "measure of nodes from --graph."
        )
    for places in suited:
        _ends(named, places.space, places.node)
    for places in (each.places for each in of_nodes):
        _ends(named, places.space, np.union1d(places.node, np.asarray(places.partner)))


def _has_sites(places: Places) -> bool:
    """Whether each place is one channel or region, and so can be an end of a difference."""
    return places.noun not in ("pair", "network", "population")


def _ends(named: Mapping[str, str], space: Space, nodes: Array) -> Array:
    """Each difference's two ends, as (differences, 2) indices into `nodes`."""
    names, noun, ends = space.names_of(nodes), space.noun, []
    for name, pair in named.items():
        own = [find_channel(each.strip(), names, "In --difference,") for each in pair.split(":")]
        if name.casefold() in map(str.casefold, names):
            raise ValueError(f"The difference {name!r} needs another name than a {noun}'s.")
        if own[0] == own[1]:
            raise ValueError(f"--difference {name}={pair} names one {noun} twice, which gives 0.")
        if len(set(space.units[nodes[own]])) > 1:
            raise ValueError(f"--difference {name}={pair} needs two {noun}s of one unit.")
        ends.append(own)
    return np.array(ends, int).reshape(-1, 2)


def _with_both_ends(named: Mapping[str, str], places: Places) -> dict[str, str]:
    """The differences whose ends are among the places. A graph drops what is bad in any file."""
    kept = {}
    for name, pair in named.items():
        with suppress(ValueError):
            _ends({name: pair}, places.space, places.node)
            kept[name] = pair
    return kept


def with_differences(request: Request, cube: Cube, study: Study) -> tuple[Request, Cube]:
    """Each ``--difference`` as one more place, which has a value where both of its own have."""
    asked, old = study.options["difference"], cube.places
    if not asked or not _has_sites(old):
        return request, cube
    named = _with_both_ends(asked, old)
    for name, pair in asked.items():
        if name not in named:
            warn(f"{request.name} has no difference “{name}”, as the graphs lack an end of {pair}.")
    if not named:
        return request, cube
    first, second = _ends(named, old.space, old.node).T

    def extended(array: Array, combine: Any) -> Array:
        found = room((len(array), len(old) + len(first), *array.shape[2:]), array.dtype, study.out)
        for rows in cube.pieces(found):
            own = array[rows]
            found[rows] = np.concatenate([own, combine(own[:, first], own[:, second])], axis=1)
        return found

    places, reasons = _with_places(old, list(named), first, second), request.why_untested
    # What the user names is tested, unless the band itself is not.
    reasons = np.vstack([reasons, np.tile(request.why_unmeasured, (len(first), 1))])
    told = (f"“{name}” was {pair.replace(':', ' less ')}" for name, pair in named.items())
    return replace(request, places=places, why_untested=reasons), replace(
        cube,
        values=extended(cube.values, np.subtract),
        baseline=None if cube.baseline is None else extended(cube.baseline, np.subtract),
        status=extended(cube.status, np.maximum),
        masked=None if cube.masked is None else extended(cube.masked, np.logical_or),
        restored=extended(cube.restored, np.logical_or),
        places=places,
        units=np.r_[cube.units, cube.units[first]],
        methods=(*cube.methods, f"In each value, {listing(told, 99)}."),
    )


def _with_places(old: Places, names: list[str], first: Array, second: Array) -> Places:
    """The places with one more for each difference, which has no position and no neighbours."""
    count, added = len(old.space), np.arange(len(names))
    space = old.space.pick(np.r_[np.arange(count), old.node[first]])
    space.names[count:], space.positions[count:] = names, np.nan
    for matrix in (each for each in (space.adjacency, space.leakage) if each is not None):
        matrix[count:] = matrix[:, count:] = 0
    if space.leakage is not None:
        space.leakage[count + added, count + added] = 1
    terms = [old.terms]
    for place, ends in enumerate(zip(first, second, strict=True), len(old)):
        own = old.terms[np.isin(old.terms[:, 0], ends), 1:]
        terms.append(np.c_[np.full(len(own), place), own])
    return replace(old, space=space, terms=np.vstack(terms), node=np.r_[old.node, count + added])
