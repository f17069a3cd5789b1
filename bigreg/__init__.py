"""Regression on data of any size: linear, logistic, mixed, panel, survival and more.

Each model is a function of a source and a formula. Start with `help(bigreg.fit)` for least squares. The
others are `glm`, `gam`, `nonlinear`, `mixed`, `panel`, `iv`, `quantile`, `robust`, `cox` and `censored`.

Only the names that this package exports are public. `__init__.pyi` lists them.
"""

import lazy_loader

from bigreg.api import namespace as _namespace  # noqa: F401

__version__ = "0.1.0"
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
