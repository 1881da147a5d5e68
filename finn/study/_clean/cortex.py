"""From the sensors to the parcels of the cortex, by one beamformer for each subject."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import lru_cache, partial
from pathlib import Path

import numpy as np

from finn.core.errors import listing, warn
from finn.core.types import Array
from finn.electrodes.names import channel_keys
from finn.electrodes.positions import standard_positions
from finn.sources import FEWEST_CHANNELS, Head, head_from_mne, resolution, template_head
from finn.study._clean.rejection import is_too_large
from finn.study._clean.step import Step
from finn.study._inputs import Study
from finn.study._options import MEASURING, one_of, option
from finn.study._signal import Beamformer, StudySignal, Trials
from finn.study._space import PARCEL, Space, Status
from finn.study._words import counted

# Between subjects, all filters get the same sensors if this share of them is good in all files.
_LEAST_SHARE = 0.9

option(
    MEASURING,
    "space",
    "sensors",
    one_of("sensors", "cortex"),
    "cortex measures in 68 parcels of the cortex, in place of the channels",
    metavar="sensors|cortex",
)


def _check(study: Study) -> Study:
    """Refuse what no head can be made for, and settle the parcels."""
    if not study.is_on_cortex:
        return study
    if (scheme := study.options["reference"]) in ("laplacian", "bipolar", "csd"):
        raise ValueError(
            f"--space cortex needs potentials against one reference, which --reference {scheme} "
            "does not give. Leave that out: the beamformer takes the average reference itself."
        )
    if study.options["region_column"]:
        raise ValueError("On the cortex, regions are made of parcels: --region NAME=PARCEL,PARCEL.")
    recorded, heads, parcels, kinds = study.recorded, _heads(study), [], set()
    for files in dict.fromkeys(map(partial(_head_files, study), study.signals)):
        head = heads[files][0]()
        parcels.append(set(head.parcel_names))
        kinds.add(frozenset(head.types or ()))
    if len(kinds) > 1:
        raise ValueError(
            f"The head files have different kinds of sensor ({'; '.join(map(listing, kinds))}). "
            "Make them all for the same kinds, or leave some out with --drop."
        )
    if study.options["reject"] and "eeg" not in min(kinds):
        raise ValueError("--reject judges EEG channels, and the head files have none.")
    make, sensors = heads[_head_files(study, study.signals[0])]
    head, muscles = make(), np.flatnonzero(recorded.kinds == "emg")
    kept = np.isin(head.parcel_names, list(shared := set.intersection(*parcels)))
    if lost := sorted(set.union(*parcels) - shared):
        warn(f"Some head has no source in {listing(lost)}, so those parcels are left out of all.")
    n_parcels, n_all = int(kept.sum()), int(kept.sum()) + len(muscles)
    adjacency, leakage = np.zeros((n_all, n_all), bool), np.eye(n_all)
    adjacency[:n_parcels, :n_parcels] = head.adjacency().toarray()[np.ix_(kept, kept)]
    leakage[:n_parcels, :n_parcels] = resolution(head).leakage[np.ix_(kept, kept)]
    space = Space(
        [*np.compress(kept, head.parcel_names).tolist(), *recorded.names_of(muscles)],
        np.array([PARCEL] * n_parcels + ["emg"] * len(muscles)),
        recorded.units[[*[sensors[0]] * n_parcels, *muscles]],
        np.vstack([head.centres[kept], np.full((len(muscles), 3), np.nan)]),
        np.r_[np.ones(n_parcels, bool), recorded.in_all_files[muscles]],
        PARCEL,
        adjacency,
        leakage,
    )
    return replace(study, space=space)


def _head_files(study: Study, signal: StudySignal) -> tuple[Path, ...]:
    """The head files in all of the table's rows for this recording's subject."""
    subjects = study.table.rows["subject"].cat.codes.to_numpy()
    rows = np.flatnonzero(subjects == subjects[signal.index])
    files = (study.table.companions[row].get("head_file") for row in rows)
    return tuple(dict.fromkeys(filter(None, files)))


def _heads(study: Study) -> dict[tuple[Path, ...], tuple[Callable[[], Head], Array]]:
    """By a subject's head files: what makes its head, and the recorded channels that that has."""
    space, own = study.recorded, {s.file: _head_files(study, s) for s in study.signals}
    if not any(own.values()):
        return {(): _template(space)}
    if lacking := [file for file, heads in own.items() if not heads]:
        raise ValueError(
            f"The subjects of {listing(lacking)} have no head_file, unlike others. A template "
            "head differs from a subject's own, so give one for every subject, or for none."
        )
    heads = {}
    for files in dict.fromkeys(own.values()):
        stamps = tuple((file, file.stat().st_mtime_ns) for file in files)
        head = _own_head(stamps)
        known = dict(zip(channel_keys(head.names), head.names, strict=True))
        keys = channel_keys(space.names)
        # The power is in the unit of the first sensor, so that is of the same kind in all heads.
        sensors = [c for c in np.argsort(space.kinds, kind="stable") if keys[c] in known]
        if len(sensors) < FEWEST_CHANNELS:
            raise ValueError(
                f"{files[0].name} is a head for {listing(head.names, 3)}, and has only "
                f"{len(sensors)} of the study's channels, {listing(space.names, 3)}. A beamformer "
                f"needs {FEWEST_CHANNELS}."
            )
        names = tuple(known[keys[channel]] for channel in sensors)
        heads[files] = partial(_picked, stamps, names), np.array(sensors)
    return dict(heads)


