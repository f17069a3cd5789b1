"""The findings and plots of a generalised linear model, which speak of probabilities, counts and amounts."""

from __future__ import annotations

import math
from collections.abc import Iterator
from functools import cached_property, partial
from itertools import combinations
from typing import Any

import numpy as np

from bigreg.errors import DataError
from bigreg.models.common.presentation import MOST_DESCRIBED, Plot, Presentation, scatter
from bigreg.models.glm import plots
from bigreg.models.glm.assessment import Assessment, assessment, ranked_trials
from bigreg.models.glm.links import LINKS
from bigreg.models.glm.ranking import Ranked, checkable, ranked, require_outcomes
from bigreg.models.glm.state import GlmState
from bigreg.models.least_squares.effects import hypotheses
from bigreg.numerics.arrays import Floats, Mask
from bigreg.numerics.distributions import chi_squared_tail
from bigreg.passes.reducers import Sum
from bigreg.report.document import count, digits_to_tell
from bigreg.report.phrases import Finding, amount, named, p_is, series, share
from bigreg.report.plots.quantity import COOK, LEVERAGE, ROW, of_variable
from bigreg.scoring.variables import RowVariables

OVERDISPERSED = 1.2
"""From this Pearson's χ² per degree of freedom, standard errors are about a tenth too small."""

LEAST_EVENTS = 10
"""For each coefficient."""

CLOSE = 0.02
"""A gap between a probability and an observed share that rarely matters."""


class GlmPresentation(Presentation[GlmState]):
    """What the families share."""

    def fit_findings(self) -> Iterator[Finding]:
        explained = self.model.stats.pseudo_r_squared
        if self.model.df_model and explained is not None and explained >= 0:
            yield Finding(
                f"The predictors account for {share(explained)} of the deviance on the fitted rows.",
                "The deviance measures misfit. This share is often low even in a useful model.",
            )

    def describe(self, estimate: float, low: float, high: float) -> str:
        if self.model.ratio_name:
            ratio, least, most = _ratios(estimate, low, high)
            return f"{ratio} times the {self._measure} ({least} to {most})"
        if self.model.link == "identity":
            side = "higher" if estimate > 0 else "lower"
            return (
                f"a {self._measure} that is {amount(abs(estimate))} {side} ({amount(low)} to {amount(high)})"
            )
        side = "higher" if (estimate > 0) != (self.model.link == "inverse") else "lower"
        change = f"{amount(estimate)} ({amount(low)} to {amount(high)})"
        return f"a {side} {self._measure}: a change of {change} on the scale of the {self.model.link} link"

    @property
    def _measure(self) -> str:
        """What the coefficients change."""
        kind = "expected count" if self.model.family in ("poisson", "negative_binomial") else "mean"
        return f"{kind} of {named(self.model.response)}"


