"""The sources that finn cites: in a methods paragraph, a docstring or the manual."""

import tomllib
from pathlib import Path

REFERENCES: dict[str, str] = tomllib.loads(Path(__file__).with_suffix(".toml").read_text("utf-8"))


def cited_in(text: str) -> list[str]:
    """The entries that the text cites, in the order of the alphabet."""
    return [entry for citation, entry in REFERENCES.items() if citation in text]
