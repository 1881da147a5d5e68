"""Formulas: from text to fixed terms, random terms and offsets, by R's and lme4's rules.

The text becomes a tree by this grammar, and is never run or passed on.

formula    = [expression] "~" expression
expression = operand | "-" expression | expression operator expression
operand    = column | number | "(" expression ")" | function "(" expression {"," expression} ")"
"""

import re
import unicodedata
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import NamedTuple, NoReturn, TypeAlias

from finn.core.errors import warn

TRANSFORMS = ("I", "abs", "exp", "log", "log2", "log10", "scale", "sqrt")
_FUNCTIONS = (*TRANSFORMS, "cbind", "factor", "offset")
# As in R.
_PRECEDENCE = {"|": 1, "||": 1, "+": 2, "-": 2, "*": 3, "/": 3, ":": 4, "^": 6}
_NEGATION = 5
MOST_CHARACTERS = 20_000
# Of brackets and operators within each other, which are followed by recursion.
MOST_DEPTH = 100
_TOO_DEEP = (
    f"The formula has more than {MOST_DEPTH} brackets or operators within each other. Leave out "
    "needless brackets, and add long calculations to the table as columns."
)
_TOKEN = re.compile(
    r"""\s*(?:
        (?P<number>([0-9]+\.?[0-9]*|\.[0-9]+)([eE][-+]?[0-9]+)?)(?!\s*[\w.])
      | (?P<call>[\w.]+)\s*\(
      | (?P<column>[\w.]+(\ +[\w.]+)*|`[^`]+`)
      | (?P<sign>\|\||[-+*:/^|(),~])
      | (?P<end>\Z)
    )""",
    re.VERBOSE,
)
INTERCEPT = "(Intercept)"
MOST_TERMS = 512

# The variables that a term multiplies. The intercept has none.
Term: TypeAlias = tuple["Node", ...]
_Products: TypeAlias = list[frozenset["Node"]]


@dataclass(frozen=True)
class Node:
    kind: str
    """One of column, number, call and sign. Brackets are a call with no name."""
    text: str
    operands: tuple["Node", ...] = ()

    def __str__(self) -> str:
        """Spelled as R labels it."""
        if self.kind == "call":
            return f"{self.text}({', '.join(map(str, self.operands))})"
        if len(self.operands) == 2:
            sign = self.text if self.text in "/:^" else f" {self.text} "
            return sign.join(map(str, self.operands))
        return self.text + "".join(map(str, self.operands))

    def is_sign(self, *signs: str) -> bool:
        return self.kind == "sign" and self.text in signs

    def is_call(self, name: str) -> bool:
        return self.kind == "call" and self.text == name

    def columns(self) -> Iterator[str]:
        if self.kind == "column":
            yield self.text
        for operand in self.operands:
            yield from operand.columns()


def normalised(name: object) -> str:
    """The name in Unicode's composed form, so that "é" has one spelling."""
    return unicodedata.normalize("NFC", str(name))


def _read_sides(text: str) -> tuple[Node | None, Node]:
    """The response, if there is one, and the predictors."""
    if not isinstance(text, str):
        raise TypeError(f"formula must be a string such as 'y ~ x + (1 | subject)', got {text!r}.")
    if len(text) > MOST_CHARACTERS:
        raise ValueError(
            f"formula must have at most {MOST_CHARACTERS:,} characters, got {len(text):,}."
        )
    if "~" not in text:
        raise ValueError(f"formula must have the form 'response ~ predictors', got {text!r}.")
    reader = _Reader(normalised(text))
    response = None if reader.token.is_sign("~") else reader.expression()
    reader.expect("~")
    predictors = reader.expression()
    if reader.token.kind != "end":
        reader.fail()
    # The outermost sum may be of any length, as it is followed by a loop.
    level, rest = [response] if response else [], predictors
    while rest.is_sign("+", "-") and len(rest.operands) == 2:
        level.append(rest.operands[1])
        rest = rest.operands[0]
    level.append(rest)
    for _ in range(MOST_DEPTH):
        level = [operand for node in level for operand in node.operands]
    if level:
        raise ValueError(_TOO_DEEP)
    return response, predictors


