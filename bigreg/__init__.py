"""Linear regression on data of any size. Only the names exported here are public."""

from bigreg.api import namespace as _namespace  # noqa: F401
from bigreg.api.results import Diagnostics, Fit
from bigreg.api.subsets import subsets
from bigreg.api.verbs import accumulate, fit
from bigreg.errors import BigregError, BigregWarning, DataError, FormulaError, ModelError
from bigreg.linear.methods import Backward, Enter, Forward, MaxR, MinR, Remove, Stepwise
from bigreg.moments.moments import Moments
from bigreg.sources.csv import csv

__version__ = "0.1.0"

__all__ = [
    "Backward",
    "BigregError",
    "BigregWarning",
    "DataError",
    "Diagnostics",
    "Enter",
    "Fit",
    "FormulaError",
    "Forward",
    "MaxR",
    "MinR",
    "ModelError",
    "Moments",
    "Remove",
    "Stepwise",
    "accumulate",
    "csv",
    "fit",
    "subsets",
]
