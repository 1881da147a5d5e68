"""Graph measures: from the Cube of all pairs to Cubes of nodes and of whole networks."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from finn.core import checks
from finn.core.arrays import finite_mean
from finn.core.errors import listing, warn
from finn.core.types import Array
from finn.graphs import MEASURES, graph_measures
from finn.study._cube import Cube
from finn.study._inputs import Study
from finn.study._measure import Measure, Request
from finn.study._options import MEASURING, REPEATED, comma_lists, option
from finn.study._space import Places, Space, Status

_SHUFFLES = 100
_ALIKE = 0.8  # levels count as equally noisy down to this ratio of variances
_FEWEST_NODES = 3
_MEAN_STRENGTH = "mean-strength"
# Squared metrics, whose networks change shape with strength alone, and what to use for each.
_ONLY_STRENGTH = {"msc": "ppc", "mim": "mic"}
_DEFINITIONS = {
    _MEAN_STRENGTH: "Mean strength was the sum of a node's weights, averaged over the nodes.",
    "strength": "Strength was the sum of a node's weights.",
    "clustering": "Clustering was the weighted coefficient (Onnela et al. 2005).",
    "betweenness": "Betweenness counted the shortest paths through a node.",
    "path-length": "Path length was the mean length of the shortest paths.",
    "efficiency": "Efficiency was the mean inverse length of the shortest paths.",
    "modularity": "Modularity came from Louvain's method (Blondel et al. 2008).",
    "leaf-fraction": "Leaf fraction was that of the maximum spanning tree (Stam et al. 2014).",
}


def _names(name: str, value: Any) -> tuple[str, ...]:
    words = (word.lower().replace("_", "-") for word in comma_lists(name, value))
    return tuple(dict.fromkeys(checks.choice(name, word, MEASURES) for word in words))


option(
    MEASURING,
    "graph",
    None,
    _names,
    f"measures of the network of all pairs: {listing(MEASURES, 99)}",
    metavar="NAME[,NAME]",
    **REPEATED,
)


@dataclass(frozen=True, kw_only=True)
class GraphMeasure(Measure):
    """Describes a Cube that is derived from that of `links`, and computes nothing itself."""

    averaged = True

    links: Measure
    key: str

    def __post_init__(self) -> None:
        caveat = (
            "Dividing by shuffled networks removes a common factor of the weights, but not their "
            "floor of noise, above which stronger coupling stands out more. Read an effect beside "
            f"that on {self.links.name}:{_MEAN_STRENGTH}. ppc and wpli_debiased have no such floor."
        )
        vars(self).update(
            name=f"{self.links.name}:{self.key}",
            title=f"{self.key.replace('-', ' ')} of the {self.links.name} network",
            unit=self.links.unit * (not self.is_relative),
            caveat=caveat * self.is_relative,
            confounds=(*self.links.confounds, *["strength"] * self.is_relative),
        )

    @property
    def is_relative(self) -> bool:
        return not self.key.endswith("strength")


def with_all_pairs(options: Mapping[str, Any]) -> dict[str, Any]:
    """The options, with the pairs that ``--graph`` needs."""
    if not options["graph"]:
        return dict(options)
    if options["seed_channel"] or options["pairs"] not in (None, "all"):
        raise ValueError(
            "--graph needs the network of all pairs, so leave out --seed-channel and --pairs. "
            "--region and --drop choose its nodes."
        )
    return {**options, "pairs": "all"}


def graph_requests(study: Study, requests: Sequence[Request]) -> list[Request]:
    """One for each graph measure of each network, still with the places of its pairs."""
    if not (keys := study.options["graph"]):
        return []
    paired = [each for each in requests if each.measure.of != "channels"]
    networks = [each for each in paired if each.measure.symmetry == "symmetric"]
    if not networks:
        raise ValueError(
            "--graph needs a measure of pairs that has no direction or sign, such as wpli or ppc; "
            f"got {listing(each.name for each in requests)}."
        )
    for each in networks:
        if each.measure.name in _ONLY_STRENGTH and set(keys) != {"strength"}:
            raise ValueError(
                f"--graph gives only the strength of {each.measure.name}. Its floor of noise makes "
                "the other graph measures differ when links are merely stronger. Use --measure "
                f"{_ONLY_STRENGTH[each.measure.name]} for them."
            )
        if each.quiet is not None:
            raise ValueError(
                "--graph cannot take --baseline, as a change from it is no network of weights."
            )
        if each.times is not None and each.windows is None:
            raise ValueError("With --over-time, --graph needs --time-window NAME=START,STOP.")
        _checked_nodes(each, np.ones(len(each.places), bool))
    return [
        replace(each, measure=GraphMeasure(links=each.measure, key=key))
        for each in networks
        for key in (*keys, _MEAN_STRENGTH)
    ]


def of_nodes(requests: Sequence[Request]) -> list[Request]:
    """Those of the `graph_requests` that have a value for each node."""
    measures: list[Any] = [each.measure for each in requests]
    return [r for r, m in zip(requests, measures, strict=True) if MEASURES.get(m.key) == "node"]


def graph_cubes(study: Study, request: Request, cube: Cube) -> Iterator[tuple[Request, Cube]]:
    """The graph measures of one measure's Cube, with a row for each file and condition."""
    if not study.options["graph"] or request.measure.of == "channels":
        return
    if request.measure.symmetry != "symmetric":
        warn(f"{request.name} has a direction or a sign, so it has no graph measures.")
        return
    design, wanted = study.design, graph_requests(study, [request])
    named = ["file", *["event"] * bool(study.options["event"]), *design.factors, *design.covariates]
    by = [name for name in dict.fromkeys(named) if name in cube.rows]
    groups = cube.rows.groupby(by, observed=True, sort=False, dropna=False).ngroup().to_numpy()
    members = [np.flatnonzero(groups == group) for group in range(groups.max() + 1)]

    best = np.concatenate([cube.status[rows].min(axis=(2, 3)) for rows in cube.pieces()])
    has_link = best <= Status.UNDEFINED
    nodes, links = _shared_nodes(request, np.array([has_link[m].any(axis=0) for m in members]))
    members = [own[has_link[own][:, links].all(axis=1)] for own in members]
    counts = [len(own) for own in members if len(own)] or [1]
    if (size := min(counts)) < np.median(counts) / 2:
        warn(
            f"Networks are compared at equal counts, so the shortest recording limits each to "
            f"{size} of the {study.epoch_noun}s. The test has more power without it."
        )
    rows, epoch_rows = _joined_rows(cube, groups, members)
    levels = rows.groupby([*design.factors] or np.zeros(len(rows)), observed=True).ngroup()
    sizes = _equally_noisy(cube, members, size, links, levels.to_numpy())
    node_keys = {"strength", *(key for key in study.options["graph"] if MEASURES[key] == "node")}
    found = _measured(cube, members, np.full(sizes.shape, size), links, node_keys, study)
    found[_MEAN_STRENGTH] = found["strength"].mean(axis=1, keepdims=True)
    if network_keys := set(study.options["graph"]) - node_keys:
        found |= _measured(cube, members, sizes, links, network_keys, study)

    why_lost = np.where(cube.epoch_rows >= 0, Status.GAP, cube.why_lost).astype(np.int8)
    is_measured = ~request.why_unmeasured.astype(bool)[:, None]
    lacking = np.array([Status.UNDEFINED if len(own) else Status.GAP for own in members])
    lacking = np.where(is_measured, lacking[:, None, None, None], Status.UNMEASURED)
    for each in wanted:
        measure: Any = each.measure
        places = _places(request.places, nodes, MEASURES.get(measure.key) == "node")
        values = found[measure.key]
        yield (
            replace(
                each, places=places, why_untested=np.tile(each.why_unmeasured, (len(places), 1))
            ),
            replace(
                cube,
                values=values,
                status=np.where(np.isfinite(values), Status.USED, lacking).astype(np.int8),
                masked=None,
                rows=rows,
                places=places,
                units=np.full(len(places), cube.units[0] * (not measure.is_relative)),
                restored=np.zeros(values.shape[:2], bool),
                epoch_rows=epoch_rows,
                why_lost=why_lost,
                methods=tuple(_describe(measure, request, len(nodes), size, sizes.min(), study)),
            ),
        )


