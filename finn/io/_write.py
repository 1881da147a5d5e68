"""Writing recordings."""

import re
import warnings
from typing import Any

import numpy as np

from finn.core.files import as_path, staged, writable_folder
from finn.core.types import PathLike
from finn.io._recording import Recording

_VOLTAGE_TYPES = ("eeg", "emg", "eog", "ecg", "lfp", "ecog", "seeg", "dbs")
_NUMBERED_MARKER = re.compile(r"(Stimulus|Response)/[SR] *(\d+)")


def write_recording(recording: Recording, path: PathLike, *, overwrite: bool = False) -> None:
    """Write a recording as BrainVision: ``.vhdr``, ``.vmrk`` and 32-bit float ``.eeg``.

    The three files appear together or not at all. Positions are not stored.

    Parameters
    ----------
    recording
        With its data in SI units.
    path
        The header's path, ending in ``.vhdr``.
    overwrite
        Replace files that exist.

    Examples
    --------
    >>> folder = getfixture("tmp_path")
    >>> write_recording(Recording(np.zeros((1, 250)), 250, ["Cz"]), folder / "rest.vhdr")
    >>> sorted(file.name for file in folder.iterdir())
    ['rest.eeg', 'rest.vhdr', 'rest.vmrk']
    """
    import pybv

    if not isinstance(recording, Recording):
        raise TypeError(f"recording must be a Recording, got {type(recording).__name__}.")
    header = as_path("path", path)
    if header.suffix != ".vhdr":
        raise ValueError(f"path must end in .vhdr, got {str(path)!r}.")
    writable_folder("The place of path", header.parent)
    for suffix in (".vhdr", ".vmrk", ".eeg"):
        if header.with_suffix(suffix).exists() and not overwrite:
            raise ValueError(
                f"{header.with_suffix(suffix)} exists; pass overwrite=True to replace it."
            )
    for text in (*recording.names, *recording.events["label"]):
        if len(f"{text}.".splitlines()) > 1:
            raise ValueError(f"BrainVision cannot hold the line break in {text!r}.")

    units = ["µV" if kind in _VOLTAGE_TYPES else "n/a" for kind in recording.types]
    with staged(header.parent) as scratch, warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Encountered unsupported non-voltage units")
        pybv.write_brainvision(
            data=np.asarray(recording.data[...], dtype=float),
            sfreq=recording.fs,
            ch_names=recording.names,
            fname_base=header.stem,
            folder_out=scratch,
            events=_markers(recording),
            resolution=1.0,
            unit=units,
        )


def _markers(recording: Recording) -> list[dict[str, Any]]:
    markers = []
    for event in recording.events.itertuples():
        numbered = _NUMBERED_MARKER.fullmatch(str(event.label))
        markers.append(
            {
                "onset": round(event.onset * recording.fs),
                "duration": round(event.duration * recording.fs),
                "type": numbered[1] if numbered else "Comment",
                # The format spells a comma as \1.
                "description": int(numbered[2])
                if numbered
                else str(event.label).replace(",", r"\1"),
            }
        )
    return markers
