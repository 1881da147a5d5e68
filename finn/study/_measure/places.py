"""Where a measure is taken: at channels or regions, with a seed, or between pairs."""

import itertools
import re
from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np

from finn.core.errors import listing, warn
from finn.core.types import Array
from finn.electrodes.leads import contact_of
from finn.electrodes.names import find_channel
from finn.study._inputs import Study
from finn.study._measure.measure import Measure
from finn.study._options import MEASURING, REPEATED, comma_lists, named_lists, option, text
from finn.study._space import OF_THE_BRAIN, Places, Space

# A letter, perhaps with a side, is a surgeon's running label. LH and LA name their targets.
_LETTERED_LEAD = re.compile(r"[a-z]['p]?|[lr][ _]?[b-gi-z]")
_IN_DEPTH = {"seeg", "dbs", "lfp"}  # names alone hardly tell these apart


def _seed(name: str, value: Any) -> str:
    if not isinstance(value, str):
        raise TypeError(f"seed_channel must be a channel's name, got {value!r}.")
    return value


def _pairs(name: str, value: Any) -> Any:
    listed = [value] if isinstance(value, str) else list(value)
    if [str(item).strip().lower() for item in listed] == ["all"]:
        return "all"
    pairs = []
    for item in listed:
        parts = [w.split(":") for w in comma_lists(name, item)] if isinstance(item, str) else [item]
        if any(len(part) != 2 for part in parts):
            raise ValueError(f"pairs must be 'all', or written as C3:C4,F3:F4; got {item!r}.")
        pairs += [(str(first).strip(), str(second).strip()) for first, second in parts]
    return tuple(pairs)


_option = partial(option, MEASURING)
_option(
    "seed_channel",
    None,
    _seed,
    "measure connectivity between this channel and each other one; without it or --pairs, each "
    "channel gets its mean over all partners",
    metavar="NAME",
)
_option(
    "pairs",
    None,
    _pairs,
    "measure connectivity between all pairs of channels, or between those named",
    metavar="all|A:B,C:D",
    **REPEATED,
)
_option(
    "region",
    None,
    named_lists("NAME=CH,CH"),
    "a region, whose value is the mean over these channels; repeat it for each region",
    metavar="NAME=CH,CH",
    **REPEATED,
)
_option(
    "region_column",
    None,
    text,
    "regions from this column of each recording's own table of channels",
    metavar="NAME",
)
_option(
    "include",
    None,
    comma_lists,
    "channels to test although they record no brain or muscle, or are contacts that need not lie "
    "in one place in all patients",
    metavar="all|CH,CH",
    **REPEATED,
)


def check_places(measures: Sequence[Measure], options: Mapping[str, Any]) -> None:
    """Refuse seeds, pairs and regions that do not suit the measures, before any file is read."""
    seed, pairs = options["seed_channel"], options["pairs"]
    if seed and pairs:
        raise ValueError("--pairs takes the place of --seed-channel; give only one of them.")
    has_regions = options["region"] or options["region_column"]
    has_means = options["region_column"] or any(
        own[1:] for own in (options["region"] or {}).values()
    )
    if has_regions and set(options["include"] or ()) - {"all"}:
        warn("Every region is tested, so --include was not used. Define only those that you want.")
    for measure in measures:
        if options["space"] == "cortex" and measure.counts_points:
            raise ValueError(f"{measure.name} is measured at electrodes, and not on the cortex.")
        if options["space"] == "cortex" and measure.of_parcels is None:
            others = "time-frequency or itc" if measure.of == "channels" else "mim, wpli or psi"
            raise ValueError(
                f"A source's sign is arbitrary and differs between subjects, so on the cortex "
                f"their {measure.name} would cancel. Use {others}, which do not depend on it."
            )
        if measure.has_signed_links and has_means and options["reference"] in ("bipolar", "csd"):
            raise ValueError(
                f"Under --reference {options['reference']}, channels on the two sides of a source "
                f"have opposite signs, so their {measure.name} would cancel in a region's mean. "
                "Use wpli or mim, or psi for the direction."
            )
        if measure.of == "pairs" and measure.symmetry != "symmetric" and not (seed or pairs):
            raise ValueError(
                f"{measure.name} has a direction, so it needs a seed channel (--seed-channel) or "
                "--pairs. Without either, use wpli or msc."
            )
        if (
            measure.of == "regions"
            and len(options["region"] or ()) < 2
            and not options["region_column"]
        ):
            raise ValueError(
                f"{measure.name} is measured between regions. Give two or more, as in "
                "--region left=C3,CP3 --region right=C4,CP4."
            )
    if all(measure.of == "channels" for measure in measures):
        title = min(measure.title or measure.name for measure in measures).capitalize()
        if seed:
            warn(f"{title} has no seed, so the seed channel {seed!r} was not used.")
        if pairs:
            warn(f"{title} is measured for each channel, so --pairs was not used.")


