"""Tables of samples in text, which are too long to be held as cells and so are read in blocks."""

import csv
import itertools
import re
import tempfile
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from finn.core.decoding import decoded, first_bytes, text_encoding
from finn.core.errors import listing
from finn.core.memory import release_pages
from finn.core.tables.delimited import BLANKS, find_delimiter, split_lines
from finn.core.tables.grid import trimmed
from finn.core.tables.numbers import MISSING, decimal_marks, is_number, number
from finn.core.tables.read import open_table
from finn.core.types import Array
from finn.core.units import parse_unit
from finn.electrodes.names import is_trigger, type_from_name
from finn.io._formats.flat import Matrix, spilled
from finn.io._formats.source import Channel, FileContents, Pause, channel_in_unit
from finn.io._formats.stamps import CLOCK_NAME, is_time, pauses_of

THE_OTHER_WAY = "Load it yourself, and pass (channels, samples) to finn.io.Recording"
_UNIT_IN_NAME = re.compile(r"(.+?)\s*[(\[](.+)[)\]]")
_BYTES_LOOKED_AT, _LINES_LOOKED_AT, _VALUES_AT_ONCE = 2**16, 100, 2**18
# In characters. A line with more cells than any probe has channels is a channel itself.
_LONGEST_LINE, _MOST_COLUMNS, _COLUMNS_LOOKED_AT = 2**27, 5000, 20


def is_text(start: bytes) -> bool:
    """Whether a file that begins so holds lines of text with numbers in them."""
    text = decoded(start)
    return bool(re.search(r"\d", text) and re.search(r"[\r\n,;\t ]", text)) and not re.search(
        r"[\0-\x08\x0e-\x19]", text
    )


def bare_channel(heading: str) -> Channel:
    """The channel of a column. Its numbers stay as they are, unless the heading has a unit."""
    if not heading:
        return Channel("", "lfp", is_raw=True)
    if (match := _UNIT_IN_NAME.fullmatch(heading)) and parse_unit(match[2]):
        return channel_in_unit(match[1], match[2])
    if is_trigger(heading) or heading.lower() in ("marker", "markers", "event", "events"):
        return Channel(heading, "stim")
    return Channel(heading, type_from_name(heading) or "eeg", is_raw=True)


def is_by_rows(shape: tuple[int, ...], n_channels: int | None) -> bool:
    """Whether each row is a channel. There are fewer channels than samples, unless one is told."""
    if n_channels is None:
        return shape[0] < shape[1]
    if n_channels not in shape:
        raise ValueError(
            f"n_channels is {n_channels}, but it holds {shape[0]} × {shape[1]} numbers"
        )
    return shape[0] == n_channels


@dataclass(frozen=True)
class _Arrangement:
    delimiter: str
    decimal: str
    skipped: int
    """The lines above the first with numbers."""
    header: list[str]
    numeric: list[int]
    """The columns that do not hold text, with any times first."""


def open_text(
    file: Path, fs: float | None, n_channels: int | None, notes: list[str]
) -> FileContents:
    encoding = text_encoding(first_bytes(file, _BYTES_LOOKED_AT))
    lines, is_wide = [], False
    for line in itertools.islice(_lines(file, encoding), _LINES_LOOKED_AT):
        if len(line) > _MOST_COLUMNS and (start := _start_of_wide(line)):
            line, is_wide = start, True
        lines.append(line)
    layout = _layout(lines, n_channels)
    names = [layout.header[column] for column in layout.numeric]
    if fs is None:
        is_muse = {"tp9", "af7"} <= {name.lower().removeprefix("raw_") for name in names}
        raise ValueError(
            "it is a Muse export. Give fs=256 and unit='uV'"
            if is_muse
            else "it is a bare table, so give its sampling rate as fs=, and unit= for volts"
        )
    if is_wide:
        table = _wide_table(file, encoding, layout)
        names = [""] * table.shape[1]
    else:
        table = spilled(_numbers(file, encoding, layout, notes)).reshape(-1, len(names))
    texts = [column for column in range(len(layout.header)) if column not in layout.numeric]
    may_be_wide = not any(names) and n_channels not in (len(names), len(names) - 1)
    as_stored = None
    if may_be_wide and is_by_rows(table.shape, n_channels):
        as_stored = FileContents(Matrix(table), fs, [bare_channel("")] * len(table))
        table, names = table.T, [""] * len(table)
        if texts == [0] and len(labels := _labels(file, encoding, layout)) == len(names):
            names, texts = labels, []
    if texts:
        headings = (layout.header[column] or f"number {column + 1}" for column in texts)
        notes.append(f"Columns that hold no signal were left out: {listing(headings)}.")

    pauses: list[Pause] = []
    jumps: list[Pause] = []
    # A column without a heading is kept if n_channels counts it.
    while len(names) > (1 if names[0] else n_channels or 1) and is_time(names[0], table[:, 0]):
        found, plain = pauses_of(names[0], table[:, 0], fs)
        pauses, jumps = found or pauses, plain or jumps
        if not any(names):
            notes.append("Its first signal only rises, and was taken for the time.")
        table, names = table[:, 1:], names[1:]
    release_pages(table)
    if n_channels not in (None, len(names)):
        raise ValueError(f"n_channels is {n_channels}, but it has {len(names)} columns of signals")
    source = FileContents(Matrix(table.T), fs, [bare_channel(name) for name in names])
    return replace(source, pauses=pauses, as_stored=as_stored or replace(source, pauses=jumps))