class MeanPresentation(GlmPresentation):
    """A model of one linear predictor, such as that of a count or an amount."""

    _predicted = "Predicted mean"

    def plots(self) -> dict[str, Plot]:
        guide = (
            "Rows with similar predictions are averaged. About 19 points in 20 should lie in the grey band, "
            "with no pattern. A bend suggests a missing curve, or another link."
        )
        residual = of_variable("Standardised deviance residual", "sresid")
        influence = [
            scatter("Outliers and leverage", LEVERAGE, residual, ("residual", "leverage", "cook"), _no_line),
            scatter("Influence by row", ROW, COOK, ("cook",), _no_line),
        ]
        return {
            "binned": Plot(
                "Binned residuals", guide, lambda: [partial(plots.binned, self._predicted, self._groups)]
            ),
            # The residuals of a yes-or-no response lie on two curves, whether the model fits or not.
            **({} if self._is_binary else {"residuals": self.residual_plot("Deviance residual", "deviance")}),
            "influence": Plot(
                "Influence",
                "A row with a large residual and a high leverage pulls the estimates towards itself.",
                lambda: influence,
            ),
            **super().plots(),
        }

    def fit_findings(self) -> Iterator[Finding]:
        weight, observed, expected, _, errors = self._bins.sums.sum(axis=1)
        yield Finding(
            f"{named(self.model.response)} averages {amount(observed / weight)}, "
            f"and its predictions {amount(expected / weight)}.",
            f"A prediction is off by {amount(errors / weight)} on average.",
        )
        yield from super().fit_findings()

    def checks(self) -> Iterator[Finding]:
        yield from self._dispersion_findings()
        _, residual, reach = self._groups
        if len(reach) < 10 or not np.isfinite(reach).all() or self.model.is_exact:
            return
        tested = reach > 0
        p = chi_squared_tail(np.sum((2 * residual[tested] / reach[tested]) ** 2), tested.sum())
        outside = f"Outside the band: {np.sum(np.abs(residual) > reach)} of the {len(reach)} groups"
        if p < 0.01:
            advice = "Look for a missing curve or interaction, or try another link."
            yield Finding("The predictions are off in parts of their range.", f"{outside}. {advice}", True)
        else:
            yield Finding("The binned residuals are no larger than chance would make them.", f"{outside}.")

    def _dispersion_findings(self) -> Iterator[Finding]:
        model, ratio = self.model, self.model.pearson_ratio
        cases = "counts" if model.family != "binomial" else "shares of events"
        if model.family == "negative_binomial" and model.parameter:
            yield Finding(
                "The model allows for counts that vary more than Poisson counts do.",
                f"A count with the mean μ has the variance μ + μ²/{amount(model.parameter)}.",
            )
        elif model.has_dispersion and model.family in ("binomial", "poisson") and model.scale > 0:
            detail = f"The {cases} vary {amount(model.scale**2)} times as much as the family alone implies."
            yield Finding("The standard errors allow for the dispersion.", detail)
        elif ratio is None:
            return
        elif ratio < OVERDISPERSED or chi_squared_tail(model.pearson, model.df_residual) > 0.01:
            detail = (
                f"Pearson's χ² is {amount(ratio)} times its degrees of freedom, where about 1 is expected."
            )
            yield Finding("There is no clear sign of overdispersion.", detail)
        else:
            other = 'family="negative_binomial", ' * (model.family == "poisson")
            harm = (
                f"The standard errors should be about {amount(math.sqrt(ratio), 2)} times as large, and the "
                f'p values are too small. Use {other}dispersion="pearson" or robust_errors().'
            )
            yield Finding(
                f"The {cases} are overdispersed: they vary {amount(ratio)} times as much as assumed.",
                "The robust standard errors allow for that." if model.robust else harm,
                not model.robust,
            )

    @property
    def _is_binary(self) -> bool:
        return self.model.family == "binomial" and not self.model.outcome.trials

    @cached_property
    def _bins(self) -> Ranked:
        return ranked(self.rescan, _means)

    @cached_property
    def _groups(self) -> tuple[Floats, Floats, Floats]:
        model = self.model
        # Overdispersion widens the band, so that it is not taken for a wrong mean.
        dispersion = math.nan if model.is_survey else max(model.pearson_ratio or 0, model.scale**2)
        return plots.binned_residuals(self._bins, model.cases, dispersion if model.df > 0 else math.nan)