def places_of(measure: Measure, study: Study) -> Places:
    options, channels = study.options, study.space
    nodes, members = _nodes(options["region"], channels, measure)
    everyone = np.arange(len(nodes))
    if not measure.has_site:  # the field only says which time is usable
        own, nowhere = np.flatnonzero(channels.main), np.full((1, 3), np.nan)
        kind, unit = channels.kinds[own[:1]], channels.units[own[:1]]
        space = Space(["all units"], kind, unit, nowhere, np.ones(1, bool), "population")
        return Places(space, "single", np.c_[0 * own, own, own], np.zeros(1, int))
    if measure.of == "channels":
        return Places(nodes, "single", _numbered([np.c_[own, own] for own in members]), everyone)
    if study.usable(channels).sum() < 2:
        raise ValueError(f"{measure.name} needs two channels that are in all files, got one.")
    if seed := options["seed_channel"]:
        seed, own = _seed_channels(seed, nodes, members, study)
        joined = [_between(own, each) for each in members]
        if measure.of == "regions" and seed in nodes.names:  # a set has no value with itself
            joined[nodes.names.index(seed)] = np.empty((0, 2), int)
        places = Places(nodes, "seed", _numbered(joined), everyone, None, seed, measure.symmetry)
    elif options["pairs"] or measure.of == "regions":
        first, second = _node_pairs(options["pairs"], nodes, members, measure).T
        terms = np.c_[np.arange(len(first)), first, second]
        if nodes is not channels:
            ends = zip(first, second, strict=True)
            terms = _numbered([_between(members[a], members[b]) for a, b in ends])
        places = Places(nodes, "pairs", terms, first, second, None, measure.symmetry)
    else:
        joined = [_between(own, np.flatnonzero(study.usable(channels))) for own in members]
        alike = [t[channels.kinds[t[:, 0]] == channels.kinds[t[:, 1]]] for t in joined]
        places = Places(nodes, "partners", _numbered(alike), everyone)
    if measure.of == "regions":
        _check_regions(measure, members, places, study)
    return places


def why_untested(places: Places, study: Study) -> Array:
    """For each place, why it is measured but not tested, or None. What the user names is tested."""
    space, included = places.space, study.options["include"] or ()
    reasons = np.full(len(space), None, object)
    is_named = places.arrangement == "pairs" and isinstance(study.options["pairs"], tuple)
    if is_named or space.noun in ("region", "population"):
        return reasons[places.node]
    reasons[~space.studied] = "It records neither brain nor muscle. --include tests it."
    leads = [contact_of(name.partition("-")[0]) for name in space.names]
    is_lettered = np.array([bool(own and _LETTERED_LEAD.fullmatch(own.lead)) for own in leads])
    reasons[is_lettered & np.isin(space.kinds, ("seeg", "ecog"))] = (
        "A contact of a lettered lead need not lie in one place in two patients. Say which belong "
        "together, by naming them for their place, or with --region or --include."
    )
    named = [find_channel(n, space.names, "In --include,") for n in included if n != "all"]
    reasons[slice(None) if "all" in included else named] = None
    if places.partner is None:
        return reasons[places.node]
    first, second = reasons[places.node], reasons[places.partner]
    return np.where(first.astype(bool), first, second)