def _checked_nodes(request: Request, is_usable: Array) -> Array:
    """The nodes that have a link which `is_usable` and may be tested in every measured band."""
    places, reasons = request.places, request.why_untested[:, ~request.why_unmeasured.astype(bool)]
    ends = np.c_[places.node, np.asarray(places.partner)]
    nodes = np.unique(ends[is_usable & ~reasons.astype(bool).any(axis=1)])
    if len(nodes) < _FEWEST_NODES:
        why = next(filter(None, reasons.flat), "")
        raise ValueError(
            f"--graph needs {_FEWEST_NODES} {places.space.noun}s that are good in every recording, "
            f"but {request.name} has {len(nodes)}. {why}".strip()
        )
    return nodes


def _shared_nodes(request: Request, has_link: Array) -> tuple[Array, Array]:
    """The nodes that every network has, and a mask of the pairs between them."""
    places = request.places
    ends = np.c_[places.node, np.asarray(places.partner)]
    in_all = [np.isin(ends, ends[own]).all(axis=1) for own in has_link if own.any()]
    nodes = _checked_nodes(request, np.all([np.ones(len(ends), bool), *in_all], axis=0))
    if (lost := np.setdiff1d(ends, nodes)).size:
        warn(
            f"Networks must have the same nodes, so all graphs leave out what is bad, missing or "
            f"untested anywhere: {listing(places.space.names_of(lost), 20)}. With --region, a bad "
            "channel costs no node."
        )
    return nodes, np.asarray(np.isin(ends, nodes).all(axis=1))


