"""A stretch of a signal that may reach past its ends."""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Literal, TypeAlias, get_args

import numpy as np
from numpy.lib.stride_tricks import as_strided

from finn.core.signal import Rows, Signal
from finn.core.types import Array

Pad: TypeAlias = Literal["reflect", "zeros", "edge", "periodic"]
PAD_MODES = get_args(Pad)

_COPIED_WHOLE = 2**17  # samples, which take less time to copy than to split up


@dataclass(frozen=True)
class Stretch:
    """(rows, time) samples in consecutive pieces, so that padding never copies the whole."""

    pieces: tuple[Array, ...]

    def take(self, rows: slice, start: int, length: int) -> Array:
        """Return `length` samples from `start`: a view where one piece has them all.

        Past the end the last sample repeats, which lets a caller fill a whole FFT frame.
        """
        parts = []
        for piece in self.pieces:
            if start < piece.shape[1] and length > 0:
                parts.append(piece[rows, start : start + length])
                length -= parts[-1].shape[1]
            start = max(0, start - piece.shape[1])
        if length > 0:
            parts.append(self.pieces[-1][rows, -1:].repeat(length, axis=1))
        return parts[0] if len(parts) == 1 else np.concatenate(parts, axis=1)

    def frames(
        self, rows: slice, start: int, count: int, hop: int, length: int
    ) -> Iterator[tuple[slice, Array]]:
        """Yield `count` overlapping frames, in runs: (which frames, (rows, frames, length)).

        Of a long run, only the frames that cross from one piece to the next are copied.
        """
        cuts, border = {0, count}, -start
        is_small = (count * hop + length) * len(self.pieces[0][rows]) < _COPIED_WHOLE
        for piece in () if is_small else self.pieces:
            border += piece.shape[1]
            crossing = (border - length) // hop + 1, -(-border // hop)
            cuts.update(cut for cut in crossing if 0 < cut < count)
        for first, last in itertools.pairwise(sorted(cuts)):
            samples = self.take(rows, start + first * hop, (last - first - 1) * hop + length)
            row_stride, stride = samples.strides
            shape = (len(samples), last - first, length)
            yield slice(first, last), as_strided(samples, shape, (row_stride, hop * stride, stride))


def read_padded(
    signal: Signal, rows: Rows, start: int, stop: int, pad: str, workers: int = 1
) -> Stretch:
    """Read samples `start` to `stop`, making up those outside the signal by the mode `pad`."""
    n = signal.n_samples
    first, last = max(start, 0), min(stop, n)
    body = signal.read(rows, first, last, workers) if first < last else None

    def outside(begin: int, end: int) -> Array:
        if pad == "zeros":
            return np.zeros((rows.count, end - begin), signal.array.dtype)
        if pad == "reflect" and body is not None:
            mirror = 0 if begin < 0 else 2 * n - 2
            if first <= mirror - end + 1 and mirror - begin < last:
                return body[:, mirror - end + 1 - first : mirror - begin + 1 - first][:, ::-1]
        sources = padding_sources(np.arange(begin, end), n, pad)
        low, high = int(sources.min()), int(sources.max()) + 1
        if body is not None and first <= low and high <= last:
            return _picked(body, sources - first)
        return _picked(signal.read(rows, low, high, workers), sources - low)

    before = [outside(start, min(stop, 0))] if start < 0 else []
    after = [outside(max(start, n), stop)] if stop > n else []
    return Stretch((*before, *([] if body is None else [body]), *after))


def padding_sources(positions: Array, n: int, pad: str) -> Array:
    """For each position outside a signal of `n` samples, the index that `pad` copies there."""
    if pad == "edge" or n == 1:
        return np.clip(positions, 0, n - 1)
    if pad == "periodic":
        return positions % n
    folded = positions % (2 * n - 2)
    return np.minimum(folded, 2 * n - 2 - folded)


def _picked(samples: Array, positions: Array) -> Array:
    """The columns `positions` of (rows, time), as a C-contiguous array."""
    low, high = positions.min(), positions.max() + 1
    return samples[:, low:high].take(positions - low, axis=1)
