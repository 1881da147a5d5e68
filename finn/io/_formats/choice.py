"""Which reader opens a path, and what to tell the user if there is none."""

import functools
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any

from finn.core import checks
from finn.core.decoding import first_bytes
from finn.core.files import in_any_case
from finn.io._formats.arrays import open_array
from finn.io._formats.brainvision import open_brainvision
from finn.io._formats.edf import open_edf
from finn.io._formats.eeglab import open_eeglab
from finn.io._formats.flat import flat_reader, open_described
from finn.io._formats.neuralynx import open_neuralynx
from finn.io._formats.nwb import open_nwb
from finn.io._formats.open_ephys import open_open_ephys, structure_files
from finn.io._formats.source import FileContents, Reader
from finn.io._formats.text_samples import is_text
from finn.io._formats.through_mne import open_with_mne
from finn.io._formats.xdf import open_xdf

_READERS: dict[str, Reader] = {
    ".vhdr": open_brainvision,
    ".edf": open_edf,
    ".bdf": open_edf,
    ".rec": open_edf,
    ".set": open_eeglab,
    ".fif": open_with_mne,
    ".nwb": open_nwb,
    ".xdf": open_xdf,
    ".xdfz": open_xdf,
    ".oebin": open_open_ephys,
    ".ncs": open_neuralynx,
}
_TAKE_SERIES = (open_nwb, open_xdf, open_open_ephys, open_neuralynx)
_ARRAYS = (".npy", ".npz", ".mat", ".csv", ".tsv", ".xlsx")
_HEADER_OF_DATA_FILE = {".eeg": ".vhdr", ".dat": ".vhdr", ".vmrk": ".vhdr", ".fdt": ".set"}
_OFTEN_FLAT = (".bin", ".dat", ".lfp", ".raw", ".eeg")
_WRITTEN_NUMBERS = re.compile(rb"([-+.eE\d]{1,30}[,;\t\r\n ]{1,30}){12}")
_FOLDERS_OF_MNE = (".ds", ".mff", ".mefd")

# Formats that are only recognised, by their suffix or by how they begin, and what loads them.
_BY_NEO = {
    ".abf": "Axon",
    ".continuous": "OpenEphys",
    ".plx": "Plexon",
    ".pl2": "Plexon2",
    ".rhd": "Intan",
    ".rhs": "Intan",
    ".smr": "Spike2",
    ".smrx": "Ced",
    ".tev": "Tdt",
    ".tsq": "Tdt",
    ".trc": "Micromed",
    ".mpx": "AlphaOmega",
}
_BY_SUFFIX = {
    **{end: (f"a {name} file", f"neo.io.{name}IO") for end, name in _BY_NEO.items()},
    ".acq": ("a Biopac file", "bioread.read_file"),
    ".c3d": ("a C3D file", "the package ezc3d"),
    ".hea": ("a WFDB header", "wfdb.rdrecord"),
    ".parquet": ("a Parquet table", "pandas.read_parquet"),
}
_BY_START = {
    b"\x89HDF": ("an HDF5 file", "h5py.File"),
    b"PK\x03\x04": ("a zip archive", "the reader for what it holds, once it is unpacked"),
    b"\x1f\x8b\x08": ("a gzip archive", "the reader for what it holds, once it is unpacked"),
    b"RIFF": ("a WAV or other RIFF file", "scipy.io.wavfile.read"),
    b"\x00\x00\x00\x64\x00\x00\x00\x1f": ("a FIF file", "mne.io.read_raw_fif"),
    b"XDF:": ("an XDF file", "pyxdf.load_xdf"),
}
_PERCEPT_WORDS = (b"BrainSense", b"IndefiniteStreaming", b"LfpMontage", b"ProgrammerTimezone")
_THEN = (
    "and pass the samples to finn.io.Recording(data, fs, names), as (channels, samples) in volts"
)


def choose_reader(
    path: Path, series: Any, fs: Any, n_channels: Any, dtype: Any, header_bytes: Any
) -> tuple[Path, Reader]:
    """The file or folder to open, which may be the one that `path` is a part of, and its reader."""
    if not isinstance(series, str | None):
        raise ValueError(f"series must be the name of a part of the file, got {series!r}.")
    if path.parent.suffix.lower() in _FOLDERS_OF_MNE and path.suffix.lower() not in _READERS:
        path = path.parent
    if path.suffix.lower() == ".cnt" and dtype is not None and fs is None and n_channels is None:
        return path, functools.partial(open_with_mne, dtype=dtype)
    has_layout = bool(header_bytes) or any(each is not None for each in (fs, n_channels, dtype))
    reader: Callable[..., FileContents]
    if not has_layout and series is None and (sidecar := _flat_sidecar(path)):
        return path, functools.partial(open_described, sidecar=sidecar)
    if not header_bytes and _is_array(path, has_layout, dtype):
        rate = None if fs is None else checks.positive("fs", fs)
        count = None if n_channels is None else checks.integer("n_channels", n_channels)
        return path, functools.partial(open_array, fs=rate, n_channels=count, series=series)
    if not has_layout:
        reader = _folder_reader(path) if path.is_dir() else _file_reader(path)
    elif path.is_dir() or path.suffix.lower() in _READERS:
        raise ValueError(f"{path} describes itself; fs, n_channels and dtype are for flat files.")
    elif not header_bytes and (advice := _advice(path)):
        raise ValueError(f"{path} is not flat binary: {advice}.")
    else:
        reader = flat_reader(fs, n_channels, dtype, header_bytes)
    if series is None:
        return path, reader
    if reader not in _TAKE_SERIES:
        raise ValueError(
            "series is the name of a part of an NWB, XDF, Open Ephys, Neuralynx, .mat or .npz "
            f"file, but {path.name} has no parts."
        )
    return path, functools.partial(reader, series=series)


