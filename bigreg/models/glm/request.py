"""The options and the formula of a generalised linear model, and the checks of its response."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from bigreg.design.rows import Rows
from bigreg.errors import ModelError, listed, quoted, suggestion
from bigreg.formula.design import Design, Level, Variable
from bigreg.formula.nodes import call
from bigreg.formula.parser import Parser
from bigreg.models.common.observations import Requirement
from bigreg.models.glm.families import LINKS_OF, Family, family_of
from bigreg.models.least_squares.search.methods import MaxR, Method, MinR, Search
from bigreg.numerics.arrays import Mask
from bigreg.options import require_number
from bigreg.passes.plan import Plan
from bigreg.passes.survey import Survey


class NumbersParser(Parser):
    """The formula of a numeric response, which may have an offset."""

    takes_offset = True

    def _response(self) -> Variable:
        if self._opens("cbind"):
            raise ModelError('cbind(successes, failures) is for family="binomial", and takes no event=.')
        return super()._response()


class BinomialParser(NumbersParser):
    """The response may also be text, or `cbind(successes, failures)`."""

    response_is_categorical = None

    def _response(self) -> Variable:
        if not self._opens("cbind"):
            return super()._response()
        successes = self._argument()
        self._tokens.expect(",", '"," and the failures')
        failures = self._argument()
        self._tokens.expect(")")
        trials = call("+", *successes.nodes, *failures.nodes)
        self._roles["trials"] = Variable(f"{successes.name} + {failures.name}", (trials,))
        return successes


class LevelsParser(NumbersParser):
    """The response is a categorical, whatever its type."""

    response_is_categorical = True


class MultinomialParser(LevelsParser):
    """There is a linear predictor for each level, so one offset has no place."""

    takes_offset = False


@dataclass(frozen=True)
class GlmRequest:
    """The options that choose a family. `of` checks them."""

    family: str
    link: str
    event: Level | None = None
    power: float | None = None
    quasi: bool = False
    firth: bool = False

    @classmethod
    def of(cls, family: Any, link: Any, event: Any, power: Any, dispersion: Any, firth: Any) -> GlmRequest:
        """Refuse options that do not go together."""
        if family in ("quasibinomial", "quasipoisson"):
            raise ModelError(f'for {family}, write family="{family[5:]}", dispersion="pearson".')
        if not isinstance(family, str) or family not in LINKS_OF:
            raise ModelError(f"there is no family {quoted(family)}. {suggestion(family, LINKS_OF)}")
        if link is not None and link not in LINKS_OF[family]:
            raise ModelError(f"the links of {family} are {listed(LINKS_OF[family])}, and not {quoted(link)}.")
        if not isinstance(firth, bool):
            raise ModelError(f"firth= is True or False, not {quoted(firth)}.")
        if dispersion not in (None, "pearson"):
            raise ModelError(f'dispersion= is "pearson" or None, not {quoted(dispersion)}.')
        if family != "binomial" and (firth or event is not None):
            raise ModelError(f'{"firth" if firth else "event"}= is for family="binomial".')
        if dispersion and family in ("multinomial", "ordinal"):
            raise ModelError(f"the {family} family has no dispersion. Use robust_errors().")
        if (family == "tweedie") != (power is not None):
            raise ModelError('family="tweedie" needs power=, as in power=1.5, and no other family takes it.')
        if power is not None:
            require_number("power", power, 1, 6)
        return cls(
            family, link or LINKS_OF[family][0], event, power and float(power), bool(dispersion), firth
        )

    def check_inference(self, blocks: Sequence[Method] | None, survey: Survey | None) -> None:
        """Refuse a search or a survey that has no meaning for this model."""
        if survey is not None and self.firth:
            raise ModelError(
                "firth=True does not go with survey=: its penalty would depend on the weights' scale."
            )
        if blocks and (self.firth or survey is not None):
            option = "firth=True" if self.firth else "survey="
            raise ModelError(f"method= chooses terms by ordinary tests, which do not hold under {option}.")
        for block in blocks or ():
            if isinstance(block, MaxR | MinR):
                raise ModelError(f'{type(block).__name__} compares R², which br.glm lacks. Use "stepwise".')
            if isinstance(block, Search) and (block.criterion or block.f_in is not None):
                setting = "criterion= is" if block.criterion else "f_in= and f_out= are"
                raise ModelError(f"{setting} for br.fit. br.glm chooses terms by p_in= and p_out=.")

    @property
    def parser(self) -> type[Parser]:
        """What reads the formula."""
        if self.family == "binomial":
            return BinomialParser if self.event is None else LevelsParser
        return {"multinomial": MultinomialParser, "ordinal": LevelsParser}.get(self.family, NumbersParser)

    @property
    def advice(self) -> str:
        """What to try if the fit does not converge."""
        if (self.family, self.link) == ("binomial", "log"):
            return (
                "Under the log link, the best fit may put a probability at 1, where no standard error holds. "
                'For risk ratios, use family="poisson" and robust_errors().'
            )
        if self.family != "gaussian" and self.link in ("identity", "sqrt"):
            return (
                f"Under the {self.link} link, the best fit may put a mean at 0, "
                "where no standard error holds. Use the log link."
            )
        return "Raise max_iterations=, or try fewer terms or the default link."

    def distribution(self, design: Design) -> Family:
        """The family of one linear predictor. For a negative binomial, that starts as the Poisson."""
        return family_of(self.family, self.power, "trials" in design.roles)

    def requirements(self, plan: Plan) -> list[Requirement]:
        """What the first pass is to check of a numeric response."""
        design = plan.design
        if design.responses[0].categorical:
            return []
        if trials := design.roles.get("trials"):
            fails = partial(_beyond_trials, design.responses[0].key, trials.key)
            return [Requirement(plan.reader, fails, _explain_counts)]
        family, response = self.distribution(design), design.responses[0]
        advice = f"The {self.family} family needs it to be {family.range}."
        if self.family == "binomial":
            advice += " For two other values, say which is the event=. For counts, write cbind(yes, no) ~ x."
        return [
            Requirement(plan.reader, partial(_outside, family, response), partial(_explain, response, advice))
        ]


def _outside(family: Family, response: Variable, rows: Rows) -> Mask:
    y = rows.product(response.key)
    return family.outside(y) & np.isfinite(y)


def _explain(response: Variable, advice: str, rows: Rows, at: int) -> tuple[str, str]:
    return f"{quoted(response.name)} is {rows.product(response.key)[at]:g}", advice


def _beyond_trials(successes: str, trials: str, rows: Rows) -> Mask:
    return (rows.product(successes) < 0) | (rows.product(successes) > rows.product(trials))


def _explain_counts(rows: Rows, at: int) -> tuple[str, str]:
    return "a count in cbind() is negative", "It takes the successes and then the failures."
