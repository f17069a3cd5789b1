"""The option `survey=`: how a complex sample was drawn."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, fields
from numbers import Real
from typing import Any, Literal, NamedTuple, Self, TypeVar, cast

import polars as pl

from bigreg.errors import ModelError, quoted
from bigreg.formula.design import Variable
from bigreg.options import require_known
from bigreg.passes.rules import single_variable

T = TypeVar("T", bound=Mapping[str, Any])


@dataclass(frozen=True, eq=False, kw_only=True)
class Survey:
    """The design of a complex sample, for `survey=`. Each part is a column or a Polars expression.

    Attributes:
        weight: How many members of the population each row stands for. By default, one.
        strata: The groups that were sampled separately.
        cluster: The primary sampling units, which are nested in the strata. By default each row is one.
        population: How many such units the row's stratum has in the population; or one number for all strata.
        lonely: A stratum with one cluster is refused, unless this is "center": it is then centred on the
            overall mean.

    Example:
        >>> import bigreg as br
        >>> fit = br.fit("data/trees.csv", "volume ~ girth", survey=br.Survey(population=100))
        >>> fit.coefficients["std_error"].round(2).to_list()
        [3.23, 0.26]
    """

    weight: str | pl.Expr | None = None
    strata: str | pl.Expr | None = None
    cluster: str | pl.Expr | None = None
    population: str | pl.Expr | float | None = None
    lonely: Literal["center"] | None = None

    def __new__(cls, **parts: object) -> Self:
        require_known("Survey", parts, [field.name for field in fields(cls)])
        return super().__new__(cls)

    def __post_init__(self) -> None:
        if not (self.lonely is None or (isinstance(self.lonely, str) and self.lonely == "center")):
            raise ModelError(f'lonely= is "center" or None, not {quoted(self.lonely)}.')


class SurveyVariables(NamedTuple):
    """A survey's parts as variables of a source."""

    weight: Variable | None
    strata: Variable | None
    cluster: Variable | None
    population: Variable | None

    @classmethod
    def of(cls, survey: Survey, schema: pl.Schema) -> SurveyVariables:
        """Check the parts against the source's columns."""

        def variable(name: str, categorical: bool = False) -> Variable | None:
            part = getattr(survey, name)
            if name == "population" and isinstance(part, Real):
                return None
            return None if part is None else single_variable(part, f"{name}=", schema, categorical)

        return cls(
            variable("weight"), variable("strata", True), variable("cluster", True), variable("population")
        )

    @property
    def given(self) -> list[Variable]:
        """Those that the survey has."""
        return [variable for variable in self if variable]


def with_survey(options: T, survey: Survey | None) -> T:
    """A verb's options, from which `make_plan` then takes the survey's weight and sets its columns aside."""
    return cast(T, {**options, "survey": survey})


def survey_variables(options: Mapping[str, Any], schema: pl.Schema) -> SurveyVariables | None:
    """The variables of a verb's `survey=`, if it was given and goes with the other options."""
    if (survey := options.get("survey")) is None:
        return None
    if not isinstance(survey, Survey):
        raise ModelError(f'survey= takes br.Survey(weight="column", ...), not {type(survey).__name__}.')
    for name in ("case_weight", "reg_weight"):
        if options.get(name) is not None:
            raise ModelError(f"{name}= does not go with survey=. Give the weights as br.Survey(weight=...).")
    return SurveyVariables.of(survey, schema)