def _equally_noisy(
    cube: Cube, members: Sequence[Array], size: int, links: Array, levels: Array
) -> Array:
    """How many rows each network takes, as (groups, bands, times), to have equal relative noise.

    Stronger links stand out more from the noise of their estimates, which changes the measures of
    a whole network although no link has moved. So the `levels` that have them get fewer rows than
    `size`. Measures of nodes keep their error rate better without this.
    """
    noise, signal = np.zeros((2, levels.max() + 1, *cube.values.shape[2:]))
    for own, level in zip(members, levels, strict=True):
        if len(own) > 1:
            values = cube.values[own][:, links]
            variance = np.nan_to_num(values.var(axis=0, ddof=1)).sum(axis=0)
            noise[level] += variance
            signal[level] += np.nansum(values.mean(axis=0) ** 2, axis=0) - variance / len(own)
    ratios = noise / np.where((signal > 0) & (noise > 0), signal, np.nan)
    shares = ratios / np.fmax.reduce(ratios, axis=0)
    return np.maximum(size * np.where(shares < _ALIKE, shares, 1), 1)[levels]


def _measured(
    cube: Cube, members: Sequence[Array], sizes: Array, links: Array, keys: set[str], study: Study
) -> dict[str, Array]:
    """For each graph measure, (groups, nodes or 1, bands, times), as a mean over networks that are
    each the mean of some rows. `sizes` has their mean number, as (groups, bands, times).
    """
    ends = np.c_[cube.places.node, np.asarray(cube.places.partner)][links]
    nodes, ends = np.unique(ends, return_inverse=True)
    means, owners = [], []
    for group, own in enumerate(members):
        values = cube.values[np.random.default_rng(len(own)).permutation(own)][:, links]
        for cell, size in np.ndenumerate(sizes[group]):
            lengths = np.diff(np.round(size * np.arange(math.ceil(len(own) / size) + 1)))
            starts = np.round(np.linspace(0, 1, len(lengths)) * (len(own) - lengths))
            for start, length in np.c_[starts, lengths].astype(int):
                means.append(finite_mean(values[start : start + length, :, *cell], axis=0))
                owners.append(np.ravel_multi_index((group, *cell), sizes.shape))
    weights = np.zeros((len(means), len(nodes), len(nodes)))
    weights[:, *ends.T] = np.reshape(means, (-1, len(ends)))
    weights = np.maximum(weights + weights.mT, 0)
    is_whole, progress = np.isfinite(weights).all(axis=(1, 2)), study.workers.progress
    found = graph_measures(
        weights[is_whole], sorted(keys), n_null=_SHUFFLES, rng=0, progress=progress
    )
    of_networks = np.array(owners, int)[is_whole]
    for key, each in found.items():
        # Where shuffling changes nothing, as among three nodes, rounding error must not be tested.
        values = each.reshape(len(each), math.prod(each.shape[1:])).round(12)
        averaged = [finite_mean(values[of_networks == at], axis=0) for at in range(sizes.size)]
        found[key] = np.moveaxis(np.reshape(averaged, (*sizes.shape, -1)), -1, 1).copy()
    return found


