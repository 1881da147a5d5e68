"""The fixed-width header of EDF and BDF."""

import itertools
from pathlib import Path

import numpy as np

from finn.io._text import field_text

# The width of each field, for the file and then for every signal.
FILE_FIELDS = {
    "version": 8,
    "patient": 80,
    "recording": 80,
    "date": 8,
    "time": 8,
    "header size": 8,
    "variant": 44,
    "record count": 8,
    "record duration": 8,
    "signal count": 4,
}
SIGNAL_FIELDS = {
    "label": 16,
    "transducer": 80,
    "unit": 8,
    "physical minimum": 8,
    "physical maximum": 8,
    "digital minimum": 8,
    "digital maximum": 8,
    "filters": 80,
    "samples per record": 8,
    "reserved": 32,
}
BLOCK = 256
NOTE_LABELS = ("edf annotations", "bdf annotations")


def read_header(file: Path) -> tuple[dict[str, str], list[dict[str, str]], int]:
    """The fields of the file and of each signal, and the bytes for each sample."""
    with file.open("rb") as stream:
        width = 3 if stream.read(1) == b"\xff" else 2
        stream.seek(0)
        header = {name: field_text(stream.read(size)) for name, size in FILE_FIELDS.items()}
        count = int(header["signal count"]) if header["signal count"].isdigit() else 0
        if not count or file.stat().st_size < BLOCK * (1 + count):
            raise ValueError("it does not begin with a whole EDF or BDF header")
        signals: list[dict[str, str]] = [{} for _ in range(count)]
        for (name, size), signal in itertools.product(SIGNAL_FIELDS.items(), signals):
            signal[name] = field_text(stream.read(size))
    return header, signals, width


def number(fields: dict[str, str], name: str) -> float:
    try:
        value = float(fields[name].replace(",", "."))
    except ValueError:
        value = np.nan
    if not np.isfinite(value):
        owner = f" of {fields['label']}" if "label" in fields else ""
        raise ValueError(f"the {name}{owner} is {fields[name]!r}, which is not a number")
    return value