def open_workbook(
    file: Path, fs: float | None, n_channels: int | None, notes: list[str]
) -> FileContents:
    """Open a sheet of samples, by way of the text file that it would be saved as."""
    with tempfile.TemporaryDirectory() as folder:
        with (text := Path(folder, "sheet.csv")).open("w", encoding="utf-8", newline="") as stream:
            csv.writer(stream, delimiter="\t").writerows(row for _, row in open_table(file).rows())
        return open_text(text, fs, n_channels, notes)


def _labels(file: Path, encoding: str | None, layout: _Arrangement) -> list[str]:
    """The first cell of each line of samples, if it is a word."""
    lines = itertools.islice(_lines(file, encoding), layout.skipped, None)
    cells = (_cells(line[:_MOST_COLUMNS], layout.delimiter)[:1] for line in lines)
    return [cell for first in cells for cell in first if cell and not is_number(cell)]


def _lines(file: Path, encoding: str | None) -> Iterator[str]:
    with file.open(encoding=encoding or "utf-8", errors="replace") as stream:
        while line := stream.readline(_LONGEST_LINE + 1):
            if len(line) > _LONGEST_LINE:
                raise ValueError(
                    f"it has a line of over {_LONGEST_LINE:,} characters. Save it with a column "
                    "for each channel, or as .npy"
                )
            yield line.rstrip("\n\x1a")


def _start_of_wide(line: str) -> str:
    """The first few cells of a line with thousands of them, and "" for any other line."""
    delimiter = find_delimiter([line], (), of_numbers=True)
    cells = line.split(None if delimiter == BLANKS else delimiter, _MOST_COLUMNS)
    return delimiter.join(cells[:_COLUMNS_LOOKED_AT]) if len(cells) > _MOST_COLUMNS else ""


def _cells(line: str, delimiter: str) -> list[str]:
    return next(split_lines([line], delimiter), (0, []))[1]


def _is_value(cell: str) -> bool:
    return is_number(cell) or bool(decimal_marks([cell]))


