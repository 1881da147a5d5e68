"""Applying a file's SSP projectors that have not been applied yet."""

from dataclasses import dataclass, replace

import numpy as np

from finn.core.types import Array
from finn.io._formats.source import FileContents, Samples

# As in MNE, patterns that repeat the others to within this share remove nothing more.
_LEAST_INDEPENDENT = 1e-2


@dataclass(frozen=True)
class _Projected:
    stored: Samples
    rows: Array
    """The channels that the patterns cover."""
    basis: Array
    """(rows, patterns), orthonormal."""

    @property
    def n_samples(self) -> int:
        return self.stored.n_samples

    @property
    def chunks(self) -> tuple[int, int]:
        together, grain = self.stored.chunks
        return max(together, len(self.rows)), grain

    def read(self, rows: Array, start: int, stop: int) -> Array:
        if not np.isin(rows, self.rows).any():
            return self.stored.read(rows, start, stop)
        needed = np.union1d(rows, self.rows)
        block = np.array(self.stored.read(needed, start, stop), float)
        covered = np.searchsorted(needed, self.rows)
        block[covered] -= self.basis @ (self.basis.T @ block[covered])
        return block[np.searchsorted(needed, rows)]


def with_projectors(source: FileContents) -> FileContents:
    """The source with its inactive projectors applied. As in MNE, bad channels are left out."""
    if all(projector.is_applied for projector in source.projectors):
        return source
    good = {channel.name: row for row, channel in enumerate(source.channels) if not channel.is_bad}
    patterns, applied = [], []
    for projector in source.projectors:
        own = np.zeros((len(projector.patterns), len(source.channels)))
        for name, weights in zip(projector.channels, projector.patterns.T, strict=True):
            if name in good:
                own[:, good[name]] = weights
        # A pattern that is left with one channel would only erase it.
        own = own[np.count_nonzero(own, axis=1) > 1]
        patterns += list(own / np.linalg.norm(own, axis=1, keepdims=True))
        applied.append(projector._replace(is_applied=projector.is_applied or bool(len(own))))
    if not patterns:
        return source
    rows = np.flatnonzero(np.any(patterns, axis=0))
    basis, sizes, _ = np.linalg.svd(np.array(patterns).T[rows], full_matrices=False)
    samples = _Projected(source.samples, rows, basis[:, sizes > _LEAST_INDEPENDENT * sizes[0]])
    return replace(source, samples=samples, projectors=applied)
