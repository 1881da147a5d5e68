"""Reading sorted spikes: an NWB file's units, a Phy or Kilosort folder, or a table."""

import re
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from finn.core.decoding import decoded, limited_bytes
from finn.core.errors import listing
from finn.core.files import as_path, existing_file
from finn.core.tables.numbers import MISSING, is_number
from finn.core.tables.read import as_frame, open_table
from finn.core.text import near_twins, spelling_key
from finn.core.types import Array, PathLike
from finn.io._formats.nwb import series_starts
from finn.io._formats.source import chosen_series

if TYPE_CHECKING:
    import pandas as pd

_UNIT_COLUMNS = ("unit", "unit_id", "cluster", "cluster_id", "neuron")
# Each heading of the times, and how many of them make a second.
_TIME_COLUMNS = {
    f"{name}{suffix}": per_second
    for name in ("time", "spike_time", "spike time", "timestamp")
    for suffix, per_second in (
        *((each, 1) for each in ("", "s", "_s", " (s)", " [s]")),
        *((each, 1000) for each in ("_ms", " (ms)", " [ms]")),
    )
}
# Phy's own labels, in the order of its versions, newest first.
_LABEL_FILES = ("cluster_group.tsv", "cluster_info.tsv", "cluster_groups.csv")
_RATE = re.compile(r"^\s*sample_rate\s*=\s*(\d+\.?\d*(?:[eE][-+]?\d+)?)\s*(?:#.*)?$", re.M)
_WHOLE_NUMBER = re.compile(r"-?(0|[1-9]\d{0,14})(\.0)?")
_SUMMARIES = ("total", "sum", "mean", "average", "count")
_LARGEST_PARAMS = 2**20


def read_spikes(path: PathLike, *, series: str | None = None) -> dict[Any, Array]:
    """Read each unit's spike times, in seconds from the recording's first sample.

    Parameters
    ----------
    path
        An NWB file with a table of units; a folder from Phy or Kilosort, whose clusters marked as
        noise are left out; or a CSV, TSV or xlsx table with the columns `unit` and `time`.
    series
        The ElectricalSeries of an NWB file from whose first sample the times count, as in
        `read_recording`. It is needed only if the file's series start at different times.

    Returns
    -------
    dict
        ``{unit: ascending times}``. The units are whole numbers if all of them are, or else text.

    Examples
    --------
    >>> import pathlib, tempfile
    >>> from finn.io import read_spikes
    >>> path = pathlib.Path(tempfile.mkdtemp()) / "spikes.csv"
    >>> _ = path.write_text("unit,time\\n7,0.25\\n3,0.5\\n7,0.125\\n")
    >>> read_spikes(path)
    {3: array([0.5]), 7: array([0.125, 0.25 ])}
    """
    given = as_path("path", path)
    if given.suffix.lower() == ".nwb":
        return _from_nwb(existing_file("path", given), series)
    if series is not None:
        raise ValueError(f"series= is for NWB files, but {given} is not one.")
    if given.is_dir():
        return _from_phy(given)
    file = existing_file("path", given)
    is_of_phy = file.name in ("params.py", "spike_times.npy", "spike_clusters.npy")
    return _from_phy(file.parent) if is_of_phy else _from_table(file)


def _by_unit(units: Array, times: Array) -> dict[Any, Array]:
    order = np.argsort(units, kind="stable")
    labels, starts = np.unique(units[order], return_index=True)
    trains = np.split(times[order], starts)[1:]
    return {unit: np.sort(each) for unit, each in zip(labels.tolist(), trains, strict=True)}


def _from_nwb(file: Path, series: str | None) -> dict[Any, Array]:
    import h5py

    if not h5py.is_hdf5(file):
        raise ValueError(f"{file} is not an NWB file, as it is not HDF5.")
    try:
        with h5py.File(file, "r") as opened:
            if "units/spike_times_index" not in opened:
                raise ValueError("it has no table of units with spike times")
            units, ends, times = (
                opened["units"][name][()] for name in ("id", "spike_times_index", "spike_times")
            )
            starts = series_starts(opened)
        if series is not None or len(set(starts.values())) > 1:
            starts = {"": starts[chosen_series(list(starts), series)]}
        times = times.astype(float) - min(starts.values(), default=0)
        if not len(set(units)) == len(units) == len(ends):
            raise ValueError("its units do not each have an id of their own")
    except (OSError, KeyError, ValueError) as error:
        raise ValueError(f"Cannot read the spikes of {file}: {error}.") from error
    trains = np.split(times, ends.astype(int))[:-1]
    return {unit: np.sort(each) for unit, each in zip(units.tolist(), trains, strict=True)}