def _nodes(
    regions: Mapping[str, Sequence[str]] | None, channels: Space, measure: Measure
) -> tuple[Space, list[Array]]:
    """The channels or the regions that take their place, and the channels in each of those."""
    if not regions:
        return channels, list(np.arange(len(channels))[:, None])
    members = [
        np.unique([find_channel(n, channels.names, f"In the region {name},") for n in listed])
        for name, listed in regions.items()
    ]
    for name, own in zip(regions, members, strict=True):
        if len(units := set(channels.units[own])) > 1 and re.search("µV|dB", measure.unit):
            raise ValueError(
                f"The region {name} has channels in {' and in '.join(sorted(units))}, whose "
                f"{measure.name} cannot be averaged. Give each kind a region of its own."
            )
        kinds = sorted(set(channels.kinds[own]))
        if len(kinds) > 1 and not set(kinds) <= _IN_DEPTH:
            warn(
                f"The region {name} mixes kinds of channel: {listing(kinds)}. If a kind is wrong, "
                "state it in the column type of a channels_file."
            )
    firsts = [own[0] for own in members]
    space = Space(
        list(regions),
        channels.kinds[firsts],
        channels.units[firsts],
        np.array([channels.positions[own].mean(axis=0) for own in members]),
        np.array([channels.in_all_files[own].any() for own in members]),
        noun="region",
    )
    return space, members


def _seed_channels(
    name: str, nodes: Space, members: Sequence[Array], study: Study
) -> tuple[str, Array]:
    channels = study.space
    if nodes is not channels and name in nodes.names:
        seed = members[nodes.names.index(name)]
    else:
        seed = np.array([find_channel(name, channels.names, "The seed channel")])
        name = channels.names[seed[0]]
    if not study.usable(channels)[seed].any():
        rows = [row for row, each in enumerate(study.recorded.names) if each == name]
        lacking = listing(signal.file for signal in study.signals if (signal.rows[rows] < 0).any())
        raise ValueError(f"The seed channel {name!r} is missing from {lacking or 'some files'}.")
    return name, seed


def _node_pairs(pairs: Any, nodes: Space, members: Sequence[Array], measure: Measure) -> Array:
    is_directed = measure.symmetry == "directed"
    if pairs in (None, "all"):
        in_brain = np.flatnonzero(np.isin(nodes.kinds, OF_THE_BRAIN)).tolist()
        chosen = range(len(nodes)) if nodes.noun == "region" or len(in_brain) < 2 else in_brain
        if len(chosen) < 2:
            raise ValueError("--pairs all needs two regions or more.")
        pairing = itertools.permutations if is_directed else itertools.combinations
        return np.array(list(pairing(chosen, 2)))
    role = "In --pairs, the region" if nodes.noun == "region" else "In --pairs,"
    found: dict[Any, tuple[int, int]] = {}
    for names in pairs:
        first, second = (find_channel(name, nodes.names, role) for name in names)
        if first == second and (len(members[first]) == 1 or measure.of == "regions"):
            raise ValueError(f"The pair {':'.join(names)} is one {nodes.noun} with itself.")
        found.setdefault(
            (first, second) if is_directed else frozenset((first, second)), (first, second)
        )
    return np.array(list(found.values()))


def _between(first: Array, second: Array) -> Array:
    pairs = np.stack(np.meshgrid(first, second, indexing="ij"), axis=-1).reshape(-1, 2)
    return pairs[pairs[:, 0] != pairs[:, 1]]


def _numbered(terms: Sequence[Array]) -> Array:
    places = np.repeat(np.arange(len(terms)), [len(each) for each in terms])
    return np.c_[places, np.vstack(terms)]


def _check_regions(
    measure: Measure, members: Sequence[Array], places: Places, study: Study
) -> None:
    twice = np.flatnonzero(np.bincount(np.concatenate(members)) > 1)
    if twice.size and not study.options["region_column"]:  # which gives each channel one region
        raise ValueError(
            f"{measure.name} needs regions that share no channel, but two have "
            f"{listing(study.space.names_of(twice))}."
        )
    # Averaged channels sum to 0, so two sets that hold them all mirror each other.
    terms, averaged = places.terms, np.flatnonzero(study.space.main)
    for place in range(len(places)) if study.options["reference"] == "average" else ():
        if np.isin(averaged, terms[terms[:, 0] == place, 1:]).all():
            raise ValueError(
                "Two regions together hold every channel of the average reference, which makes "
                f"{measure.name} between them perfect whatever the brain does. Use smaller "
                "regions, or another --reference."
            )
