"""Linear regression on data of any size. Only the names exported here are public."""

from bigreg.api import namespace as _namespace  # noqa: F401
from bigreg.api.box_cox import BoxCox, box_cox
from bigreg.api.fit import Diagnostics, Fit
from bigreg.api.groups import GroupFits, fit_by
from bigreg.api.loading import load
from bigreg.api.manova import manova
from bigreg.api.moments import Moments
from bigreg.api.paths import Path, lar, lasso, pcr, pls, ridge
from bigreg.api.response_surface import ResponseSurface, response_surface
from bigreg.api.subsets import subsets
from bigreg.api.verbs import accumulate, fit
from bigreg.errors import BigregError, BigregWarning, DataError, FormulaError, ModelError
from bigreg.models.least_squares.search.methods import Backward, Enter, Forward, MaxR, MinR, Remove, Stepwise
from bigreg.sources.csv import csv
from bigreg.sources.database.opening import query, table

__version__ = "0.1.0"

__all__ = [
    "Backward",
    "BigregError",
    "BigregWarning",
    "BoxCox",
    "DataError",
    "Diagnostics",
    "Enter",
    "Fit",
    "FormulaError",
    "Forward",
    "GroupFits",
    "MaxR",
    "MinR",
    "ModelError",
    "Moments",
    "Path",
    "Remove",
    "ResponseSurface",
    "Stepwise",
    "accumulate",
    "box_cox",
    "csv",
    "fit",
    "fit_by",
    "lar",
    "lasso",
    "load",
    "manova",
    "pcr",
    "pls",
    "query",
    "response_surface",
    "ridge",
    "subsets",
    "table",
]
