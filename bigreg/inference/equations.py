"""Linear equations in named unknowns: their parser, and elimination.

The arithmetic is exact, so whether equations repeat or contradict one another needs no tolerance.
"""

from __future__ import annotations

import math
import re
from collections.abc import Collection, Iterable, Iterator, Sequence
from contextlib import contextmanager
from fractions import Fraction

import numpy as np

from bigreg.errors import FormulaError, ModelError, quoted, suggestion
from bigreg.formula.tokens import Token, Tokens
from bigreg.numerics.arrays import Floats
from bigreg.passes.rows import LARGEST

CONSTANT = -1

Form = dict[int, Fraction]
"""The nonzero multiples in a sum, by the unknown's position or CONSTANT. As an equation, the sum is 0."""

_SIGN = r"[-+*/(),=]"
_SPACE = re.compile(r"\s*")
_BREAK = re.compile(rf"(?=\s*(?:{_SIGN}|\Z))")
_NUMBER = re.compile(r"(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?")
_BACKTICKED = re.compile(r"`((?:[^`]|``)*+)`")
_WORD = re.compile(rf"(?:\[[^\]]*\]|\((?:[^()]|\([^()]*\))*\)|(?!{_SIGN})\S)+")


@contextmanager
def refusing_overflow(text: str) -> Iterator[None]:
    """Surrounds the work on a user's equations, as numbers that are each in range may imply any size."""
    try:
        with np.errstate(over="raise"):
            yield
    except (OverflowError, FloatingPointError):
        raise ModelError(f"{quoted(text)} implies numbers too large to compute with. Rescale it.") from None


def combined(form: Form, other: Form, multiple: Fraction | int) -> Form:
    """The linear form `form` + `multiple`·`other`, without the unknowns that cancel."""
    result = form | {j: form.get(j, 0) + multiple * value for j, value in other.items()}
    return {j: value for j, value in result.items() if value}


def is_constant_form(form: Form) -> bool:
    """Whether a linear form holds no unknown."""
    return form.keys() <= {CONSTANT}


def as_arrays(forms: Collection[Form], size: int) -> tuple[Floats, Floats]:
    """A row of multiples for each form, and the constants."""
    matrix = np.zeros((len(forms), size + 1))
    for row, form in zip(matrix, forms, strict=True):
        row[list(form)] = [float(value) for value in form.values()]
    return matrix[:, :CONSTANT], matrix[:, CONSTANT]


def value_of(form: Form, unknowns: list[Fraction]) -> Fraction:
    return sum((multiple * (1 if j == CONSTANT else unknowns[j]) for j, multiple in form.items()), Fraction())


class Echelon:
    """Independent equations, each solved for an unknown that is in no other."""

    def __init__(self, scales: Floats) -> None:
        """An equation is solved for its largest unknown on these scales, which keeps the rows far apart."""
        self._scales = scales
        self.rows: dict[int, Form] = {}

    def reduced(self, form: Form) -> Form:
        """The same sum, given the equations, without the unknowns that they are solved for."""
        for pivot in form.keys() & self.rows.keys():
            form = combined(form, self.rows[pivot], -form[pivot])
        return form

    def extend(self, equations: Iterable[Form]) -> bool:
        """Add the equations, and tell whether all can hold at once."""
        for form in map(self.reduced, equations):
            if not is_constant_form(form):
                self._add(form)
            elif form:
                return False
        return True

    def _add(self, form: Form) -> None:
        pivot = max(sorted(form.keys() - {CONSTANT}), key=lambda j: abs(form[j]) * self._scales.item(j))
        form = combined({}, form, 1 / form[pivot])
        for other, row in self.rows.items():
            if pivot in row:
                self.rows[other] = combined(row, form, -row[pivot])
        self.rows[pivot] = form


