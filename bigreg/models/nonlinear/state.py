"""A fitted curve, its figures and its per-row variables."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from bigreg.design.block import Basis, DesignBlock
from bigreg.formula.nodes import Column, Node, Number, call
from bigreg.inference.estimates import Estimates
from bigreg.models.common.fitted import Figures, Fitted, LikelihoodStats, criteria, likelihood_figures
from bigreg.models.common.predictor import LinearPredictor
from bigreg.models.nonlinear.curve import Curve
from bigreg.numerics.arrays import Floats, figure
from bigreg.report.document import count, number
from bigreg.scoring.predictor import Linear, Predictor
from bigreg.scoring.variables import RowVariables

if TYPE_CHECKING:
    from bigreg.models.common.presentation import Presentation


@dataclass(frozen=True)
class NonlinearStats(LikelihoodStats):
    """The figures of `br.nonlinear`. The likelihood is the normal one, and is None under `reg_weight`."""

    sse: float
    sigma: float | None


@dataclass(frozen=True, eq=False, kw_only=True)
class NonlinearState(Fitted):
    """`theta` has the parameters, and `root` a column for each that is not at a bound."""

    verb = "nonlinear"
    names: tuple[str, ...]
    sse: float

    @property
    def title(self) -> str:
        return f"Nonlinear regression of {self.response}"

    @cached_property
    def predictor(self) -> Predictor:
        return CurvePredictor(self)

    @property
    def df_model(self) -> float:
        return self.root.shape[1]

    @property
    def df_residual(self) -> float:
        return self.cases - self.df_model

    @property
    def df(self) -> float:
        return self.df_residual

    @property
    def basis(self) -> Basis:
        basis = super().basis
        basis.is_rotated = True
        return basis

    def named(self, theta: Floats, root: Floats, unbounded: Floats | None) -> Estimates:
        sizes = np.linalg.norm(self.root, axis=1)
        return Estimates(self.names, theta, root, self.df, scales=np.where(sizes > 0, sizes, 1))

    @property
    def stats(self) -> NonlinearStats:
        n, known = self.cases, self.sse > 0 and not self.moments.rules.reg_weight
        log_likelihood = -n * (math.log(2 * math.pi * self.sse / n) + 1) / 2 if known else math.nan
        fit = criteria(log_likelihood, self.df_model + 1, n)
        return NonlinearStats(**self.counts, **fit, sse=self.sse, sigma=figure(self.scale))

    @property
    def warnings(self) -> list[str]:
        perfect = ["The fit is perfect: the residuals are only rounding, so there are no tests."]
        return [*super().warnings, *perfect * (self.scale == 0)]

    @property
    def figures(self) -> list[Figures]:
        stats = self.stats
        own: Figures = [("SSE", stats.sse, number), ("Root MSE", stats.sigma, number)]
        return [*super().figures, [*own, ("Residual df", self.df, count)], likelihood_figures(stats)]

    def presentation(self) -> type[Presentation[Any]]:
        from bigreg.models.nonlinear.presentation import CurvePresentation

        return CurvePresentation


class CurvePredictor(LinearPredictor):
    """The curve with its limits by the delta method, and the residuals of its linear approximation."""

    default = ("pred", "resid", "hat", "sresid", "cook")
    predictions = ("pred", "sepred", "lmcin", "umcin", "licin", "uicin")
    for_one_case = ("licin", "uicin")

    def __init__(self, model: NonlinearState) -> None:
        super().__init__(model)
        curve = Curve(model.moments.design, len(model.theta))
        self.needs = tuple(model.moments.design.roles)
        self.forms = {"deviation": Linear(np.zeros(1))}
        self._slopes = [f"slope{j}" for j in range(len(model.theta))]
        self._trees = dict(zip(self._slopes, curve.slopes, strict=True), curve=curve.tree)
        self._trees["variance"] = self._squared(np.nan_to_num(model.covariance_root))
        self._trees["leverage"] = self._squared(model.root)
        own = dict(zip(curve.names, model.theta.tolist(), strict=True), s=model.scale, k=model.df_model)
        self.constants = {**self.constants, **own}
        self.define(
            **dict.fromkeys(self._trees, ""),
            eta="curve + deviation",
            wide="reach * sqrt(error^2 + s^2 / g)",
            licin="pred - wide",
            uicin="pred + wide",
            hat="g * leverage",
            room=("positive(1 - hat - 1e-10) + 1e-10", "1 + hat"),
            sresid="resid * sqrt(g / room) / s",
            cook="sresid^2 * hat / (k * room)",
        )

    def trees(self, name: str) -> list[Node]:
        return [self._trees[name]] if name in self._trees else super().trees(name)

    def scores(self, variables: RowVariables) -> tuple[DesignBlock, Floats]:
        jacobian = np.array([variables[name] for name in self._slopes])
        return replace(variables.block, dense=jacobian), variables["g"] * variables["resid"]

    def _squared(self, root: Floats) -> Node:
        """gᵀKKᵀg for the row's gradient g."""
        sums = (
            call(
                "+",
                *(call("*", Number(k), Column(name)) for k, name in zip(column, self._slopes, strict=True)),
            )
            for column in root.T.tolist()
        )
        return call("+", Number(0.0), *(call("^", total, Number(2.0)) for total in sums))
