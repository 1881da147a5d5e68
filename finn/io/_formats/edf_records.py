"""The samples of EDF and BDF: records that each hold a stretch of every signal."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from finn.core.memory import release_pages
from finn.core.types import Array
from finn.io._formats.flat import spilled

# BioSemi keeps the amplifier's state above the 16 trigger lines. As in MNE, one bit of it is kept.
_STATUS_BITS = 2**17 - 1


@dataclass(frozen=True)
class Records:
    """The digital values of some signals, all at the rate of `length` samples for each record."""

    file: Path
    skip: int
    width: int
    """Bytes for each sample."""
    edges: list[int]
    """Where each signal begins in a record, in samples, and where the last one ends."""
    n_records: int
    signals: list[int]
    triggers: list[int]
    length: int
    n_samples: int
    resumed: tuple[int, ...] = ()
    """The records that follow a pause."""
    _resampled: dict[int, Array] = field(default_factory=dict)

    @property
    def chunks(self) -> tuple[int, int]:
        return len(self.signals), self.length

    def read(self, rows: Array, start: int, stop: int) -> Array:
        first, skipped = divmod(start, self.length)
        size = self.edges[-1] * self.width
        count = -(-stop // self.length) - first
        records = np.fromfile(self.file, np.uint8, count * size, offset=self.skip + first * size)
        records = records.reshape(count, size)
        block = np.empty((len(rows), stop - start))
        for signal, out in zip((self.signals[row] for row in rows), block, strict=True):
            low, high = self.edges[signal : signal + 2]
            if high - low != self.length and signal not in self.triggers:
                out[:] = self._at_full_rate(signal)[start:stop]
                release_pages(self._resampled[signal])
                continue
            values = self.decoded(records[:, low * self.width : high * self.width])
            if signal in self.triggers:
                values = values[:, np.arange(self.length) * (high - low) // self.length]
                values = values & _STATUS_BITS if self.width == 3 else values
            out[:] = values.ravel()[skipped : skipped + stop - start]
        return block

    def decoded(self, stored: Array) -> Array:
        if self.width == 2:
            return stored.view("<i2")
        highest = stored[..., 2::3].view(np.int8).astype(np.int32)
        return highest << 16 | stored[..., 1::3].astype(np.int32) << 8 | stored[..., ::3]

    def contents(self, signal: int) -> Iterator[bytes]:
        """The bytes of one signal in each record."""
        low, high = self.edges[signal : signal + 2]
        with self.file.open("rb", buffering=0) as stream:
            for record in range(self.n_records):
                stream.seek(self.skip + (record * self.edges[-1] + low) * self.width)
                yield stream.read((high - low) * self.width)

    def _at_full_rate(self, signal: int) -> Array:
        """Each stretch is resampled whole, so that its values do not depend on the blocks read."""
        from scipy.signal import resample

        if signal not in self._resampled:
            stored = np.frombuffer(b"".join(self.contents(signal)), np.uint8)
            records = self.decoded(stored.reshape(self.n_records, -1))
            self._resampled[signal] = spilled(
                resample(stretch.ravel().astype(float), len(stretch) * self.length)
                for stretch in np.split(records, self.resumed)
            )
        return self._resampled[signal]
