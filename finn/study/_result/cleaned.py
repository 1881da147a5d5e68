"""The cleaned recordings, as FIF files for MNE."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from finn.core.files import staged
from finn.core.memory import release_pages
from finn.core.threads import spans
from finn.io import Recording
from finn.study._cube import Cube, room
from finn.study._inputs import Study
from finn.study._measure import Request
from finn.study._options import CLEANING, SWITCH, option, switch
from finn.study._signal import BLOCK_VALUES, CUT_PADDING, StudySignal, Unusable
from finn.study._space import LAPLACIAN_UNIT, PARCEL, Status

FOLDER = "cleaned"

option(
    CLEANING,
    "save_cleaned",
    False,
    switch,
    f"write the recordings as they were measured, as FIF files in {FOLDER}/",
    **SWITCH,
)


def check_saving(study: Study) -> None:
    if not study.options["save_cleaned"]:
        return
    if study.out is None:
        raise ValueError("save_cleaned needs out=, a folder to write into.")
    if (folder := study.out / FOLDER).is_file():
        raise ValueError(f"Cannot write {folder}: a file of that name is in the way.")
    for signal in study.signals:
        if signal.path and signal.path.resolve().is_relative_to(folder.resolve()):
            raise ValueError(f"--save-cleaned could replace {signal.file}; choose another out.")


def save_cleaned(
    study: Study, passes: Sequence[tuple[Study, Sequence[Request]]], cubes: Mapping[str, Cube]
) -> None:
    """Write a FIF file for each used recording and each high-pass, if that was asked for."""
    if not study.options["save_cleaned"] or study.out is None:
        return
    stems = _stems(study.signals)
    of_file = study.epochs["case"].to_numpy() // study.design.n_events
    with staged(study.out / FOLDER) as scratch:
        for own, served in passes:
            tag = f"_highpass-{own.options['highpass'] or 0:g}" * (len(passes) > 1)
            is_rejected = np.any([cubes[r.name].why_lost == Status.REJECTED for r in served], 0)
            for signal in (each for each in own.signals if each.index in stems):
                rejected = study.epochs[is_rejected & (of_file == signal.index)]
                _write(signal, own, rejected, scratch / f"{stems[signal.index]}{tag}_cleaned")


def _write(signal: StudySignal, study: Study, rejected: Any, stem: Path) -> None:
    """Write one recording, with its rejected epochs marked as bad, or dropped if it is cut."""
    cleaned = _recording(signal, study).to_mne(preload=False)
    if signal.cut:
        cleaned.drop(rejected["epoch"].to_numpy(), "rejected", verbose="error")
    else:
        extent = study.trials[signal.index].extent
        onsets = cleaned.first_time + rejected["onset"].to_numpy() + extent.start / signal.fs
        cleaned.annotations.append(onsets, len(extent) / signal.fs, "BAD_rejected")
    cleaned.save(f"{stem}_{'epo' if signal.cut else 'raw'}.fif", verbose="error")


def _stems(signals: Sequence[StudySignal]) -> dict[int, str]:
    """A file name for each recording: its own, after its row's number if any two are alike."""
    stems = {s.index: re.sub(r"[^\w-]+", "_", Path(s.file).stem)[:50] for s in signals}
    if len(set(map(str.casefold, stems.values()))) == len(stems):
        return stems
    return {index: f"{index + 1}_{stem}" for index, stem in stems.items()}


def _recording(signal: StudySignal, study: Study) -> Recording:
    header, space, stream = signal.header, signal.space, signal.open()
    kept = np.flatnonzero(~signal.having(Status.ABSENT))
    data = room((len(kept), signal.n_samples), np.float32, study.out)
    data[:, : signal.live.start] = data[:, signal.live.stop :] = np.nan
    for span in spans(len(signal.live), BLOCK_VALUES // max(len(signal.rows), len(space))):
        live = signal.live[span]
        data[:, live.start : live.stop] = stream.read(live.start, live.stop)[kept]
        release_pages(data)

    fields: dict[str, Any] = {"names": space.names_of(kept), "positions": None}
    if cut := signal.cut:
        data = data.reshape(len(kept), -1, cut.stride)[..., CUT_PADDING:-CUT_PADDING].swapaxes(0, 1)
        fields["events"] = header.events.query("label != 'BAD'").assign(
            onset=-cut.first / signal.fs
        )
    if space.names == study.recorded.names:  # under the file's own names they keep their sensors
        rows = signal.rows[kept]
        fields["names"] = [header.names[row] for row in rows]
        fields["positions"] = None if header.positions is None else header.positions[rows]
    types = np.where(space.units == LAPLACIAN_UNIT, "csd", space.kinds)
    types[space.kinds == PARCEL] = "misc"
    stops = signal.found(Unusable)
    lows = [study.options["highpass"], header.highpass]
    highs = [
        study.options["lowpass"],
        *(s.low for s in stops if s.high == np.inf and not s.channels),
    ]
    return replace(
        header,
        data=data,
        fs=signal.fs,
        types=types[kept].tolist(),
        bad=list(np.compress(signal.having(Status.BAD)[kept], fields["names"])),
        highpass=max(filter(None, lows), default=None),
        lowpass=min(filter(None, highs), default=None),
        **fields,
    )
