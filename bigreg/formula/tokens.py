"""Splits a formula into tokens, and makes the errors that point at one."""

import re
import unicodedata
from collections.abc import Iterator
from contextlib import contextmanager
from typing import NamedTuple

from bigreg.errors import FormulaError, printable, quoted
from bigreg.formula.nodes import CONDITIONS, backticked

MAX_LENGTH = 500_000
MAX_NESTING = 50

_PUNCTUATION = re.escape("!\"#$%&'()*+,-/:;<=>?@[\\]^`{|}~")
_TOKEN = re.compile(
    rf"""\s*(?:
      (?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?)
    | (?P<symbol>\*\*|\.(?![^\s{_PUNCTUATION}])|[<>=!]=|\|\||[-+*/:^~(),=<>&|!\[\]])
    | (?P<name>[^\s{_PUNCTUATION}]+)
    | `(?P<backticked>(?:[^`]|``)*+)`
    | (?P<string>"[^"]*"|'[^']*')
    | (?P<end>\Z)
    | (?P<other>.)
    )""",
    re.VERBOSE | re.DOTALL,
)


class Token(NamedTuple):
    """A word, number or symbol of a formula, with where it starts and stops in the text."""

    kind: str
    """`number`, `name`, `backticked`, `string`, `end`, or the symbol itself."""

    value: str
    start: int
    stop: int


class Tokens:
    """The tokens of a text, with the position that a parser has reached among them."""

    def __init__(self, text: str) -> None:
        if len(text) > MAX_LENGTH:
            raise FormulaError(
                f"the formula has {len(text):,} characters; the limit is {MAX_LENGTH:,}. "
                'Write "." for every other column, or pass x=.'
            )
        self.text = text
        # Python gives these for the bytes of an argument that it could not decode, and Polars takes none.
        if odd := re.search(r"[\ud800-\udfff]", text):
            raise self.error(
                "this is not a character. Check the text's encoding.", Token("other", odd[0], *odd.span())
            )
        self._tokens = list(self._scan())
        self._position = 0
        self._depth = 0

    def _scan(self) -> Iterator[Token]:
        for match in _TOKEN.finditer(self.text):
            kind = str(match.lastgroup)
            value = match[kind]
            token = Token(kind, value, match.end() - len(match[0].lstrip()), match.end())
            if kind == "other":
                if value in "`'\"":
                    raise self.error(f"this {value} is never closed.", token)
                raise self.error(
                    f"{quoted(value)} has no meaning here. Put a name that holds it in `backticks`.", token
                )
            if kind == "symbol":
                token = token._replace(kind="^" if value == "**" else value)
            elif kind == "backticked":
                token = token._replace(value=value.replace("``", "`"))
            elif kind == "string":
                token = token._replace(value=value[1:-1])
            yield token
            if kind == "end":
                return

    def peek(self, ahead: int = 0) -> Token:
        """The next token, or one further on, without moving past it."""
        return self._tokens[min(self._position + ahead, len(self._tokens) - 1)]

    def take(self) -> Token:
        """The next token, moving past it."""
        token = self.peek()
        self._position += 1
        return token

    def accept(self, *kinds: str) -> Token | None:
        """Take the next token if it is of one of these kinds, and otherwise give None."""
        return self.take() if self.peek().kind in kinds else None

    def expect(self, kind: str, wanted: str | None = None) -> Token:
        """Take the next token, which must be of this kind. `wanted` describes it in the error."""
        if token := self.accept(kind):
            return token
        raise self.unexpected(wanted or f'"{kind}"')

    def at_call(self) -> bool:
        """Whether a function call comes next: a name and an opening bracket."""
        return self.peek().kind == "name" and self.peek(1).kind == "("

    def before(self, token: Token) -> str:
        """The kind of the token that precedes this one."""
        return self._tokens[self._tokens.index(token) - 1].kind

    def since(self, first: Token) -> str:
        """The text as typed, from a token to the last one taken."""
        return self.text[first.start : self._tokens[self._position - 1].stop]

    @contextmanager
    def nested(self) -> Iterator[None]:
        """Count one level of brackets, and refuse a depth that could exhaust Python's stack."""
        self._depth += 1
        if self._depth > MAX_NESTING:
            raise self.error(f"the formula nests deeper than the limit of {MAX_NESTING}.", self.peek())
        yield
        self._depth -= 1

    def unexpected(self, wanted: str) -> FormulaError:
        """The error that says what was wanted, and what came next instead."""
        token = self.peek()
        if token.kind == "end":
            return self.error(f"expected {wanted}, but the text ends.", token)
        hint = ""
        if token.kind in ("name", "number", "[", "]"):
            hint = " A name with spaces or signs goes in `backticks`."
        elif token.kind in (*CONDITIONS, "!"):
            hint = " A condition goes inside I(), and a name that holds this sign in `backticks`."
        return self.error(f"expected {wanted}, but found {quoted(token.value)}.{hint}", token)

    def error(self, message: str, token: Token) -> FormulaError:
        """An error that shows the text around a token, with carets under it."""
        start, stop = max(0, token.start - 50), min(token.stop, token.start + 50)
        before = ("..." if start else "") + self._shown(start, token.start)
        marked = self._shown(token.start, stop)
        after = self._shown(stop, stop + 20) + ("..." if stop + 20 < len(self.text) else "")
        caret = " " * display_width(before) + "^" * max(1, display_width(marked))
        return FormulaError(f"{message}\n  {before}{marked}{after}\n  {caret}")

    def _shown(self, start: int, stop: int) -> str:
        return printable(re.sub(r"\s", " ", self.text[start:stop]))


def as_name(column: str) -> str:
    """A column's name as a formula must write it: in backticks, unless it reads as one plain name."""
    match = _TOKEN.match(column)
    return column if match and match["name"] == column else backticked(column)


def display_width(text: str) -> int:
    """How many character positions the text takes on a terminal."""
    if text.isascii():
        return len(text)
    return sum(
        0 if unicodedata.combining(c) else 2 if unicodedata.east_asian_width(c) in "WF" else 1 for c in text
    )