class BinomialPresentation(MeanPresentation):
    """Speaks of events, odds and probabilities."""

    _predicted = "Predicted probability"

    def plots(self) -> dict[str, Plot]:
        roc = "Each point is a threshold for calling a row an event. The top left corner is perfect."
        calibration = "Each point is a tenth of the rows. Its bar should cross the line."
        return {
            "roc": Plot("ROC curve", roc, lambda: [partial(plots.roc, self._found)]),
            "calibration": Plot(
                "Calibration", calibration, lambda: [partial(plots.calibration, self._found)]
            ),
            **super().plots(),
        }

    def fit_findings(self) -> Iterator[Finding]:
        found, rate = self._found, self._found.events / self._found.n
        yield Finding(
            f"The event, {self._event}, has an overall probability of {_chance(rate)}.",
            f"The model predicts {_chance(self._bins.sums[2].sum() / found.n)} on average.",
        )
        if found.auc is not None and self.model.df_model:
            flattered = "" if self.rescan.held_out else " New rows usually give a little less."
            yield Finding(
                f"The model ranks an event above a non-event {share(found.auc)} of the time.",
                f"That is the area under the ROC curve. Guessing gives 50%.{flattered}",
            )
            yield Finding(
                f"The mean squared error of the probabilities is {amount(found.brier)}.",
                f"That is the Brier score. The overall probability alone scores {amount(rate * (1 - rate))}.",
            )

    def describe(self, estimate: float, low: float, high: float) -> str:
        words, rate = super().describe(estimate, low, high), self._found.events / self._found.n
        link = LINKS[self.model.link]
        if not 0 < rate < 1 or not link.tails or (link.name == "log" and link.of(rate) + estimate >= 0):
            return words
        moved = math.exp(link.tails(np.array([link.of(rate) + estimate])).log_p[0])
        before, after = _chance(rate), _chance(moved)
        return words if before == after else f"{words}, enough to take a probability of {before} to {after}"

    def checks(self) -> Iterator[Finding]:
        model, found = self.model, self._found
        yield from self._dispersion_findings()
        if (p := found.hosmer_lemeshow["p_value"][0]) is not None:
            predicted, observed = found.calibration.select("predicted", "observed").to_numpy().T
            worst = int(np.abs(observed - predicted).argmax())
            detail = (
                f"The widest gap is where {_chance(predicted[worst])} was predicted and "
                f"{_chance(observed[worst])} observed (Hosmer-Lemeshow test, {p_is(p)})."
            )
            # With millions of rows the test finds gaps that are too small to matter.
            slack = np.minimum(CLOSE, np.minimum(predicted, 1 - predicted) / 5)
            if p >= 0.05 or (np.abs(observed - predicted) <= slack).all():
                fit = "do not clearly differ from" if p >= 0.05 else "are close to"
                yield Finding(f"The probabilities {fit} the observed shares.", detail)
            else:
                advice = "Look for a missing curve or interaction."
                yield Finding(
                    "The probabilities differ from the observed shares.", f"{detail} {advice}", True
                )
        rarer = min(found.events, found.n - found.events)
        is_counted = not (self.rescan.held_out or model.firth or model.moments.rules.reg_weight)
        if is_counted and rarer < LEAST_EVENTS * model.df_model:
            yield Finding(
                f"The rarer outcome occurs only {count(rarer)} times, under {LEAST_EVENTS} for each slope.",
                "The estimates may be too far from 0. Use fewer terms, or firth=True.",
                True,
            )

    @property
    def _event(self) -> str:
        model, name = self.model, named(self.model.response)
        if model.labels:
            return f"{name} = {named(model.labels[not model.event_is_first])}"
        return f"{name} = 1" if self._is_binary else name

    @property
    def _measure(self) -> str:
        return f"{'odds' if self.model.link == 'logit' else 'probability'} of {self._event}"

    @cached_property
    def _bins(self) -> Ranked:
        return ranked_trials(self.rescan)

    @cached_property
    def _found(self) -> Assessment:
        return assessment(self.model, self._bins, self.rescan.held_out)


