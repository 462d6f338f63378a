"""Parsing the text of an expression into a tree of operations."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from gpunfold.errors import InputError, suggest
from gpunfold.formats.events.expressions.operations import (
    BINARY,
    COMPARISONS,
    CONSTANTS,
    FUNCTIONS,
    OTHER_SPELLINGS,
    UNARY,
    Operation,
    choose,
)

_WORD = r"[^\W\d][\w$]*"
_TOKEN = re.compile(
    rf"""\s*(?:
    (?P<number>0[xX][0-9a-fA-F]+|(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?[fF]?)
    |`(?P<quoted>[^`]+)`
    |(?P<name>{_WORD}(?:(?:\.|::){_WORD}|\[\s*[0-9]{{1,6}}\s*\])*)
    |(?P<sign>\*\*|//|&&|\|\||<<|>>|[<>=!]=|[-+*/%^<>!~&|?:(),]))""",
    re.VERBOSE,
)
_NAMESPACE = re.compile(r"^(?:np\.|numpy\.|math\.|tmath::|std::)")
_SYNONYMS = {"&&": "and", "||": "or", "^": "**"}
_KEYWORDS = ("and", "or", "not", "if", "else")
# The level of each operator, from 1. A higher one binds more tightly.
_LEVELS = {
    sign: level
    for level, signs in enumerate(
        ("? if", "or", "and", "not", "|", "&", " ".join(COMPARISONS), "<< >>", "+ -", "* / // %"), 1
    )
    for sign in signs.split()
} | {"**": 12}
# Signs such as - and ! bind more tightly than *, but less than **: -x**2 is -(x**2).
_UNARY_LEVEL = 11
# The longest expression. Evaluating a chain such as a + b + … recurses once for each operator.
_MOST_TOKENS = 600
# The deepest nesting, which keeps the parser within Python's limit on recursion.
_DEEPEST = 100


@dataclass(frozen=True, eq=False)
class Node:
    """A `column`, or an `operation` on its `operands`."""

    operation: Operation | None = None
    operands: tuple[Node, ...] = ()
    column: str = ""
    # Whether it is a comparison, or several joined by & or |, that is not in brackets.
    compares: bool = False
    # Whether it is a comparison, in brackets or not.
    is_comparison: bool = False

    def columns(self) -> Iterator[str]:
        if self.operation is None:
            yield self.column
        for operand in self.operands:
            yield from operand.columns()

    def evaluate(self, columns: Mapping[str, Any]) -> Any:
        if self.operation is None:
            return columns[self.column]
        values = []
        for operand in self.operands:
            values.append(operand.evaluate(columns))
        with np.errstate(all="ignore"):  # what is not finite is dealt with where it is used
            return self.operation(*values)


def parse(text: str, exists: Callable[[str], bool]) -> Node:
    """Return the tree of an expression. A column that `exists` wins over a constant of its name.

    >>> cut = parse("abs(eta) < 2.5 && !veto", lambda name: False)
    >>> cut.evaluate({"eta": np.array([1, -3, 2]), "veto": np.array([0, 0, 1])}).tolist()
    [True, False, False]
    """
    parser = _Parser(_tokens(text), exists)
    node = parser.expression(0)
    parser.expect("end")
    return node


def _tokens(text: str) -> list[tuple[str, str]]:
    """Return each token's kind and text. The kind of a sign or keyword is its usual spelling."""
    tokens, at, text = [], 0, text.strip()
    while at < len(text):
        if (match := _TOKEN.match(text, at)) is None or match.lastgroup is None:
            rest = text[at:].lstrip()
            hint = " Compare with ==." if rest[0] == "=" else ""
            raise InputError(f"{rest[:20]!r} is not understood.{hint}")
        kind, word, at = match.lastgroup, match[match.lastgroup], match.end()
        plain = kind == "sign" or (kind == "name" and word in _KEYWORDS)
        tokens.append((_SYNONYMS.get(word, word) if plain else kind, word))
    if len(tokens) > _MOST_TOKENS:
        raise InputError(f"It has more than {_MOST_TOKENS} parts.")
    return [*tokens, ("end", "")]


def _constant(value: float) -> Node:
    return Node(lambda: value)


def _number(word: str) -> float:
    """Return a literal's value, as an exact integer if it is one that fits in 63 bits."""
    if "x" in word.lower():
        if (whole := int(word, 16)) >= 2**63:
            raise InputError(f"{word} has more than 63 bits.")
        return whole
    if word[-1] in "fF":  # single precision, so that it equals such a column's value
        with np.errstate(over="ignore"):
            return float(np.float32(word[:-1]))
    # Thirty digits are enough to see that it does not fit, and int() refuses very many.
    if word.isdecimal() and (whole := int(word[:30])) < 2**63:
        return whole
    return float(word)


class _Parser:
    """Parses tokens by precedence climbing: each call takes the operators above some level."""

    def __init__(self, tokens: list[tuple[str, str]], exists: Callable[[str], bool]) -> None:
        self._tokens, self._exists, self._at, self._depth = tokens, exists, 0, 0

    @property
    def _next(self) -> str:
        """The kind of the next token."""
        return self._tokens[self._at][0]

    def _take(self) -> tuple[str, str]:
        self._at += 1
        return self._tokens[self._at - 1]

    def expect(self, kind: str) -> None:
        if self._next != kind:
            raise self._unexpected("nothing more" if kind == "end" else repr(kind))
        self._take()

    def _unexpected(self, wanted: str) -> InputError:
        word = self._tokens[self._at][1]
        found = f"It has {word!r}" if word else "It ends"
        return InputError(f"{found} where {wanted} is expected.")

    def expression(self, above: int) -> Node:
        """Parse an operand, and all operators after it that bind more tightly than `above`."""
        self._depth += 1
        if self._depth > _DEEPEST:
            raise InputError(f"It is nested more than {_DEEPEST} deep.")
        left = self._operand()
        while (level := _LEVELS.get(self._next, 0)) > above and self._next != "not":
            left = self._continued(left, level)
        self._depth -= 1
        return left

    def _continued(self, left: Node, level: int) -> Node:
        """Parse the next operator, of this `level`, and its operands to the right of `left`."""
        if self._next in COMPARISONS:
            return self._chain(left, level)
        sign = self._take()[0]
        if sign in ("?", "if"):
            middle = self.expression(0)
            self.expect(":" if sign == "?" else "else")
            condition, if_true = (left, middle) if sign == "?" else (middle, left)
            return Node(choose, (condition, if_true, self.expression(0)))
        # Powers group from the right, so the right side may hold another one.
        right = self.expression(level - 1 if sign == "**" else level)
        if sign in ("&", "|") and left.compares != right.compares:
            # Python and C++ would group this differently.
            raise InputError(f"Put brackets around the comparison beside {sign}.")
        if sign == "**" and left.is_comparison and right.is_comparison:
            raise InputError(
                "^ is a power here, but exclusive or in C++ and NumPy. Write != for that."
            )
        return Node(BINARY[sign], (left, right), compares=sign in ("&", "|") and left.compares)

    def _chain(self, left: Node, level: int) -> Node:
        """Parse comparisons in a row: `1 < x < 2` means `1 < x and x < 2`."""
        whole, signs = None, []
        while self._next in COMPARISONS:
            signs.append(self._next)
            operation, right = COMPARISONS[self._take()[0]], self.expression(level)
            link, left = Node(operation, (left, right)), right
            whole = link if whole is None else Node(BINARY["and"], (whole, link))
        assert whole is not None
        if len(signs) > 1 and {"==", "!="} & set(signs):
            # Python chains these, and C++ compares the outcomes of the other comparisons.
            raise InputError("Put brackets around each comparison beside == or !=, or use `and`.")
        return replace(whole, compares=True, is_comparison=True)

    def _operand(self) -> Node:
        """Parse a number, column, constant, call, bracket, or unary operator with its operand."""
        if self._next not in ("number", "quoted", "name", "(", "not", *UNARY):
            raise self._unexpected("a column or a number")
        kind, word = self._take()
        if kind == "number":
            return _constant(_number(word))
        if kind == "quoted":
            return Node(column=word)
        if kind == "(":
            inner = self.expression(0)
            self.expect(")")
            return replace(inner, compares=False)
        if kind == "not":
            return Node(UNARY["!"], (self.expression(_LEVELS["not"]),))
        if kind in UNARY:
            return Node(UNARY[kind], (self.expression(_UNARY_LEVEL),))
        bare = _NAMESPACE.sub("", word.lower())
        if self._next == "(":
            bare = "copysign" if word.lower() == "tmath::sign" else bare
            return self._call(word, OTHER_SPELLINGS.get(bare, bare))
        if bare in CONSTANTS and not self._exists(word):
            return _constant(CONSTANTS[bare])
        return Node(column="".join(word.split()))

    def _call(self, word: str, name: str) -> Node:
        """Parse the arguments of the function `name`, which the user spelled as `word`."""
        if name not in FUNCTIONS:
            raise InputError(f"There is no function {word!r}. {suggest(name, FUNCTIONS)}")
        operation, count = FUNCTIONS[name]
        arguments = list[Node]()
        self.expect("(")
        while self._next != ")":
            if arguments:
                self.expect(",")
            arguments.append(self.expression(0))
        self.expect(")")
        if len(arguments) != count:
            raise InputError(f"{word} takes {count} argument(s), not {len(arguments)}.")
        return Node(operation, tuple(arguments))