class _NamedTokens(Tokens):
    """Tokens among which a name is found by looking it up, as it may hold any character."""

    def __init__(self, text: str, names: Collection[str]) -> None:
        self._names = names
        self._longest = max(map(len, names), default=0)
        super().__init__(text)

    def _scan(self) -> Iterator[Token]:
        stop = 0
        while space := _SPACE.match(self.text, stop):
            if space.end() == len(self.text):
                break
            token = self._known_name(space.end()) or self._other(space.end())
            stop = token.stop
            yield token
        yield Token("end", "", len(self.text), len(self.text))

    def _known_name(self, start: int) -> Token | None:
        text = self.text
        stops = range(start + 1, min(start + self._longest, len(text)) + 1)
        stops_of_names = [
            stop for stop in stops if text[start:stop] in self._names and _BREAK.match(text, stop)
        ]
        if not stops_of_names:
            return None
        token = Token("name", text[start : stops_of_names[-1]], start, stops_of_names[-1])
        number = _NUMBER.match(text, start)
        if len(stops_of_names) > 1 or (number and _BREAK.match(text, number.end())):
            raise self.error(
                f"{quoted(token.value)} could be a name or arithmetic. Put a name in `backticks`; "
                "write arithmetic with other spacing, or a number with a decimal point.",
                token,
            )
        return token

    def _other(self, start: int) -> Token:
        text = self.text
        if re.match(_SIGN, text[start]):
            return Token(text[start], text[start], start, start + 1)
        if match := _BACKTICKED.match(text, start):
            return Token("name", match[1].replace("``", "`"), start, match.end())
        if text[start] == "`":
            raise self.error("this ` is never closed.", Token("other", "`", start, start + 1))
        number = _NUMBER.match(text, start)
        match = number or _WORD.match(text, start)
        assert match
        return Token("number" if number else "name", match[0], start, match.end())


class EquationParser:
    """Reads text such as "a + 2 * b = 1" into linear forms in named unknowns."""

    def __init__(self, text: str, names: Sequence[str], noun: str, aliased: Collection[str] = ()) -> None:
        """`noun` says what the names are. The `aliased` ones are known, but refused."""
        if not isinstance(text, str):
            raise FormulaError(f'write the {noun}s in one text, as in "a - b", not {type(text).__name__}.')
        self._positions = {name: position for position, name in enumerate(names)}
        self._noun, self._aliased = noun, aliased
        self._tokens = _NamedTokens(text, {*names, *aliased})

    def combination(self) -> Form:
        """Read the whole text as one sum, with no equals sign."""
        form = self._sum()
        self._tokens.expect("end", '"+", "-", "*" or "/"')
        return form

    def equations(self) -> list[Form]:
        """Equations between commas. `a = b = c` is two, and a bare sum is set to 0."""
        tokens, equations = self._tokens, list[Form]()
        while not equations or tokens.accept(","):
            first, sides = tokens.peek(), [self._sum()]
            while tokens.accept("="):
                sides.append(self._sum())
            if tokens.peek().kind not in (",", "end"):
                raise tokens.unexpected('"+", "-", "*", "/", "=" or ","')
            if all(map(is_constant_form, sides)):
                raise tokens.error(f"this equation holds no {self._noun}.", first)
            equations += [combined(side, sides[-1], -1) for side in sides[:-1]] or sides
        return equations

    def _sum(self) -> Form:
        with self._tokens.nested():
            form = self._product()
            while self._tokens.peek().kind in ("+", "-"):
                form = combined(form, self._product(), 1)
            return form

    def _product(self) -> Form:
        tokens, form = self._tokens, self._signed()
        while sign := tokens.accept("*", "/"):
            other = self._signed()
            if sign.kind == "*" and is_constant_form(form):
                form, other = other, form
            if not is_constant_form(other):
                raise tokens.error(
                    f"this is not linear: multiply or divide a {self._noun} by numbers only.", sign
                )
            multiple = other.get(CONSTANT, Fraction(0))
            if sign.kind == "/" and not multiple:
                raise tokens.error("this divides by 0.", sign)
            form = self._in_range(combined({}, form, multiple if sign.kind == "*" else 1 / multiple), sign)
        return form

    def _signed(self) -> Form:
        multiple = 1
        while sign := self._tokens.accept("+", "-"):
            multiple *= -1 if sign.kind == "-" else 1
        return combined({}, self._operand(), multiple)

    def _operand(self) -> Form:
        tokens = self._tokens
        if token := tokens.accept("number"):
            value = min(float(token.value), math.nextafter(math.inf, 0))
            return self._in_range({CONSTANT: Fraction(repr(value))} if value else {}, token)
        if token := tokens.accept("name"):
            return {self._position(token): Fraction(1)}
        tokens.expect("(", f"a {self._noun} or a number")
        form = self._sum()
        tokens.expect(")")
        return form

    def _in_range(self, form: Form, token: Token) -> Form:
        if not all(1 / LARGEST <= abs(value) <= LARGEST for value in form.values()):
            raise self._tokens.error(f"a number must be from {1 / LARGEST:g} to {LARGEST:g} in size.", token)
        return form

    def _position(self, token: Token) -> int:
        name = token.value
        if name in self._positions:
            return self._positions[name]
        if name in self._aliased:
            raise self._tokens.error(
                f"{quoted(name)} is aliased, so it has no estimate. Leave it out.", token
            )
        reference = " A reference level has none." if "[" in name else ""
        hint = suggestion(name, self._positions)
        raise self._tokens.error(f"the model has no {self._noun} {quoted(name)}.{reference} {hint}", token)
