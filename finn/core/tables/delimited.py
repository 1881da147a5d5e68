"""CSV and TSV: their encoding, their delimiter, and their rows."""

import csv
import io
import re
from collections.abc import Collection, Iterable, Iterator
from dataclasses import dataclass, replace
from pathlib import Path

from finn.core.decoding import decoded, text_encoding
from finn.core.tables.grid import Row, most_headers, trimmed
from finn.core.tables.numbers import is_number

BLANKS = " "
"""As a delimiter, it stands for any run of spaces and tabs."""
# Where two fit equally, the first wins: a comma may as well be a decimal comma.
_DELIMITERS = "\t;|,"
# Appended as a last row. A quote that is never closed swallows it, along with the user's rows.
_END = "\x03"
_CODE_FENCE = re.compile(r"```\w*(?=[\r\n])")
_DECLARED = re.compile(r'"?sep=(.)"?[^\w\r\n]*(?=[\r\n])', re.IGNORECASE)
# A cell that begins with a quote which is not closed before the next line that begins with a time.
_STRAY_QUOTE = re.compile(
    r'(?<![^\t\r\n])(?! *"(?:[^"\r\n]|""|[\r\n](?![-\d.,]+\t|n/a\t))*" *(?![^\t\r\n])) *"[^\t\r\n]*'
)
_LINES_LOOKED_AT, _CHARACTERS_OF_A_LINE, _CHARACTERS_LOOKED_AT = 150, 2000, 2**17


@dataclass(frozen=True)
class Delimited:
    """The text of a table, with the delimiter that was found in it."""

    file: Path
    text: str
    delimiter: str
    encoding: str

    @classmethod
    def of(
        cls,
        file: Path,
        content: bytes,
        known: Collection[str] = (),
        encoding: str | None = None,
        *,
        of_numbers: bool = False,
    ) -> "Delimited":
        """Decode a file and find its delimiter."""
        # `known` are headers to look for. A table `of_numbers` may be delimited by blanks.
        text, encoding = _text(file, content, encoding)
        if fence := _CODE_FENCE.match(text):
            text = text[fence.end() :].rstrip().removesuffix("```")
        if declared := _DECLARED.match(text):
            return cls(file, text[declared.end() :], declared[1], encoding)
        lines = text[:_CHARACTERS_LOOKED_AT].splitlines()
        return cls(file, text, find_delimiter(lines, known, of_numbers=of_numbers), encoding)

    @property
    def usual_mark(self) -> str | None:
        """The decimal mark that goes with the delimiter."""
        return {";": ",", ",": "."}.get(self.delimiter)

    def with_plain_quotes(self) -> "Delimited":
        """The table with each quote that does not enclose its cell made a plain character."""
        if self.delimiter != "\t" or '"' not in self.text:
            return self
        text = _STRAY_QUOTE.sub(lambda cell: '"' + cell[0].replace('"', '""') + '"', self.text)
        return replace(self, text=text)

    def rows(self) -> list[Row]:
        """The rows that hold anything, with their cells trimmed."""
        try:
            lines = io.StringIO(f"{self.text}\n{_END}", newline="")
            *rows, (_, last) = (row for row in split_lines(lines, self.delimiter) if any(row[1]))
        except csv.Error as error:
            raise ValueError(f"Cannot read {self.file} as a table: {error}.") from None
        if last != [_END]:
            line = rows[-1][0] + 1 if rows else 1
            raise ValueError(
                f"A double quote on or just after line {line} of {self.file} is never closed."
            )
        return rows


def _text(file: Path, content: bytes, encoding: str | None) -> tuple[str, str]:
    try:
        if encoding:
            content.decode(encoding)
    except (LookupError, UnicodeDecodeError) as error:
        raise ValueError(f"Cannot read {file} with encoding={encoding!r}: {error}.") from None
    found = encoding or text_encoding(content)
    if not found or "\0" in (text := decoded(content, found)):
        raise ValueError(f"{file} is not a text table. Save it as CSV, TSV or xlsx.")
    return text, found


def split_lines(lines: Iterable[str], delimiter: str) -> Iterator[Row]:
    """Each row, with the number of its last line."""
    if delimiter == BLANKS:
        lines = (line.replace("\t", " ").strip() for line in lines)
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    return ((reader.line_num, list(map(trimmed, cells))) for cells in reader)


def find_delimiter(lines: list[str], known: Collection[str], *, of_numbers: bool) -> str:
    """The delimiter that shows the `known` headers or most numbers, or else CleverCSV's."""
    lines = [line[:_CHARACTERS_OF_A_LINE] for line in lines[:_LINES_LOOKED_AT]]
    sample = "\n".join(lines)
    candidates = [mark for mark in _DELIMITERS + BLANKS * of_numbers if mark in sample] or ["\t"]
    if len(candidates) == 1:
        return candidates[0]

    def evidence(delimiter: str) -> tuple[int, int]:
        rows = [next(split_lines([line], delimiter), (0, [])) for line in lines]
        body = rows[len(rows) // 2 :] if of_numbers else []
        digits = (re.findall(r"\d", cell) for _, cells in body for cell in cells if is_number(cell))
        return most_headers(rows, known), sum(map(len, digits))

    scores = {mark: evidence(mark) for mark in candidates}
    best = [mark for mark in candidates if scores[mark] == max(scores.values())]
    if len(best) == 1 or scores[best[0]][1]:
        return best[0]
    import clevercsv

    dialect = clevercsv.Detector().detect(sample, delimiters=best)
    return str(dialect.delimiter) if dialect and dialect.delimiter in best else best[0]