def _layout(lines: list[str], n_channels: int | None) -> _Arrangement:
    """The delimiter, decimal mark, header and numeric columns, from a table's first `lines`."""
    body = [line for line in lines if re.search(r"\d", line)]
    delimiter = find_delimiter(body, (), of_numbers=True)
    body = body[len(body) // 2 :]
    if delimiter == "," and all(
        re.fullmatch(r'\s*"?-?\d+(,\d+(e.\d+)?)?"?\s*', x, re.I) for x in body
    ):
        delimiter = _comma_or_none(lines, body, n_channels)
    rows = [_cells(line, delimiter) for line in lines]
    sample = [_cells(line, delimiter) for line in body]
    width = max(map(len, sample), default=0)
    numeric = [
        column
        for column, cells in enumerate(itertools.zip_longest(*sample, fillvalue=""))
        if sum(_is_value(cell) or cell.lower() == "nan" for cell in cells)
        > sum(cell.lower() not in MISSING for cell in cells) / 2
    ]
    if not numeric:
        raise ValueError(f"it holds no table of numbers. {THE_OTHER_WAY}")

    def holds_samples(row: list[str]) -> bool:
        own = [row[column] for column in numeric if column < len(row)]
        if len(own) < len(numeric) or not any(own):
            return False
        # A fraction shows that a line with a faulty cell is no heading.
        has_fraction = all(own) and any(is_number(c) and re.search("[.,]", c) for c in own)
        return has_fraction or all(_is_value(cell) or cell.lower() in MISSING for cell in own)

    decimal = "," if any("," in c and is_number(c) for row in sample for c in row) else "."
    first = next((index for index, row in enumerate(rows) if holds_samples(row)), len(rows))
    counted = [cell for cell in rows[first] if cell] if first < len(rows) else []
    if len(counted) > 1 and counted == [str(count) for count in range(len(counted))]:
        # pandas numbers the columns, and leaves the heading of its index empty.
        signals = [column for column in numeric if rows[first][column]]
        return _Arrangement(delimiter, decimal, first + 1, [""] * width, signals)
    above = [row for row in rows[:first] if sum(map(bool, row)) >= max(1, len(numeric) - 1)]
    above = [row for row in above if len(numeric) <= len(row) <= width + 1]
    header = _header(above, width)
    numeric.sort(key=lambda column: not CLOCK_NAME.fullmatch(header[column]))
    return _Arrangement(delimiter, decimal, first, header, numeric)


def _comma_or_none(lines: list[str], body: list[str], n_channels: int | None) -> str:
    """The delimiter of lines such as 12,5: a comma for two channels, and a tab for one."""
    headings = [line for line in lines if line.strip() and not re.match(r'\s*"?-?\d', line)]
    if n_channels is None and headings:
        n_channels = 1 + ("," in headings[-1])
    if n_channels is None and not any('"' in line or "," not in line for line in body):
        raise ValueError(
            f"a line such as {body[0].strip()} may be one number or two. Give n_channels=1 or 2"
        )
    return "," if n_channels == 2 else "\t"


def _header(rows: list[list[str]], width: int) -> list[str]:
    """The columns' names: the last full line above the numbers, with any line of units added."""
    padded = [([cell.lstrip("#% ") for cell in row] + [""] * width)[:width] for row in rows]
    if len(padded) > 1 and (parse_unit(padded[-1][-1]) or padded[-1][-1] == "-"):
        return [
            f"{name} ({unit})" if parse_unit(unit) else name
            for name, unit in zip(*padded[-2:], strict=True)
        ]
    return padded[-1] if padded else [""] * width


def _wide_table(file: Path, encoding: str | None, layout: _Arrangement) -> Array:
    """The numbers of a table with very long lines. pandas takes milliseconds for each column."""
    delimiter, widths = layout.delimiter, set()

    def rows() -> Iterator[Array]:
        for line in itertools.islice(_lines(file, encoding), layout.skipped, None):
            if not re.search(r"\w", line):
                continue
            split_at = None if delimiter == BLANKS else delimiter
            values = line.split(split_at, layout.numeric[0])[-1].rstrip(delimiter)
            if layout.decimal == "," != delimiter:
                values = values.replace(",", ".")
            try:
                row = np.loadtxt([values], delimiter=split_at, quotechar='"', comments=None)
            except ValueError:
                row = np.array([_number(c, "a line") for c in _cells(values, delimiter)])
            widths.add(len(row))
            if len(widths) > 1:
                raise ValueError(f"its lines differ in length: {listing(sorted(widths))} numbers")
            yield row

    return spilled(rows()).reshape(-1, widths.pop())


def _numbers(
    file: Path, encoding: str | None, layout: _Arrangement, notes: list[str]
) -> Iterator[Array]:
    """Blocks of (lines, columns). Lines of empty cells are a gap, unless they end the file."""
    import pandas as pd

    width, n_empty, n_gaps = len(layout.header), 0, 0
    with file.open(encoding=encoding or "utf-8", errors="replace") as stream:
        for _ in range(layout.skipped):
            stream.readline()
        for frame in pd.read_csv(
            stream,
            sep=r"\s+" if layout.delimiter == BLANKS else layout.delimiter,
            decimal=layout.decimal,
            header=None,
            names=range(width + 1),
            index_col=False,
            skipinitialspace=True,
            na_values=["\x1a", "```"],
            low_memory=False,
            chunksize=max(1, _VALUES_AT_ONCE // width),
        ):
            if frame[width].notna().any():
                raise ValueError(f"some of its lines have more than {width} cells")
            block = _as_floats(frame[layout.numeric], layout)
            filled = np.flatnonzero(~np.isnan(block).all(axis=1))
            if len(filled):
                yield np.full((n_empty, block.shape[1]), np.nan)
                yield block[: filled[-1] + 1]
                n_gaps, n_empty = n_gaps + n_empty + filled[-1] + 1 - len(filled), -filled[-1] - 1
            n_empty += len(block)
    if n_gaps:
        notes.append(f"Lines without any number were read as a gap of NaN: {n_gaps}.")


def _as_floats(frame: Any, layout: _Arrangement) -> Array:
    for column in frame.select_dtypes(exclude="number"):
        owner = "its column " + (layout.header[column] or f"number {column + 1}")
        frame[column] = [_number(str(cell), owner) for cell in frame[column].tolist()]
    return frame.to_numpy(float)


def _number(cell: str, owner: str) -> float:
    try:
        return number(trimmed(cell))
    except ValueError:
        raise ValueError(f"{owner} holds {cell.strip()!r}, which is not a number") from None
