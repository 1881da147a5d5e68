"""Turning a user's file into text."""

import functools
from pathlib import Path

from finn.core.memory import readable_size

WESTERN = "cp1252"
# With more code pages to choose from, a table's few accented letters are taken for Cyrillic.
_ENCODINGS = (
    *("utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be"),
    *("utf-32", "utf-32-le", "utf-32-be", WESTERN),
)
# Some programs end a file with the mark of DOS, or pad it with zeros.
_FILLING = "\x1a\0"
LARGEST_HEADER = 2**24
"""In bytes, for a file that describes a recording and holds neither its samples nor its events."""


def text_encoding(content: bytes, among: tuple[str, ...] = _ENCODINGS) -> str | None:
    """The name of the codec that decodes `content`, or None if it is not text."""
    if b"\0" in (filled := content.rstrip(_FILLING.encode())):
        filled = content  # the zeros are parts of wide characters
    elif filled.isascii():
        return "utf-8"  # as chardet would say, but it takes longer than pandas takes to parse
    import chardet

    return chardet.detect(
        filled, include_encodings=among, max_bytes=len(filled) + 1, compat_names=False
    )["encoding"]


def decoded(content: bytes, encoding: str | None = None) -> str:
    """The text, without a byte-order mark or filling."""
    text = content.decode(encoding or text_encoding(content) or WESTERN, "replace")
    return text.rstrip(_FILLING).lstrip("\ufeff")


@functools.lru_cache(maxsize=4096)
def field_text(content: bytes) -> str:
    """A field of a binary header, which should be ASCII or UTF-8, without its padding."""
    content = content.partition(b"\0")[0]
    return decoded(content, text_encoding(content, ("utf-8", WESTERN)) or WESTERN).strip()


def first_bytes(file: Path, count: int = 4096) -> bytes:
    with file.open("rb") as stream:
        return stream.read(count)


def limited_bytes(file: Path, most: int) -> bytes:
    """The content of a file that may have up to `most` bytes."""
    refuse_large(file, file.stat().st_size, most)
    return file.read_bytes()


def refuse_large(file: Path, size: int, most: int) -> None:
    if size > most:
        raise ValueError(
            f"{file} holds {readable_size(size)}, and finn reads such a file up to "
            f"{readable_size(most)}. Check that it is the right file."
        )
