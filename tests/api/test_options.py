"""Every public call shows its options, and answers a wrong one with the call that works."""

import inspect
import subprocess
import sys

import pytest

import bigreg as br
from tests.support import sample

FIT = br.fit(sample(), "y ~ a + b")
VERBS = [name for name in br.__all__ if inspect.isfunction(getattr(br, name))]
RESULTS = [
    FIT,
    FIT.moments,
    br.lasso(FIT.moments),
    br.fit_by(sample(), "y ~ a", by="g"),
    br.box_cox(sample(), "rw ~ a"),
]
METHODS = [
    member
    for result in RESULTS
    for name in dir(result)
    if name[0] != "_" and inspect.ismethod(member := getattr(result, name)) and "bigreg" in member.__module__
]
CLASSES = [br.Enter, br.Remove, br.Forward, br.Backward, br.Stepwise, br.MaxR, br.MinR]


@pytest.mark.parametrize(
    "call", [*(getattr(br, name) for name in VERBS), *METHODS, *CLASSES], ids=lambda call: call.__qualname__
)
def test_an_unknown_keyword_is_refused_by_name(call):
    with pytest.raises(br.ModelError, match='no option "nonsense"'):
        call(nonsense=1)


@pytest.mark.parametrize(
    ("call", "advice"),
    [
        (lambda: br.fit(sample(), "y ~ a", robust=True), r'\.robust_errors\("HC3"\)'),
        (lambda: br.fit(sample(), "y ~ a", cluster="g"), r"\.robust_errors\(cluster="),
        (lambda: br.fit(sample(), "y ~ a", metod="forward"), 'Did you mean "method"'),
        (lambda: FIT.augment(varibles="cook"), 'Did you mean "variables"'),
        (lambda: FIT.robust_errors(clusters="g"), 'Did you mean "cluster"'),
        (lambda: FIT.robust_errors("g"), r'robust_errors\(cluster="g"\)'),
        (lambda: sample().bigreg.fit("y ~ a", weights="cw"), "case_weight="),
    ],
)
def test_a_wrong_option_names_the_call_that_works(call, advice):
    with pytest.raises(br.ModelError, match=advice):
        call()


def test_help_shows_every_option():
    parameters = inspect.signature(br.fit).parameters
    assert {"method", "case_weight", "pushdown", "storage_options"} <= parameters.keys()
    assert [name for name in parameters if f"\n    {name}: " not in br.fit.__doc__] == []


def test_importing_loads_no_model():
    program = (
        "import sys, bigreg; print([m for m in sys.modules if m.startswith(('bigreg.models', 'scipy'))])"
    )
    assert subprocess.check_output([sys.executable, "-c", program], text=True) == "[]\n"
