"""MATLAB's files, of which all but the large matrices of version 7.3 is loaded whole."""

import struct
import zlib
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from finn.io._formats.flat import require_loadable

_HEADER_BYTES, _COMPRESSED = 128, 15
_BYTE_ORDERS = {b"IM": "<", b"MI": ">"}
_ENOUGH_FOR_A_TAG = 1024  # compressed bytes


def read_matlab(file: Path, ignored: Sequence[str] = ()) -> dict[str, Any]:
    """The variables, without the fields that are `ignored` in a file of version 7.3."""
    import h5py
    from pymatreader import read_mat

    size = _hdf5_size(file, ignored) if h5py.is_hdf5(file) else _unpacked_size(file)
    remedy = "Save it in MATLAB with -v7.3, so that the samples can stay on disk"
    require_loadable(size, "its variables", remedy)
    return dict(read_mat(file, ignore_fields=list(ignored)))


def _hdf5_size(file: Path, ignored: Sequence[str]) -> int:
    import h5py

    def size(item: Any) -> int:
        if isinstance(item, h5py.Dataset):
            return int(item.nbytes)
        # What cells refer to is left out: a walk through a long list of events takes seconds.
        return sum(size(item[name]) for name in item if name not in (*ignored, "#refs#"))

    with h5py.File(file, "r") as opened:
        return size(opened)


def _unpacked_size(file: Path) -> int:
    """The bytes that the variables take once unpacked, as their tags state it."""
    total = 0
    with file.open("rb") as stream:
        if not (order := _BYTE_ORDERS.get(stream.read(_HEADER_BYTES)[-2:])):
            return file.stat().st_size  # version 4
        while len(tag := stream.read(8)) == 8:
            kind, size = struct.unpack(f"{order}II", tag)
            end = stream.tell() + size
            if kind == _COMPRESSED:
                tag = zlib.decompressobj().decompress(stream.read(_ENOUGH_FOR_A_TAG), 8)
            total += struct.unpack(f"{order}II", tag)[1]
            stream.seek(end)
    return total
