"""Writing recordings."""

from dataclasses import replace

from finn.core.files import as_path, staged, writable_folder
from finn.core.types import PathLike
from finn.io._recording import Recording
from finn.io._writers.brainvision import write_brainvision
from finn.io._writers.edf import write_edf

_WRITERS = {".vhdr": (write_brainvision, (".vmrk", ".eeg")), ".edf": (write_edf, ())}


def write_recording(
    recording: Recording, path: PathLike, *, overwrite: bool = False, keep_date: bool = True
) -> None:
    """Write a recording as BrainVision or EDF+, block by block.

    Both keep events, bad stretches, bad channels, types, units, filters, mains, reference and start
    time. BrainVision (``.vhdr``, ``.vmrk`` and ``.eeg``) holds 32-bit floats, and also gaps, epochs
    and positions. EDF holds 16 bits over each channel's range, and a recording that this would
    spoil is refused. After a failure, no file is written or changed.

    Parameters
    ----------
    recording
        With its data in SI units, in memory or on disk.
    path
        Ends in ``.vhdr`` or ``.edf``.
    overwrite
        Replace files that exist.
    keep_date
        False leaves out the start time, since a date can identify a patient.

    Examples
    --------
    >>> import pathlib, tempfile
    >>> import numpy as np
    >>> from finn.io import Recording, write_recording
    >>> folder = pathlib.Path(tempfile.mkdtemp())
    >>> write_recording(Recording(np.zeros((1, 250)), 250, ["Cz"]), folder / "rest.vhdr")
    >>> sorted(file.name for file in folder.iterdir())
    ['rest.eeg', 'rest.vhdr', 'rest.vmrk']
    """
    if not isinstance(recording, Recording):
        raise TypeError(f"recording must be a Recording, got {type(recording).__name__}.")
    file = as_path("path", path)
    if file.suffix.lower() not in _WRITERS:
        raise ValueError(f"path must end in .vhdr or .edf, got {str(path)!r}.")
    write, companions = _WRITERS[file.suffix.lower()]
    writable_folder("The place of path", file.parent)
    for each in (file, *map(file.with_suffix, companions)):
        if each.exists() and not overwrite:
            raise ValueError(f"{each} exists; pass overwrite=True to replace it.")
    _check_events(recording)
    if not keep_date:
        recording = replace(recording, start_time=None)
    with staged(file.parent) as scratch:
        write(recording, scratch / file.name)


def _check_events(recording: Recording) -> None:
    events, (*epochs, _, n_samples) = recording.events, recording.data.shape
    samples = events["onset"] * recording.fs
    outside = (samples < -0.5) | (samples >= n_samples)
    if epochs and len(events):
        if "epoch" not in events:
            raise ValueError("The events of a recording with epochs need the column epoch.")
        outside |= ~events["epoch"].isin(range(epochs[0]))
    if outside.any():
        event = events[outside].iloc[0]
        raise ValueError(
            f"The event {event['label']!r} at {event['onset']:g} s lies outside the recording's "
            f"{n_samples / recording.fs:g} s."
        )