def _flat_sidecar(file: Path) -> Path | None:
    """The ``rat.json`` or ``rat.dat.json`` beside a flat file, if it has a "dtype"."""
    names = (f"{file.name}.json", f"{file.stem}.json") if file.suffix.lower() in _OFTEN_FLAT else ()
    found = filter(None, (in_any_case(file.parent, name) for name in names))
    return next((path for path in found if b'"dtype"' in first_bytes(path, 2**20)), None)


def _is_array(path: Path, has_layout: bool, dtype: Any) -> bool:
    if path.is_dir() or path.suffix.lower() in _READERS:
        return False
    start = first_bytes(path)
    if path.suffix.lower() in _ARRAYS or start.startswith((b"\x93NUMPY", b"MATLAB ")):
        return True
    # Small whole numbers in binary can look like text, so against a dtype the case must be plain.
    if dtype is not None and not _WRITTEN_NUMBERS.search(start):
        return False
    return has_layout and is_text(start) and not _advice(path)


def _folder_reader(folder: Path) -> Reader:
    if folder.suffix.lower() in _FOLDERS_OF_MNE:
        return open_with_mne
    entries = sorted(folder.iterdir())
    if any(entry.suffix.lower() == ".ncs" for entry in entries):
        return open_neuralynx
    if structure_files(folder):
        return open_open_ephys
    if any(entry.name.startswith("c,rf") for entry in entries):
        return open_with_mne
    if any(entry.name.startswith("sub-") and entry.is_dir() for entry in entries):
        hint = "read_bids lists the recordings of a BIDS folder"
    elif known := [entry for entry in entries if entry.suffix.lower() in (*_READERS, *_BY_NEO)]:
        hint = f"Name a file in it, such as {known[0].name}"
    else:
        hint = "Name a file in it"
    raise ValueError(
        f"{folder} is a folder, but no CTF, EGI, 4D, Neuralynx or Open Ephys recording. {hint}."
    )


def _file_reader(file: Path) -> Reader:
    suffix = file.suffix.lower()
    if suffix in _HEADER_OF_DATA_FILE and (
        header := in_any_case(file.parent, file.stem + _HEADER_OF_DATA_FILE[suffix])
    ):
        raise ValueError(f"{file} is a part of a recording; name its header, {header.name}.")
    return open_xdf if file.name.lower().endswith(".xdf.gz") else _READERS.get(suffix, _open_other)


def _open_other(file: Path, notes: list[str]) -> FileContents:
    try:
        return open_with_mne(file, notes)
    except ImportError:
        raise
    except Exception as error:
        is_unknown = str(error).startswith("Unsupported file type")
        suffix = file.suffix.lower()
        if (is_unknown or suffix in (*_OFTEN_FLAT, ".txt")) and (advice := _advice(file)):
            raise ValueError(advice) from error
        if (is_unknown or suffix in (*_OFTEN_FLAT, ".txt", ".asc")) and is_text(first_bytes(file)):
            raise ValueError("it is text. If it is a table of samples, give fs=") from error
        if is_unknown or suffix in _OFTEN_FLAT:
            raise ValueError(
                "its format is unknown. If it is flat binary, give fs=, n_channels= and dtype=, "
                f"or put them into {file.stem}.json, with its unit or scale. Otherwise load it "
                f"with its maker's library, {_THEN}"
            ) from error
        raise


def _advice(file: Path) -> str | None:
    """Advice on how to load a format that finn recognises but does not read; otherwise None."""
    start = first_bytes(file, 2**20)
    found = _BY_SUFFIX.get(file.suffix.lower()) or next(
        (about for magic, about in _BY_START.items() if start.startswith(magic)), None
    )
    if file.suffix.lower() == ".json":
        found = "JSON", "json.load"
        if any(word in start for word in _PERCEPT_WORDS):
            found = "a Medtronic Percept export", "json.load, take each TimeDomainData (in µV)"
    elif start.startswith(b"version https://git-lfs"):
        return "it is only a pointer to the real file, which `git lfs pull` fetches"
    return found and f"it is {found[0]}. Load it with {found[1]}, {_THEN}"
