"""`br.glm` and its results."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any, Unpack

import polars as pl

from bigreg.errors import ModelError, quoted
from bigreg.formula.design import Level
from bigreg.formula.expressions import dtype_of, is_text
from bigreg.formula.nodes import leaves
from bigreg.models.common.observations import observed, plan_for
from bigreg.models.common.result import LinearResult, WithRatios, WithRobustErrors, result_of, surveyed
from bigreg.models.glm.assessment import Assessment, assessment, ranked_trials
from bigreg.models.glm.fitting import GlmFitter
from bigreg.models.glm.request import GlmRequest
from bigreg.models.glm.selection import selected
from bigreg.models.glm.state import BinomialState, GlmState, MultinomialState, OrdinalState
from bigreg.models.glm.steps import steps_table
from bigreg.models.least_squares.search.methods import Methods, blocks_of
from bigreg.options import require_confidence
from bigreg.passes.options import IterationOptions, verb
from bigreg.passes.plan import Plan
from bigreg.passes.survey import Survey, with_survey
from bigreg.scoring.rescan import Rescan
from bigreg.sources.storage import StorageOptions


class GlmFit(LinearResult[GlmState], WithRatios[GlmState], WithRobustErrors[GlmState]):
    """A generalised linear model, from `br.glm`. It never changes.

    `augment` adds `pred, linear, resid, pearson, deviance, hat, sresid, cook`. For a multinomial or ordinal
    response it adds the likeliest level as `pred`, and `prob_LEVEL` for each level.
    """

    @property
    def coefficients(self) -> pl.DataFrame:
        """The estimates with their tests and limits. A multinomial model's table starts with `outcome`."""
        model, frame = self._model, super().coefficients
        if not isinstance(model, MultinomialState):
            return frame
        terms, outcomes = list(model.solution.estimates.names), model.labels[1:]
        frame = frame.with_columns(term=pl.Series(terms * len(outcomes)))
        return frame.insert_column(0, pl.Series("outcome", [label for label in outcomes for _ in terms]))

    @property
    def steps(self) -> pl.DataFrame:
        """A row for each step of `method=`, with its score or Wald test and the figures after it.

        The columns are `step, block, entered, removed, chi_squared, df, p_value, deviance, aic, sbc`.
        """
        return steps_table(self._model.steps)


class BinomialFit(GlmFit):
    """A model of a yes-or-no response, from `br.glm` with `family="binomial"`. It never changes."""

    def assess(
        self,
        source: Any = None,
        *,
        held_out: bool | None = None,
        storage_options: StorageOptions | None = None,
    ) -> Assessment:
        """How well the probabilities rank and match the outcomes, in flat memory and usually one pass.

        Args:
            source: The rows to read, if not the fit's own.
            held_out: With `source`: False if its rows were fitted, True if they are new.
            storage_options: The keys and the endpoint for s3:// paths.

        Returns:
            `auc`, `brier` and `log_loss`, and the tables `hosmer_lemeshow`, `calibration` and `roc`.

        Example:
            >>> import bigreg as br
            >>> fit = br.glm("data/customers.csv", "upgraded ~ income + discount", family="binomial")
            >>> round(fit.assess().auc, 2)
            0.69
        """
        rescan = Rescan.of(self._model, source, held_out, storage_options)
        return assessment(self._model, ranked_trials(rescan), rescan.held_out)


class GlmOptions(IterationOptions, total=False):
    """The options of a model that iterates, and those of a search."""

    groups: Mapping[str, Sequence[str]] | None
    hierarchy: bool | None


KINDS = {
    "binomial": (BinomialState, BinomialFit),
    "single": (GlmState, GlmFit),
    "multinomial": (MultinomialState, GlmFit),
    "ordinal": (OrdinalState, GlmFit),
}


@verb(GlmOptions)
def glm(
    source: Any,
    formula: str | None = None,
    *,
    family: str = "gaussian",
    link: str | None = None,
    event: Level | None = None,
    power: float | None = None,
    dispersion: str | None = None,
    firth: bool = False,
    method: Methods = None,
    confidence: float = 0.95,
    survey: Survey | None = None,
    **options: Unpack[GlmOptions],
) -> GlmFit:
    """Fit a generalised linear model, such as a logistic or a Poisson regression.

    Args:
        source: A path or glob; a Polars, pandas, Arrow, DuckDB or Spark frame; or `br.table(...)`.
        formula: The model, as in "bought ~ price + region". It may hold `offset(...)`, and a binomial
            response may be `cbind(successes, failures)`.
        family: "binomial" for yes or no; "poisson" or "negative_binomial" for counts; "gaussian", "gamma",
            "inverse_gaussian" or "tweedie" for amounts; "multinomial" or "ordinal" for several levels.
        link: How the mean depends on the terms, if not by the family's usual link, such as "probit".
        event: Which of a binomial response's two values is modelled. By default it is 1, or the second level.
        power: For "tweedie": the variance grows as the mean to this power.
        dispersion: "pearson" estimates it for a binomial or Poisson response, which is quasi-likelihood.
        firth: Whether to use Firth's penalty, which keeps a binomial model's estimates finite.
        method: How to choose terms: "forward", "backward", "stepwise", an object such as
            `br.Stepwise(p_in=0.01)`, or a list of those. They enter by score tests and leave by Wald tests.
        confidence: The level of every confidence limit.
        survey: The design of a complex sample, as `br.Survey(...)`. Its standard errors take two more passes.

    Returns:
        A `Result` that also has `ratios`, `effects`, `robust_errors`, `margins`, `plot`, `report` and `save`.
        A binomial one has `assess` too.

    Example:
        >>> import bigreg as br
        >>> fit = br.glm("data/trees.csv", "I(volume > 25) ~ height", family="binomial")
        >>> fit.ratios["ratio"].round(2).to_list()
        [1.25]
    """
    request = GlmRequest.of(family, link, event, power, dispersion, firth)
    require_confidence(confidence)
    blocks = blocks_of(method)
    request.check_inference(blocks, survey)
    plan = plan_for("br.glm", source, formula, with_survey(options, survey), request.parser)
    if family == "ordinal":
        _check_ordinal(plan)
    with observed(plan, options, *request.requirements(plan)) as data:
        fitter = GlmFitter(data, request)
        shown: dict[str, Any] = {"formula": formula or plan.design.formula(), "confidence": confidence}
        model = selected(fitter, blocks, **shown) if blocks else fitter.fit(data.solution, **shown)
    return result_of(BinomialFit if family == "binomial" else GlmFit, surveyed(model, survey))


def _check_ordinal(plan: Plan) -> None:
    design, response = plan.design, plan.design.responses[0]
    if not design.intercept:
        raise ModelError("the thresholds of an ordinal model are its intercepts, so they cannot be left out.")
    levels, leaf = design.levels[response.key], next(leaves(response.nodes[0]))
    if levels.reference is not None:
        raise ModelError("an ordinal response has an order, and no reference level. Give it with levels=.")
    if leaf is response.nodes[0] and is_text(dtype_of(leaf, plan.source.schema)) and not levels.order:
        name = quoted(response.name)
        raise ModelError(
            f'{name} is text, which has no order. Give it, as in levels={{{name}: ["low", "high"]}}.'
        )