def _from_phy(folder: Path) -> dict[Any, Array]:
    # Until Phy has saved, some versions of Kilosort have only the templates to name the clusters.
    has_clusters = (folder / "spike_clusters.npy").is_file()
    names = ("spike_times.npy", f"spike_{'clusters' if has_clusters else 'templates'}.npy")
    if absent := [name for name in (*names, "params.py") if not (folder / name).is_file()]:
        inner = [each.parent for each in folder.glob("*/spike_times.npy")]
        hint = f" Did you mean {listing(inner)}?" if inner else ""
        lacks = listing(absent).replace("templates", "clusters")
        raise ValueError(f"{folder} is not a folder of Phy or Kilosort: it lacks {lacks}.{hint}")
    samples, clusters = (_whole_numbers(folder / name) for name in names)
    if len(samples) != len(clusters):
        raise ValueError(
            f"In {folder}, {names[0]} has {len(samples):,} spikes, but {names[1]} has "
            f"{len(clusters):,}. They must come from the same sorting."
        )
    # The file is Python, but it is only read: running it would run whatever it holds.
    params = decoded(limited_bytes(folder / "params.py", _LARGEST_PARAMS))
    if not (rates := _RATE.findall(params)) or not float(rates[-1]):
        raise ValueError(f"{folder / 'params.py'} needs a line such as sample_rate = 30000.")
    noise = _noise_clusters(folder)
    spikes = _by_unit(clusters, samples / float(rates[-1]))
    return {unit: times for unit, times in spikes.items() if unit not in noise}


def _whole_numbers(file: Path) -> Array:
    try:
        values = np.load(file, mmap_mode="r").ravel()
    except (ValueError, EOFError) as error:
        raise ValueError(f"{file} is damaged, or is not an array of numbers.") from error
    if values.dtype.kind not in "iuf" or (values.dtype.kind == "f" and (values % 1).any()):
        raise ValueError(f"{file} must hold whole numbers, as Kilosort writes them.")
    return np.array(values, np.int64)


def _noise_clusters(folder: Path) -> set[int]:
    known = ("cluster_id", "id", "group", "KSLabel")
    for file in filter(Path.is_file, (folder / name for name in _LABEL_FILES)):
        table = as_frame(open_table(file, known), known, (), known[2:])
        ids, labels = _column(file, table, known[:2]), _column(file, table, known[2:])
        is_noise = table[labels].map(lambda label: spelling_key(str(label)) == "noise")
        noise = table.loc[is_noise.to_numpy(bool), ids]
        if not all(re.fullmatch(_WHOLE_NUMBER, str(each)) for each in noise):
            raise ValueError(f"The column {ids!r} of {file} must hold the clusters' numbers.")
        return {int(float(each)) for each in noise}
    return set()


def _column(file: Path, table: "pd.DataFrame", headings: tuple[str, ...]) -> str:
    """The first of the headings that the table has."""
    for heading in headings:
        if heading in table:
            return heading
    raise ValueError(
        f"The table {file} lacks the column {headings[0]!r}. It has {listing(map(repr, table))}."
    )


def _from_table(file: Path) -> dict[Any, Array]:
    known = (*_UNIT_COLUMNS, *_TIME_COLUMNS)
    table = as_frame(open_table(file, known), known, (), _UNIT_COLUMNS)
    unit, time = _column(file, table, _UNIT_COLUMNS), _column(file, table, tuple(_TIME_COLUMNS))
    if table.empty:
        raise ValueError(f"The table {file} has no spikes.")
    if table[time].dtype.kind not in "iuf":
        if not (cells := table[time].dropna().tolist()):
            raise ValueError(f"The column {time!r} of {file} is empty.")
        odd = (cell for cell in cells if not is_number(cell) and cell.casefold() not in MISSING)
        raise ValueError(
            f"The column {time!r} of {file} must hold plain numbers with one kind of decimal mark, "
            f"but has {next(odd, cells[0])!r}."
        )
    times = table[time].to_numpy(float) / _TIME_COLUMNS[time]
    for name, is_absent in ((unit, table[unit].isna().to_numpy()), (time, ~np.isfinite(times))):
        if is_absent.any():
            raise ValueError(f"Entry {is_absent.argmax() + 1} of {file} has no {name}.")
    codes, labels = table[unit].factorize(sort=True)
    units = labels.tolist()
    if all(_WHOLE_NUMBER.fullmatch(each) for each in units):
        units, merged = np.unique(
            [int(each.removesuffix(".0")) for each in units], return_inverse=True
        )
        units, codes = units.tolist(), merged[codes]
    elif spelling_key(last := table[unit].iloc[-1]).rstrip(":") in _SUMMARIES:
        raise ValueError(f"The last row of {file}, {last!r}, is no spike. Remove it.")
    elif twins := near_twins(units):
        raise ValueError(
            f"{file} has the units {twins[0]!r} and {twins[1]!r}, which differ only in case or "
            "spacing. Spell them alike, or name them apart."
        )
    return {units[code]: each for code, each in _by_unit(codes, times).items()}
