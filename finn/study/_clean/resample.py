"""A lower sampling rate, before anything else reads the samples."""

import math
import os
import shutil
import tempfile
import weakref
from contextlib import suppress
from dataclasses import dataclass, field, replace
from fractions import Fraction
from pathlib import Path

import numpy as np

from finn.basic import downsample
from finn.core import checks
from finn.core.dropouts import SHORTEST_DROPOUT, dropouts, fewest_held
from finn.core.errors import listing
from finn.core.types import Array
from finn.study._clean.step import Step
from finn.study._inputs import Study
from finn.study._options import CLEANING, NUMBER, option
from finn.study._signal import BLOCK_VALUES, Stream, StudySignal, Unusable

_PASSES_TO = 0.4  # of the new rate, as `downsample` states
_FILTER_REACH = 64  # new samples
_MOST_NEW_SAMPLES_IN_A_CYCLE = 500
_LEAST_RATE = 10  # Hz

option(
    CLEANING,
    "resample",
    None,
    checks.positive,
    "downsample to this rate before all else; frequencies up to 0.4 of it are kept",
    metavar="HZ",
    **NUMBER,
)


@dataclass(frozen=True)
class Resampled:
    """How a recording's new samples come from the file's."""

    fs: float
    live: range
    """Those two are the file's own."""
    old: int
    new: int
    """So many new samples last as long as so many old ones."""
    folder: Path = field(compare=False)
    """Where the new samples wait, since a study reads each recording several times."""


def resampled(study: Study) -> Study:
    """The study at its new rate. Epochs are counted in samples, so this comes before them."""
    if (rate := study.options["resample"]) is None:
        return study
    if rate < _LEAST_RATE:
        raise ValueError(f"--resample is the new rate in Hz, not a factor; got {rate:g}.")
    if rate > 1.001 * (slowest := study.slowest).fs:
        raise ValueError(
            f"--resample {rate:g} can only lower a rate, and {slowest.file} has {slowest.fs:g} Hz."
        )
    return study.with_signals(_at_rate(signal, rate) for signal in study.signals)


def _at_rate(signal: StudySignal, rate: float) -> StudySignal:
    ratio = Fraction(signal.fs / rate).limit_denominator(_MOST_NEW_SAMPLES_IN_A_CYCLE)
    if ratio <= 1:
        return signal
    folder = Path(tempfile.gettempdir(), f"finn-resampled-{os.urandom(8).hex()}")
    how = Resampled(signal.fs, signal.live, ratio.numerator, ratio.denominator, folder)
    start, stop, count = (
        math.ceil(each / ratio) for each in (signal.live.start, signal.live.stop, signal.n_samples)
    )
    lower = replace(signal, fs=signal.fs * how.new / how.old, n_samples=count)
    lost = Unusable(_PASSES_TO * rate, np.inf, f"the low-pass of --resample {rate:g}", False)
    return replace(lower, live=range(start, stop)).then(_read, how=how).noting(how, lost)


def _make_room(study: Study) -> Study:
    """Make the folders that keep the new samples.

    Without one, as on a small disk or another machine, each read downsamples anew.
    """
    needed = 0
    for signal in study.signals:
        for how in signal.found(Resampled):
            needed += 4 * len(signal.rows) * signal.n_samples
            if 2 * needed < shutil.disk_usage(how.folder.parent).free:
                how.folder.mkdir(0o700)
                weakref.finalize(how, shutil.rmtree, how.folder, ignore_errors=True)
    return study


def _read(before: Stream, start: int, stop: int, how: Resampled) -> Array:
    """The new samples, from chunks on a fixed grid, so that none depends on how it is read."""
    reach = max(_FILTER_REACH, 2 * SHORTEST_DROPOUT * before.fs)
    margin = math.ceil(reach / how.new) * how.new
    length = max(4 * margin, 2 * BLOCK_VALUES // len(before) // how.old * how.new)
    block = np.empty((len(before), stop - start))
    for first in range(start - start % length, stop, length):
        path = how.folder / f"{first}.npy"
        try:
            chunk = np.load(path, mmap_mode="r")
        except (OSError, ValueError, EOFError):
            last = min(first + length, math.ceil(before.shape[1] / how.new) * how.new)
            chunk = _downsampled(before, first - margin, last + margin, how)[:, margin:-margin]
            with suppress(OSError):
                np.save(path, chunk)
        low, high = max(start, first), min(stop, first + length)
        block[:, low - start : high - start] = chunk[:, low - first : high - first]
    return block


def _downsampled(before: Stream, start: int, stop: int, how: Resampled) -> Array:
    """One chunk. Constant stretches stay constant, as later steps tell dropouts by that."""
    recorded = Stream(before.read, (len(before), how.live.stop), how.fs, how.live)
    block = recorded.around(start // how.new * how.old, stop // how.new * how.old)
    nearest, fewest = np.arange(stop - start) * how.old // how.new, fewest_held(how.fs)
    # A look at every few samples spares most channels the search.
    rows = np.flatnonzero(dropouts(block[:, :: fewest // 16], 16).any(axis=1))
    is_held, held = dropouts(block[rows], fewest), block[np.ix_(rows, nearest)]
    block[rows] = np.where(is_held, np.nan, block[rows])
    lower = downsample(block, how.old, how.new, progress=False)
    lower[rows] = np.where(is_held[:, nearest], held, lower[rows])
    return np.asarray(lower, np.float32)


def _describe(study: Study) -> str:
    rates = sorted({how.fs for signal in study.signals for how in signal.found(Resampled)})
    if not rates:
        return ""
    rate = study.options["resample"]
    return (
        f"Signals that had been recorded at {listing(f'{each:g}' for each in rates)} Hz were first "
        f"downsampled to {rate:g} Hz, after a zero-phase low-pass that kept up to "
        f"{_PASSES_TO * rate:g} Hz and took 60 dB off from {rate / 2:g} Hz."
    )


RESAMPLING = Step(order=5, apply=_make_room, describe=_describe)