def _template(space: Space) -> tuple[Callable[[], Head], Array]:
    if (count := space.scalp.sum()) < FEWEST_CHANNELS:
        advice = "Analyse the sensors instead."
        if space.main_kind in ("mag", "grad"):
            advice = "For MEG, name each subject's forward model in the table's column head_file."
        elif (space.kinds == "eeg").sum() >= FEWEST_CHANNELS:
            advice = "Give their positions with --montage."
        raise ValueError(
            f"--space cortex needs {FEWEST_CHANNELS} EEG channels with positions, and the study "
            f"has {count}. {advice}"
        )
    if (unplaced := (space.kinds == "eeg") & ~space.scalp).any():
        warn(
            f"The beamformer leaves out {listing(space.names_of(unplaced))}, for lack of a "
            "position. --montage can give one."
        )
    names, places = space.names_of(space.scalp), space.positions[space.scalp]
    positions = None if np.allclose(places, standard_positions(names)) else places
    return partial(template_head, names, positions=positions), np.flatnonzero(space.scalp)


def _picked(stamps: tuple[tuple[Path, int], ...], names: Sequence[str]) -> Head:
    return _own_head(stamps).pick(names)


@lru_cache(maxsize=1)
def _own_head(stamps: tuple[tuple[Path, int], ...]) -> Head:
    """The mean of a subject's forward models, as a head moves between MEG recordings."""
    heads = []
    for file, _ in stamps:
        try:
            heads.append(head_from_mne(file))
        except (ValueError, AttributeError) as error:  # MNE raises the latter for what is no FIF
            raise ValueError(f"The head_file {file.name} cannot be used: {error}") from error
    first = heads[0]
    if any(h.names != first.names or not np.array_equal(h.parcels, first.parcels) for h in heads):
        raise ValueError(
            f"{listing(file.name for file, _ in stamps)} are heads of one subject, but have other "
            "channels or sources. Its conditions share one filter, so give them one head_file."
        )
    return replace(first, leadfield=np.mean([head.leadfield for head in heads], axis=0))


