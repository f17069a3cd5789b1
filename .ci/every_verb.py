"""Runs every verb of an installed bigreg on the tables in the folder given."""

import inspect
import sys
from pathlib import Path

import bigreg as br

assert "site-packages" in br.__file__, br.__file__
customers, workers = (Path(sys.argv[1], f"{name}.csv") for name in ("customers", "workers"))
PLAIN = customers, "spend ~ age + income"
CALLS = {
    **dict.fromkeys(("fit", "accumulate", "subsets", "lar", "lasso", "pcr", "pls", "box_cox"), (*PLAIN, {})),
    **dict.fromkeys(("response_surface", "quantile", "robust"), (*PLAIN, {})),
    "ridge": (*PLAIN, {"k": [0, 0.1]}),
    "fit_by": (*PLAIN, {"by": "plan"}),
    "manova": (customers, "spend + visits ~ plan", {}),
    "glm": (customers, "upgraded ~ ns(age, 3) + plan", {"family": "binomial"}),
    "gam": (customers, "spend ~ s(age)", {}),
    "nonlinear": (customers, "spend ~ a * income^b", {"start": {"a": 1, "b": 1}}),
    "cox": (customers, "Surv(months, left) ~ plan", {}),
    "censored": (customers, "Surv(months, left) ~ plan", {}),
    "mixed": (customers, "spend ~ income + (1 | store)", {}),
    "panel": (workers, "log(wage) ~ hours | worker + year", {}),
    "iv": (workers, "log(wage) ~ hours | training ~ voucher", {}),
}
functions = {name: found for name in br.__all__ if inspect.isfunction(found := getattr(br, name))}
assert set(CALLS) == {
    name for name, found in functions.items() if "formula" in inspect.signature(found).parameters
}

for name, (source, formula, options) in CALLS.items():
    result = functions[name](source, formula, **options)
    assert str(result), name
    if isinstance(result, br.Result):
        result.save("model.json")
        assert br.load("model.json").predict(source).collect()["pred"].count(), name
assert str(br.compare(br.fit(*PLAIN), br.fit(customers, "spend ~ age")))