def _joined_rows(cube: Cube, groups: Array, members: Sequence[Array]) -> tuple[Any, Array]:
    """A row for each group, and the `epoch_rows` of those."""
    rows = cube.rows.iloc[np.unique(groups, return_index=True)[1]].reset_index(drop=True)
    is_used = (cube.epoch_rows >= 0) & np.isin(cube.epoch_rows, np.concatenate(members))
    epoch_rows = np.where(is_used, groups[cube.epoch_rows], -1)
    segment, n_epochs, epoch, onset = rows.columns[-4:]
    counts = np.bincount(epoch_rows[is_used], minlength=len(rows))
    own = {segment: np.nan, n_epochs: counts, epoch: np.nan, onset: np.nan}
    return rows.assign(**own), epoch_rows


def _places(pairs: Places, nodes: Array, for_each_node: bool) -> Places:
    old, (place, first, second) = pairs.space, pairs.terms.T
    ends = np.r_[np.c_[pairs.node[place], first], np.c_[np.asarray(pairs.partner)[place], second]]
    node, channel = np.unique(ends[np.isin(ends[:, 0], nodes)], axis=0).T
    space = old.pick(nodes)
    if not for_each_node:
        nowhere = np.full((1, 3), np.nan)
        space = Space(
            ["all"], space.kinds[:1], space.units[:1], nowhere, np.ones(1, bool), "network"
        )
    terms = np.c_[nodes.searchsorted(node) * for_each_node, channel, channel]
    return Places(space, "single", terms, np.arange(len(space)))


def _describe(
    measure: GraphMeasure, request: Request, n_nodes: int, size: int, fewest: float, study: Study
) -> Iterator[str]:
    yield (
        f"For graph measures (Rubinov and Sporns 2010), the values of {request.name} were the "
        f"weights of a network of the {n_nodes} {request.places.space.noun}s that were good in all "
        "recordings, with negative weights set to 0 and lengths of 1/weight."
    )
    if request.has_row_for_each_epoch:
        yield (
            f"Each network was the mean of {size} of a recording's {study.epoch_noun}s in one "
            "condition; where there were more, the measures were averaged over random subsets."
        )
    if MEASURES.get(measure.key) == "network" and fewest < size:
        yield (
            "For measures of the whole network, a level whose links stood out more from their "
            f"noise got fewer (down to {fewest:.2g} on average), so that they stood out alike."
        )
    yield _DEFINITIONS[measure.key]
    if measure.is_relative:
        yield (
            f"Each graph measure but strength was divided by its mean over {_SHUFFLES} networks "
            "with the same weights shuffled, as stronger links alone would change it "
            "(van den Heuvel et al. 2017)."
        )