class _Reader:
    def __init__(self, text: str) -> None:
        self._text, self._start, self._next, self._depth = text, 0, 0, 0
        self.token = self._scan()

    def expression(self, above: int = 0) -> Node:
        self._depth += 1
        if self._depth > MOST_DEPTH:
            raise ValueError(_TOO_DEEP)
        left = self._operand()
        while self.token.kind == "sign" and _PRECEDENCE.get(self.token.text, 0) > above:
            sign = self._take().text
            right = self.expression(_PRECEDENCE[sign] - (sign == "^"))  # powers bind to the right
            left = Node("sign", sign, (left, right))
        self._depth -= 1
        return left

    def expect(self, sign: str) -> None:
        if not self.token.is_sign(sign):
            self.fail(f"{sign!r} is missing")
        self._take()

    def fail(self, at_the_end: str = "it stops short") -> NoReturn:
        if rest := self._text[self._start :].strip():
            raise ValueError(
                f"The formula {self._text!r} cannot be read from {rest!r} on. Join terms with +, "
                "and put column names with unusual characters in backticks."
            )
        raise ValueError(f"The formula {self._text!r} cannot be read: {at_the_end}.")

    def _operand(self) -> Node:
        if self.token.kind in ("column", "number"):
            return self._take()
        if self.token.is_sign("-"):
            return Node("sign", self._take().text, (self.expression(_NEGATION),))
        if self.token.kind != "call" and not self.token.is_sign("("):
            self.fail()
        name = self._take().text.strip("(")
        operands = [self.expression()]
        if name == "cbind":
            self.expect(",")
            operands.append(self.expression())
        self.expect(")")
        return Node("call", name, tuple(operands))

    def _take(self) -> Node:
        taken, self.token = self.token, self._scan()
        return taken

    def _scan(self) -> Node:
        self._start = self._next
        match = _TOKEN.match(self._text, self._start)
        if match is None or match.lastgroup is None:
            self.fail()
        if match["call"] and match["call"] not in _FUNCTIONS:
            raise ValueError(
                f"The formula calls {match['call']}(), but only {', '.join(_FUNCTIONS)} are "
                "allowed. Add the result to the table as a column instead."
            )
        self._next = match.end()
        return Node(match.lastgroup, match[match.lastgroup].strip("`"))


@dataclass(frozen=True)
class RandomTerm:
    terms: tuple[Term, ...]
    group: tuple[str, ...]
    """The columns whose combinations are the groups."""


@dataclass(frozen=True)
class Formula:
    text: str
    response: Node | None
    fixed: tuple[Term, ...]
    random: tuple[RandomTerm, ...]
    offsets: tuple[Node, ...]

    @property
    def variables(self) -> list[Node]:
        terms = [*self.fixed, *(term for random in self.random for term in random.terms)]
        return list(dict.fromkeys(variable for term in terms for variable in term))

    @property
    def groups(self) -> list[str]:
        return list(dict.fromkeys(name for random in self.random for name in random.group))

    @property
    def predictors(self) -> list[str]:
        """Every column on the right-hand side."""
        names = [name for node in (*self.variables, *self.offsets) for name in node.columns()]
        return list(dict.fromkeys([*names, *self.groups]))


class FormulaColumns(NamedTuple):
    """The columns that a formula uses in each role, each once and in the order of the terms.

    Attributes
    ----------
    response
        Empty if the formula has none, and more than one for ``cbind`` or arithmetic.
    fixed
        Those of the fixed effects and the offsets.
    groups, slopes
        Those after the bar of a random term, and those before it.
    """

    response: tuple[str, ...]
    fixed: tuple[str, ...]
    groups: tuple[str, ...]
    slopes: tuple[str, ...]


def formula_columns(formula: str) -> FormulaColumns:
    """Tell which columns a formula uses, and for what, without fitting it.

    Parameters
    ----------
    formula
        As in `glmm`. One that cannot be read raises the same error as there.

    Returns
    -------
    FormulaColumns
        A named tuple of `response`, `fixed`, `groups` and `slopes`, each a tuple of names.

    Examples
    --------
    >>> from finn.statistics import formula_columns
    >>> formula_columns("y ~ task * log(age) + (1 + task | subject)")
    FormulaColumns(response=('y',), fixed=('task', 'age'), groups=('subject',), slopes=('task',))
    """

    def columns(*terms: Term) -> tuple[str, ...]:
        return tuple(dict.fromkeys(name for t in terms for node in t for name in node.columns()))

    parsed = parse_formula(formula)
    return FormulaColumns(
        columns((parsed.response,) if parsed.response else ()),
        columns(*parsed.fixed, parsed.offsets),
        tuple(parsed.groups),
        columns(*(term for random in parsed.random for term in random.terms)),
    )


def term_label(term: Term) -> str:
    return ":".join(map(str, term)) or INTERCEPT


def parse_formula(text: str) -> Formula:
    response, predictors = _read_sides(text)
    fixed, random, offsets = [], [], []
    for sign, node in _summands(predictors):
        if sign == "+" and node.is_call("") and node.operands[0].is_sign("|", "||"):
            random += _random_terms(node.operands[0])
        elif sign == "+" and node.is_call("offset"):
            offsets.append(node.operands[0])
        else:
            fixed.append((sign, node))
    _check_count(len(random))
    formula = Formula(text, response, _terms(fixed), tuple(dict.fromkeys(random)), tuple(offsets))
    if not formula.fixed:
        raise ValueError(f"The formula {text!r} has no fixed effect, not even an intercept.")
    return formula


