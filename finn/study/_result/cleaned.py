"""The cleaned recordings, as FIF files for MNE."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from finn.core.files import staged
from finn.core.memory import require_memory
from finn.core.threads import spans
from finn.io import Recording
from finn.study._cube import Cube, room
from finn.study._inputs import Study
from finn.study._measure import Request
from finn.study._options import CLEANING, SWITCH, option, switch
from finn.study._signal import BLOCK_VALUES, StudySignal, Unusable
from finn.study._space import LAPLACIAN_UNIT, Status

FOLDER, _ENDING = "cleaned", "_cleaned_raw.fif"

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
        if signal.cut:
            raise ValueError(f"--save-cleaned needs continuous files, unlike {signal.file}.")
        if signal.path and signal.path.resolve().is_relative_to(folder.resolve()):
            raise ValueError(f"--save-cleaned could replace {signal.file}; choose another out.")
    largest = max(len(signal.rows) * signal.n_samples for signal in study.signals)
    require_memory(12 * largest, "--save-cleaned holds a whole recording; --resample shrinks it.")


def save_cleaned(
    study: Study, passes: Sequence[tuple[Study, Sequence[Request]]], cubes: Mapping[str, Cube]
) -> None:
    """A file for each recording that was used, and one more for each further high-pass."""
    if not study.options["save_cleaned"] or study.out is None:
        return
    stems = _stems(study.signals)
    of_file = study.epochs["case"].to_numpy() // study.design.n_events
    with staged(study.out / FOLDER) as scratch:
        for own, served in passes:
            tag = f"_highpass-{own.options['highpass'] or 0:g}" * (len(passes) > 1)
            is_rejected = np.any([cubes[r.name].why_lost == Status.REJECTED for r in served], 0)
            for signal in (each for each in own.signals if each.index in stems):
                raw, extent = _recording(signal, own).to_mne(), study.trials[signal.index].extent
                onsets = study.epochs["onset"].to_numpy()[is_rejected & (of_file == signal.index)]
                onsets = raw.first_time + onsets + extent.start / signal.fs
                raw.annotations.append(onsets, len(extent) / signal.fs, "BAD_rejected")
                raw.save(scratch / f"{stems[signal.index]}{tag}{_ENDING}", verbose="error")
                del raw


def _stems(signals: Sequence[StudySignal]) -> dict[int, str]:
    """The files' own names. If two are alike, all begin with their row in the table."""
    stems = {s.index: re.sub(r"[^\w-]+", "_", Path(s.file).stem)[:50] for s in signals}
    if len(set(map(str.casefold, stems.values()))) == len(stems):
        return stems
    return {index: f"{index + 1}_{stem}" for index, stem in stems.items()}


def _recording(signal: StudySignal, study: Study) -> Recording:
    header, space, stream = signal.header, signal.space, signal.open()
    kept = np.flatnonzero(~signal.having(Status.ABSENT))
    data = room((len(kept), signal.n_samples), np.float32, study.out)
    data[:, : signal.live.start] = data[:, signal.live.stop :] = np.nan
    for span in spans(len(signal.live), BLOCK_VALUES // len(signal.rows)):
        live = signal.live[span]
        data[:, live.start : live.stop] = stream.read(live.start, live.stop)[kept]

    fields: dict[str, Any] = {"names": space.names_of(kept), "positions": None}
    if space.names == study.recorded.names:  # under the file's own names they keep their sensors
        rows = signal.rows[kept]
        fields["names"] = [header.names[row] for row in rows]
        fields["positions"] = None if header.positions is None else header.positions[rows]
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
        types=np.where(space.units == LAPLACIAN_UNIT, "csd", space.kinds)[kept].tolist(),
        bad=list(np.compress(signal.having(Status.BAD)[kept], fields["names"])),
        highpass=max(filter(None, lows), default=None),
        lowpass=min(filter(None, highs), default=None),
        **fields,
    )
