"""Where each model's result and fitted state are defined, by its verb, which is its name in saved files."""

import importlib
from typing import Any

MODELS = {
    "censored": "bigreg.models.survival.censored",
    "cox": "bigreg.models.survival.cox",
    "glm": "bigreg.models.glm.verb",
    "gam": "bigreg.models.additive.verb",
    "mixed": "bigreg.models.mixed.verb",
    "nonlinear": "bigreg.models.nonlinear.verb",
    "quantile": "bigreg.models.quantile.verb",
    "panel": "bigreg.models.panel.verb",
    "iv": "bigreg.models.panel.verb",
    "robust": "bigreg.models.robust.verb",
}
"""Each module has the verb, and `KINDS`, which maps a name for each class of state to that and its result."""


def kinds_of(verb: str) -> dict[str, tuple[type[Any], type[Any]]]:
    """The classes of a model's fitted states, each with that of its result. This imports the model."""
    return importlib.import_module(MODELS[verb]).KINDS