class LevelsPresentation(GlmPresentation):
    """Speaks of the levels of a multinomial or ordinal response."""

    def fit_findings(self) -> Iterator[Finding]:
        rescan, labels = self.rescan, self.model.labels
        require_outcomes(rescan)
        (sums,) = rescan.scan(wide=False).reduce(Sum(partial(_hits, len(labels), rescan.held_out)))
        if sums is None or not sums.any():
            raise DataError(f"no row of {rescan.source.name} has the response and every predictor.")
        shares, hits = sums / sums[0].sum()
        yield Finding(
            f"The level that the model finds likeliest is the right one in {share(hits.sum())} of cases.",
            f"The commonest level, {named(labels[shares.argmax()])}, makes up {share(shares.max())}.",
        )
        yield from super().fit_findings()

    def effect_findings(self) -> Iterator[Finding]:
        return super().effect_findings() if self.model.family == "ordinal" else self._term_findings()

    def checks(self) -> Iterator[Finding]:
        if self.model.family == "ordinal" and self.model.df_model and len(self.model.labels) > 2:
            yield Finding(
                "The model assumes that a predictor has the same effect at every threshold.",
                'That was not tested. To check it, compare the AIC with that of family="multinomial".',
            )

    @property
    def _measure(self) -> str:
        kind = "odds" if self.model.link == "logit" else "chance"
        return f"{kind} of a higher level of {named(self.model.response)}"

    def _term_findings(self) -> Iterator[Finding]:
        """A term has a coefficient for each level, so it is judged by their joint test."""
        model, solution = self.model, self.model.solution
        tests = [model.estimates.wald(model.lifted(rows)) for rows in hypotheses(solution, 2)]
        figures, names = model.estimates.figures(model.confidence), solution.estimates.names
        strength = np.abs(np.nan_to_num(figures["t"])).reshape(len(model.labels) - 1, -1)
        clear, unclear = [], []
        for term, test in sorted(
            zip(solution.terms, tests, strict=True), key=lambda pair: -np.nan_to_num(pair[1].f)
        ):
            name = named(solution.problem.design.term_names[term])
            if term not in self.plain_terms:
                continue
            if not test.p_value < 1 - model.confidence:
                unclear += [name] * math.isfinite(test.p_value)
                continue
            detail = f"Over all the levels, {p_is(test.p_value)}."
            own = [names.index(solution.problem.names[j]) for j in solution.problem.positions[term]]
            level, place = divmod(int(strength[:, own].argmax()), len(own))
            at = level * len(names) + own[place]
            change, step = self.change_in(solution.problem.positions[term][place])
            ratio, *_ = _ratios(*(step * figures[name][at] for name in ("estimate", "conf_low", "conf_high")))
            detail += (
                f" Most clearly, {change} goes with {ratio} times the odds of "
                f"{named(model.labels[level + 1])} rather than {named(model.labels[0])}."
            )
            clear.append(Finding(f"The chances of the levels differ with {name}.", detail))
        yield from clear[:MOST_DESCRIBED]
        if more := len(clear[MOST_DESCRIBED:]):
            yield Finding(f"{more:,} more effects are clear.", "effects() tests each term.")
        yield from self.curve_findings()
        if unclear:
            yield Finding(
                f"No effect is clear for {series(unclear)}.", "That does not show that there is none."
            )


def _ratios(*logs: float) -> list[str]:
    """An estimate and its limits as ratios, with the digits that tell the limits apart, and from 1."""
    ratios = [math.exp(min(value, 700)) for value in logs]
    digits = max(digits_to_tell(*pair) for pair in combinations([1.0, *ratios[1:]], 2))
    return [amount(ratio, max(3, digits - 1)) for ratio in ratios]


def _chance(value: float) -> str:
    """A probability as a percentage, with digits to spare for a rare event."""
    return f"{amount(100 * value, 2)}%" if 0 < value < 0.01 else share(value)


def _no_line(*_: Any) -> None:
    pass


def _means(variables: RowVariables, chosen: Mask) -> tuple[Floats, Floats]:
    y, pred, spread = (variables[name][chosen] for name in ("y", "pred", "spread"))
    weight = (variables.cases * variables["g"])[chosen]
    return variables["eta"][chosen], np.array([np.ones_like(y), y, pred, spread, np.abs(y - pred)]) * weight


def _hits(levels: int, held_out: bool, variables: RowVariables) -> Floats:
    """By level, the weight of its rows, and of those for which it was the likeliest."""
    with np.errstate(all="ignore"):
        chosen = checkable(variables, held_out)
        y, weight = variables["y"][chosen].astype(np.intp), (variables.cases * variables["g"])[chosen]
        return np.array(
            [np.bincount(y, w, levels) for w in (weight, weight * (variables["pred"][chosen] == y))]
        )
