"""Regression on data of any size. Start with `help(bigreg.fit)`.

Only the names that this package exports are public. `__init__.pyi` lists them.
"""

import lazy_loader

from bigreg.api import namespace as _namespace  # noqa: F401

__version__ = "0.1.0"
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