def _to_parcels(study: Study) -> Study:
    if not study.is_on_cortex:
        return study
    heads, recorded, files = _heads(study), study.recorded, [s.index for s in study.signals]
    own = [heads[_head_files(study, signal)] for signal in study.signals]
    good = np.array([signal.having(Status.USED) for signal in study.signals])
    sets = [own[0][1]] * bool(study.design.between)
    good = study.design.comparable(good, files, *sets, least=_LEAST_SHARE)
    given = [
        {"trials": study.trials[index], "sensors": sensors[mask[sensors]]}
        for index, (_, sensors), mask in zip(files, own, good, strict=True)
    ]
    # A filter that adapts to a person suppresses what is strong in that person, and so hides where
    # people differ.
    products = []
    if not study.design.between:
        products = study.survey("Covariances", _products, given, reject=study.options["reject"])
    subjects, muscles = study.design.subjects(files), np.flatnonzero(recorded.kinds == "emg")
    parcels, signals = study.space.names_of(study.space.kinds == PARCEL), []
    for signal, (head, sensors), mask, subject in zip(
        study.signals, own, good, subjects, strict=True
    ):
        # Every trial counts alike. A filter suppresses more of the noise in one that counts more.
        places = np.flatnonzero(subjects == subject)
        total = np.sum([products[place] for place in places], axis=0) if products else None
        if (count := mask[sensors].sum()) < FEWEST_CHANNELS:
            why = f"only {count} channels are good in all of its subject's files"
            signal = signal.leaving_out(f"{why}, and a beamformer needs {FEWEST_CHANNELS}")
        elif total is not None and not total.any():
            signal = signal.leaving_out(f"its subject has no whole, unrejected {study.epoch_noun}")
        used = sensors[mask[sensors]]
        cortex = Beamformer(
            head, mask[sensors], total, used, recorded.kinds[used], parcels, muscles
        )
        status = np.r_[np.full(len(parcels), Status.USED, np.int8), signal.status[muscles]]
        signals.append(replace(signal, space=study.space, status=status, cortex=cortex))
    return study.with_signals(signals)


def _products(signal: StudySignal, trials: Trials, sensors: Array, reject: float | None) -> Array:
    """The covariance of the sensors over the whole epochs, times their seconds."""
    total, is_eeg = np.zeros((len(sensors), len(sensors))), signal.space.kinds[sensors] == "eeg"
    for epoch in signal.open().pieces(trials.onsets + trials.extent.start, len(trials.extent)):
        own = epoch[sensors]
        own -= own.mean(axis=1, keepdims=True)
        if np.isfinite(own[:, 0]).all() and not (reject and is_too_large(own[is_eeg], reject)):
            total += own @ own.T
    return total / signal.fs


def _describe(study: Study) -> str:
    if not study.is_on_cortex:
        return ""
    space, cortices = study.space, [signal.cortex for signal in study.signals if signal.cortex]
    n_heads = [len(_head_files(study, signal)) for signal in study.signals]
    head = (
        "The head was a three-layer boundary element model of the template fsaverage (Fischl et "
        "al. 1999), solved by MNE (Gramfort et al. 2013), with the cap fitted to its scalp."
    )
    if any(n_heads):
        head = (
            "The head was each subject's own forward model"
            + ", or the mean of those of its recordings" * (max(n_heads) > 1)
            + ", whose sources took the nearest parcel of the fitted template (Fischl et al. 1999)."
        )
    counts, kinds = sorted({len(c.sensors) for c in cortices}), set(cortices[0].kinds)
    is_parcel, origin = space.kinds == PARCEL, f"from all of its {study.epoch_noun}s together"
    if study.design.between:
        origin = (
            "made for an evenly active cortex, since a filter that adapts to each subject hides "
            "where subjects differ"
        )
    return " ".join(
        [
            f"Activity was estimated in {counted(is_parcel.sum(), 'parcel')} of the "
            "Desikan-Killiany atlas (Desikan et al. 2006).",
            head,
            "Each subject got one LCMV beamformer (Van Veen et al. 1997), with three orientations, "
            f"unit noise gain and 5% loading, {origin}, on "
            f"{' to '.join(map(str, dict.fromkeys((counts[0], counts[-1]))))} channels that were "
            "good in all of its recordings.",
            *["Data and head both got the average reference."] * ("eeg" in kinds),
            *["Each kind of sensor was scaled by its mean variance."] * (len(kinds) > 1),
            "Were the whole cortex evenly active, what the median parcel shows would arise "
            f"{1000 * space.median_spread:.0f} mm from it on average"
            + f"{', in the first head' * any(n_heads)}.",
        ]
    )


CORTEX = Step(order=95, check=_check, apply=_to_parcels, describe=_describe)