def _summands(node: Node) -> list[tuple[str, Node]]:
    """The parts of a sum from left to right, each with its sign."""
    found = []
    while node.is_sign("+", "-"):
        found.append((node.text, node.operands[-1]))
        if len(node.operands) == 1:
            return found[::-1]
        node = node.operands[0]
    return [("+", node), *found[::-1]]


def _random_terms(bar: Node) -> list[RandomTerm]:
    effects, grouping = bar.operands
    terms = _terms(_summands(effects))
    if not terms:
        raise ValueError(f"The random term ({bar}) has no effect.")
    blocks = [terms] if bar.text == "|" else [(term,) for term in terms]
    return [RandomTerm(block, group) for group in _groups(grouping) for block in blocks]


def _groups(node: Node) -> list[tuple[str, ...]]:
    """The columns of each grouping factor: a/b gives a, and b:a."""
    if node.kind == "column":
        return [(node.text,)]
    if node.is_call("") or node.is_call("factor"):
        return _groups(node.operands[0])
    if not node.is_sign(":", "/"):
        raise ValueError(f"A group must be columns joined by : or /, got {str(node)!r}.")
    outer, inner = map(_groups, node.operands)
    _check_count(len(outer) * len(inner))
    if node.text == ":":
        return [first + second for first in outer for second in inner]
    return outer + [group + outer[-1] for group in inner]


def _terms(summands: list[tuple[str, Node]]) -> tuple[Term, ...]:
    """The terms of a sum, simplest first, each with its variables in the order of writing."""
    written = list(dict.fromkeys(variable for _, node in summands for variable in _variables(node)))
    expansion = _Expansion()
    products = sorted(expansion.sum(summands), key=len)
    terms = [tuple(sorted(product, key=written.index)) for product in products]
    return ((), *terms) if expansion.has_intercept else tuple(terms)


def _variables(node: Node) -> Iterator[Node]:
    if node.kind == "sign" or node.is_call(""):
        for operand in node.operands:
            yield from _variables(operand)
    else:
        yield node


class _Expansion:
    """Expands *, :, / and ^ into terms. As in R, the last 0 or 1 decides on the intercept."""

    def __init__(self) -> None:
        self.has_intercept, self._is_removing = True, False

    def sum(self, summands: list[tuple[str, Node]]) -> _Products:
        products: _Products = []
        for sign, node in summands:
            self._is_removing ^= sign == "-"
            given = self._expand(node)
            self._is_removing ^= sign == "-"
            if sign == "+":
                products = _distinct(products + given)
            else:
                products = [product for product in products if product not in given]
        return products

    def _expand(self, node: Node) -> _Products:
        if node.kind == "number":
            if float(node.text) not in (0, 1):
                raise ValueError(
                    f"The number {node} cannot be a term here. Put arithmetic inside I(), and a "
                    "column of that name in backticks."
                )
            self.has_intercept = bool(float(node.text)) != self._is_removing
            return []
        if node.is_sign("|", "||") or node.is_call("offset") or node.is_call("cbind"):
            raise ValueError(
                f"{str(node)!r} cannot stand there. Add random terms and offsets with +, as in "
                "'y ~ x + offset(t) + (1 | subject)'."
            )
        if node.is_call(""):
            return self._expand(node.operands[0])
        if node.kind != "sign":
            return [frozenset([node])]
        if node.is_sign("+", "-"):
            return self.sum(_summands(node))

        left = self._expand(node.operands[0])
        if node.text == "^":
            return _power(left, *node.operands)
        right = self._expand(node.operands[1])
        if (right and not left) or (left and not right and node.text == ":"):
            warn(f"One side of {str(node)!r} has no variable, so as in R it gives no term at all.")
            return []
        if node.text == "/":
            return _distinct(left + _crossed([frozenset[Node]().union(*left)], right))
        return _distinct((left + right if node.text == "*" else []) + _crossed(left, right))


def _crossed(left: _Products, right: _Products) -> _Products:
    return _distinct(first | second for first in left for second in right)


def _power(products: _Products, base: Node, degree: Node) -> _Products:
    """The terms of (a + b + c)^n: all interactions of up to n of them."""
    if degree.kind != "number" or not degree.text.isdigit() or float(degree.text) < 1:
        raise ValueError(f"The power in a formula must be a whole number, got {str(degree)!r}.")
    if len(list(_variables(base))) == 1:
        raise ValueError(
            "In a formula x^2 only crosses x with itself; for its square write I(x^2)."
        )
    crossed = products
    for _ in range(int(min(float(degree.text), len(products))) - 1):
        crossed, before = _crossed(products, crossed), crossed
        if crossed == before:
            break
    return crossed


def _distinct(products: Iterable[frozenset[Node]]) -> _Products:
    found = list(dict.fromkeys(products))
    _check_count(len(found))
    return found


def _check_count(n_terms: int) -> None:
    if n_terms > MOST_TERMS:
        raise ValueError(
            f"The formula has more than {MOST_TERMS} terms. Each * doubles them: join factors "
            "with +, or keep only the interactions of two, as in (a + b + c)^2."
        )
