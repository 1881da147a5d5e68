"""A BIDS ``channels.tsv``: a new one, or one that is there, with as few changes as can be."""

import codecs
import re
from collections import Counter
from collections.abc import Mapping, Sequence
from pathlib import Path

from finn.core.decoding import LARGEST_HEADER, limited_bytes, text_encoding
from finn.core.errors import listing
from finn.core.tables.delimited import find_delimiter
from finn.core.tables.grid import most_headers, trimmed
from finn.core.text import spelling_key, spreadsheet_text
from finn.electrodes.names import listed_channels

MISSING = "n/a"

_KNOWN = ("name", "type", "units", "status")
_CELL = r'( *"(?:[^"]|"")*" *(?=[{0}\r\n]|\Z)|[^{0}\r\n]*)([{0}]|\r\n|\r|\n|\Z)'


class ChannelsTable:
    """A table of channels that is edited in place, keeping its encoding, quotes and line ends.

    A CSV library would change the quotes and numbers of cells that it has no business with.
    """

    def __init__(self, content: bytes, names: Sequence[str]) -> None:
        """`names` are the recording's. A ValueError gives the cause, as a clause."""
        self._names = names
        if not (encoding := text_encoding(content)):
            raise ValueError("it is not text")
        # These codecs would write a mark of their own byte order. The file's stays in the text.
        if encoding in ("utf-16", "utf-32"):
            encoding += "-le" if content.startswith(codecs.BOM_UTF16_LE) else "-be"
        self._encoding = encoding.removesuffix("-sig")
        text = content.decode(self._encoding, "surrogateescape")
        self._delimiter = find_delimiter(text.splitlines(), _KNOWN, of_numbers=False)
        self._lines: list[list[str]] = [[]]
        self._ends: list[str] = []
        self._start = text[: len(text) - len(text.lstrip("\ufeff"))]
        for cell, end in re.findall(_CELL.format(self._delimiter), text[len(self._start) :]):
            self._lines[-1].append(cell)
            if end != self._delimiter:
                self._ends.append(end)
                if not end:
                    break
                self._lines.append([])
        while not most_headers([(0, list(map(_value, self._lines[0])))], ["name"]):
            self._start += self._delimiter.join(self._lines.pop(0)) + self._ends.pop(0)  # a title
            if not self._lines:
                raise ValueError("it has no column 'name'")
        self._line_end = self._ends[0] or "\n"
        self._line_of = self._match()

    @classmethod
    def empty(cls, columns: Sequence[str], names: Sequence[str]) -> "ChannelsTable":
        return cls(("\t".join(columns) + "\n").encode(), names)

    @property
    def columns(self) -> list[str]:
        return [_heading(cell) for cell in self._lines[0]]

    def get(self, channel: int, column: str) -> str:
        """The text of a cell; empty for one that is absent or n/a."""
        return self._text(self._line_of[channel], column) if channel in self._line_of else ""

    def put(self, channel: int, cells: Mapping[str, str]) -> None:
        """Set some cells of a channel's row. A row or a column that is absent goes at the end."""
        if channel not in self._line_of:
            self._line_of[channel] = self._add_line()
            cells = {"name": spreadsheet_text(self._names[channel]), **cells}
        line = self._lines[self._line_of[channel]]
        for column, text in cells.items():
            if column not in self.columns:
                self._add_column(column)
            line += [MISSING] * (len(self.columns) - len(line))
            line[self.columns.index(column)] = _cell(text, self._delimiter)

    def to_bytes(self) -> bytes:
        pairs = zip(self._lines, self._ends, strict=True)
        text = self._start + "".join(self._delimiter.join(line) + end for line, end in pairs)
        try:
            return text.encode(self._encoding, "surrogateescape")
        except UnicodeEncodeError:  # a new name has a letter that the file's code page lacks
            return text.encode(errors="replace")

    def _text(self, line: int, column: str) -> str:
        cells = dict(zip(self.columns, self._lines[line], strict=False))
        text = _value(cells.get(column, ""))
        return "" if text.lower() == MISSING else text

    def _match(self) -> dict[int, int]:
        """The line of each channel that is listed, under its own name or another spelling."""
        rows = (line for line, cells in enumerate(self._lines) if cells != self._lines[0])
        lines = [line for line in rows if self._text(line, "name")]
        listed = [self._text(line, "name") for line in lines]
        if twice := sorted(name for name, count in Counter(listed).items() if count > 1):
            raise ValueError(f"it lists {listing(twice)} twice")
        found = {channel: lines[at] for channel, at in listed_channels(listed, self._names).items()}
        if listed and not found:
            raise ValueError(f"its channels ({listing(listed, 3)}) are not this recording's")
        return found

    def _add_line(self) -> int:
        at = 1 + max(index for index, line in enumerate(self._lines) if any(line))
        self._ends[at - 1] = self._ends[at - 1] or self._line_end
        self._lines.insert(at, [])
        self._ends.insert(at, self._line_end)
        return at

    def _add_column(self, column: str) -> None:
        width = len(self.columns)
        for line in filter(any, self._lines[1:]):
            line += [MISSING] * (width - len(line))
            line.insert(width, MISSING)
        self._lines[0].append(column)


def read_table(path: Path, names: Sequence[str]) -> ChannelsTable | None:
    """The table at `path`, or None if the file is absent or empty."""
    content = limited_bytes(path, LARGEST_HEADER) if path.exists() else b""
    try:
        return ChannelsTable(content, names) if content.strip() else None
    except ValueError as error:
        raise ValueError(
            f"Cannot add to {path}: {error}. Mend it, move it away, or choose another --out."
        ) from None


def _value(cell: str) -> str:
    if len(cell := trimmed(cell)) > 1 and cell[0] == cell[-1] == '"':
        cell = cell[1:-1].replace('""', '"')
    return cell.strip()


def _heading(cell: str) -> str:
    return "_".join(map(spelling_key, _value(cell).split()))


def _cell(text: str, delimiter: str) -> str:
    needs_quotes = delimiter in text or re.search('[\r\n"]', text)
    return '"' + text.replace('"', '""') + '"' if needs_quotes else text or MISSING
