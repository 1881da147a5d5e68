"""BrainVision's text exports. They are parsed once, into a temporary binary file."""

import codecs
import itertools
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from finn.core.types import Array
from finn.io._formats.flat import Matrix, note_length, spilled
from finn.io._formats.source import cut_channels_note


def text_samples(
    file: Path,
    settings: dict[str, str],
    n_channels: int,
    vectorized: bool,
    expected: int | None,
    fs: float,
    notes: list[str],
) -> Matrix:
    lines = _Lines(file, settings, width=expected if vectorized else n_channels)
    values = spilled(lines)
    width = lines.width or 1
    if not vectorized:
        found, rest = divmod(len(values), width)
        note_length(file, found, expected, bool(rest), fs, notes)
        return Matrix(values[: found * width].reshape(found, width).T)
    absent = n_channels * width - len(values)
    if absent < 0 or not len(values):
        raise ValueError(f"{file.name} does not have a line for each of {n_channels} channels")
    if absent:
        notes.append(cut_channels_note(file, len(values) // width))
        values = spilled([values, np.full(absent, np.nan)])
    return Matrix(values.reshape(n_channels, width))


class _Lines:
    """The numbers of each line. All lines have `width` of them, but the last may have fewer."""

    def __init__(self, file: Path, settings: dict[str, str], width: int | None) -> None:
        self.width = width
        self._file = file
        self._skip_lines = int(settings.get("skiplines") or 0)
        self._skip_columns = int(settings.get("skipcolumns") or 0)
        # A comma is either the decimal symbol or stands between the numbers.
        self._commas = bytes.maketrans(
            b",;", b". " if settings.get("decimalsymbol") == "," else b"  "
        )

    def __iter__(self) -> Iterator[Array]:
        short_line = None
        with self._file.open("rb") as stream:
            for number, line in itertools.islice(enumerate(stream, 1), self._skip_lines, None):
                words = line.removeprefix(codecs.BOM_UTF8).translate(self._commas).split()
                if not words:
                    continue
                words = self._without_label(words)
                self.width = self.width or len(words)
                if short_line or len(words) > self.width:
                    where = f"line {short_line or number} of {self._file.name}"
                    raise ValueError(f"{where} does not hold {self.width} numbers")
                if len(words) < self.width:
                    short_line = number
                    words = words[:-1]  # the cut may have gone through it
                try:
                    yield np.array(words, float)
                except ValueError:
                    where = f"line {number} of {self._file.name}"
                    raise ValueError(f"{where} holds something other than numbers") from None

    def _without_label(self, words: list[bytes]) -> list[bytes]:
        """A label with blanks in it is more words than columns."""
        extra = len(words) - self.width if self._skip_columns and self.width else 0
        return words[max(self._skip_columns, extra) :]
