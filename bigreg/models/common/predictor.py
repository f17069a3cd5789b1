"""The variables of a model whose prediction is a function of one linear predictor."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from bigreg.numerics.distributions import t_quantile
from bigreg.scoring.predictor import Computed, Linear, Predictor, Quadratic

if TYPE_CHECKING:
    from bigreg.models.common.fitted import Fitted


class LinearPredictor(Predictor):
    """Gives `linear`, `pred`, `sepred`, `lmcin`, `umcin` and `resid`. A model adds its own formulas.

    It is pickled for Spark, so it keeps arrays and not the model. The plots of rows use `sresid`, `hat` and
    `cook`, which are the residual and nulls until the model gives better ones.
    """

    default: tuple[str, ...] = ("pred", "resid")
    predictions: tuple[str, ...] = ("pred", "sepred", "lmcin", "umcin")

    def __init__(self, model: Fitted, inverse: str = "{0}", slope: str = "1") -> None:
        """`inverse` is the prediction at the linear predictor {0}, and `slope` its derivative at `eta`."""
        self.coding, size = model.solution.coding, model.solution.coding.size
        self.forms: dict[str, Linear | Quadratic | Computed] = {
            "deviation": Linear(model.theta[:size]),
            "variance": Quadratic(np.nan_to_num(model.covariance_root[:size])),
        }
        known = 1.0 if np.isfinite(model.covariance_root).all() else np.nan
        reach = t_quantile(model.confidence, model.estimates.df)
        self.constants = {"known": known, "reach": float(reach), "undefined": np.nan}
        self.formulas = {}
        self.define(
            eta="deviation + offset" if "offset" in self.coding.design.roles else "deviation",
            linear="eta",
            pred=inverse.format("eta"),
            slope=slope,
            error="known * sqrt(variance)",
            sepred="abs(slope) * error",
            below="eta - reach * error",
            above="eta + reach * error",
            lmcin=inverse.format("below"),
            umcin=inverse.format("above"),
            resid="y - pred",
            sresid="resid",
            hat="undefined",
            cook="undefined",
        )

    def define(self, **formulas: str | tuple[str, str]) -> None:
        """Add or replace formulas. Of a pair, the second is for held-out rows."""
        own = {name: (text,) if isinstance(text, str) else text for name, text in formulas.items()}
        self.formulas = {**self.formulas, **own}

    def form(self, name: str) -> Linear | Quadratic | Computed:
        return self.forms[name]
