"""`Surv(...)` and `strata(...)` in a formula, and the checks of the rows that they describe."""

from __future__ import annotations

from functools import partial

import numpy as np

from bigreg.design.rows import Rows
from bigreg.errors import FormulaError, quoted
from bigreg.formula.design import ColumnKey, Design, Variable
from bigreg.formula.nodes import Number, call
from bigreg.formula.parser import Parser, TermSum
from bigreg.models.common.observations import Requirement
from bigreg.moments.accumulation import Accumulation
from bigreg.numerics.arrays import Mask
from bigreg.passes.rows import RowReader


class _SurvParser(Parser):
    """The response is a time. The other arguments of `Surv` become roles."""

    takes_offset = True
    forms = ""
    """The ways to write `Surv` for this model, for a message."""

    def _response(self) -> Variable:
        tokens, first, kind = self._tokens, self._tokens.peek(), None
        if not self._responses and self._opens("Surv"):
            arguments = [self._argument()]
            while kind is None and tokens.accept(","):
                if tokens.peek().value == "type" and tokens.peek(1).kind == "=":
                    tokens.take()
                    tokens.take()
                    kind = tokens.expect("string", 'a type in quotes, such as "right"').value
                else:
                    arguments.append(self._argument())
            tokens.expect(")")
            if response := self._assigned(arguments, kind):
                return response
        raise tokens.error(f"the response of this model is {self.forms}.", first)

    def _assigned(self, arguments: list[Variable], kind: str | None) -> Variable | None:
        """Give the arguments their roles. Returns the response, or None if the model has no such form."""
        if len(arguments) != 2 or kind not in (None, "right"):
            return None
        self._roles["event"] = arguments[1]
        return arguments[0]


class CensoredParser(_SurvParser):
    """An interval's response is its first finite end, and `side` is −1 or 1 if low or high is open."""

    forms = 'Surv(time, event), Surv(y, observed, type="left") or Surv(low, high, type="interval2")'

    def _assigned(self, arguments: list[Variable], kind: str | None) -> Variable | None:
        self._settings["censoring"] = kind or "right"
        if len(arguments) != 2 or kind != "interval2":
            return super()._assigned(arguments, None if kind == "left" else kind)
        (low,), (high,) = (argument.nodes for argument in arguments)
        name = f"{arguments[0].name} to {arguments[1].name}"
        # Each is defined if either end is, so that a missing end does not drop the row.
        sides = (
            call("coalesce", call("*", Number(0.0), e), Number(s)) for e, s in ((low, -1.0), (high, 1.0))
        )
        self._roles["upper"] = Variable(name, (call("coalesce", high, low),))
        self._roles["side"] = Variable(f"the open end of {name}", (call("+", *sides),))
        return Variable(name, (call("coalesce", low, high),))


class CoxParser(_SurvParser):
    """The variables of `strata(...)` become the design's keys."""

    forms = "Surv(time, event) or Surv(start, stop, event)"

    def _assigned(self, arguments: list[Variable], kind: str | None) -> Variable | None:
        if len(arguments) != 3 or kind not in (None, "counting"):
            return super()._assigned(arguments, kind)
        self._roles["start"] = arguments[0]
        return super()._assigned(arguments[1:], None)

    def _operand(self) -> TermSum:
        tokens, first = self._tokens, self._tokens.peek()
        if not self._opens("strata"):
            return super()._operand()
        while True:
            variable = self._argument()
            self._keys[f"stratum{len(self._keys)}"] = Variable(variable.name, variable.nodes, True, True)
            if not tokens.accept(","):
                break
        tokens.expect(")")
        if {tokens.before(first), tokens.peek().kind} & {":", "*", "/", "^"} or tokens.before(first) == "-":
            raise tokens.error('strata() stands alone, after "+". For slopes by stratum, add x:g.', first)
        return TermSum()

    def right_side(self) -> TermSum:
        right = super().right_side()
        # The strata explain these, which "." has brought in if it came first.
        keys = {variable.key for variable in self._keys.values()}
        terms = (term for term in right.terms if term.variables[1:] or term.variables[0].key not in keys)
        # The baseline takes the intercept's place, so its column is always there to centre the others.
        return TermSum(dict.fromkeys(terms))


def require_surv(formula: str | None, verb: str) -> str:
    """Refuse `y=` and `x=`, which cannot say which rows are censored."""
    if formula is None:
        raise FormulaError(f'{verb} needs a formula, as in "Surv(time, event) ~ a + b".')
    return formula


def mean_offset(moments: Accumulation) -> float:
    """The weighted mean of the offset, or 0 if there is none."""
    offset = moments.design.roles.get("offset")
    return moments.marginals([ColumnKey(offset.key)])[1].item() if offset else 0.0


def requirements(reader: RowReader, log_time: bool = False) -> list[Requirement]:
    """What the first pass is to check of the arguments of `Surv`."""
    design = reader.design
    checks = {"event": _odd_event, "start": _starts_late, "upper": _reversed}
    found = [(role, check) for role, check in checks.items() if role in design.roles]
    return [
        Requirement(reader, partial(check, design), partial(_explain, design, role))
        for role, check in (*found, *[("y", _not_positive)] * log_time)
    ]


def _odd_event(design: Design, rows: Rows) -> Mask:
    event = rows.product(design.roles["event"].key)
    return (event != 0) & (event != 1) & np.isfinite(event)


def _starts_late(design: Design, rows: Rows) -> Mask:
    return rows.product(design.roles["start"].key) >= rows.product(design.responses[0].key)


def _reversed(design: Design, rows: Rows) -> Mask:
    return rows.product(design.roles["upper"].key) < rows.product(design.responses[0].key)


def _not_positive(design: Design, rows: Rows) -> Mask:
    return rows.product(design.responses[0].key) <= 0


def _explain(design: Design, role: str, rows: Rows, at: int) -> tuple[str, str]:
    response = design.responses[0]
    variable = design.roles.get(role, response)
    name, value, y = quoted(variable.name), rows.product(variable.key)[at], rows.product(response.key)[at]
    if role == "event":
        example = f"Surv(time, {variable.name} == 2)"
        return (
            f"{name} is {value:g}",
            f"An event is 1 and a censored row 0. For other codes, write {example}.",
        )
    if role == "start":
        fault = f"{name} is {value:.15g} and {quoted(response.name)} is {y:.15g}"
        return fault, "A row must stop after it starts."
    if role == "upper":
        return f"{name} runs from {y:.15g} down to {value:.15g}", "An interval's low end comes first."
    advice = (
        "Leave an open end missing." if "upper" in design.roles else '"gaussian" and "logistic" take any.'
    )
    return f"{name} is {y:g}", f"This distribution models log time, so times must be above 0. {advice}"
