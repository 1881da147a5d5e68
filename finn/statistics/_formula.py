"""Reading an lme4 formula, and hiding its column names from the engine.

Users' names and levels may hold any character. The engine sees only "c0_" for a column and "l0_"
for a level, and its labels are translated back.
"""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

_TOKEN = re.compile(
    r"\s*(?:`(?P<quoted>[^`]+)`|(?P<name>[^\W\d][\w.]*)(?P<call>\s*\()?|(?P<sign>\d+|[-+*:/^|(),~]))"
)
_FUNCTIONS = ("cbind", "I", "log", "sqrt", "exp", "offset")
_CODE = re.compile(r"c(\d+)_(?:l(\d+)_)?")


@dataclass(frozen=True)
class Formula:
    text: str
    columns: tuple[str, ...]
    """Every column that it names; the one at index i has the code "c{i}_"."""
    response: str
    predictors: str
    """The two sides, in codes."""
    groups: frozenset[str]
    """The columns behind a bar."""

    def columns_in(self, coded: str) -> list[str]:
        found = (self.columns[int(match[1])] for match in _CODE.finditer(coded))
        return list(dict.fromkeys(found))

    def decode(self, coded: str, levels: Mapping[str, Sequence[str]]) -> str:
        def restore(match: re.Match[str]) -> str:
            column = self.columns[int(match[1])]
            return column + (levels[column][int(match[2])] if match[2] else "")

        return _CODE.sub(restore, coded)


def column_code(index: int) -> str:
    return f"c{index}_"


def level_code(index: int) -> str:
    return f"l{index:08d}_"  # padded, so that the codes sort as the levels are ordered


def parse_formula(text: str) -> Formula:
    """Split a formula into known tokens. Anything else is refused, so it cannot hold code."""
    if not isinstance(text, str):
        raise TypeError(f"formula must be a string such as 'y ~ x + (1 | subject)', got {text!r}.")
    columns: list[str] = []
    groups = set()
    tokens = []
    behind_bar = False
    position, end = 0, len(text.rstrip())
    while position < end:
        match = _TOKEN.match(text, position)
        if match is None:
            raise ValueError(
                f"The formula {text!r} cannot be read from {text[position:].strip()!r} on. "
                "Put column names with unusual characters in backticks."
            )
        position = match.end()
        if match["call"]:
            if match["name"] not in _FUNCTIONS:
                raise ValueError(
                    f"The formula calls {match['name']}(), but only {', '.join(_FUNCTIONS)} are "
                    "allowed. Add the result to the table as a column instead."
                )
            tokens.append(match["name"] + "(")
        elif sign := match["sign"]:
            behind_bar = sign == "|" or (behind_bar and sign != ")")
            tokens.append(f" {sign} " if sign in "+-*" else sign)
        else:
            name = match["quoted"] or match["name"]
            if tokens and (_CODE.fullmatch(tokens[-1]) or tokens[-1].isdigit()):
                raise ValueError(
                    f"The formula {text!r} has no operator before {name!r}. Put column names "
                    "with spaces or a leading digit in backticks."
                )
            if name not in columns:
                columns.append(name)
            if behind_bar:
                groups.add(name)
            tokens.append(column_code(columns.index(name)))

    sides = "".join(tokens).split("~")
    if len(sides) != 2 or not sides[1].strip():
        raise ValueError(f"formula must have the form 'response ~ predictors', got {text!r}.")
    return Formula(text, tuple(columns), sides[0].strip(), sides[1].strip(), frozenset(groups))
